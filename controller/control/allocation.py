"""The second step of the loop: sharing the budget among what gridkeel controls.

Cars and flexible loads have had their share in `steering.py`. The battery follows the directive as far as the budget
allows, beside what they really draw. PV is curtailed only for a surplus that neither the load, the battery nor the
grid can take. The main fuse outranks the directive and the budget.
"""

import math
from dataclasses import dataclass

from controller.control.budget import Budget
from controller.control.cycle import CycleInputs
from controller.control.flows import can_curtail
from controller.control.guard import battery_range_kw
from controller.control.phases import LOOP_SHARE, battery_range_within_fuse_kw
from policies.contract.directive import Directive, battery_power_kw
from policies.contract.limits import NO_LIMITS, Limits
from policies.site import Site

# A level is due at the epoch's end, but is never approached in less time than this, or the last seconds would surge.
_SHORTEST_APPROACH_S = 60.0
# The setpoint moves by at most this share of the power rating each second, so that one bad reading does little.
_RAMP_SHARE_PER_S = 0.25
# With a shorter cycle the setpoint rests at zero for one cycle before it changes sign, so that the meter catches up.
_REST_AT_ZERO_BELOW_CYCLE_S = 3.0
# PV may exceed what is taken now by this share of the charge rating, since the battery only sees surplus that flows.
_PV_LEAD_SHARE = 0.1
# PV within this share of its limit is probably being held back by it.
_BINDING_SHARE = 0.9
# A PV limit that holds nothing back is kept this long, so that passing clouds do not switch it on and off.
_LIFT_AFTER_S = 120.0
# Under the operator's export limit, PV makes no room for a battery that has fallen short of its setpoint by this share
# of its rating for longer than an inverter lags. It gets another chance after the time in which a cell may recover.
_FOLLOWING_SHARE, _FOLLOWS_WITHIN_S, _REFUSAL_KEPT_S = 0.03, 4.0, 300.0


@dataclass(frozen=True, slots=True)
class Allocation:
    target_kw: float  # the battery power (+ discharge) that the directive and the budget call for
    setpoint_kw: float  # this cycle's step towards it
    pv_limit_kw: float | None
    is_urgent: bool = False  # the main fuse or the grid operator's limit decided the setpoint


class Allocator:
    def __init__(self, site: Site, offers: frozenset[str], cycle_s: float) -> None:
        self._site, self._cycle_s = site, cycle_s
        self._can_curtail = can_curtail(offers)
        self._ramp_kw = _RAMP_SHARE_PER_S * cycle_s * max(site.battery.max_charge_kw, site.battery.max_discharge_kw)
        self._setpoint_kw = 0.0
        self._load_kw: float | None = None  # smoothed like net demand
        self._pv_bound_at_s = self._refused_at_s = -math.inf
        self._followed_at_s = math.inf

    def take_over(self, battery_kw: float) -> None:
        """Ramp from the power at which the battery's own control left it."""
        self._setpoint_kw = battery_kw

    def reach_kw(
        self, cycle: CycleInputs, directive: Directive, net_kw: float, stored_kwh: float
    ) -> tuple[float, float]:
        """The charge that the directive would like, and the most that the battery can discharge for the cap."""
        site, hours, pv_kw = self._site, self.hours(cycle), cycle.flows.pv_kw or 0.0
        uncapped_kw = battery_power_kw(directive.with_cap(math.inf), net_kw, stored_kwh, site, hours, pv_kw, NO_LIMITS)
        lowest_kw, highest_kw = battery_range_kw(site, cycle.readings, stored_kwh, cycle.outlives_s)
        to_floor_kw = site.battery.power_to_reach_kw(stored_kwh, max(directive.floor_kwh, site.battery.min_kwh), hours)
        return max(-max(uncapped_kw, lowest_kw), 0.0), max(min(highest_kw, to_floor_kw), 0.0)

    def allocate(
        self, cycle: CycleInputs, budget: Budget, directive: Directive, net_kw: float, stored_kwh: float, gain: float
    ) -> Allocation:
        """`net_kw` is smoothed, and `gain` is the weight that this cycle's reading had in it."""
        hours = self.hours(cycle)
        within_budget, pv_kw = directive.with_cap(budget.import_kw), cycle.flows.pv_kw or 0.0
        target_kw = battery_power_kw(within_budget, net_kw, stored_kwh, self._site, hours, pv_kw, budget.limits)
        ramped_kw = self._ramped_kw(target_kw)
        least_kw, most_kw = _range_for_operator_kw(budget.limits, net_kw, target_kw)
        is_breaching = not least_kw <= (cycle.flows.battery_kw or 0.0) <= most_kw
        ramped_kw = min(max(ramped_kw, least_kw), most_kw)
        # A fuse does not wait for a ramp. Where one phase wants discharge and another charge, neither is made worse.
        lowest_kw, highest_kw = battery_range_within_fuse_kw(self._site, budget.phases, LOOP_SHARE)
        if lowest_kw > highest_kw:
            lowest_kw = highest_kw = min(max(0.0, highest_kw), lowest_kw)
        battery = self._site.battery
        lowest_kw, highest_kw = min(lowest_kw, battery.max_discharge_kw), max(highest_kw, -battery.max_charge_kw)
        target_kw, self._setpoint_kw = (min(max(each, lowest_kw), highest_kw) for each in (target_kw, ramped_kw))
        pv_limit_kw = self._pv_limit_kw(cycle, budget, stored_kwh, gain) if self._can_curtail else None
        return Allocation(target_kw, self._setpoint_kw, pv_limit_kw, is_breaching or self._setpoint_kw != ramped_kw)

    def hours(self, cycle: CycleInputs) -> float:
        return max(cycle.epoch_remaining_s, _SHORTEST_APPROACH_S, self._cycle_s) / 3600

    def _ramped_kw(self, target_kw: float) -> float:
        last_kw = self._setpoint_kw
        next_kw = min(max(target_kw, last_kw - self._ramp_kw), last_kw + self._ramp_kw)
        return 0.0 if next_kw * last_kw < 0 and self._cycle_s < _REST_AT_ZERO_BELOW_CYCLE_S else next_kw

    def _pv_limit_kw(self, cycle: CycleInputs, budget: Budget, stored_kwh: float, gain: float) -> float | None:
        load_kw, pv_kw, now_s = cycle.flows.load_kw, cycle.flows.pv_kw, cycle.readings.at_s
        refuses_charge = self._refuses_charge(cycle)
        export_kw = min(budget.limits.on_export.kw, _export_within_fuse_kw(budget))
        if load_kw is None or pv_kw is None or export_kw == math.inf:
            self._load_kw = None
            return None
        last_kw = load_kw if self._load_kw is None else self._load_kw
        self._load_kw = last_kw + gain * (load_kw - last_kw)
        lowest_kw, _ = battery_range_kw(self._site, cycle.readings, stored_kwh, cycle.outlives_s)
        charge_kw = min(-lowest_kw, max(-self._setpoint_kw, 0.0) + _PV_LEAD_SHARE * self._site.battery.max_charge_kw)
        if budget.limits.on_export.is_operators and refuses_charge:
            charge_kw = min(charge_kw, max(-(cycle.flows.battery_kw or 0.0), 0.0))
        limit_kw = max(self._load_kw, 0.0) + export_kw + charge_kw
        if pv_kw > _BINDING_SHARE * limit_kw:
            self._pv_bound_at_s = now_s
        return limit_kw if now_s - self._pv_bound_at_s < _LIFT_AFTER_S else None

    def _refuses_charge(self, cycle: CycleInputs) -> bool:
        """Whether the battery has lately taken less than it was asked to, as many do when nearly full or cold."""
        now_s, short_kw = cycle.readings.at_s, (cycle.flows.battery_kw or 0.0) - self._setpoint_kw
        if self._setpoint_kw >= 0 or short_kw <= _FOLLOWING_SHARE * self._site.battery.max_charge_kw:
            self._followed_at_s = now_s
        self._followed_at_s = min(self._followed_at_s, now_s)
        if now_s - self._followed_at_s >= _FOLLOWS_WITHIN_S:
            self._refused_at_s = now_s
        return now_s - self._refused_at_s < _REFUSAL_KEPT_S


def _range_for_operator_kw(limits: Limits, net_kw: float, target_kw: float) -> tuple[float, float]:
    """The battery powers that keep to the grid operator's limits, as far as the target does. No ramp delays these."""
    limits = limits.beside(net_kw)
    least_kw = min(net_kw - limits.on_import.kw, target_kw) if limits.on_import.is_operators else -math.inf
    most_kw = max(net_kw + limits.on_export.kw, target_kw) if limits.on_export.is_operators else math.inf
    return least_kw, most_kw


def _export_within_fuse_kw(budget: Budget) -> float:
    """The export at which the first phase reaches the fuse, if PV adds to all phases alike."""
    if not (phases := budget.phases):
        return math.inf
    room_kw = min(LOOP_SHARE * phase.fuse_kw + phase.low_kw for phase in phases)
    return max(len(phases) * room_kw - sum(phase.low_kw for phase in phases), 0.0)

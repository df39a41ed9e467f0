"""The fast loop of a grid-connected site: smooth the demand, find the budget, allocate it."""

import math
from dataclasses import replace

from controller.control.allocation import Allocator
from controller.control.budget import Budget, Budgeter
from controller.control.cycle import Commands, CycleInputs, Flows, Progress
from controller.control.flows import FlowEstimator
from controller.control.outlets import limits_beside
from controller.control.response import BatteryResponse
from controller.control.spikes import Cover
from controller.control.steering import OutletSteering
from drivers.capabilities import BatteryCommand, Memory, Readings
from policies.contract.directive import Directive
from policies.contract.limits import Limits
from policies.contract.steering import Steering
from policies.site import Site

_SMOOTHING_S = 2.0  # takes out a meter's noise, and still follows a step of load within a few seconds
_MAX_GAIN = 0.8  # no reading is taken in full, so that an error in the meter's delay dies away and does not ring
_ROUNDING_KW = 1e-6
_OVERLOAD_S = 10.0  # import over a limit must be corrected this soon, since a fuse does not wait for the interval's end


class GridControl:
    """The `Control` of a site with a grid."""

    genset = None

    def __init__(self, site: Site, offers: frozenset[str], cycle_s: float, lease_s: float, memory: Memory) -> None:
        self._site, self._cycle_s, self._lease_s = site, cycle_s, lease_s
        self.commands_battery = site.has_battery
        self._steering = OutletSteering(site)
        self._estimator = FlowEstimator(site, offers, cycle_s)
        self._budgeter = Budgeter(site, cycle_s, memory)
        self._response = BatteryResponse(site.battery.max_discharge_kw)
        self._allocator = Allocator(site, offers, cycle_s)
        self._net_kw: float | None = None  # smoothed; None while the battery is under its own control
        self._sampled_at_s = 0.0

    def estimate(self, readings: Readings, limits: Limits) -> Flows:
        return self._estimator.update(readings, limits, self._budgeter.spikes.steepest_rise_kw)

    def distrusted(self, flows: Flows) -> Flows:
        """With the powers unknown, the battery is handed back and nothing wrong is recorded."""
        return Flows(stored_kwh=flows.stored_kwh, outage=flows.outage, outlets=flows.outlets)

    def stand_in(self, last: Directive | None) -> Directive:
        """Keep defending the last cap, and neither buy nor sell by the clock."""
        cap_kw = last.import_cap_kw if last else math.inf
        reserve_kwh = self._site.battery.max_kwh if cap_kw < math.inf else 0.0
        steering = Steering(lend_to_kwh=reserve_kwh) if last and last.steering else None  # cars stay under that cap
        return Directive(cap_kw, reserve_kwh=reserve_kwh, steering=steering)

    def safe_state(self, reason: str) -> Commands:
        self._net_kw = None
        self._budgeter.excuse_interval()
        self._response.asked(None)
        self._steering.forget()
        return Commands(reason)

    def step(self, cycle: CycleInputs) -> Commands:
        flows, directive = cycle.flows, cycle.directive
        if cycle.paused:
            return self.safe_state("paused")
        if flows.outage:
            return self.safe_state("the grid is down")
        if flows.net_kw is None or flows.battery_kw is None or flows.stored_kwh is None:
            return self.safe_state("readings are missing")
        if directive is None:
            return self.safe_state("there is no directive")
        if self._net_kw is None:
            self._allocator.take_over(flows.battery_kw)
        net_kw, gain = self._smooth(cycle, flows.net_kw)
        if flows.outlets:
            cycle = replace(cycle, limits=limits_beside(cycle.limits, flows.net_kw, flows.outlets))

        response = self._response
        response.learn(cycle.readings.at_s, flows.battery_kw)
        charge_kw, discharge_kw = self._allocator.reach_kw(cycle, directive, net_kw, flows.stored_kwh)
        lag_s = flows.late_s + _SMOOTHING_S + response.lag_s
        cover = Cover(charge_kw, min(discharge_kw, response.most_kw), lag_s)
        budget = self._budgeter.budget(cycle, directive, net_kw, cover)
        hours = self._allocator.hours(cycle)
        offers = self._steering.offers(cycle, budget, directive, discharge_kw, hours) if flows.outlets else {}
        shares = self._allocator.allocate(cycle, budget, directive, net_kw, flows.stored_kwh, gain)
        # Without `progress` the loop may be only watching, and then the battery does not answer to it.
        response.asked(min(max(shares.target_kw, -charge_kw), discharge_kw) if cycle.progress else None)
        if shares.target_kw < net_kw - budget.allowed_kw:
            self._budgeter.fell_short(cycle.progress)

        due_in_s = _due_in_s(net_kw - min(shares.target_kw, flows.battery_kw), budget, cycle.progress)
        due_in_s = 0.0 if shares.is_urgent else due_in_s
        battery = BatteryCommand(
            shares.setpoint_kw, net_kw - shares.setpoint_kw, self._lease_s, due_in_s=due_in_s, cycle_s=self._cycle_s
        )
        return Commands(
            "following the directive",
            battery if self.commands_battery else None,
            shares.pv_limit_kw,
            cap_kw=budget.cap_kw,
            offers=offers,
            budget_kw=min(budget.import_kw, budget.cap_kw),
        )

    def _smooth(self, cycle: CycleInputs, net_kw: float) -> tuple[float, float]:
        """Smoothed net demand, and the weight of this reading in it: less while the meter's delay is in doubt."""
        now_s, gain = cycle.readings.at_s, 0.0
        if self._net_kw is None:
            self._net_kw, self._sampled_at_s = net_kw, now_s
        elif cycle.flows.fresh:
            elapsed_s, self._sampled_at_s = now_s - self._sampled_at_s, now_s
            gain = min(-math.expm1(-elapsed_s / (_SMOOTHING_S + cycle.flows.doubt_s)), _MAX_GAIN)
            self._net_kw += gain * (net_kw - self._net_kw)
        return self._net_kw, gain


def _due_in_s(import_kw: float, budget: Budget, progress: Progress | None) -> float:
    """How long a device that rations its writes may put off a command for more discharge."""
    if import_kw > budget.limits.on_import.kw + _ROUNDING_KW:
        return _OVERLOAD_S
    return progress.remaining_s if progress and import_kw >= budget.aim_kw - _ROUNDING_KW else math.inf

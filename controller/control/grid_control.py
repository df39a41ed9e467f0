"""The fast loop of a grid-connected site: hold the interval's *average* import under the directive's cap."""

import math
from dataclasses import replace

from controller.control.cycle import Commands, Cycle, Progress
from controller.control.export_limit import ExportLimit, curtails
from drivers.capabilities import BatteryCommand
from policies.directive import Directive, battery_power_kw
from policies.site import Site

# An error is spread over the rest of the epoch, but never over less than this, or its last seconds would be violent.
_CAP_HORIZON_S = 20.0
_LEVEL_HORIZON_S = 60.0
_SMOOTHING_S = 2.0
_MAX_GAIN = 0.8
_RAMP_PER_S = 0.25  # share of the power rating
_REST_AT_ZERO_BELOW_CYCLE_S = 3.0  # a longer cycle gives the meter time to catch up anyway


class CapMargin:
    """How far under the cap to aim, as a share of it: the largest recent miss.

    A miss becomes the running peak and so the next cap. Without a margin the peak would creep up all month.
    """

    _LEAST, _FIRST, _MOST = 0.001, 0.005, 0.03
    _FADE = 0.95  # with each interval that ends at the cap

    def __init__(self) -> None:
        self.share = self._FIRST

    def learn(self, cap_kw: float, mean_kw: float) -> None:
        miss = mean_kw / cap_kw - (1 - self.share)
        if miss > -self._FIRST:
            self.share = min(max(self.share * self._FADE, miss, self._LEAST), self._MOST)


class GridControl:
    genset = None

    def __init__(self, site: Site, offers: frozenset[str], cycle_s: float, lease_s: float) -> None:
        self.margin = CapMargin()
        self._site, self._cycle_s, self._lease_s = site, cycle_s, lease_s
        self._export_limit = ExportLimit(site, lease_s) if curtails(site, offers) else None
        self._ramp_kw = _RAMP_PER_S * cycle_s * max(site.battery.max_charge_kw, site.battery.max_discharge_kw)
        self._net_kw: float | None = None  # smoothed; None while the battery is not ours
        self._sampled_at_s = 0.0
        self._setpoint_kw = 0.0
        self._cap_horizon_s = max(_CAP_HORIZON_S, cycle_s)
        self._pace_kw: float | None = None  # the import allowed just before this interval's last seconds
        self._interval_start_s: int | None = None
        self._held_cap_kw: float | None = None  # this interval's cap, while a miss would be the loop's own fault

    def safe_state(self, reason: str) -> Commands:
        self._net_kw = self._held_cap_kw = None
        return Commands(reason)

    def step(self, cycle: Cycle) -> Commands:
        flows, directive = cycle.flows, cycle.directive
        if flows.net_kw is None or flows.battery_kw is None or flows.stored_kwh is None:
            return self.safe_state("readings are missing")
        if directive is None:
            return self.safe_state("there is no directive")
        gain = 0.0
        if self._net_kw is None:
            self._net_kw, self._sampled_at_s, self._setpoint_kw = flows.net_kw, cycle.readings.at_s, flows.battery_kw
        elif flows.fresh:
            # The gain is under one, and lower still while the meter's delay is in doubt.
            elapsed_s, self._sampled_at_s = cycle.readings.at_s - self._sampled_at_s, cycle.readings.at_s
            gain = min(-math.expm1(-elapsed_s / (_SMOOTHING_S + flows.doubt_s)), _MAX_GAIN)
            self._net_kw += gain * (flows.net_kw - self._net_kw)

        target_kw = self._target_kw(cycle, directive, self._net_kw, flows.stored_kwh)
        self._setpoint_kw = self._towards_kw(target_kw)
        battery = BatteryCommand(self._setpoint_kw, self._net_kw - self._setpoint_kw, self._lease_s)
        pv_limit_kw = self._export_limit.pv_limit_kw(cycle, self._setpoint_kw, gain) if self._export_limit else None
        return Commands("following the directive", battery, pv_limit_kw)

    def _target_kw(self, cycle: Cycle, directive: Directive, net_kw: float, stored_kwh: float) -> float:
        cap_kw, progress = directive.import_cap_kw, cycle.progress
        if progress and progress.start_s != self._interval_start_s:
            if self._held_cap_kw and progress.previous_kw is not None:
                self.margin.learn(self._held_cap_kw, progress.previous_kw)
            self._interval_start_s, self._pace_kw = progress.start_s, None
            self._held_cap_kw = cap_kw if 0 < cap_kw < math.inf else None
        if progress and 0 < cap_kw < math.inf:
            directive = replace(directive, import_cap_kw=self._allowed_kw(cap_kw, progress))
        hours = max(cycle.epoch_remaining_s, _LEVEL_HORIZON_S, self._cycle_s) / 3600
        target_kw = battery_power_kw(directive, net_kw, stored_kwh, self._site, hours)
        # Near the end, a battery that lacks power or energy settles the result, and no margin would have helped.
        ending = progress and self._cap_horizon_s <= progress.remaining_s <= self._cap_horizon_s + _LEVEL_HORIZON_S
        if cap_kw != self._held_cap_kw or (ending and net_kw - target_kw > directive.import_cap_kw + 1e-6):
            self._held_cap_kw = None
        return target_kw

    def _allowed_kw(self, cap_kw: float, progress: Progress) -> float:
        """The import from now on that brings the average to the cap. Time that nobody metered earns no credit."""
        aim_kw = cap_kw * (1 - self.margin.share)
        budget_kws = aim_kw * (progress.metered_s + progress.remaining_s) - progress.import_kwh * 3600
        if progress.remaining_s >= self._cap_horizon_s:
            allowed_kw = self._pace_kw = budget_kws / progress.remaining_s
        else:
            pace_kw = aim_kw if self._pace_kw is None else self._pace_kw
            allowed_kw = pace_kw + (budget_kws - pace_kw * progress.remaining_s) / self._cap_horizon_s
        return max(allowed_kw, 0.0)  # exporting would not turn the meter's import register back

    def _towards_kw(self, target_kw: float) -> float:
        last_kw = self._setpoint_kw
        next_kw = min(max(target_kw, last_kw - self._ramp_kw), last_kw + self._ramp_kw)
        return 0.0 if next_kw * last_kw < 0 and self._cycle_s < _REST_AT_ZERO_BELOW_CYCLE_S else next_kw

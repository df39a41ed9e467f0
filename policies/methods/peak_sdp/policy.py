"""Applying a `peak-sdp` policy: one table look-up for each epoch."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from policies.contract.directive import Directive
from policies.contract.policy import Observation, Trained
from policies.contract.reserve_rule import ReserveKeeper
from policies.demand.outlook import DemandModel, OutlookTracker, Prospect
from policies.methods.peak_sdp.blend import BELOW_PEAK, Situation, blended_caps_kw, stored_numbers
from policies.methods.peak_sdp.cap_path import CapPath
from policies.methods.peak_sdp.choice import (
    best_levels,
    cell_worths,
    cost_at_cap,
    cost_to_go,
    searched_levels,
    solver_caps_kw,
)
from policies.methods.peak_sdp.storage import UNLIMITED_KW, Storage
from policies.methods.peak_sdp.tables import DayTable
from policies.methods.peak_sdp.today import AxesPast, Days
from policies.site import Site

# The cases of the epoch's demand, in standard deviations from the expected. Each gives a point of the cap curve. They
# reach far upwards, because that is where the cap matters.
DEVIATIONS = np.array([-3, -1.5, -0.7, 0, 0.6, 1.2, 1.8, 2.5, 3.4, 4.5, 6.5, 9])
_EXPECTED, _HIGH = 3, 5  # the positions of 0 and 1.2 above


class PeakSdpPolicy(ReserveKeeper):
    def __init__(self, site: Site, trained: Trained) -> None:
        super().__init__(site)
        self._storage = Storage.of(site)
        self._tracker = OutlookTracker(site, DemandModel.from_arrays(trained.arrays))
        self._days = Days(site, trained, self._tracker)
        self._blend = stored_numbers(trained.settings.get("blend", ()))
        self._sells_dear = bool(trained.settings.get("sells_dear"))  # at some time, more than imports cost
        self._rests_until_s = trained.settings.get("rests_until_s", 0)  # see `minimum`
        self._path: tuple[object, CapPath] | None = None

    def propose(self, seen: Observation) -> Directive:
        if seen.start_s < self._rests_until_s and seen.limits.on_import.kw == math.inf:
            return Directive(reserve_kwh=self._site.battery.max_kwh)
        today = self._days.of(seen)
        epochs_left = today.epochs_left(seen.start_s)
        buy, sell = today.prices[epochs_left]
        in_window = today.in_window[epochs_left]

        # The epoch's demand is not known yet, so each step is worked out for a range of cases.
        cases = self._tracker.prospect(seen.start_s, seen.recent, DEVIATIONS)
        net_kw = cases.net_kw.tolist()
        peaks_kw = [min(self._peak_kw(window, seen) for window in axis.windows) for axis in today.table.axes]
        active = tuple(in_window[axis.windows[0]] for axis in today.table.axes)
        past, peak_kw = today.past if any(active) else None, _lowest_open(peaks_kw, active)
        path = self._path_of(today.table, _starts_kw(today.table, peaks_kw, active, past), active, peak_kw)
        values = today.values(epochs_left)
        cost = cost_to_go(values, cases.outlook, path)
        usable_kwh = seen.stored_kwh * self._storage.retention - self._storage.unusable_kwh
        chosen_kw = caps_kw = solver_caps_kw(values, cost, path, cases, [usable_kwh] * len(net_kw), buy, self._storage)
        if past:
            solver_kw = caps_kw
            chosen_kw = caps_kw = [max(cap_kw, peak_kw) for cap_kw in solver_kw]  # the levels go with these caps
            if max(*solver_kw, *net_kw) > peak_kw:  # otherwise no blend can lie above the running peak
                now = self._situation(seen, past, active, epochs_left, cases, usable_kwh, peak_kw)
                blended_kw = blended_caps_kw(self._blend, np.array(solver_kw), past.precedents, now)
                chosen_kw = np.maximum.accumulate(np.maximum(blended_kw, peak_kw)).tolist()

        importing, exporting = cases_for_levels(net_kw, peaks_at_stake=bool(today.table.axes))
        later = [cost_at_cap(cost[case], path, caps_kw[case]) for case in (importing, exporting)]
        worths = [cell_worths(each, self._storage) for each in later]
        levels = best_levels(worths[0], worths[1], self._storage.break_even(buy, sell), self._storage)
        if self._sells_dear or sell > buy:
            usual, prices = levels.with_cap(chosen_kw[_EXPECTED]), today.prices[epochs_left]
            levels = searched_levels(usual, later[0], net_kw[_EXPECTED], seen.stored_kwh, prices, self._site)

        held_kw = _lowest_free_kw(seen, today.unplanned_windows, in_window)
        spared_kw = _lowest_free_kw(seen, today.table.minor_windows, in_window)
        curve_kw = list(zip(net_kw, chosen_kw, strict=True))
        if past and chosen_kw[0] > peak_kw:
            # Demand below even the lowest case shows the model wrong. The cap falls with it, down to the running peak.
            curve_kw.insert(0, (net_kw[0] - (chosen_kw[0] - peak_kw), peak_kw))
        curve_kw = _limited(curve_kw, held_kw, spared_kw)
        return _with_cap_curve(levels, curve_kw, net_kw[_EXPECTED])

    def _situation(
        self,
        seen: Observation,
        past: AxesPast,
        active: tuple[float, ...],
        epochs_left: int,
        cases: Prospect,
        usable_kwh: float,
        peak_kw: float,
    ) -> Situation:
        storage, lift_kw = self._storage, _lowest_open(past.precedents.levels_kw, active)
        room_kwh = min(storage.most_in_kwh, storage.usable_kwh - usable_kwh)
        return Situation(
            net_kw=cases.net_kw,
            outlook=cases.outlook,
            similar_kw=past.similar_kw(seen, self._tracker, cases.net_kw, np.array([usable_kwh]), lift_kw),
            peak_kw=peak_kw,
            lift_kw=lift_kw,
            charge=usable_kwh / storage.usable_kwh,
            most_charge_kw=room_kwh / storage.hours,
            days_left=(past.later_days + (epochs_left + 1) / self._site.epochs_per_day) / past.top_days,
            site_traits=past.site_traits,
        )

    def _path_of(
        self, table: DayTable, starts_kw: tuple[float, ...], active: tuple[float, ...], peak_kw: float
    ) -> CapPath:
        """The path may start below the running peak, but passes through it, since whether to raise it matters most."""
        key = (table.day, starts_kw, active, peak_kw)
        if self._path is None or self._path[0] != key:
            self._path = key, CapPath.of(table, starts_kw, active, peak_kw)
        return self._path[1]

    def _peak_kw(self, window: int, seen: Observation) -> float:
        """The running peak at which to read the tables."""
        rules = self._site.tariff.demand[window]
        # Under a price for each kW, a top day may stay at the peak that it has set. Under steps it could use up the
        # allowance of the days to come.
        if rules.top_days == 1 or not (rules.steps or rules.minimum_kw or rules.free_kw or rules.ratchet):
            return seen.free_kw[window]
        return seen.everyday_free_kw(self._site, window)


def _lowest_open(by_axis_kw: Sequence[float], active: tuple[float, ...]) -> float:
    return min(compress(by_axis_kw, active), default=math.inf)


def _starts_kw(
    table: DayTable, peaks_kw: list[float], active: tuple[float, ...], past: AxesPast | None
) -> tuple[float, ...]:
    """Where the search for a cap starts. The blend needs the solver's cap even if that lies a little below the peak."""
    if past is None:
        return tuple(peaks_kw)
    lowest_kw, below_kw = _lowest_open(peaks_kw, active), BELOW_PEAK * past.precedents.shave_kw
    return tuple(
        min(max(peak_kw - below_kw, float(axis.nodes_kw[0])), peak_kw) if is_open and peak_kw == lowest_kw else peak_kw
        for axis, peak_kw, is_open in zip(table.axes, peaks_kw, active, strict=True)
    )


def cases_for_levels(net_kw: list[float], peaks_at_stake: bool) -> tuple[int, int]:
    """The case that sets the levels for importing, and the one that sets those for exporting.

    Each is the case nearest to the expected one in which the site does import, or export. With peaks at stake the
    first is a high case, because too little stored energy costs more than too much.
    """
    first_importing = bisect_left(net_kw, 0)
    importing = min(max(first_importing, _HIGH if peaks_at_stake else _EXPECTED), len(net_kw) - 1)
    exporting = max(min(first_importing - 1, _EXPECTED), 0)
    return importing, exporting


def _lowest_free_kw(seen: Observation, windows: list[int], in_window: list[float]) -> float:
    return min((seen.free_kw[window] for window in windows if in_window[window]), default=math.inf)


def _with_cap_curve(levels: Directive, curve_kw: list[tuple[float, float]], expected_net_kw: float) -> Directive:
    """`curve_kw` is points of (net demand, cap). A flat curve is stated as a single cap."""
    (_, lowest_cap_kw), (_, highest_cap_kw) = curve_kw[0], curve_kw[-1]
    if lowest_cap_kw < highest_cap_kw:
        return replace(levels, import_cap_kw=dict(curve_kw)[expected_net_kw], cap_curve_kw=tuple(curve_kw))
    return levels.with_cap(lowest_cap_kw)


def _limited(curve_kw: list[tuple[float, float]], held_kw: float, spared_kw: float) -> list[tuple[float, float]]:
    """Lower the cap curve for the demand windows that the tables leave out.

    A window that training never saw keeps its running peak, `held_kw`, as under the safe rule. A window that is too
    cheap for an axis is not worth discharging for, but charging must not raise its peak, `spared_kw`.
    """
    if held_kw == spared_kw == math.inf:
        return curve_kw
    if spared_kw < math.inf:
        cap_kw = next((cap_kw for net_kw, cap_kw in reversed(curve_kw) if net_kw <= spared_kw), curve_kw[0][1])
        curve_kw = sorted([*curve_kw, (spared_kw, cap_kw), (UNLIMITED_KW, curve_kw[-1][1])])
    return [(net_kw, min(cap_kw, held_kw, max(spared_kw, net_kw))) for net_kw, cap_kw in curve_kw]

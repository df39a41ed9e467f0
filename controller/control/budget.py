"""The first step of the loop: how much the site may import right now.

A cap applies to the *average* import over the utility's interval. So the loop takes the energy that the cap allows
for the whole interval, subtracts what the meter has already counted, and spreads the rest over the time that is left.
A limit applies at every instant, and needs no such arithmetic.
"""

import math
from dataclasses import dataclass

from controller.control.cycle import CycleInputs, Progress
from controller.control.phases import Phase
from controller.control.spikes import Cover, SpikeBudget
from drivers.capabilities import Memory
from policies.contract.directive import Directive
from policies.contract.limits import Limits
from policies.site import Site

# An error is never made up in less time than this. Otherwise the interval's last seconds would swing the battery hard.
_SHORTEST_CORRECTION_S = 20.0
# The minute before those last seconds decides the result: a battery that falls short then cannot catch up.
_DECISIVE_S = 60.0
# A rise in demand counts as lasting after about this long, which a motor's start or a kettle does not reach.
_LASTING_S = 60.0
# A battery that needs more than this share of its power to hold the cap has little left for a further rise.
_STRAINED_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class Budget:
    cap_kw: float  # for the interval's average
    allowed_kw: float  # the import from now on that ends the interval at the cap
    aim_kw: float  # the same, or lower while the loop works ahead or saves for spikes; below zero, it exports for them
    limits: Limits
    phases: tuple[Phase, ...] = ()  # each has the `headroom_kw` that the main fuse leaves; empty if there is no fuse

    @property
    def import_kw(self) -> float:
        """What the site may import now."""
        return min(self.aim_kw, self.limits.on_import.kw)


class CapMargin:
    """How far under the cap to aim, as a share of it: the largest recent miss.

    A miss becomes the running peak and so the next cap. Without a margin the peak would creep up all month.
    """

    _LEAST = 0.001  # covers the rounding of the meter's counters
    _FIRST = 0.005  # until the site has shown how closely it can be held
    _MOST = 0.03  # a wider margin would spend more stored energy than the misses cost
    _FADE = 0.95  # with each interval that ends at the cap, so a miss is half forgotten after 14 of them

    def __init__(self) -> None:
        self.share = self._FIRST

    def learn(self, cap_kw: float, mean_kw: float) -> None:
        miss = mean_kw / cap_kw - (1 - self.share)
        if miss > -self._FIRST:  # an interval that ended well under the cap says nothing about the loop
            self.share = min(max(self.share * self._FADE, miss, self._LEAST), self._MOST)


class _EpochDemand:
    """Where the epoch's average net demand is heading.

    A directive's cap may rise with that average. The estimate errs low, since a cap that falls late is hard to meet.
    """

    def __init__(self) -> None:
        self._remaining_s = self._seen_s = self._sum_kws = self._smoothed_kw = 0.0
        self.lasting_kw = 0.0  # the present demand, less any rise that is still too new to count on
        self._at_s: float | None = None

    def projected_kw(self, cycle: CycleInputs, net_kw: float) -> float:
        elapsed_s = math.inf if self._at_s is None else cycle.readings.at_s - self._at_s
        self._smoothed_kw -= math.expm1(-elapsed_s / _LASTING_S) * (net_kw - self._smoothed_kw)
        is_new_epoch = cycle.epoch_remaining_s >= self._remaining_s or elapsed_s > self._remaining_s
        if is_new_epoch:
            self._seen_s = self._sum_kws = 0.0
        else:
            self._seen_s += elapsed_s
            self._sum_kws += net_kw * elapsed_s
        self._at_s, self._remaining_s = cycle.readings.at_s, max(cycle.epoch_remaining_s, 1e-3)
        self.lasting_kw = min(self._smoothed_kw, net_kw)
        return (self._sum_kws + self.lasting_kw * self._remaining_s) / (self._seen_s + self._remaining_s)


class _UnseenImport:
    """Import that the meter's counters show and its power readings miss, as when a spike falls between two readings."""

    _OVER_S = 300.0  # long against the steps of a counter, and short against an interval
    _NOISE_SHARE = 0.02  # of the cap

    def __init__(self) -> None:
        self._last: Progress | None = None
        self._mean_kw = 0.0

    def learned_kw(self, cycle: CycleInputs, progress: Progress, cap_kw: float) -> float:
        last, self._last, flows = self._last, progress, cycle.flows
        if last and last.start_s == progress.start_s and 0 < progress.metered_s - last.metered_s < self._OVER_S / 4:
            seconds, booked_kwh = progress.metered_s - last.metered_s, progress.import_kwh - last.import_kwh
            unseen_kws = (booked_kwh - flows.late_kwh) * 3600 - max(flows.grid_kw or 0.0, 0.0) * seconds
            self._mean_kw += (unseen_kws - self._mean_kw * seconds) / self._OVER_S
        noise_kw = self._NOISE_SHARE * cap_kw
        return min(self._mean_kw, max(2 * (self._mean_kw - noise_kw), 0.0)) if self._mean_kw > 0 else 0.0


class Budgeter:
    """Finds each cycle's budget, and learns from each interval how wide a margin the site needs."""

    def __init__(self, site: Site, cycle_s: float, memory: Memory) -> None:
        self._margin, self._demand = CapMargin(), _EpochDemand()
        self._unseen = _UnseenImport()
        self._max_discharge_kw = site.battery.max_discharge_kw
        self.spikes = SpikeBudget(site.hold_s, cycle_s, site.battery, memory)
        self._correction_s = max(_SHORTEST_CORRECTION_S, cycle_s)
        self._cap_kw = math.inf  # as of the last cycle
        self._interval_start_s: int | None = None
        self._pace_kw: float | None = None  # the import allowed just before this interval's last seconds
        # The directive's cap when the interval began. None once a miss would no longer be the loop's own fault.
        self._opening_cap_kw: float | None = None

    def budget(self, cycle: CycleInputs, directive: Directive, net_kw: float, cover: Cover) -> Budget:
        """`net_kw` is smoothed."""
        progress = cycle.progress
        self.spikes.watch(cycle.readings.at_s, net_kw if cycle.flows.net_kw is None else cycle.flows.net_kw)
        if progress and progress.start_s != self._interval_start_s:
            self.spikes.remember_worst(cycle.wall_s, self._cap_kw, cover)
            self._begin_interval(progress, directive)
        if progress is None or (self._is_decisive(progress) and directive.import_cap_kw != self._opening_cap_kw):
            self.excuse_interval()
        cap_kw = self._cap_kw = directive.cap_kw(self._demand.projected_kw(cycle, net_kw))
        allowed_kw = self._allowed_kw(progress) if progress and 0 < cap_kw < math.inf else cap_kw
        aim_kw = allowed_kw
        if progress and 0 < cap_kw < math.inf:
            remaining_s = max(progress.remaining_s, self._correction_s)
            seen_kw = max(allowed_kw - self._unseen.learned_kw(cycle, progress, cap_kw), 0.0)
            for_spikes_kw = allowed_kw - self.spikes.aim_kw(cap_kw, seen_kw, remaining_s, net_kw, cover)
            aim_kw -= max(self._head_start_kw(progress, allowed_kw), for_spikes_kw)
        return Budget(cap_kw, allowed_kw, aim_kw, cycle.limits, cycle.flows.phases)

    def fell_short(self, progress: Progress | None) -> None:
        """Note that the battery lacks the power or the energy to keep within the budget."""
        if progress and self._is_decisive(progress):
            self.excuse_interval()

    def excuse_interval(self) -> None:
        """No margin would have helped this interval, so learn nothing from it."""
        self._opening_cap_kw = None

    def _begin_interval(self, progress: Progress, directive: Directive) -> None:
        if self._opening_cap_kw is not None and 0 < self._cap_kw < math.inf and progress.previous_kw is not None:
            self._margin.learn(self._cap_kw, progress.previous_kw)
        self._interval_start_s, self._pace_kw = progress.start_s, None
        self._opening_cap_kw = directive.import_cap_kw

    def _is_decisive(self, progress: Progress) -> bool:
        return self._correction_s <= progress.remaining_s <= self._correction_s + _DECISIVE_S

    def _allowed_kw(self, progress: Progress) -> float:
        """The import from now on that brings the average to the cap. Time that nobody metered earns no credit."""
        average_kw = self._cap_kw * (1 - self._margin.share)
        left_kws = average_kw * (progress.metered_s + progress.remaining_s) - progress.import_kwh * 3600
        if progress.remaining_s >= self._correction_s:
            allowed_kw = self._pace_kw = left_kws / progress.remaining_s
        else:
            pace_kw = average_kw if self._pace_kw is None else self._pace_kw
            allowed_kw = pace_kw + (left_kws - pace_kw * progress.remaining_s) / self._correction_s
        return max(allowed_kw, 0.0)  # exporting would not turn the meter's import counter back

    def _head_start_kw(self, progress: Progress, allowed_kw: float) -> float:
        """How far to stay under what is allowed, while the battery has little power to spare for a later rise.

        It costs no energy, since what is gained early in the interval is given back before its end.
        """
        if progress.remaining_s < self._correction_s + _DECISIVE_S:
            return 0.0
        strain_kw = self._demand.lasting_kw - allowed_kw - _STRAINED_SHARE * self._max_discharge_kw
        share_left = progress.remaining_s / (progress.metered_s + progress.remaining_s)
        return min(max(strain_kw, 0.0) * share_left, allowed_kw)

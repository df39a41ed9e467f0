"""Budgeting for load that the battery cannot cover, because it is too high or comes too suddenly.

Holding the import at the cap between spikes would leave nothing for them. So the loop replays the recent demand
against what the battery can do, and finds the highest import between spikes at which even the worst stretch of that
demand, as long as the time that is left, would end the interval at the cap.

Forgoing a charge costs little, so one spike in the last days is reason enough for it. Discharging between spikes
spends stored energy, so that takes spikes which keep coming.
"""

import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import pairwise

import numpy as np

from drivers.capabilities import Memory
from policies.arrays import Floats
from policies.site import Battery
from policies.site.calendar import DAY_S

SPIKES_KEY = "spikes"
_INTERVALS_KEPT = 3  # enough to see twice a spike that comes once in an interval
_FINEST_BIN_S = 2.0  # no battery follows anything shorter
_SPIKE_SHARE = 0.1  # of the power rating: less import than this above the cap is not a spike
_LONGEST_SPIKE = 0.6  # of an interval; a longer excess is a level of demand, and is the policy's to plan for
_LIKE_THE_WORST = 0.4  # a spike with this share of the worst one's energy shows that the worst may come again
_OVERDUE_GAPS = 2.0  # after this many times their longest gap, the spikes have stopped
_SPIKES_TO_DISCHARGE, _SPIKES_TO_EXPORT = 2, 3
_LEAST_USEFUL_SHARE = 0.1  # of the energy that is exported between spikes must come off the import
_TRIED_IMPORTS = np.array([1.0, 0.9, 0.7, 0.45, 0.2, 0.0])  # shares of what is allowed
_TRIED_EXPORTS = np.array([0.15, 0.35, 0.65, 1.0])  # shares of the battery's power
_TOLERATED_SHARE = 0.004  # of the cap: the very worst case may use up this much, which the cap's margin then covers
_SPEND_SPARE_S = 30.0  # energy that turns out to be spare is spent no faster, so that the battery does not surge
# A battery that is starved for fear of a rare spike runs empty, which costs more than the spike would.
_MOST_FORGONE_SHARE = 0.2  # of the room under the cap
_REMEMBERED_S = 8 * DAY_S  # a weekly routine comes round again within this
_RENEWING_SHARE = 0.8  # a spike of this share of the remembered one keeps it in memory
_STEP_S = 10.0  # a rise within this time is too sudden for the battery
# Until an interval has been watched, the site is taken to have a spike of twice the cap, for a quarter of an interval.
_UNSEEN_CAPS, _UNSEEN_SHARE = 2.0, 0.25


@dataclass(frozen=True, slots=True)
class Cover:
    """What the battery can do about a spike."""

    charge_kw: float  # what it would take if the cap allowed; zero or more
    discharge_kw: float  # the most that it can give
    lag_s: float  # from a step of the load until the battery has followed


@dataclass(frozen=True, slots=True)
class Worst:
    """The worst spike and the steepest rise of the last days. The names of the fields are saved in the store."""

    spike_kw: float = 0.0  # net demand
    spike_s: float = 0.0
    spike_until_s: float = 0.0  # the Unix time at which it is forgotten
    step_kw: float = 0.0
    step_until_s: float = 0.0


class RecentDemand:
    """Net demand in bins of equal length, oldest first."""

    def __init__(self, bin_s: float, kept_s: float) -> None:
        self.bin_s, self._most_bins = bin_s, math.ceil(kept_s / bin_s)
        self.net_kw: Floats = np.zeros(0)
        self._bin = self._readings = 0

    def add(self, at_s: float, net_kw: float) -> None:
        """A gap is closed up, unless it is so long that what came before it says nothing."""
        now = round(at_s / self.bin_s + 0.01)
        if now == self._bin and self._readings:
            self._readings += 1
            self.net_kw[-1] += (net_kw - self.net_kw[-1]) / self._readings
        else:
            kept_kw = self.net_kw[1 - self._most_bins :] if now - self._bin < self._most_bins else ()
            self.net_kw, self._bin, self._readings = np.append(kept_kw, net_kw), now, 1

    def bins(self, seconds: float) -> int:
        return max(round(seconds / self.bin_s), 1)


class SpikeBudget:
    def __init__(self, interval_s: float, cycle_s: float, battery: Battery, memory: Memory) -> None:
        self._interval_s, self._memory = interval_s, memory
        self._rated_kw, self._max_charge_kw = battery.max_discharge_kw, battery.max_charge_kw
        self._recent = RecentDemand(max(cycle_s, _FINEST_BIN_S), _INTERVALS_KEPT * interval_s)
        self._worst: Worst | None = None  # None until an interval has been watched
        with suppress(ValueError, TypeError):
            self._worst = Worst(
                **{name: float(each) for name, each in dict(json.loads(memory.recall(SPIKES_KEY) or "")).items()}
            )

    @property
    def steepest_rise_kw(self) -> float:
        return self._worst.step_kw if self._worst else 0.0

    def watch(self, at_s: float, net_kw: float) -> None:
        self._recent.add(at_s, net_kw)

    def aim_kw(self, cap_kw: float, allowed_kw: float, remaining_s: float, net_kw: float, cover: Cover) -> float:
        """The import to hold between spikes. `allowed_kw` is the steady import that would end at the cap."""
        most_kw = allowed_kw + _TOLERATED_SHARE * cap_kw * self._interval_s / remaining_s
        replayed_kw, spikes = self._replayed_kw(cap_kw, most_kw, remaining_s, cover)
        idle_kw = min(max(net_kw, 0.0), allowed_kw)
        if replayed_kw < idle_kw and spikes >= _SPIKES_TO_DISCHARGE:
            return replayed_kw
        spare_kw = self._spare_kw(cap_kw, most_kw, remaining_s, idle_kw, cover)
        return max(min(replayed_kw, idle_kw + spare_kw, allowed_kw), idle_kw)

    def remember_worst(self, wall_s: float, cap_kw: float, cover: Cover) -> None:
        """Call it as an interval ends."""
        recent = self._recent
        if self._worst is None and len(recent.net_kw) < recent.bins(self._interval_s) - 1:
            return
        net_kw, worst = recent.net_kw[-recent.bins((1 + _LONGEST_SPIKE) * self._interval_s) :], self._worst or Worst()
        # Whole days, so that a site which spikes all the time does not write to the disk all the time.
        until_s = (wall_s // DAY_S + 1) * DAY_S + _REMEMBERED_S
        covered_kw = cap_kw + cover.discharge_kw
        spike = (
            (worst.spike_kw, worst.spike_s, worst.spike_until_s) if wall_s < worst.spike_until_s else (0.0, 0.0, 0.0)
        )
        for first, end in _runs(net_kw > covered_kw):
            mean_kw, seconds = float(net_kw[first:end].mean()), (end - first) * recent.bin_s
            excess_kws, known_kws = (mean_kw - covered_kw) * seconds, (spike[0] - covered_kw) * spike[1]
            if seconds <= _LONGEST_SPIKE * self._interval_s and excess_kws > _RENEWING_SHARE * known_kws:
                spike = (mean_kw, seconds, until_s) if excess_kws > known_kws else (*spike[:2], until_s)
        step = (worst.step_kw, worst.step_until_s) if wall_s < worst.step_until_s else (0.0, 0.0)
        apart = recent.bins(_STEP_S)
        step_kw = float((net_kw[apart:] - net_kw[:-apart]).max(initial=0.0))
        if step_kw > _RENEWING_SHARE * step[0]:
            step = max(step_kw, step[0]), until_s
        self._worst = Worst(*spike, *step)
        self._memory.remember(SPIKES_KEY, json.dumps(asdict(self._worst)))

    def _spare_kw(self, cap_kw: float, allowed_kw: float, remaining_s: float, idle_kw: float, cover: Cover) -> float:
        """The charge that leaves enough for the worst spike and the steepest rise that are remembered."""
        unseen_kw = _UNSEEN_CAPS * cap_kw + cover.discharge_kw
        worst = self._worst or Worst(unseen_kw, _UNSEEN_SHARE * self._interval_s, step_kw=self._rated_kw)
        uncovered_kw = worst.spike_kw - cover.discharge_kw
        spike_s, rise_kw = (
            (worst.spike_s, uncovered_kw - idle_kw) if uncovered_kw > max(cap_kw, idle_kw) else (0.0, 0.0)
        )
        # What is kept back for the spike is charged at the end, as far as the battery can take it. The rest is lost.
        lost_kws = worst.step_kw * cover.lag_s + rise_kw * min(spike_s, _SPEND_SPARE_S)
        lost_kws += max(rise_kw - self._max_charge_kw, 0.0) * spike_s
        bearable_kws = _MOST_FORGONE_SHARE * max(cap_kw - idle_kw, 0.0) * self._interval_s
        feared = min(bearable_kws / lost_kws, 1.0) if self._worst and lost_kws else 1.0
        spike_s = min(spike_s, remaining_s)
        kept_kws = feared * (worst.step_kw * min(cover.lag_s, remaining_s) + rise_kw * spike_s)
        return ((allowed_kw - idle_kw) * remaining_s - kept_kws) / max(remaining_s - spike_s, _SPEND_SPARE_S)

    def _replayed_kw(self, cap_kw: float, allowed_kw: float, remaining_s: float, cover: Cover) -> tuple[float, int]:
        """The highest import between spikes that the recent demand allows, and how many spikes that rests on."""
        recent, net_kw = self._recent, self._recent.net_kw
        least_kw = _SPIKE_SHARE * self._rated_kw
        if np.ptp(net_kw) < least_kw:
            return allowed_kw, 0
        excess_kw = self._imports_kw(net_kw, np.array([cap_kw]), cover)[0] - cap_kw
        spikes = []
        for first, end in _runs(excess_kw > least_kw):
            if end - first <= recent.bins(_LONGEST_SPIKE * self._interval_s):
                spikes.append((first, end, float(excess_kw[first:end].sum())))
            else:
                net_kw = np.concatenate([net_kw[:first], np.full(end - first, cap_kw), net_kw[end:]])
        if not spikes:
            return allowed_kw, 0
        count = _recurrences(spikes, len(net_kw))
        if count < _SPIKES_TO_DISCHARGE and len(net_kw) - spikes[-1][1] > recent.bins(self._interval_s):
            return allowed_kw, 0  # by now it is among what is remembered
        if len(net_kw) < recent.bins(self._interval_s) and net_kw.max() > cap_kw + cover.discharge_kw + least_kw:
            # Too little has been watched to call such a spike rare.
            count = max(count, _SPIKES_TO_DISCHARGE)

        aims_kw = allowed_kw * _TRIED_IMPORTS
        if count >= _SPIKES_TO_EXPORT and cover.discharge_kw > 0:
            aims_kw = np.append(aims_kw, -cover.discharge_kw * _TRIED_EXPORTS)
        means_kw = _worst_means_kw(self._imports_kw(net_kw, aims_kw, cover), recent.bins(remaining_s)).tolist()
        aim_kw, mean_kw = allowed_kw, means_kw[0]
        for lower_kw, lower_mean_kw in zip(aims_kw[1:].tolist(), means_kw[1:], strict=True):
            gain_kw = mean_kw - lower_mean_kw
            if mean_kw <= allowed_kw or (lower_kw < 0 and gain_kw < _LEAST_USEFUL_SHARE * (aim_kw - lower_kw)):
                break
            if lower_mean_kw <= allowed_kw:
                return aim_kw - (aim_kw - lower_kw) * (mean_kw - allowed_kw) / gain_kw, count
            aim_kw, mean_kw = lower_kw, lower_mean_kw
        return max(aim_kw, 0.0), count  # nothing is exported for a cap that would be missed all the same

    def _imports_kw(self, net_kw: Floats, aims_kw: Floats, cover: Cover) -> Floats:
        """[aim, bin]: what the site would have imported while the loop held each of these aims."""
        wanted_kw = np.clip(net_kw - aims_kw[:, None], -cover.charge_kw, cover.discharge_kw)
        # The battery's power is the mean of what was wanted from half a lag to one and a half lags ago.
        lag = cover.lag_s / self._recent.bin_s
        soonest = int(lag / 2)
        latest = max(round(2 * lag) - soonest, soonest)
        sums_kw = np.concatenate([wanted_kw[:, :1].repeat(latest + 1, axis=1), wanted_kw], axis=1).cumsum(axis=1)
        width, bins = latest - soonest + 1, len(net_kw)
        return np.asarray(np.maximum(net_kw - (sums_kw[:, width : width + bins] - sums_kw[:, :bins]) / width, 0.0))


def _runs(flags: np.ndarray) -> list[list[int]]:
    """The first index of each run of true values, and the index after its last."""
    padded = np.concatenate([[False], flags, [False]])
    return list(np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).tolist())


def _recurrences(spikes: list[tuple[int, int, float]], now: int) -> int:
    """How many of the spikes, each (first bin, end, energy), are like the worst. None count once they have stopped."""
    least = _LIKE_THE_WORST * max(energy for _, _, energy in spikes)
    alike = [(first, end) for first, end, energy in spikes if energy >= least]
    longest_gap = max((later[0] - earlier[0] for earlier, later in pairwise(alike)), default=now)
    return len(alike) if now - alike[-1][1] <= _OVERDUE_GAPS * longest_gap else 0


def _worst_means_kw(imports_kw: Floats, bins: int) -> Floats:
    """For each row, the highest mean over any `bins` in a row. A history that is too short is taken to repeat."""
    known = imports_kw.shape[1]
    if known < 2 * bins:
        imports_kw = imports_kw[:, np.arange(known + bins) % known]
    sums_kw = imports_kw.cumsum(axis=1)
    return np.asarray((sums_kw[:, bins:] - sums_kw[:, :-bins]).max(axis=1) / bins)

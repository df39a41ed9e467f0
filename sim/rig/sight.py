"""What the devices' readings cannot show of an epoch's energy, worked out from the plant and never from the daemon.

Each reason leaves a certain amount of energy open. The audit excuses an epoch by that amount, and by no more.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from drivers.profiles.catalogue import load_profile
from policies.arrays import Floats
from sim.rig.rig import Rig
from sim.standins.faults import Fault

Span = tuple[float, float]  # from and until, in Unix time

_NEW_LEVEL_S = 300.0  # a counter that has started again must count this long, to be told from one that glitches


class Reason(StrEnum):
    """In the order in which they are drawn on."""

    COUNTER_STEP = "the counters move in steps"
    BETWEEN_CYCLES = "power changed between two cycles, unseen by a counter"
    SPLIT = "the counters gave only the total of a gap that reached into another epoch"
    UNMETERED = "neither power nor a counter could be read"


@dataclass(frozen=True)
class Doubt:
    """By how much a record may be under the truth and over it. Neither is below zero."""

    reason: Reason
    under_kwh: float
    over_kwh: float


class Sight:
    def __init__(self, rig: Rig) -> None:
        table = next(table for table in rig.standins.devices if "grid" in table["roles"])
        self._plant, self._cycle_s, self._device = rig.plant, rig.cycle_s, rig.standins[table["name"]]
        meter = load_profile(table["profile"])
        counter = meter.points.get("import_kwh")
        # A counter that is sent as a number, and not in a register, has no scale and no steps.
        self._step_kwh = abs(counter[0].scale) if counter and meter.modbus else 0.0
        self._has_counters = bool(counter)
        self.gaps: list[Span] = []  # nothing was read, or what was read could not be dated or saved
        self.uncounted: list[Span] = []  # the counters were of no use
        self.contradicted: list[Span] = []  # the powers did not add up, and any of them might be the wrong one
        self._trace: list[tuple[float, float, float]] = []
        self._arrays: _Trace | None = None  # the same, once it has been asked for
        self._settling_s = 0.0  # for which counters that have started again must still be watched
        self._counters_kwh = self._device.import_kwh(), self._device.export_kwh()
        self._look()
        rig.observers.append(self._look)

    def _look(self) -> None:
        meter, now_s = self._plant.meter, self._plant.time_s
        if self._trace and (now_s % self._cycle_s or now_s == self._trace[-1][0]):
            return
        self._trace.append((now_s, meter.import_kwh - meter.export_kwh, meter.power_kw))
        self._arrays = None
        if Fault.COUNTER_ZERO not in self._device.active:
            self._watch_counters(now_s)

    def _watch_counters(self, now_s: float) -> None:
        """A counter that has started again reads zero, as a missing one does, until energy flows its way."""
        before_kwh, self._counters_kwh = self._counters_kwh, (self._device.import_kwh(), self._device.export_kwh())
        counts = zip(before_kwh, self._counters_kwh, strict=True)
        has_started = any(now_kwh < then_kwh or then_kwh <= self._step_kwh < now_kwh for then_kwh, now_kwh in counts)
        cycle = now_s - self._cycle_s, now_s
        if has_started or (self._settling_s > 0 and _touching(self.gaps, cycle)):
            self._settling_s = _NEW_LEVEL_S + 2 * self._cycle_s
        if self._settling_s > 0 or self._counters_kwh[0] <= self._step_kwh:  # without import, export is of no use
            self.uncounted.append(cycle)
        self._settling_s -= self._cycle_s

    def doubts(self, start_s: float, end_s: float) -> list[Doubt]:
        """Of the epoch between these times."""
        trace = self._arrays = self._arrays or _Trace(*np.array(self._trace).T)
        epoch = start_s, end_s
        # Each of the two counters hides up to a step. What they hid in the last epoch may come to light in this one.
        hidden_kwh = 2 * self._step_kwh
        missed_kwh = trace.missed_kwh(epoch)
        if self._has_counters:
            spans = [(min(start_s, first_s), end_s) for first_s, _ in _touching(self.uncounted, epoch)]
            missed_kwh = max(map(trace.missed_kwh, spans), default=min(missed_kwh, hidden_kwh))
        doubts = [
            Doubt(Reason.COUNTER_STEP, hidden_kwh, hidden_kwh),
            Doubt(Reason.BETWEEN_CYCLES, missed_kwh, missed_kwh),
        ]
        gaps = self.gaps + [span for span in self.contradicted if not self._is_counted(span)]
        for gap in _touching(gaps, epoch):
            if not self._is_counted(gap):
                doubts.append(trace.doubt(Reason.UNMETERED, gap, epoch))
            elif gap[0] < start_s or gap[1] > end_s:
                doubts.append(trace.doubt(Reason.SPLIT, gap, epoch))
        return sorted(doubts, key=lambda doubt: list(Reason).index(doubt.reason))

    def _is_counted(self, span: Span) -> bool:
        return self._has_counters and not _touching(self.uncounted, span)


@dataclass(frozen=True)
class _Trace:
    """The grid at each cycle."""

    times_s: Floats
    net_kwh: Floats  # true, as a running total
    read_kw: Floats  # what the meter showed

    def missed_kwh(self, span: Span) -> float:
        """The most by which the meter's power readings, summed over any part of `span`, miss the true energy."""
        cycles = self._cycles(span)
        misses_kwh = self.read_kw[cycles][1:] * np.diff(self.times_s[cycles]) / 3600 - np.diff(self.net_kwh[cycles])
        return float(np.ptp(np.append(0.0, misses_kwh.cumsum())))

    def doubt(self, reason: Reason, gap: Span, epoch: Span) -> Doubt:
        """The epoch's part of `gap` may be booked at any power that the gap had, or if it is unmetered at none."""
        cycles = self._cycles(gap)
        energies_kwh = np.diff(self.net_kwh[cycles])
        powers_kw = energies_kwh * 3600 / np.diff(self.times_s[cycles])
        first_s, last_s = max(gap[0], epoch[0]), min(gap[1], epoch[1])
        true_kwh = float(np.diff(np.interp([first_s, last_s], self.times_s, self.net_kwh))[0])
        least_kwh, most_kwh = (power_kw * (last_s - first_s) / 3600 for power_kw in (powers_kw.min(), powers_kw.max()))
        if reason is Reason.UNMETERED:
            least_kwh, most_kwh = min(least_kwh, 0.0), max(most_kwh, 0.0)
        else:  # and no part holds more than the counters gave for the whole
            least_kwh = max(least_kwh, energies_kwh.clip(max=0).sum())
            most_kwh = min(most_kwh, energies_kwh.clip(min=0).sum())
        return Doubt(reason, max(true_kwh - least_kwh, 0.0), max(most_kwh - true_kwh, 0.0))

    def _cycles(self, span: Span) -> slice:
        """From the last cycle at or before the start of `span` to the first at or after its end."""
        first = int(np.searchsorted(self.times_s, span[0], "right")) - 1
        return slice(max(first, 0), int(np.searchsorted(self.times_s, span[1])) + 1)


def _touching(spans: list[Span], other: Span) -> list[Span]:
    """Join the spans that overlap each other, and give those that overlap `other`."""
    joined: list[Span] = [(-math.inf, -math.inf)]
    for first_s, last_s in sorted(spans):
        if first_s <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], last_s)
        else:
            joined.append((first_s, last_s))
    return [(first_s, last_s) for first_s, last_s in joined if first_s < other[1] and last_s > other[0]]

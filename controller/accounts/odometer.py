"""Grid energy from two sources: power readings, which are prompt, and the meter's counters, which miss nothing.

Power is integrated each cycle, and the sum is put right whenever a counter moves. When power has not been seen, in
an outage of the meter or of the daemon, the counters alone say what flowed.

While power is calm, its sign decides what is import and what is export. While it swings, a slow meter misses turns
of the flow, so the export counter has the last word. That is unless the meter counts each phase by itself: both
counters then rise at once, and only their difference is right.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

from controller.control.cycle import Flows, value_of
from drivers.capabilities import Readings

# Over a longer outage the mean says little about any one epoch, and might charge a peak to the wrong window.
MAX_RECOVERED_S = 6 * 3600.0
_COUNTER_PATIENCE_S = 30.0  # after an outage, for counters that come back later than power does
_COUNTER_STEP_KWH = 0.2  # two counters, in steps of 0.1 kWh at worst
_FINEST_STEP_KWH = 0.001  # finer steps make no difference to a bill
_METER_DELAY_S = 15.0  # the longest that the loop allows for
_JITTER_S = 0.5  # how far the time of a counter's reading may be out
_UNSETTLED_MULTIPLE = 20  # after an outage a larger error is believed, as the first reading may have been minutes old
_CREDIBLE_MULTIPLE = 3.0  # of the highest power ever read: no site averages more than this during an outage
_SWING_S = 30.0  # longer than a meter's delay and the time between two polls of its counters
_SWING_SHARE = 0.1  # of the battery's rating; a smaller swing hides too little export to matter
_STILL_SHARE = 0.01  # of the battery's rating; a meter that reads less explains why its counters stand still
_RETURN_S = 30.0  # a meter that lost its own supply with the grid is read again within this


@dataclass(frozen=True, slots=True)
class MeteredSpan:
    """The energy of a span of wall time; None if nobody knows it."""

    start_s: float
    end_s: float
    net_kwh: float | None = None  # import less export
    export_kwh: float = 0.0
    seen: bool = False  # True for a single cycle, which the present flows describe; False for an outage


@dataclass(slots=True)
class OdometerState:
    """The names of the fields are saved in the store, so they must not change."""

    until_s: float | None = None  # energy is accounted for up to here
    counter_kwh: float | None = None  # what the counters, import less export, would have read then
    exported_kwh: float | None = None  # what the export counter read then; None if only import is counted
    highest_kw: float = 0.0


class _ExportCheck:
    """Compares the export that power readings give with the export counter."""

    def __init__(self, rated_kw: float) -> None:
        self._rated_kw = rated_kw
        self._recent: deque[tuple[float, float, float]] = deque()  # the time, the power, and the export that it gave
        self._counter_kwh: float | None = None
        self._gap_kwh = 0.0  # counted, and not booked
        self._counts_phases = False

    def restart(self) -> None:
        self._counter_kwh, self._gap_kwh = None, 0.0
        self._recent.clear()

    def correction_kwh(
        self, wall_s: float, grid_kw: float, export_kwh: float, counter_kwh: float | None, step_kwh: float
    ) -> float:
        """`export_kwh` is this cycle's, by its power. `counter_kwh` is None unless the counters have just moved."""
        recent = self._recent
        recent.append((wall_s, grid_kw, export_kwh))
        while len(recent) > 2 and recent[1][0] <= wall_s - _SWING_S:
            recent.popleft()
        self._gap_kwh -= export_kwh
        if counter_kwh is None:
            return 0.0
        before_kwh, self._counter_kwh = self._counter_kwh, counter_kwh
        if before_kwh is None:
            self._gap_kwh = 0.0
            return 0.0
        self._gap_kwh += counter_kwh - before_kwh
        lowest_kw, highest_kw = min(each[1] for each in recent), max(each[1] for each in recent)
        swing_kw = highest_kw - lowest_kw
        uncounted_kwh = sum(kwh for at_s, _, kwh in recent if at_s > wall_s - _METER_DELAY_S / 3)
        error_kwh = self._gap_kwh - min(max(self._gap_kwh, -uncounted_kwh - step_kwh), step_kwh)
        self._gap_kwh -= error_kwh
        if swing_kw < _SWING_SHARE * self._rated_kw:
            self._counts_phases |= error_kwh > 0 and lowest_kw > swing_kw and wall_s - recent[0][0] >= _SWING_S
            return 0.0
        is_credible = abs(error_kwh) <= swing_kw * (wall_s - recent[0][0]) / 3600
        return error_kwh if is_credible and not (self._counts_phases and error_kwh > 0) else 0.0


class Odometer:
    def __init__(self, state: OdometerState, cycle_s: float, rated_kw: float) -> None:
        self.state = state
        self._rated_kw = rated_kw
        self._longest_cycle_s = max(3 * cycle_s, 20.0)  # a longer gap is an outage
        self._last_reading_kwh: float | None = None
        self._step_kwh = _COUNTER_STEP_KWH / 2  # of the counters: the coarsest that fits every move so far
        self._rebases = 0
        self._back_since_s: float | None = None  # since when power is read again, while the counters are not
        self._still = False  # the meter has read next to nothing in every cycle since the last span
        self._unsettled = False  # the counters may have been stale when an outage was booked
        self._seen_kwh: float | None = None  # the counters as they last moved while power was read
        self._lately: deque[tuple[float, float]] = deque()  # the time and energy of each cycle in the meter's delay
        self._export_check = _ExportCheck(rated_kw)

    def skip_to(self, wall_s: float) -> None:
        """The clock has stepped, so the time since the last span did not really pass."""
        self.state.until_s, self.state.counter_kwh = wall_s, None

    def advance(self, wall_s: float, readings: Readings, flows: Flows) -> MeteredSpan | None:
        """The span since the last one, or None if it is too early to say."""
        state, grid_kw = self.state, flows.grid_kw
        had_export = state.exported_kwh is not None
        reading_kwh, moved = self._read_counters(readings, grid_kw)
        self._still &= readings.grid_kw is not None and abs(readings.grid_kw.value) < _STILL_SHARE * self._rated_kw
        rebased, self._rebases = readings.counter_rebases != self._rebases, readings.counter_rebases
        since_s, exported_kwh = state.until_s, value_of(readings.export_kwh)
        if since_s is None:
            state.until_s, state.counter_kwh = wall_s, reading_kwh
            return None
        if wall_s <= since_s:
            return None
        if grid_kw is not None:
            state.highest_kw = max(state.highest_kw, abs(grid_kw))
        if grid_kw is not None and wall_s - since_s <= self._longest_cycle_s:
            # An export counter that has just appeared says nothing of this cycle, whose export may have brought it out.
            if rebased or (exported_kwh is not None and not had_export):
                state.counter_kwh = None
            fresh_kwh = reading_kwh if moved or state.counter_kwh is None else None
            span = self._integrated(since_s, wall_s, grid_kw, flows, fresh_kwh)
            self._seen_kwh = reading_kwh if moved else self._seen_kwh
            if rebased or exported_kwh is None:
                self._export_check.restart()
            counted_kwh = exported_kwh if moved else None
            missed_kwh = self._export_check.correction_kwh(
                wall_s, grid_kw, span.export_kwh, counted_kwh, self._step_kwh
            )
            span = replace(span, export_kwh=span.export_kwh + missed_kwh) if missed_kwh else span
        elif reading_kwh is not None and (moved or grid_kw is not None or self._still):
            span = self._recovered(since_s, wall_s, reading_kwh, exported_kwh, grid_kw or 0.0)
        elif self._given_up(since_s, wall_s, grid_kw is not None):
            span, state.counter_kwh = MeteredSpan(since_s, wall_s), None
        else:
            return None
        if not span.seen:
            self._export_check.restart()
        state.until_s, self._back_since_s, self._still = wall_s, None, True
        if reading_kwh is not None:
            state.exported_kwh = exported_kwh
        return span

    def _read_counters(self, readings: Readings, grid_kw: float | None) -> tuple[float | None, bool]:
        """The net counter as it would read now, and whether it has moved since the last look."""
        imported, exported = readings.import_kwh, readings.export_kwh
        if imported is None:
            return None, False
        # The export counter may come and go: SunSpec cannot tell one that is still at zero from one that is missing.
        state = self.state
        if (exported is None) != (state.exported_kwh is None):
            if state.counter_kwh is not None:
                state.counter_kwh += (state.exported_kwh or 0.0) - (value_of(exported) or 0.0)
            state.exported_kwh = value_of(exported)
        reading_kwh = imported.value - (value_of(exported) or 0.0)
        self._learn_step(0.0 if self._last_reading_kwh is None else reading_kwh - self._last_reading_kwh)
        moved, self._last_reading_kwh = reading_kwh != self._last_reading_kwh, reading_kwh
        return reading_kwh + (grid_kw or 0.0) * imported.age_s(readings.at_s) / 3600, moved

    def _learn_step(self, move_kwh: float) -> None:
        while self._step_kwh > _FINEST_STEP_KWH and abs(math.remainder(move_kwh / self._step_kwh, 1)) > 0.001:
            self._step_kwh /= 10

    def _integrated(
        self, since_s: float, wall_s: float, grid_kw: float, flows: Flows, reading_kwh: float | None
    ) -> MeteredSpan:
        """The energy of one cycle, from power. A new `reading_kwh` of the counters corrects it."""
        state, seconds = self.state, wall_s - since_s
        net_kwh = grid_kw * seconds / 3600 + flows.late_kwh
        counted_kwh = net_kwh if state.exported_kwh is not None or grid_kw > 0 else 0.0
        counter_kwh = None if state.counter_kwh is None else state.counter_kwh + counted_kwh
        self._lately.append((wall_s, counted_kwh))
        while self._lately and self._lately[0][0] <= wall_s - flows.delay_s:
            self._lately.popleft()
        if reading_kwh is not None and counter_kwh is not None:
            # The counters of a late meter may be just as late, and then lack the energy of the last seconds.
            lately_kwh = sum(kwh for _, kwh in self._lately) * min(flows.delay_s / seconds, 1.0)
            error_kwh = reading_kwh - counter_kwh
            error_kwh += min(max(-error_kwh, min(lately_kwh, 0.0)), max(lately_kwh, 0.0))
            correction_kwh = self._correction_kwh(error_kwh, grid_kw, seconds)
            if correction_kwh is not None:
                net_kwh, reading_kwh = net_kwh + correction_kwh, counter_kwh + correction_kwh
            self._unsettled = False
        state.counter_kwh = counter_kwh if reading_kwh is None else reading_kwh
        return MeteredSpan(since_s, wall_s, net_kwh, -net_kwh if grid_kw < 0 else 0.0, seen=True)

    def _correction_kwh(self, error_kwh: float, grid_kw: float, seconds: float) -> float | None:
        """How much to book of the gap between the counters and integrated power. None if the counters were reset."""
        highest_kw = max(self._rated_kw, self.state.highest_kw)
        largest_error_kwh = _COUNTER_STEP_KWH + highest_kw * (_METER_DELAY_S + seconds) / 3600
        if abs(error_kwh) > largest_error_kwh * (_UNSETTLED_MULTIPLE if self._unsettled else 1):
            return None
        # A counter steps at some time between two polls, and each of the two counters may lag by part of a step.
        # Following so small a gap would shake the battery, and book energy that never flowed.
        jitter_kwh = abs(grid_kw) * _JITTER_S / 3600 + self._step_kwh
        return error_kwh - min(max(error_kwh, -jitter_kwh), jitter_kwh)

    def _recovered(
        self, since_s: float, wall_s: float, reading_kwh: float, exported_kwh: float | None, grid_kw: float
    ) -> MeteredSpan:
        """The energy of an outage, from the counters alone."""
        state = self.state
        before_kwh, state.counter_kwh, self._unsettled = state.counter_kwh, reading_kwh, True
        if before_kwh is None or wall_s - since_s > MAX_RECOVERED_S:
            return MeteredSpan(since_s, wall_s)
        net_kwh = reading_kwh - before_kwh
        export_kwh = 0.0 if exported_kwh is None or state.exported_kwh is None else exported_kwh - state.exported_kwh
        moved_kwh = math.inf if self._seen_kwh is None else reading_kwh - self._seen_kwh
        stood_still = export_kwh <= self._step_kwh and 0 <= moved_kwh <= grid_kw * _RETURN_S / 3600
        if stood_still and wall_s - since_s > 2 * _RETURN_S:
            # The grid was down, and this has flowed since its return. The next correction books it in the present.
            state.counter_kwh = self._seen_kwh
            return MeteredSpan(since_s, wall_s, 0.0)
        # More than this means a new meter, or a clock that stood still while the gateway was off.
        credible_kwh = _CREDIBLE_MULTIPLE * (state.highest_kw + self._rated_kw) * (wall_s - since_s) / 3600
        if max(abs(net_kwh), abs(export_kwh)) > credible_kwh + _COUNTER_STEP_KWH:
            return MeteredSpan(since_s, wall_s)
        # Counters that have fallen were reset meanwhile. The last cycles may have run a little ahead of them, though.
        ahead_kwh = _COUNTER_STEP_KWH + state.highest_kw * _METER_DELAY_S / 3600
        if export_kwh < 0 or net_kwh + export_kwh < -ahead_kwh:
            return MeteredSpan(since_s, wall_s)
        return MeteredSpan(since_s, wall_s, max(net_kwh, -export_kwh), export_kwh)

    def _given_up(self, since_s: float, wall_s: float, power_is_back: bool) -> bool:
        """Whether to stop waiting for the counters, and book the gap as unknown."""
        if self.state.counter_kwh is None or wall_s - since_s > MAX_RECOVERED_S:
            return power_is_back or wall_s - since_s > self._longest_cycle_s
        if power_is_back and self._back_since_s is None:
            self._back_since_s = wall_s
        return self._back_since_s is not None and wall_s - self._back_since_s >= _COUNTER_PATIENCE_S

"""Whether the wall clock can be believed, and when it has stepped."""

import structlog

from controller.alarms import Alarms
from controller.clock import Clock

log = structlog.get_logger()

_EARLIEST_S = 978_307_200  # 2001; a clock that has lost the time restarts in 1970 or 2000
_STEP_S = 5.0
_BEHIND_TOLERANCE_S = 120.0
_LEAP_S = 86_400.0
_LEAP_PROBATION_S = 3600.0
# In the end it is the record that must have been made by a wrong clock.
_BEHIND_PROBATION_S = 86_400.0


class ClockWatch:
    def __init__(self, clock: Clock, alarms: Alarms, recorded_until_s: float) -> None:
        self._clock, self._alarms, self._recorded_until_s = clock, alarms, recorded_until_s
        self._offset_s = clock.wall_s() - clock.monotonic_s()
        self._believed_offset_s: float | None = None
        self._steady_since_s = clock.monotonic_s()
        self.credible = False
        self.stepped = False  # in this cycle, believed time has jumped against the time that really passed
        self.regained = False  # in this cycle, the time is believed for the first time, or again, or anew

    def update(self) -> float:
        """Look at the clock, and return the wall time."""
        now_s, wall_s = self._clock.monotonic_s(), self._clock.wall_s()
        offset_s, believed_s = wall_s - now_s, self._believed_offset_s
        moved = abs(offset_s - self._offset_s) > _STEP_S
        if moved:
            log.warning("the clock stepped", by_s=round(offset_s - self._offset_s))
            self._steady_since_s = now_s
        self._offset_s = offset_s
        if self.credible and not moved:
            self._believed_offset_s, self.stepped, self.regained = offset_s, False, False
            return wall_s
        doubt = self._doubt(wall_s, now_s - self._steady_since_s)
        self._alarms.set("clock_doubtful", doubt and f"{doubt}; the tariff plan and the record are suspended")
        self.credible = self.regained = doubt is None
        self.stepped = self.credible and believed_s is not None and abs(offset_s - believed_s) > _STEP_S
        if self.credible:
            self._believed_offset_s = offset_s
        return wall_s

    def behind(self, recorded_until_s: float) -> bool:
        return self._clock.wall_s() < recorded_until_s - _BEHIND_TOLERANCE_S

    def _doubt(self, wall_s: float, steady_s: float) -> str | None:
        synchronised = self._clock.synchronised()
        if wall_s < _EARLIEST_S:
            return "the clock has lost the date"
        if synchronised:
            return None
        if self._believed_offset_s is not None:
            leapt = abs(self._offset_s - self._believed_offset_s) > _LEAP_S
            return "the clock has leapt by more than a day" if leapt and steady_s < _LEAP_PROBATION_S else None
        if steady_s >= _BEHIND_PROBATION_S:
            return None
        if self.behind(self._recorded_until_s):
            return "the clock is earlier than the last record"
        return None if synchronised is None else "there is no hardware clock, and no time server has answered yet"

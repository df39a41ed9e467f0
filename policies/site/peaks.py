"""The running peak of each demand window, as the utility bills it."""

from collections.abc import Mapping
from typing import Any

from policies.site.model import Site
from policies.site.schedule import Schedule

_LOOK_AHEAD_EPOCHS = 512


class PeakTracker:
    def __init__(self, site: Site, state: Mapping[str, Any] | None = None) -> None:
        self._site = site
        self._period: int | None = state["period"] if state else None
        self._peaks_kw = [float(state["peaks_kw"].get(w.name, 0.0)) if state else 0.0 for w in site.tariff.demand]
        self._schedule: Schedule | None = None

    def record(self, start_s: int, grid_kw: float) -> None:
        """Count a closed epoch's average grid power."""
        period, active = self._locate(start_s)
        peaks_kw = zip(self.peaks_kw(start_s), active, strict=True)
        self._peaks_kw = [max(peak_kw, grid_kw) if inside else peak_kw for peak_kw, inside in peaks_kw]
        self._period = period

    def peaks_kw(self, start_s: int) -> tuple[float, ...]:
        """Each window's peak so far in the billing period of the epoch at `start_s`."""
        return tuple(self._peaks_kw) if self._locate(start_s)[0] == self._period else (0.0,) * len(self._peaks_kw)

    def free_kw(self, start_s: int) -> tuple[float, ...]:
        """For each window, the import in the epoch at `start_s` up to which the bill does not rise."""
        return self.peaks_kw(start_s)

    def state(self) -> dict[str, Any]:
        """JSON from which the constructor resumes."""
        names = [window.name for window in self._site.tariff.demand]
        return {"version": 1, "period": self._period, "peaks_kw": dict(zip(names, self._peaks_kw, strict=True))}

    def _locate(self, start_s: int) -> tuple[int, list[bool]]:
        schedule = self._schedule
        if schedule is None or not schedule.calendar.start_s[0] <= start_s <= schedule.calendar.start_s[-1]:
            schedule = self._schedule = Schedule.of(self._site, start_s, _LOOK_AHEAD_EPOCHS)
        row = (start_s - int(schedule.calendar.start_s[0])) // self._site.epoch_s
        return int(schedule.period[row]), schedule.in_window[row].tolist()

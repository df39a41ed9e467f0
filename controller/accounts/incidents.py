"""Telling of a missed cap, an outage or an overloaded fuse: an alarm now, and for the first two a row in the store."""

import math
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from typing import Any

from controller.alarms import Alarms
from controller.control.cycle import Commands, CycleInputs, Progress, value_of
from controller.control.outlets import Why
from controller.store.incidents import Cause, MissedCap, Outage
from controller.store.writer import Store
from policies.billing.peaks import PeakTracker
from policies.site import Site

_RECORDED_MISS = 0.01  # of the cap; the loop and the meter are not more exact than this
_ALARMING_MISS = 0.02
_LEAST_MISS_SHARE = 0.002  # of the battery's power rating, so that a meter's noise does not miss a cap near zero
_MISS_SHOWN_S = 3600.0  # long enough for an alert to go out, and for someone to look
_LATE_SHARE = 0.15  # of an interval: a battery has little chance to make up for what begins in this last part
_EMPTY_SHARE = 0.03  # of the capacity; this near to its floor the battery's power is being tapered
_SHORT_SHARE = 0.1  # of the rating: a battery that is further below its command than this is not following it
_PATIENCE_S = 20.0  # if that lasts longer than a slow inverter needs
_SAVE_OUTAGE_EVERY_S = 60.0  # the gateway may lose its own power at any moment
_LONG_SILENCE_S = 120.0  # on a live grid, even a battery that covers the load lets the counters move in this time
_RETURN_S = 30.0  # a meter that lost its own supply with the grid is read again within this
_OVERLOAD_S = 30.0  # a fuse carries a motor's start
_REPORTED_OUTAGE = "the grid is down; the battery is under its own control until the grid is back"
_INFERRED_OUTAGE = (
    "the grid seems to be down, as the meter shows nothing and the battery ignores commands; it is under its own "
    "control until the meter shows power. If the grid is up, check that the inverter accepts remote control"
)


class Incidents:
    def __init__(self, site: Site, store: Store, alarms: Alarms) -> None:
        self._site, self._store, self._alarms = site, store, alarms
        self._interval: _Interval | None = None
        self._outage: Outage | None = None
        self._silence: Outage | None = None  # a meter's, which its counters may yet show to have been an outage
        self._counted_kwh: float | None = None  # import and export together, as last read
        self._at_s: float | None = None
        self._missed_at_s = self._outage_saved_at_s = -math.inf
        self._overloaded_s = 0.0

    def watch(self, cycle: CycleInputs, commands: Commands, tracker: PeakTracker) -> None:
        """`commands` have passed the guard, and `tracker` knows of every interval that has closed."""
        now_s, progress = cycle.readings.at_s, cycle.progress
        elapsed_s, self._at_s = 0.0 if self._at_s is None else now_s - self._at_s, now_s
        self._watch_outage(cycle, elapsed_s)
        self._watch_silence(cycle, elapsed_s)
        self._watch_fuse(cycle, elapsed_s)
        if now_s - self._missed_at_s > _MISS_SHOWN_S:
            self._alarms.set("cap_missed", None)
        if progress is None:
            return
        interval = self._interval
        if interval is None or interval.start_s != progress.start_s:
            if interval and progress.previous_kw is not None and interval.end_s == progress.start_s:
                self._judge(interval, progress.previous_kw, tracker, now_s)
            interval = self._interval = _Interval(self._site, progress, tracker.state())
        interval.add(cycle, progress, commands, elapsed_s)

    def _judge(self, interval: "_Interval", import_kw: float, tracker: PeakTracker, now_s: float) -> None:
        site, cap_kw = self._site, interval.cap_kw
        over_kw = import_kw - cap_kw
        if over_kw <= max(_RECORDED_MISS * cap_kw, _LEAST_MISS_SHARE * site.battery.max_discharge_kw):
            return
        held = PeakTracker(site, interval.peaks_before)
        held.record(interval.start_s, cap_kw, site.hold_s)
        cost = max(tracker.charges(interval.start_s) - held.charges(interval.start_s), 0.0)
        cause = interval.cause()
        self._store.add_incident(MissedCap(interval.start_s, interval.end_s, cap_kw, import_kw, cost, cause.value))
        self._store.flush()
        if over_kw > _ALARMING_MISS * cap_kw:
            self._missed_at_s = now_s
            price = f"{cost:,.2f} {site.tariff.currency}".strip() if cost else "nothing so far"
            self._alarms.set(
                "cap_missed",
                f"the import from {self._time(interval.start_s)} averaged {import_kw:.1f} kW, {over_kw:.1f} kW over "
                f"the cap of {cap_kw:.1f} kW, because {cause}; that adds {price} to the demand charges",
            )

    def _watch_outage(self, cycle: CycleInputs, elapsed_s: float) -> None:
        outage, wall_s = self._outage, int(cycle.wall_s)
        down = cycle.flows.outage or "blackout" in self._alarms  # off grid a blackout is the outage, and has its alarm
        if outage is None:
            if not down:
                return
            outage = Outage(wall_s, wall_s, cycle.readings.grid_lost is not None, False, 0.0)
            message = _REPORTED_OUTAGE if outage.reported else _INFERRED_OUTAGE
            self._alarms.set("grid_outage", message if cycle.flows.outage else None)
        outage = replace(_continued(outage, cycle, elapsed_s), ended=not down)
        if not down or not self._outage or cycle.readings.at_s - self._outage_saved_at_s >= _SAVE_OUTAGE_EVERY_S:
            self._store.add_incident(outage)
            self._store.flush()
            self._outage_saved_at_s = cycle.readings.at_s
        self._outage = outage if down else None
        if not down:
            self._alarms.set("grid_outage", None)

    def _watch_silence(self, cycle: CycleInputs, elapsed_s: float) -> None:
        """Record an outage in hindsight, if a meter that was silent has counted nothing until just now."""
        readings, silence, wall_s = cycle.readings, self._silence, int(cycle.wall_s)
        if cycle.flows.outage or readings.grid_lost:
            self._silence = self._counted_kwh = None
        elif readings.grid_kw is None:
            silence = silence or Outage(wall_s, wall_s, False, True, 0.0)
            self._silence = _continued(silence, cycle, elapsed_s)
        elif readings.import_kwh and readings.import_kwh.at_s >= readings.grid_kw.at_s - _RETURN_S:
            before_kwh, self._silence = self._counted_kwh, None
            self._counted_kwh = readings.import_kwh.value + (value_of(readings.export_kwh) or 0.0)
            if silence and before_kwh is not None and silence.end_s - silence.start_s >= _LONG_SILENCE_S:
                since_return_kwh = abs(readings.grid_kw.value) * _RETURN_S / 3600
                if 0 <= self._counted_kwh - before_kwh < since_return_kwh:
                    self._store.add_incident(silence)

    def _watch_fuse(self, cycle: CycleInputs, elapsed_s: float) -> None:
        """Time over the fuse counts up, and time under it counts down."""
        fuse_a = self._site.grid.fuse_a or math.inf
        currents_a = [phase.current_a or 0.0 for phase in cycle.flows.phases]
        most_a = max(currents_a, default=0.0)
        counted_s = self._overloaded_s + (elapsed_s if most_a > fuse_a else -elapsed_s)
        self._overloaded_s = min(max(counted_s, 0.0), _OVERLOAD_S)
        if self._overloaded_s == 0:
            self._alarms.set("fuse_overloaded", None)
        elif self._overloaded_s == _OVERLOAD_S and most_a > fuse_a:
            carries = f"L{currents_a.index(most_a) + 1} carries {most_a:.0f} A through a main fuse of {fuse_a:g} A"
            self._alarms.set("fuse_overloaded", f"{carries}, and the battery does not relieve it; switch something off")

    def _time(self, at_s: int) -> str:
        return f"{datetime.fromtimestamp(at_s, self._site.zone):%H:%M}"


def _continued(outage: Outage, cycle: CycleInputs, elapsed_s: float) -> Outage:
    supplied_kwh = outage.supplied_kwh + max(cycle.flows.battery_kw or 0.0, 0.0) * elapsed_s / 3600
    return replace(outage, end_s=max(int(cycle.wall_s), outage.start_s), supplied_kwh=supplied_kwh)


class _Interval:
    """Blames each moment's import above the cap on what kept the battery from covering it."""

    def __init__(self, site: Site, progress: Progress, peaks_before: dict[str, Any]) -> None:
        self._site, self.peaks_before = site, peaks_before
        self.start_s, self.end_s = progress.start_s, progress.start_s + site.hold_s
        self.cap_kw = math.inf
        self._stated_cap_kw: float | None = None
        self._earlier_cap_kw = 0.0
        self._excess_kws = defaultdict[Cause, float](float)
        self._short_s = 0.0
        self._was_on_course = False  # as the interval's last part began

    def add(self, cycle: CycleInputs, progress: Progress, commands: Commands, elapsed_s: float) -> None:
        directive = cycle.directive
        stated_kw = directive.import_cap_kw if directive else math.inf
        if self._stated_cap_kw is None and directive:  # what flowed before this was not the loop's doing
            self._excess_kws[Cause.NOT_IN_CONTROL] = progress.import_kwh * 3600 - stated_kw * progress.metered_s
            self._stated_cap_kw = stated_kw
        elif self._stated_cap_kw not in (None, stated_kw):  # a cap that is lowered on the way is not missed
            self._earlier_cap_kw, self._stated_cap_kw = self.cap_kw, stated_kw
        self.cap_kw = max(commands.cap_kw if commands.cap_kw < math.inf else stated_kw, self._earlier_cap_kw)
        if progress.remaining_s > _LATE_SHARE * self._site.hold_s:
            self._was_on_course = progress.import_kwh * 3600 <= (1 + _RECORDED_MISS) * self.cap_kw * progress.metered_s
        if cycle.flows.grid_kw is not None:
            cause = self._cause_now(cycle, commands, elapsed_s)
            self._excess_kws[cause] += max(cycle.flows.grid_kw - self.cap_kw, 0.0) * elapsed_s

    def cause(self) -> Cause:
        cause = max(self._excess_kws, key=self._excess_kws.__getitem__, default=Cause.NOT_IN_CONTROL)
        return Cause.LATE_SPIKE if cause is Cause.TOO_WEAK and self._was_on_course else cause

    def _cause_now(self, cycle: CycleInputs, commands: Commands, elapsed_s: float) -> Cause:
        battery, flows, command = self._site.battery, cycle.flows, commands.battery
        if any(offer.current_a and offer.why in (Why.DUE, Why.CANNOT_WAIT) for offer in commands.offers.values()):
            return Cause.COULD_NOT_WAIT
        if not self._site.has_battery and commands.budget_kw is not None:
            return Cause.NO_BATTERY
        if command is None or flows.battery_kw is None or flows.stored_kwh is None:
            return Cause.NOT_IN_CONTROL
        is_short = flows.battery_kw < command.battery_kw - _SHORT_SHARE * battery.max_discharge_kw
        self._short_s = self._short_s + elapsed_s if is_short else 0.0
        if self._short_s > _PATIENCE_S:
            return Cause.NOT_FOLLOWING
        floor_kwh = max(battery.min_kwh, cycle.directive.floor_kwh if cycle.directive else 0.0)
        # The last of the energy is spread over the rest of the epoch, or over the time that a command may stand.
        lasts_s = max(cycle.epoch_remaining_s, cycle.outlives_s)
        lasts_kwh = battery.drain_kw(max(command.battery_kw, 0.0)) * lasts_s / 3600
        is_low = flows.stored_kwh - floor_kwh < lasts_kwh + _EMPTY_SHARE * battery.capacity_kwh
        is_flat_out = command.battery_kw >= (1 - _SHORT_SHARE) * battery.max_discharge_kw
        return Cause.EMPTY if is_low and not is_flat_out else Cause.TOO_WEAK

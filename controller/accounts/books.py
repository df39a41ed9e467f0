"""Closing epochs into the record and the running peaks, in a way that survives the death of the process."""

import json
import math
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np
import structlog

from controller.accounts.energy_totals import EnergyCounter
from controller.accounts.odometer import MeteredSpan, Odometer, OdometerState
from controller.accounts.open_epoch import OpenEpoch
from controller.accounts.past_tariffs import keep_tariff
from controller.accounts.saved_peaks import count_epoch, note_peaks, resumed_tracker, window_meanings
from controller.control.cycle import Flows, Progress, value_of
from controller.store.schema import Epoch
from controller.store.writer import Store
from drivers.capabilities import Readings
from policies.contract.policy import RECENT_DAYS
from policies.errors import InputError
from policies.readers.record import read_record
from policies.series import History
from policies.site import Site
from policies.site.calendar import DAY_S, HOUR_S, day_number

log = structlog.get_logger()

_OPEN_KEY = "open_epoch"
_RECENT_S = RECENT_DAYS * DAY_S
_IDLE_GENSET = 0.02  # of its rating: less power than this is a sensor's offset
# A meter starts its new month by its own clock, and until then reports the old month's peak.
_METER_ROLLOVER_HOURS = 3


def _reopened(saved: dict[str, Any]) -> tuple[OdometerState, OpenEpoch | None]:
    return OdometerState(**saved["odometer"]), OpenEpoch.restored(saved) if saved["epoch"] else None


class Books:
    """Keeps one row for each epoch or, if the utility averages demand over less time, for each such interval."""

    def __init__(self, site: Site, store: Store, cycle_s: float) -> None:
        self._site, self._store = site, store
        state, self._open = store.restore(_OPEN_KEY, _reopened) or (OdometerState(), None)
        self._odometer = Odometer(state, cycle_s, site.battery.max_discharge_kw)
        self._previous_kw: float | None = None
        self._recent: History | None = None
        self._meter_peak_kw: float | None = None
        self._tariff_hour: int | None = None  # in which the tariff was last compared with the stored one
        self._meanings = window_meanings(site)
        self.tracker = resumed_tracker(site, store)
        self.energy = EnergyCounter(store)
        self.changed = False  # whether something has happened since `note` that must survive a power cut

    @property
    def until_s(self) -> float:
        """The wall time up to which energy is accounted for."""
        return self._odometer.state.until_s or 0.0

    def skip_to(self, wall_s: float) -> None:
        """Carry on from a time to which the clock has stepped."""
        self._odometer.skip_to(wall_s)
        if self._open and self._open.start_s <= wall_s < self._open.end_s:
            # After a step back, the epoch cannot have been metered for longer than it has now lasted.
            kept = min(1.0, (wall_s - self._open.start_s) / max(self._open.metered_s, 1e-9))
            self._open.metered_s *= kept
            self._open.net_kwh *= kept
            self._open.export_kwh *= kept
        else:
            self._turn_to(wall_s)

    def enter(self, wall_s: float, readings: Readings, flows: Flows, setpoint_kw: float | None, cap_kw: float) -> None:
        """Account for the time up to `wall_s`, in which this setpoint and this cap were in force."""
        self._keep_tariff(wall_s)
        if self._open is None:
            self._turn_to(wall_s)
        if span := self._odometer.advance(wall_s, readings, flows):
            self.energy.add(span, flows)
            self._spread(span, readings, flows, setpoint_kw, cap_kw)
        if readings.month_peak_kw and readings.month_peak_kw.value != self._meter_peak_kw:
            self._take_meter_peak(int(wall_s), readings.month_peak_kw.value)
        if self.changed:
            # Anyone may flush the store. An epoch that was saved as closed and as open would close again after a kill.
            self._note_open_epoch()

    def progress(self, wall_s: float) -> Progress | None:
        """None while the books are behind, waiting for the meter."""
        epoch = self._open
        if epoch is None or not epoch.start_s <= wall_s < epoch.end_s:
            return None
        return Progress(epoch.start_s, epoch.end_s - wall_s, epoch.metered_s, epoch.import_kwh, self._previous_kw)

    def recent(self, until_s: int) -> History:
        """Demand in the days before `until_s`, one value to each of the policy's epochs."""
        return self._recent_until(until_s).resampled(self._site.epoch_s, until_s)

    def note(self) -> None:
        """Have the store's next flush save the open epoch."""
        self._note_open_epoch()
        self.changed = False

    def _note_open_epoch(self) -> None:
        saved = {"odometer": asdict(self._odometer.state)} | (self._open.saved() if self._open else {"epoch": None})
        self._store.note(_OPEN_KEY, json.dumps(saved))
        self.energy.note()

    def _keep_tariff(self, wall_s: float) -> None:
        if not self._site.islanded and (hour := int(wall_s) // HOUR_S) != self._tariff_hour:
            self._tariff_hour, today = hour, datetime.fromtimestamp(wall_s, self._site.zone).date()
            self.changed |= keep_tariff(self._store, self._site, day_number(today))

    def _spread(
        self, span: MeteredSpan, readings: Readings, flows: Flows, setpoint_kw: float | None, cap_kw: float
    ) -> None:
        """Share `span` among the epochs that it covers, and close each one that it completes."""
        genset = self._site.genset
        genset_runs = genset is not None and (flows.genset_kw or 0.0) > _IDLE_GENSET * genset.max_kw
        while epoch := self._open:
            epoch.add(span, readings, flows, setpoint_kw, genset_runs)
            if span.seen:
                epoch.soc, epoch.cap_kw = value_of(readings.soc), cap_kw if cap_kw < math.inf else None
            if span.end_s < epoch.end_s:
                return
            self._turn_to(span.end_s if span.net_kwh is None else max(epoch.end_s, span.start_s))

    def _turn_to(self, wall_s: float) -> None:
        """Close the open epoch, and open the one that holds `wall_s`."""
        self._previous_kw = None
        if self._open and self._open.metered_s > 0:
            self._close(self._open.closed())
        start_s = self._site.hold_start_s(wall_s)
        end_s = start_s + self._site.hold_s
        # After epochs were made longer, one short row leads up to the new grid, so that no closed row is covered again.
        if self._open and start_s < self._open.end_s <= wall_s:
            start_s = self._open.end_s
        self._open = OpenEpoch(start_s, end_s - start_s)

    def _close(self, epoch: Epoch) -> None:
        self._store.add_epoch(epoch)
        count_epoch(self.tracker, epoch)
        self._note_peaks(epoch.start_s)
        self._previous_kw = epoch.import_kw if epoch.metered_s >= epoch.seconds - 1 else None
        recent = self._recent_until(self._site.hold_start_s(epoch.start_s + epoch.seconds))
        if epoch.load_kw is not None and epoch.seconds >= self._site.hold_s:
            recent.load_kw[-1], recent.pv_kw[-1] = epoch.load_kw, epoch.pv_kw
        log.debug("epoch closed", start_s=epoch.start_s, import_kw=round(epoch.import_kw, 2), cap_kw=epoch.cap_kw)

    def _recent_until(self, until_s: int) -> History:
        """The days before `until_s`. They are kept in memory, and read from the store only at first or after a gap."""
        since_s, recent = until_s - _RECENT_S, self._recent
        if recent is None or abs(recent.end_s - until_s) > DAY_S:
            recent = History(since_s, self._site.hold_s, np.zeros(0), np.zeros(0))
            with suppress(InputError):  # the store has raised the alarm
                if len(record := read_record(self._store.path, since_s, until_s + DAY_S)):
                    recent = record.resampled(self._site.hold_s, since_s)
        window = recent.between(since_s, until_s)
        self._recent = window if until_s >= recent.end_s else recent
        return window

    def _take_meter_peak(self, at_s: int, peak_kw: float) -> None:
        """The meter's month is the calendar's, so it says nothing of a period that starts on another day."""
        local = datetime.fromtimestamp(at_s, self._site.zone)
        if self._site.tariff.billing_day != 1 or (local.day == 1 and local.hour < _METER_ROLLOVER_HOURS):
            return
        self._meter_peak_kw = peak_kw
        if self.tracker.raise_peak(at_s, peak_kw):
            log.info("the meter reports a higher peak", peak_kw=peak_kw)
            self._note_peaks(at_s)

    def _note_peaks(self, at_s: int) -> None:
        note_peaks(self._site, self._store, self.tracker, at_s, self._meanings)
        self.changed = True

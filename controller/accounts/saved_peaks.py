"""Saving the running peaks with what they mean, and working them out again from the record when that has changed."""

import json
import zlib
from contextlib import suppress
from datetime import datetime
from typing import Any

import structlog

from controller.store.reader import PEAKS_KEY, StoreReader
from controller.store.schema import Epoch
from controller.store.writer import Store
from policies.billing.peaks import PeakTracker
from policies.errors import InputError
from policies.site import Site
from policies.site.calendar import date_of, day_number, midnight_s

log = structlog.get_logger()

# A window's keys that say what a peak costs. All its other keys say which peak is measured.
_PRICE_KEYS = {"price_per_kw", "tiers", "steps", "full_load", "per_day", "prorate", "free_kw", "minimum_kw"}
_CLOCK_KEYS = {"timezone", "holidays", "extra_holidays", "not_holidays"}
_CALENDAR_KEYS = {"billing_day", "year_starts", "holidays_as", "power_factor"}


def count_epoch(tracker: PeakTracker, epoch: Epoch) -> None:
    # If the very first epoch was mostly unmetered, its low import must not become the peak that is defended.
    if 2 * epoch.metered_s >= epoch.seconds or any(tracker.peaks_kw(epoch.start_s)):
        tracker.record(epoch.start_s, epoch.import_kw, epoch.seconds, epoch.grid_kvar)


def note_peaks(site: Site, store: Store, tracker: PeakTracker, at_s: int, meanings: dict[str, int]) -> None:
    names = (window.name for window in site.tariff.demand)
    peaks_kw = dict(zip(names, tracker.peaks_kw(at_s), strict=True))
    store.note(PEAKS_KEY, json.dumps({"tracker": tracker.state(), "peaks_kw": peaks_kw, "meanings": meanings}))


def window_meanings(site: Site) -> dict[str, int]:
    """For each demand window, a number that changes when the same record would give it other peaks."""
    shared = [
        site.demand_s,
        site.model_dump(mode="json", include=_CLOCK_KEYS, exclude_defaults=True),
        site.tariff.model_dump(mode="json", include=_CALENDAR_KEYS, exclude_defaults=True),
    ]
    meanings = {}
    for window, versions in zip(site.tariff.demand, site.tariff.versions, strict=True):
        own = [
            [
                each.first_day,
                each.end_day,
                each.value.model_dump(mode="json", exclude=_PRICE_KEYS, exclude_defaults=True),
            ]
            for each in versions
        ]
        meanings[window.name] = zlib.crc32(json.dumps([shared, own], sort_keys=True).encode())
    return meanings


def resumed_tracker(site: Site, store: Store) -> PeakTracker:
    return store.restore(PEAKS_KEY, lambda saved: PeakTracker(site, saved["tracker"])) or PeakTracker(site)


def rework_peaks(site: Site, store: Store) -> None:
    """Before resuming, replace the saved peaks of each window that is new or has another meaning.

    The other windows keep theirs, which may hold one that only the meter saw.
    """
    meanings = window_meanings(site)

    def still_true(saved: dict[str, Any]) -> dict[str, Any]:
        windows = PeakTracker(site, saved["tracker"]).state()["windows"]
        then = saved.get("meanings", meanings)  # the first release saved none, so its peaks are believed
        names = [name for name in meanings if name in saved["tracker"]["windows"] and then.get(name) == meanings[name]]
        return {name: windows[name] for name in names}

    kept = store.restore(PEAKS_KEY, still_true)
    if not (outdated := [name for name in meanings if name not in (kept or {})]):
        return
    rebuilt, last = PeakTracker(site), None
    with suppress(InputError):  # there is no record, or the store has raised its alarm
        record = StoreReader(store.path)
        if last := record.last_epoch():
            for epoch in record.each_epoch(_first_relevant_s(site, last.start_s, outdated)):
                count_epoch(rebuilt, epoch)
    if last or kept is not None:
        log.info("peaks worked out again from the record", windows=outdated)
        state = rebuilt.state()
        state["windows"] |= kept or {}
        note_peaks(site, store, PeakTracker(site, state), last.start_s if last else 0, meanings)


def _first_relevant_s(site: Site, now_s: int, names: list[str]) -> int:
    period = site.tariff.cycle(day_number(datetime.fromtimestamp(now_s, site.zone).date()))
    return midnight_s(date_of(site.tariff.remembered_from(period, names)), site.zone)

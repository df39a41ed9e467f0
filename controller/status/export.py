"""The record as CSV."""

import csv
import io
from collections.abc import Iterator
from datetime import datetime

from controller.status.document import local
from controller.status.past import COLUMNS
from controller.store.reader import StoreReader
from controller.store.schema import Epoch
from policies.console.tables import inert
from policies.errors import InputError
from policies.readers.sessions.record import kept_sessions, sessions_path
from policies.readers.site_file import SiteFile
from policies.site.calendar import midnight_s


def span_s(file: SiteFile, first: datetime | None, end: datetime | None) -> tuple[int, int]:
    """From the local midnight of the day of `--from` to that of `--to`. Either may be left out."""
    if first and end and end <= first:
        raise InputError("--to is exclusive, so it must be later than --from")
    zone = file.site.zone
    return midnight_s(first.date(), zone) if first else 0, midnight_s(end.date(), zone) if end else 2**62


def record_csv(file: SiteFile, since_s: float, until_s: float) -> Iterator[str]:
    """A header and rows. All rows span the same time, even if the epoch was changed. Unknown values are empty."""
    site, store = file.site, StoreReader(file.store_path)

    def epochs() -> Iterator[Epoch]:
        """Only those with a load. For the others a reader would take grid power, battery and all, for demand."""
        return (each.with_whole_load() for each in store.each_epoch(since_s, until_s) if each.load_kw is not None)

    if (step_s := min((epoch.seconds for epoch in epochs()), default=None)) is None:
        raise InputError(f"{file.store_path}: the record holds no fully measured epoch in that time")
    absent = ("grid_kw", "cap_kw") if site.islanded else ("genset_kw",)
    names = [name for name in COLUMNS if name not in absent]
    yield ",".join(["timestamp", *names]) + "\n"
    for epoch in epochs():
        cells = ",".join("" if (value := getattr(epoch, name)) is None else f"{value:z.4f}" for name in names)
        for start_s in range(epoch.start_s, epoch.start_s + epoch.seconds, step_s):
            yield f"{local(start_s, site).isoformat()},{cells}\n"


def sessions_csv(file: SiteFile, since_s: float, until_s: float) -> str:
    """The sessions that began in this time, and have ended."""

    def moment(at_s: float | None) -> str | None:
        return None if at_s is None else local(at_s, file.site).isoformat()

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["charger", "arrival", "departure", "kwh", "stated_kwh", "stated_departure", "was_full"])
    for each in kept_sessions(sessions_path(file), since_s):
        if each.arrival_s < until_s:
            stay = moment(each.arrival_s), moment(each.departure_s)
            stated = each.stated_kwh, moment(each.stated_departure_s)
            writer.writerow([inert(each.charger), *stay, f"{each.kwh:.3f}", *stated, "yes" if each.was_full else "no"])
    return text.getvalue()

"""The record as CSV."""

from collections.abc import Iterator

from controller.status.document import local
from controller.status.past import COLUMNS
from controller.store.reader import StoreReader
from policies.errors import InputError
from policies.site import SiteFile


def record_csv(file: SiteFile, since_s: float, until_s: float) -> Iterator[str]:
    """Lines with a header, all of one interval length even if the site's has changed. An unknown is an empty cell."""
    site, store = file.site, StoreReader(file.store_path)
    step_s = min((epoch.seconds for epoch in store.each_epoch(since_s, until_s)), default=None)
    if step_s is None:
        raise InputError(f"{file.store_path}: the record holds no closed epoch in that time")
    absent = ("grid_kw", "cap_kw") if site.islanded else ("genset_kw",)
    names = [name for name in COLUMNS if name not in absent]
    yield ",".join(["timestamp", *names]) + "\n"
    for epoch in store.each_epoch(since_s, until_s):
        if epoch.load_kw is None:  # a reader would take its grid power for demand, the battery's share included
            continue
        cells = ",".join("" if (value := getattr(epoch, name)) is None else f"{value:z.4f}" for name in names)
        for start_s in range(epoch.start_s, epoch.start_s + epoch.seconds, step_s):
            yield f"{local(start_s, site).isoformat()},{cells}\n"

"""Finding what a `peak-sdp` policy file holds for the present day, however old the file is."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from policies.arrays import Floats, Singles
from policies.billing.schedule import Schedule
from policies.contract.policy import Observation, Trained
from policies.demand.outlook import OutlookTracker
from policies.methods.peak_sdp import tables
from policies.methods.peak_sdp.blend import SITE_TRAITS, Precedents
from policies.methods.peak_sdp.similar_days import DayRecords, SimilarDays
from policies.methods.peak_sdp.storage import Storage
from policies.site import Site
from policies.site.declared_days import CLOSED


@dataclass(frozen=True)
class AxesPast:
    """The precedents of a day's axes, with what the blend needs to know of today."""

    precedents: Precedents
    similar: SimilarDays | None
    site_traits: tuple[float, ...]
    later_days: int  # until the peak is reset, without those that are declared closed
    top_days: int  # a day has this many chances to count, which acts like a cycle that many times shorter

    def similar_kw(
        self, seen: Observation, tracker: OutlookTracker, net_kw: Floats, usable_kwh: Floats, lift_kw: float
    ) -> Floats:
        """As `SimilarDays.caps_kw`. Without records the blend gives these no weight, so any cap will do."""
        if self.similar is None:
            return net_kw
        slot, added_kw = tracker.locate(seen.start_s)[1], lift_kw + tracker.foretold_rise_kw(seen.start_s)
        return self.similar.caps_kw(slot, seen.recent.net_kw, net_kw, usable_kwh, added_kw)


@dataclass(frozen=True)
class Today:
    """The rest of one local day. Lists are by the number of epochs that follow."""

    end_s: int
    epoch_s: int
    table: tables.DayTable
    rows: list[int]
    prices: list[list[float]]
    in_window: list[list[float]]  # the share of import that counts as demand; 0 outside the window
    unplanned_windows: list[int]  # those that the table does not know, as their season began after training
    past: AxesPast | None  # without one the solver decides alone

    def epochs_left(self, start_s: int) -> int:
        return (self.end_s - start_s) // self.epoch_s - 1

    def values(self, left: int) -> Singles:
        """The stored values [outlook node, energy node, basis vector] for an epoch, interpolated if it has no row."""
        rows, values = self.rows, self.table.values
        above = min(bisect_left(rows, left), len(rows) - 1)
        if rows[above] <= left:
            return np.asarray(values[above])
        share = (rows[above] - left) / (rows[above] - rows[above - 1])
        return np.asarray(values[above] + share * (values[above - 1] - values[above]))


class Days:
    def __init__(self, site: Site, trained: Trained, tracker: OutlookTracker) -> None:
        self._site, self._tracker = site, tracker
        self._tables = tables.unpack(trained)
        stored = trained.settings.get("precedents", {})  # files of release 0.1.0 have none
        self._precedents = {key: Precedents(**each) for key, each in stored.items()}
        self._arrays = trained.arrays
        self._today: Today | None = None

    def of(self, seen: Observation) -> Today:
        site, today = self._site, self._today
        if today and 0 < today.end_s - seen.start_s <= len(today.prices) * site.epoch_s:
            return today
        schedule = Schedule.of(site, seen.start_s, site.epochs_per_day + 8, seen.feeds, seen.recent)
        day = int(schedule.calendar.day[0])
        count = int(np.count_nonzero(schedule.calendar.day == day))
        day_type = self._tracker.locate(seen.start_s)[0]
        table = self._table_for(day, day_type, count)
        prices = np.column_stack([schedule.buy, schedule.sell])[count - 1 :: -1]
        if table.day == day and len(table.prices) >= count:
            prices = table.prices[:count]  # the very ones that its values were solved for
        known = {*table.minor_windows, *(window for axis in table.axes for window in axis.windows)}
        self._today = Today(
            end_s=seen.start_s + count * site.epoch_s,
            epoch_s=site.epoch_s,
            table=table,
            rows=table.epochs_left.tolist(),
            prices=prices.tolist(),
            in_window=(schedule.in_window * schedule.weight)[count - 1 :: -1].tolist(),
            unplanned_windows=[window for window in range(len(site.tariff.demand)) if window not in known],
            past=self._past(table, day, day_type, schedule),
        )
        return self._today

    def _past(self, table: tables.DayTable, day: int, day_type: int, schedule: Schedule) -> AxesPast | None:
        key = tables.key_of(table.axes)
        if key not in self._precedents or any(axis.stepped for axis in table.axes):
            return None
        site, precedents, storage = self._site, self._precedents[key], Storage.of(self._site)
        rules, records = site.tariff.demand[table.axes[0].windows[0]], DayRecords.from_arrays(self._arrays, key)
        later = site.declared(np.arange(day + 1, site.tariff.cycle(day, rules.resets).end_day))
        traits = precedents.site_traits(storage, schedule.buy[: site.epochs_per_day])
        if len(table.axes) > 1:
            # How the windows share the battery was worked out without trading, so it counts less the more that pays.
            trading = 2 * traits[SITE_TRAITS.index("trading")]
            precedents = replace(precedents, variability=precedents.variability * max(1 - trading, 0.0))
        return AxesPast(
            precedents=precedents,
            similar=SimilarDays(records, day, day_type, precedents.shave_kw, storage) if records else None,
            site_traits=traits,
            later_days=int(np.count_nonzero(later != CLOSED)),
            top_days=rules.top_days,
        )

    def _table_for(self, day: int, day_type: int, epochs: int) -> tables.DayTable:
        """The day's own table; failing that, that of the most similar day."""
        return max(
            self._tables,
            key=lambda table: (
                table.day == day and len(table.prices) >= epochs,
                table.whole,
                table.day_type == day_type,
                (table.day - day) % 7 == 0,
            ),
        )

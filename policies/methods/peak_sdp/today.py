"""Finding what a `peak-sdp` policy file holds for the present day, however old the file is."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from policies.arrays import Singles
from policies.billing.schedule import Schedule
from policies.contract.policy import Observation, Trained
from policies.demand.outlook import OutlookTracker
from policies.methods.peak_sdp import tables
from policies.methods.peak_sdp.blend import Precedents
from policies.site import Site
from policies.site.declared_days import CLOSED


@dataclass(frozen=True)
class AxisPast:
    """An axis's precedents, with what the blend needs to know of today."""

    precedents: Precedents
    site_traits: tuple[float, float]
    later_days: int  # until the peak is reset, without those that are declared closed
    top_days: int  # a day has this many chances to count, which acts like a cycle that many times shorter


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
    past: AxisPast | None  # of the only axis; without one the solver decides alone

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
        self._precedents = {int(window): Precedents(**each) for window, each in stored.items()}
        self._today: Today | None = None

    def of(self, seen: Observation) -> Today:
        site, today = self._site, self._today
        if today and 0 < today.end_s - seen.start_s <= len(today.prices) * site.epoch_s:
            return today
        schedule = Schedule.of(site, seen.start_s, site.epochs_per_day + 8, seen.feeds, seen.recent)
        day = int(schedule.calendar.day[0])
        count = int(np.count_nonzero(schedule.calendar.day == day))
        table = self._table_for(day, self._tracker.locate(seen.start_s)[0], count)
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
            past=self._past(table, day, schedule),
        )
        return self._today

    def _past(self, table: tables.DayTable, day: int, schedule: Schedule) -> AxisPast | None:
        if (
            len(table.axes) != 1
            or table.axes[0].stepped
            or (window := table.axes[0].windows[0]) not in self._precedents
        ):
            return None
        site, precedents = self._site, self._precedents[window]
        rules, buy = site.tariff.demand[window], schedule.buy[: site.epochs_per_day]
        traits = precedents.site_traits(site.battery.max_discharge_kw, site.battery.usable_kwh, buy)
        later = site.declared(np.arange(day + 1, site.tariff.cycle(day, rules.resets).end_day))
        return AxisPast(precedents, traits, int(np.count_nonzero(later != CLOSED)), rules.top_days)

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

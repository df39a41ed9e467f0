"""What the utility charges for a run of grid power, itemised."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Literal

import numpy as np

from policies.arrays import Floats
from policies.feeds.feed import NO_FEEDS, Feeds
from policies.site.model import Site
from policies.site.schedule import Schedule

Component = Literal["energy", "demand", "fixed"]


@dataclass(frozen=True)
class Item:
    component: Component
    label: str
    quantity: float
    unit: str
    amount: float  # a credit is negative


class _Totals:
    items: tuple[Item, ...]

    @property
    def energy(self) -> float:
        return sum((item.amount for item in self.items if item.component == "energy"), 0.0)

    @property
    def demand(self) -> float:
        return sum((item.amount for item in self.items if item.component == "demand"), 0.0)

    @property
    def fixed(self) -> float:
        return sum((item.amount for item in self.items if item.component == "fixed"), 0.0)

    @property
    def total(self) -> float:
        return self.energy + self.demand + self.fixed


@dataclass(frozen=True)
class PeriodBill(_Totals):
    first_day: date
    end_day: date  # exclusive
    import_kwh: float
    export_kwh: float
    peaks_kw: tuple[float, ...]  # the highest demand measured in each window
    items: tuple[Item, ...]


@dataclass(frozen=True)
class Bill(_Totals):
    periods: tuple[PeriodBill, ...]
    items: tuple[Item, ...]  # of all periods


def bill(site: Site, start_s: int, grid_kw: Floats, feeds: Feeds = NO_FEEDS) -> Bill:
    """The bill for one value of grid power an epoch. A gap (NaN) costs nothing."""
    schedule, grid_kw = Schedule.of(site, start_s, len(grid_kw), feeds), np.nan_to_num(grid_kw)
    periods = []
    for period in np.unique(schedule.period):
        rows = schedule.period == period
        bought, sold = (site.epoch_hours * np.maximum(sign * grid_kw[rows], 0) for sign in (1, -1))
        peaks_kw = (grid_kw[rows, None] * schedule.in_window[rows]).max(axis=0, initial=0.0).tolist()
        items = [
            Item("energy", "import", float(bought.sum()), "kWh", float(bought @ schedule.buy[rows])),
            Item("energy", "export", float(sold.sum()), "kWh", -float(sold @ schedule.sell[rows])),
        ]
        for window, peak_kw in zip(site.tariff.demand, peaks_kw, strict=True):
            items.append(Item("demand", window.name, peak_kw, "kW", peak_kw * window.price_per_kw))
        first, last = (date(1970, 1, 1) + timedelta(int(day)) for day in schedule.calendar.day[rows][[0, -1]])
        totals_kwh = float(bought.sum()), float(sold.sum())
        periods.append(PeriodBill(first, last + timedelta(1), *totals_kwh, tuple(peaks_kw), tuple(items)))
    return Bill(tuple(periods), tuple(item for period in periods for item in period.items))


def battery_cost(site: Site, start_s: int, battery_kw: Floats, gained_kwh: float, feeds: Feeds = NO_FEEDS) -> float:
    """What a fair comparison adds to the bill: wear, less the stored energy gained, valued at the lowest price."""
    lowest_price = float(Schedule.of(site, start_s, len(battery_kw), feeds).buy.min())
    moved_kwh = site.epoch_hours * float(np.abs(battery_kw).sum())
    return site.battery.wear_cost_per_kwh * moved_kwh - lowest_price * gained_kwh

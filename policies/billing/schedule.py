"""The tariff laid over a run of epochs: what every optimiser works from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.billing.layout import Layout
from policies.billing.marginal import expected_year, marginal_prices
from policies.billing.market import Market
from policies.billing.peak_price import Part, PeakPrice
from policies.series import NO_FEEDS, Feeds, History
from policies.site.calendar import Calendar
from policies.site.demand import Ratchet
from policies.site.model import Site
from policies.site.tariff import Cycle, Tariff

_TYPICAL_DAYS = {"day": 1.0, "month": 365.25 / 12, "year": 365.25}

_HARD_FACTOR = 20.0  # missing a hard reserve costs this many times the dearest way to charge, so it never pays


@dataclass(frozen=True)
class Schedule:
    calendar: Calendar
    buy: Floats  # what one more kWh costs
    sell: Floats
    price_known: Bools  # False where the recent profile stands in for a day-ahead price
    period: Ints  # the billing period's number
    in_window: Bools  # [epoch, demand window]
    weight: Floats  # [epoch, demand window]: the share of import that counts as demand; 1 outside the window
    tariff: Tariff
    year_kwh: float = 0.0  # the import to expect in a year, and the full-load hours, if prices depend on them
    full_load_hours: float = math.inf

    @classmethod
    def of(
        cls, site: Site, start_s: int, epochs: int, feeds: Feeds = NO_FEEDS, past: History | None = None
    ) -> "Schedule":
        """`past` says which tier the site usually reaches, whether net metering leaves it a surplus, and its hours."""
        tariff, layout = site.tariff, Layout.of(site, start_s, site.epoch_s, epochs)
        market = Market.of(layout, feeds)
        buy, sell = marginal_prices(layout, market, past)
        year_kwh, hours = 0.0, math.inf
        for column in (column for column, window in enumerate(tariff.demand) if window.full_load):
            year_kwh, hours = expected_year(site, past)
            hours = hours or math.inf
            for version in tariff.versions[column]:
                in_force = version.on(layout.calendar.day) & version.value.season(layout.calendar.day)
                buy = buy + in_force * version.value.pair(hours).price_per_kwh
        known, inside = market.known, layout.in_window
        return cls(layout.calendar, buy, sell, known, layout.period, inside, layout.weight, tariff, year_kwh, hours)

    def part(self, first: int, end: int) -> "Schedule":
        """The epochs from `first` to before `end`."""
        calendar, rows = self.calendar, slice(first, end)
        by_epoch = ("buy", "sell", "price_known", "period", "in_window", "weight")
        return replace(
            self,
            calendar=Calendar(calendar.start_s[rows], calendar.day[rows], calendar.minute[rows]),
            **{name: getattr(self, name)[rows] for name in by_epoch},
        )

    @cached_property
    def price_per_kw(self) -> Floats:
        """[demand window]: a single price, for methods that cannot use `peak_cost`: that of the first open epoch."""
        prices = []
        for column, window in enumerate(self.tariff.demand):
            inside, price = self.in_window[:, column], 0.0
            parts = self.peak_price(column, int(inside.argmax())).parts if inside.any() else ()
            for part in parts or (Part(window, 0, 0, _TYPICAL_DAYS[window.resets] if window.per_day else 1.0),):
                own = part.window
                price += part.factor * (
                    own.pair(self.full_load_hours).price_per_kw if own.full_load else own.typical_price_per_kw
                )
            prices.append(price)
        return np.array(prices)

    @property
    def cycle(self) -> Ints:
        """[epoch, demand window]: the number of the day, billing period or year over which the peak builds up."""
        numbers = {"day": self.calendar.day, "month": self.period, "year": self.tariff.years(self.period)}
        columns = [numbers[window.resets] for window in self.tariff.demand]
        return np.array(columns, np.int64).reshape(len(columns), len(self.period)).T

    @property
    def resets(self) -> Bools:
        """[epoch, demand window]: the peak starts again from nothing here. Never true of the first epoch."""
        cycle = self.cycle
        return np.asarray(np.diff(cycle, axis=0, prepend=cycle[:1]) != 0)

    def monthly_price_per_kw(self, window: int) -> float:
        """`price_per_kw`, spread or summed over a month."""
        months = _TYPICAL_DAYS[self.tariff.demand[window].resets] / _TYPICAL_DAYS["month"]
        return float(self.price_per_kw[window]) / months

    def peak_price(self, window: int, epoch: int) -> PeakPrice:
        """What a peak costs in the cycle of `epoch`, with any change or season that falls in that cycle."""
        cycle = self.tariff.cycle(int(self.calendar.day[epoch]), self.tariff.demand[window].resets)
        return PeakPrice.of(self.tariff, window, cycle).expecting(self.year_kwh)

    def peak_cost(
        self,
        window: int,
        epoch: int,
        peaks_kw: Floats,
        usual_kw: float | None = None,
        past_kw: Mapping[int, float] | None = None,
    ) -> Floats:
        """The cost of ending the cycle of `epoch` at each level. It never falls as the level rises.

        Given the peak that later periods usually reach, it includes what a ratchet would add to those. `past_kw` holds
        the peaks of earlier periods, by their numbers. A later period is expected to repeat that of a year before.
        """
        price, past_kw = self.peak_price(window, epoch), past_kw or {}
        cost, ratchet = price.cost(peaks_kw), price.ratchet
        now = cycle = self.tariff.cycle(int(self.calendar.day[epoch]))
        if ratchet is None or usual_kw is None or not self._sets_floor(window, ratchet, now):
            return cost
        others_kw = {}  # the peaks that set floors whatever this period's is
        for _ in range(ratchet.periods):
            cycle = self.tariff.cycle(cycle.first_day - 1)
            if cycle.number in past_kw and self._sets_floor(window, ratchet, cycle):
                others_kw[cycle.number] = past_kw[cycle.number]
        cycle = now
        for _ in range(ratchet.periods):
            cycle = self.tariff.cycle(cycle.end_day)
            own_kw = past_kw.get(now.number - (now.number - cycle.number - 1) % 12 - 1, usual_kw)
            later = PeakPrice.of(self.tariff, window, cycle)
            if not later.parts and ratchet.from_months:
                later = price  # it may fall under another season's window, for which this price stands in
            if later.ratchet:
                share, oldest = later.ratchet.share_in(cycle.number), cycle.number - later.ratchet.periods
                anyway_kw = max([own_kw, *(share * kw for number, kw in others_kw.items() if number >= oldest)])
                cost = cost + later.cost(np.maximum(share * np.asarray(peaks_kw), anyway_kw)) - later.cost(anyway_kw)
            if self._sets_floor(window, ratchet, cycle):
                others_kw[cycle.number] = own_kw
        return cost

    def _sets_floor(self, window: int, ratchet: Ratchet, period: Cycle) -> bool:
        if ratchet.from_months:
            return period.number % 12 + 1 in ratchet.from_months
        return bool(PeakPrice.of(self.tariff, window, period).parts)


def same_cost_kw(site: Site, window: int, at_s: int, level_kw: float) -> float:
    """The highest import in the epoch at `at_s` that costs no more than a peak of `level_kw`."""
    latest = site.tariff.demand[window]
    if len(site.tariff.versions[window]) == 1 and not latest.weights:  # the usual case needs no calendar
        return latest.flat_until_kw(level_kw)
    now = Schedule.of(site, at_s, 1)
    return now.peak_price(window, 0).flat_until_kw(level_kw) / float(now.weight[0, window])


def shortfall_price(site: Site, schedule: Schedule) -> float:
    """What a solver charges for each kWh short of `required_kwh`. A hard reserve outbids any price and any peak."""
    if site.reserve and site.reserve.penalty_per_kwh:
        return site.reserve.penalty_per_kwh
    battery = site.battery
    dearest = np.abs([schedule.buy, schedule.sell]).max() + schedule.price_per_kw.sum() / site.epoch_hours
    efficiency = battery.drain_kw(-battery.max_charge_kw) / -battery.max_charge_kw
    return float(_HARD_FACTOR * (dearest + battery.wear_cost_per_kwh + 1e-3) / efficiency)

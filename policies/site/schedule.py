"""The tariff laid over a run of epochs: what every optimiser works from."""

from dataclasses import dataclass

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.feeds.feed import NO_FEEDS, Feeds
from policies.site.calendar import Calendar
from policies.site.model import Site


@dataclass(frozen=True)
class Schedule:
    calendar: Calendar
    buy: Floats  # per kWh
    sell: Floats
    period: Ints  # the billing period's number
    in_window: Bools  # [epoch, demand window]
    price_per_kw: Floats  # [demand window]

    @classmethod
    def of(cls, site: Site, start_s: int, epochs: int, feeds: Feeds = NO_FEEDS) -> "Schedule":
        calendar = Calendar.of(start_s + site.epoch_s * np.arange(epochs), site.zone)
        tariff = site.tariff
        buy, sell = np.zeros((2, epochs))
        for price in tariff.energy:
            covered = price.covers(calendar)
            buy[covered], sell[covered] = price.buy, price.sell
        in_window = np.zeros((epochs, len(tariff.demand)), bool)
        for column, window in enumerate(tariff.demand):
            in_window[:, column] = window.covers(calendar)
        price_per_kw = np.array([window.price_per_kw for window in tariff.demand])
        return cls(calendar, buy, sell, tariff.periods(calendar), in_window, price_per_kw)

"""The tariff as the site file states it."""

import numpy as np
from pydantic import Field

from policies.arrays import Bools, Ints
from policies.site.calendar import Calendar
from policies.site.section import Section

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


class Times(Section):
    """When a price applies. A list that is left out does not restrict."""

    hours: tuple[str, ...] = ()
    weekdays: tuple[str, ...] = ()
    months: tuple[int, ...] = ()

    def covers(self, calendar: Calendar) -> Bools:
        covered = np.full(len(calendar.day), not self.hours)
        for span in self.hours:
            start, end = (int(clock[:2]) * 60 + int(clock[3:]) for clock in span.split("-"))
            after_start, before_end = calendar.minute >= start, calendar.minute < end
            covered |= after_start & before_end if start < end else after_start | before_end
        if self.weekdays:
            covered &= np.isin(calendar.weekday, [_WEEKDAYS.index(name) for name in self.weekdays])
        if self.months:
            covered &= np.isin(calendar.month, self.months)
        return covered


class EnergyPrice(Times):
    buy: float
    sell: float = 0.0


class DemandWindow(Times):
    name: str
    price_per_kw: float = Field(ge=0)


class Tariff(Section):
    currency: str = ""
    billing_day: int = Field(default=1, ge=1, le=28)
    energy: tuple[EnergyPrice, ...] = ()
    demand: tuple[DemandWindow, ...] = ()

    def periods(self, calendar: Calendar) -> Ints:
        """Each interval's billing period, numbered by the month (since 1970) in which it starts."""
        return calendar.months_since_1970 - (calendar.day_of_month < self.billing_day)

"""The tariff as the site file states it: its rates over the years, and its billing calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from policies.arrays import Ints
from policies.site.calendar import Calendar, day_number
from policies.site.demand import DemandWindow
from policies.site.energy import EnergyPrice, Event, ExportCharge
from policies.site.rates import Change, InForce, Minutes, Rates
from policies.site.section import Text
from policies.site.times import EVER, Month, Span

__all__ = ["MOST_CHANGES", "Cycle", "Minutes", "Tariff"]

MOST_CHANGES = 60  # fifteen years of quarterly rates
_MOST_WINDOWS = 100  # over all years; each is a column of every schedule


@dataclass(frozen=True, slots=True)
class Cycle:
    """The run of local days over which a peak or a bill builds up."""

    number: int
    first_day: int  # since 1970
    end_day: int  # exclusive

    @property
    def days(self) -> int:
        return self.end_day - self.first_day


class Tariff(Rates):
    """Its own rates hold until the first change. To price a day, use `editions` and the lists that are made of them."""

    currency: Text = ""
    billing_day: int = Field(default=1, ge=1, le=31)  # in a shorter month, its last day
    year_starts: Month = 1  # for annual peaks, annual minimums and the settling of net-metering credit
    holidays_as: Literal["sat", "sun", "holiday"] | None = None
    demand_minutes: Minutes | None = None  # default: the epoch
    power_factor: float | None = Field(default=None, ge=0.1, le=1)  # kW per kVA, at the times of the peaks
    change: tuple[Change, ...] = Field(default=(), max_length=MOST_CHANGES)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for earlier, later in pairwise(self.change):
            if later.starts <= earlier.starts:
                raise ValueError(f"the change of {later.starts} follows that of {earlier.starts}; list them by date")
        if self.holidays_as != "holiday" and any("holiday" in span.weekdays for _, span in self.spans()):
            raise ValueError('weekdays names "holiday", which needs holidays_as = "holiday"')
        for rates in (edition.value for edition in self.editions):
            if rates.no_pay_when_negative and rates.nets_energy:
                raise ValueError('no_pay_when_negative needs metering = "net billing"')
            if self.power_factor is None and any(window.unit == "kVA" for window in rates.demand_entries):
                raise ValueError("demand in kVA needs the site's usual power factor; add one, like power_factor = 0.9")
        if len(self.versions) > _MOST_WINDOWS:
            raise ValueError(f"its changes name more than {_MOST_WINDOWS} demand windows; remove those of past years")
        for versions in self.versions:
            if len({(each.value.resets, each.value.top_days, bool(each.value.full_load)) for each in versions}) > 1:
                raise ValueError(
                    f"demand window {versions[0].value.name!r} changes its resets, top_days or full_load, "
                    "so its peak cannot carry across; give the later one another name"
                )
        return self

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Without the cached properties, which the update may outdate."""
        copy = super().model_copy(update=update, deep=deep)
        for name in vars(copy).keys() - Tariff.model_fields.keys():
            del vars(copy)[name]
        return copy

    @cached_property
    def editions(self) -> tuple[InForce[Rates], ...]:
        """The rates of every day, in order."""
        rates = [Rates.model_construct(**{name: getattr(self, name) for name in Rates.model_fields})]
        for change in self.change:
            rates.append(change.applied_to(rates[-1]))
        days = pairwise([-EVER, *(day_number(change.starts) for change in self.change), EVER])
        return tuple(InForce(each, *run) for each, run in zip(rates, days, strict=True))

    @cached_property
    def prices(self) -> tuple[InForce[EnergyPrice], ...]:
        return self._entries("energy")

    @cached_property
    def export_charges(self) -> tuple[InForce[ExportCharge], ...]:
        return self._entries("export")

    @cached_property
    def events(self) -> tuple[InForce[Event], ...]:
        return self._entries("event")

    @cached_property
    def versions(self) -> tuple[tuple[InForce[DemandWindow], ...], ...]:
        """For each running peak, the windows of its name that follow one another. All are restated in kW."""
        named: dict[str, list[InForce[DemandWindow]]] = {}
        for entry in self._entries("demand_entries"):
            named.setdefault(entry.value.name, []).append(
                replace(entry, value=entry.value.in_kw(self.power_factor or 1))
            )
        return tuple(tuple(sorted(each, key=_first_day)) for each in named.values())

    @cached_property
    def demand(self) -> tuple[DemandWindow, ...]:
        """The latest window of each name. What a peak costs in a given cycle is for `PeakPrice` to say."""
        return tuple(versions[-1].value for versions in self.versions)

    def _entries(self, key: str) -> tuple[InForce[Any], ...]:
        """One of the lists over all editions. It appears once for as long as the changes leave it alone."""
        runs = [list(run) for _, run in groupby(self.editions, lambda edition: getattr(edition.value, key))]
        return tuple(
            InForce(entry, run[0].first_day, run[-1].end_day) for run in runs for entry in getattr(run[0].value, key)
        )

    def rates_on(self, day: int) -> Rates:
        return next(edition.value for edition in self.editions if day < edition.end_day)

    def spans(self) -> list[tuple[str, Span]]:
        """Every span of time that the tariff names, with the key of its entry."""
        changes = (change.own_spans(f"tariff.change[{number}]") for number, change in enumerate(self.change, 1))
        return [*self.own_spans("tariff"), *(each for spans in changes for each in spans)]

    @cached_property
    def follows_day_ahead(self) -> bool:
        editions = (edition.value for edition in self.editions)
        return any(each.day_ahead_import or each.day_ahead_export or each.no_pay_when_negative for each in editions)

    @property
    def sells_at_day_ahead(self) -> bool:
        return any(edition.value.day_ahead_export for edition in self.editions)

    @property
    def announced_events(self) -> set[str]:
        """The names of the feeds that announce its events; "" for one without a name."""
        return {"" if name is True else name for event in self.events if (name := event.value.announced)}

    @property
    def settles_yearly(self) -> bool:
        """Whether net-metering credit or an annual minimum links the periods of a year."""
        editions = (edition.value for edition in self.editions)
        return any(each.minimum_per_year > 0 or (each.nets_energy and each.carry_credit) for each in editions)

    def remembered_from(self, period: Cycle, names: list[str] | None = None) -> int:
        """The first day that matters to a period's bill, or to the demand windows with these names.

        A ratchet or an annual charge looks at earlier periods.
        """
        windows, earliest = [each.value for versions in self.versions for each in versions], period
        windows = [window for window in windows if names is None or window.name in names]
        for _ in range(max((window.ratchet.periods for window in windows if window.ratchet), default=0)):
            earliest = self.cycle(earliest.first_day - 1)
        if any(window.resets == "year" for window in windows):
            return min(earliest.first_day, self.cycle(period.first_day, "year").first_day)
        return earliest.first_day

    def periods(self, calendar: Calendar) -> Ints:
        """Each interval's billing period, numbered by the month (since 1970) in which it starts."""
        return _periods(calendar.day, self.billing_day)

    def years(self, periods: Ints) -> Ints:
        """The tariff year, counted from 1970, of each billing period."""
        return (periods - self.year_starts + 1) // 12

    def cycle(self, day: int, resets: str = "month") -> Cycle:
        """The day, billing period or tariff year that holds a local day."""
        return _cycle(day, resets, self.billing_day, self.year_starts)


def _first_day(version: InForce[DemandWindow]) -> int:
    return max(version.first_day, version.value.lifetime[0])


def _first_days(months: Ints, billing_day: int) -> Ints:
    """The day on which each month's billing period starts. Months and days count from 1970."""
    first, following = (each.astype("M8[M]").astype("M8[D]").astype(np.int64) for each in (months, months + 1))
    return np.minimum(first + billing_day, following) - 1


def _periods(days: Ints, billing_day: int) -> Ints:
    months = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
    return months if billing_day == 1 else months - (days < _first_days(months, billing_day))


@lru_cache(maxsize=512)
def _cycle(day: int, resets: str, billing_day: int, year_starts: int) -> Cycle:
    if resets == "day":
        return Cycle(day, day, day + 1)
    months, offset = (12, year_starts - 1) if resets == "year" else (1, 0)
    number = (int(_periods(np.array([day]), billing_day)[0]) - offset) // months
    return Cycle(number, *_first_days(np.array([number, number + 1]) * months + offset, billing_day).tolist())

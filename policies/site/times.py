"""When a price applies: hours, weekdays, months, seasons and dates, all by the local wall clock."""

import re
from dataclasses import dataclass
from datetime import date
from difflib import get_close_matches
from functools import cache
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from policies.arrays import Bools, Ints
from policies.site.calendar import day_number, month_days
from policies.site.section import Section

DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday", "holiday")
DAY_KINDS = (*(name[:3] for name in DAY_NAMES[:7]), "holiday")
_TO = r"\s*[-–]\s*"
EVER = 10**6  # more days than lie between 1970 and any tariff; it stands for an open end
_YEARS = range(1990, 2101)  # a year outside these is a slip of the keyboard
_EVENT_DAYS = 14  # dates that span no more than this are an event, such as a heat wave, and not a season


@dataclass(frozen=True)
class Moments:
    """Local times, reduced to what a price can depend on."""

    minute: Ints
    day_kind: Ints  # an index into DAY_KINDS
    month_day: Ints  # 615 is 15 June
    day: Ints  # since 1970


@dataclass(frozen=True)
class _Dates:
    """The days from `first` to before `end`: counted from 1970 or, if they come every year, as in `month_day`."""

    first: int
    end: int
    yearly: bool

    @property
    def days(self) -> int:
        if not self.yearly:
            return self.end - self.first
        return int(_within(month_days(day_number(date(2000, 1, 1)) + np.arange(366)), self.first, self.end).sum())


@cache
def minutes_of(span: str) -> tuple[int, int]:
    """The start and the end of a span like "07:00-19:00", in minutes since midnight."""
    if found := re.fullmatch(rf"\s*(\d\d?):([0-5]\d){_TO}(\d\d?):([0-5]\d)\s*", span):
        start, end = int(found[1]) * 60 + int(found[2]), int(found[3]) * 60 + int(found[4])
        if start == end:
            raise ValueError(f"{span!r} starts where it ends; for the whole day leave hours out")
        if start < 1440 and end <= 1440:
            return start, end
    raise ValueError(f'{span!r} is not a span of the 24 hour clock; write it like "07:00-19:00" or "22:00-06:00"')


@cache
def dates_of(span: str) -> _Dates:
    if found := re.fullmatch(r"\s*(\d\d-\d\d)\s*\.\.\s*(\d\d-\d\d)\s*", span):
        return _Dates(month_day_of(found[1]), month_day_of(found[2]) + 1, yearly=True)
    found = re.fullmatch(r"(\d{4}-\d\d-\d\d)?\s*(\.\.)?\s*(\d{4}-\d\d-\d\d)?", span.strip())
    if not found or not (found[1] or found[3]) or (found[3] and not found[2]):
        raise ValueError(
            f'{span!r} is not a season or a span of days; write it like "06-15..09-30" for every year, '
            'or like "2026-08-14..2026-08-15", "2026-07-01.." or "..2026-06-30"'
        )
    first, last = found[1], found[3] if found[2] else found[1]
    dates = _Dates(_day_of(first) if first else -EVER, _day_of(last) + 1 if last else EVER, yearly=False)
    if dates.days < 1:
        raise ValueError(f"{span!r} ends before it starts")
    return dates


def _day_of(text: str) -> int:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise ValueError(f'{text!r} is no day; write the year, the month and the day, like "2026-12-24"') from None
    return day_number(checked_year(day))


def checked_year(day: date) -> date:
    if day.year not in _YEARS:
        raise ValueError(f"{day} is not in the years {_YEARS[0]} to {_YEARS[-1]}")
    return day


def month_day_of(text: str) -> int:
    try:
        day = date.fromisoformat(f"2000-{text}")
    except ValueError:
        raise ValueError(f'{text!r} is no day of the year; write the month first, like "12-24"') from None
    return 100 * day.month + day.day


def _checked_hours(span: str) -> str:
    return "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in minutes_of(span))


def _checked_dates(span: str) -> str:
    dates_of(span)
    return span


def as_text(span: object) -> object:
    """TOML lets a single day stand without quotes."""
    return span.isoformat() if isinstance(span, date) else span


def _checked_day(name: str) -> str:
    spelled = name.strip().lower()
    for kind, full in zip(DAY_KINDS, DAY_NAMES, strict=True):
        if spelled in (kind, full):
            return kind
    hint = "".join(f"; did you mean {close!r}?" for close in get_close_matches(spelled, DAY_NAMES, 1, 0.7))
    raise ValueError(f"{name!r} is not a day; list each one, out of {', '.join(DAY_KINDS)}{hint}")


Month = Annotated[int, Field(ge=1, le=12)]


class Span(Section):
    """The times that match all of these lists. A list that is left out matches every time."""

    hours: tuple[Annotated[str, AfterValidator(_checked_hours)], ...] = ()
    weekdays: tuple[Annotated[str, AfterValidator(_checked_day)], ...] = ()
    months: tuple[Month, ...] = ()
    dates: tuple[Annotated[str, BeforeValidator(as_text), AfterValidator(_checked_dates)], ...] = Field(
        default=(), max_length=400
    )  # both ends included

    def at_hours(self, minute: Ints, day_kind: Ints) -> Bools:
        held = np.full(len(minute), not self.hours)
        for span in self.hours:
            held |= _within(minute, *minutes_of(span))
        if self.weekdays:
            held &= np.array([kind in self.weekdays for kind in DAY_KINDS])[day_kind]
        return held

    def in_season(self, day: Ints, month_day: Ints) -> Bools:
        held = within_dates(self.dates, day, month_day) if self.dates else np.ones(len(day), bool)
        if self.months:
            held &= np.array([month in self.months for month in range(13)])[month_day // 100]
        return held

    def holds(self, moments: Moments, any_season: bool) -> Bools:
        """Which moments lie in this span. With `any_season`, months and dates are ignored."""
        held = self.at_hours(moments.minute, moments.day_kind)
        if (self.months or self.dates) and not any_season:
            held &= self.in_season(moments.day, moments.month_day)
        return held

    @property
    def stated_days(self) -> list[tuple[int, int]]:
        """Runs of days, each as its first and its end, outside which the span never holds in any year."""
        stated = [dates_of(span) for span in self.dates]
        return [(-EVER, EVER) if each.yearly else (each.first, each.end) for each in stated] or [(-EVER, EVER)]


class Times(Span):
    also: tuple[Span, ...] = ()  # further times, for hours that differ by day or season

    @property
    def spans(self) -> tuple[Span, ...]:
        return (self, *self.also)

    @property
    def all_hours(self) -> bool:
        return not any(span.hours or span.weekdays for span in self.spans)

    @property
    def always(self) -> bool:
        return self.all_hours and not self.months and not self.dates

    @property
    def is_event(self) -> bool:
        """Whether it names only a few days at a time."""
        return all(span.dates and all(dates_of(each).days <= _EVENT_DAYS for each in span.dates) for span in self.spans)

    @property
    def lifetime(self) -> tuple[int, int]:
        """The first day on which it can apply, and the day after the last."""
        firsts, ends = zip(*(run for span in self.spans for run in span.stated_days), strict=True)
        return min(firsts), max(ends)

    def covers(self, moments: Moments, any_season: bool = False) -> Bools:
        covered = self.holds(moments, any_season)
        for span in self.also:
            covered |= span.holds(moments, any_season)
        return covered

    def season(self, days: Ints) -> Bools:
        """Which days lie in its months and dates, whatever their hours and weekdays."""
        month_day = month_days(days)
        return np.asarray(np.any([span.in_season(days, month_day) for span in self.spans], axis=0))


def within_dates(spans: tuple[str, ...], day: Ints, month_day: Ints) -> Bools:
    held = np.zeros(len(day), bool)
    for dates in map(dates_of, spans):
        held |= _within(month_day if dates.yearly else day, dates.first, dates.end)
    return held


def _within(values: Ints, start: int, end: int) -> Bools:
    """In [start, end), which may wrap around midnight or New Year."""
    return (values >= start) & (values < end) if start < end else (values >= start) | (values < end)

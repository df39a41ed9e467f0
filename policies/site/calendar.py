"""Local time for arrays of UTC instants (seconds since 1970)."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from policies.arrays import Ints

HOUR_S = 3_600
DAY_S = 86_400
_FIRST_DAY = date(1970, 1, 1)
_BLOCK_S = 512 * DAY_S  # clock changes are cached in blocks of this length, so a year needs one or two


@dataclass(frozen=True)
class Calendar:
    """The local date and time at which each interval starts."""

    start_s: Ints
    day: Ints  # local days since 1970-01-01
    minute: Ints  # of the local day, by the wall clock

    @classmethod
    def of(cls, start_s: Ints, zone: ZoneInfo) -> "Calendar":
        local_s = start_s + utc_offsets_s(start_s, zone)
        return cls(start_s, local_s // DAY_S, local_s % DAY_S // 60)

    @property
    def weekday(self) -> Ints:
        """Monday is 0."""
        return weekdays_of(self.day)

    @property
    def months_since_1970(self) -> Ints:
        return self.day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)

    @property
    def month(self) -> Ints:
        """January is 1."""
        return self.months_since_1970 % 12 + 1


def weekdays_of(days: Ints) -> Ints:
    """Monday is 0."""
    return (days + 3) % 7  # 1 January 1970 was a Thursday


def month_days(days: Ints) -> Ints:
    """Each day (since 1970) as 100 times its month plus its day of the month: 615 is 15 June."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return np.asarray(100 * (months.astype(np.int64) % 12 + 1) + (dates - months).astype(np.int64) + 1)


def day_number(day: date) -> int:
    return (day - _FIRST_DAY).days


def date_of(day: int) -> date:
    return _FIRST_DAY + timedelta(day)


def midnight_s(day: date, zone: ZoneInfo) -> int:
    return int(datetime.combine(day, time(), zone).timestamp())


def utc_offset_s(at_s: float, zone: tzinfo) -> int:
    offset = datetime.fromtimestamp(at_s, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def utc_offsets_s(at_s: Ints, zone: ZoneInfo) -> Ints:
    if not len(at_s):
        return np.zeros(0, np.int64)
    blocks = range(int(at_s.min()) // _BLOCK_S, int(at_s.max()) // _BLOCK_S + 1)
    since_s, offsets_s = np.array([change for block in blocks for change in _clock_changes(zone, block)]).T
    return np.asarray(offsets_s[np.searchsorted(since_s, at_s, side="right") - 1])


@lru_cache(maxsize=256)
def _clock_changes(zone: ZoneInfo, block: int) -> list[tuple[int, int]]:
    """Pairs of a time and the UTC offset from then on: for the block's start, and for each change within it."""
    changes = [(block * _BLOCK_S, utc_offset_s(block * _BLOCK_S, zone))]
    for day_s in range(block * _BLOCK_S, (block + 1) * _BLOCK_S, DAY_S):
        if utc_offset_s(day_s + DAY_S, zone) != changes[-1][1]:
            minutes_s = range(day_s, day_s + DAY_S + 1, 60)
            change_s = next(at_s for at_s in minutes_s if utc_offset_s(at_s, zone) != changes[-1][1])
            changes.append((change_s, utc_offset_s(change_s, zone)))
    return changes

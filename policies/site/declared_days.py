"""The days that the owner declares closed, or unusually high."""

import re
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from policies.arrays import Ints
from policies.site.calendar import month_days
from policies.site.times import as_text, dates_of, within_dates

ORDINARY, CLOSED, HIGH = 0, 1, 2  # what a day is declared as
_LONGEST_RUN_DAYS = 330  # a longer run has a wrong year, or its ends are swapped
_MOST_ENTRIES = 2000  # every day of five years, listed singly
_DAY, _YEARLY_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}", r"[0-9]{2}-[0-9]{2}"


def _checked_run(given: str) -> str:
    """The entry as "first..last", so that another spelling of the same days disowns no policy file."""
    ends = [end.strip() for end in given.split("..")]
    if len(ends) > 2 or not any(all(re.fullmatch(form, end) for end in ends) for form in (_DAY, _YEARLY_DAY)):
        raise ValueError(
            f'{given!r} is not a day or a run of days; write it like "2026-08-14" or "2026-08-03..2026-08-21", '
            'or for every year like "12-24" or "12-24..01-01"'
        )
    run = f"{ends[0]}..{ends[-1]}"
    if (days := dates_of(run).days) > _LONGEST_RUN_DAYS:
        raise ValueError(f"{given!r} lasts {days} days, and the limit is {_LONGEST_RUN_DAYS}; check both of its ends")
    return run


DayRuns = Annotated[
    tuple[Annotated[str, BeforeValidator(as_text), AfterValidator(_checked_run)], ...], Field(max_length=_MOST_ENTRIES)
]


def declared_as(closed: DayRuns, high: DayRuns, days: Ints) -> Ints:
    """What each local day (since 1970) is declared as. A high day may lie within a closure, like a summer fair."""
    if not (closed or high):
        return np.full(len(days), ORDINARY)
    distinct, position = np.unique(days, return_inverse=True)
    listed = [within_dates(runs, distinct, month_days(distinct)) for runs in (high, closed)]
    return np.select(listed, [HIGH, CLOSED], ORDINARY)[position]

"""Which days of the week are alike at this site, whether it keeps public holidays, and the days that it declares."""

from itertools import combinations, product
from statistics import fmean

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.site import Site
from policies.site.calendar import Calendar, weekdays_of
from policies.site.declared_days import ORDINARY

HOLIDAY = 7  # its position in `day_types`, after Monday (0) to Sunday (6)
# Those of closed and of high days may follow, at `HOLIDAY + CLOSED` and `HOLIDAY + HIGH`.
AS_ITS_WEEKDAY = -1  # the type of holidays at a site that works through them, and of days that are never declared

_USUAL_TYPES = np.array([0, 0, 0, 0, 0, 1, 2, AS_ITS_WEEKDAY])  # with too little data: weekdays, Saturday, Sunday
_MOST_TYPES = 4  # more would leave each type too few days to learn from
_ALIKE = 0.7  # days merge when their means differ by less than this share of the variance from day to day


def types_of(day_types: Ints, site: Site, days: Ints) -> Ints:
    """The type of each local day (since 1970), given what `learn_day_types` or `with_declared_types` returned."""
    types = day_types[weekdays_of(days)]
    if day_types[HOLIDAY] != AS_ITS_WEEKDAY:
        types[site.holiday_flags(days)] = day_types[HOLIDAY]
    if len(day_types) > HOLIDAY + 1:
        declared = site.declared(days)
        types = np.where(declared == ORDINARY, types, day_types[HOLIDAY + declared])
    return types


def with_declared_types(day_types: Ints, site: Site) -> Ints:
    """Closed days get a type of their own, and so do high days, if the site declares any."""
    listed = np.array([bool(site.closed_days), bool(site.high_days)])
    own_types = np.where(listed, day_types.max() + np.cumsum(listed), AS_ITS_WEEKDAY)
    return np.append(day_types, own_types) if listed.any() else day_types


def types_and_slots(day_types: Ints, site: Site, calendar: Calendar) -> tuple[Ints, Ints]:
    """Each epoch's day type, and its slot: the number of the epoch within its day, by the local clock."""
    return types_of(day_types, site, calendar.day), calendar.minute // site.epoch_minutes


def learn_day_types(profiles_kw: Floats, weekday: Ints, holiday: Bools) -> Ints:
    """A type for each day of the week and for holidays, from profiles [day, slot] that may have gaps."""
    whole = np.isfinite(profiles_kw).mean(axis=1) > 0.9
    profiles_kw, weekday, holiday = profiles_kw[whole], weekday[whole], holiday[whole]
    if np.bincount(weekday[~holiday], minlength=7).min() < 2:
        return _USUAL_TYPES.copy()
    profiles_kw = np.where(np.isnan(profiles_kw), np.nanmean(profiles_kw, axis=1, keepdims=True), profiles_kw)
    days = [profiles_kw[(weekday == each) & ~holiday] for each in range(7)]
    means_kw = np.array([each.mean(axis=0) for each in days])
    # Change from one week to the next, so that a trend or a season does not count as noise.
    variances = np.array([np.mean(np.diff(each, axis=0) ** 2) / 2 for each in days]) + 1e-9
    errors = variances / [len(each) for each in days]
    apart = np.mean((means_kw[:, None] - means_kw) ** 2, axis=2) - errors[:, None] - errors
    apart = (2 * apart / (variances[:, None] + variances)).tolist()

    # Merge the two most alike groups of weekdays, until those that are left differ and are few enough.
    groups = [[each] for each in range(7)]
    while len(groups) > 1:
        distance, first, second = min(
            (fmean(apart[one][other] for one, other in product(*pair)), *pair) for pair in combinations(groups, 2)
        )
        if distance > _ALIKE and len(groups) <= _MOST_TYPES:
            break
        groups.remove(second)
        first += second
    day_types = np.full(8, AS_ITS_WEEKDAY)
    for number, group in enumerate(groups):
        day_types[group] = number

    # Holidays get the quietest day's type if they look more like it than like their own weekdays.
    quietest = int(means_kw.mean(axis=1).argmin())
    from_quiet, from_own = (
        np.sum((profiles_kw[holiday] - means_kw[like]) ** 2) for like in (quietest, weekday[holiday])
    )
    if from_quiet < from_own:
        day_types[HOLIDAY] = day_types[quietest]
    return day_types

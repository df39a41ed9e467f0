"""Working out a demand window's `Precedents`.

A day's *needed cap* is the lowest that the battery could have held through it, had it known the day in advance.
"""

from dataclasses import dataclass

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.billing.schedule import Schedule
from policies.jit import finite_kernel
from policies.methods.peak_sdp.blend import Precedents
from policies.methods.peak_sdp.kernels import lowest_cap_kw
from policies.methods.peak_sdp.storage import Storage
from policies.series import History
from policies.site import Site
from policies.site.calendar import DAY_S, Calendar, weekdays_of
from policies.site.declared_days import CLOSED, HIGH, ORDINARY
from policies.site.demand import DemandWindow

_USED_DAYS = 400  # a year and a few weeks, so that last year's season is included
_LATE_DAYS = 60  # these always count as of this season
_FEWEST_DAYS = 5  # with fewer, the solver decides alone
_LEAST_MEASURED_SHARE = 0.9  # of a day; with more missing, its peak may be missing too
_BUSY_DAYS, _BUSY_OF_DAYS = 5, 21  # the busy days are the highest quarter of the last three weeks
_MONTH_DAYS = 30
_RARE_DAYS = 4  # the season's level is the mean of its highest few, as a single one may never come again
_SEARCHED_DAYS = 20  # of the older days, only those with the highest peaks can be among them
_SEASON_MARGIN_DAYS = 14  # a season comes this much earlier or later from year to year
_SHAVED_DAYS = 10  # how many high days `shave_kw` is the mean of
_LEAST_SHAVE = 0.1  # of the battery's power, for a load so flat that nothing can be shaved
_ALIKE = 0.02  # days whose needed caps differ by this share of `shave_kw` are half way to being all alike
_HIGH_DAYS = 3  # a declared high day is expected to need what the last few did
_OUTSIDE_KW = -1e7  # stands for demand outside the window, where the battery may charge freely


def suits_blend(window: DemandWindow) -> bool:
    """Not where the best cap lies on an edge of the price, nor where it changes with the hour's weight."""
    return not (window.steps or window.full_load or window.weights)


@dataclass(frozen=True)
class PastDays:
    """The days that were measured nearly whole, oldest first. Small gaps hold the day's lowest demand."""

    days: Ints  # since 1970
    net_kw: Floats  # [day, slot]

    @classmethod
    def of(cls, site: Site, history: History) -> "PastDays":
        end_s = history.start_s + site.epoch_s * (int(np.flatnonzero(np.isfinite(history.net_kw))[-1]) + 1)
        past = history.between(max(history.start_s, end_s - _USED_DAYS * DAY_S), end_s)
        calendar = Calendar.of(past.starts_s, site.zone)
        days = np.arange(calendar.day[0], calendar.day[-1] + 1)
        net_kw = np.full((len(days), site.epochs_per_day), np.nan)
        net_kw[calendar.day - days[0], calendar.minute // site.epoch_minutes] = past.net_kw
        whole = np.isfinite(net_kw).mean(axis=1) > _LEAST_MEASURED_SHARE
        return cls(days[whole], np.fmax(net_kw[whole], np.fmin.reduce(net_kw[whole], axis=1)[:, None]))


def precedents_of(site: Site, past: PastDays, schedule: Schedule, windows: tuple[int, ...]) -> Precedents | None:
    """Past days are judged by the window's coming hours and weekdays, so that a new season starts with precedents."""
    window = windows[0]  # they share an axis, and so their hours and rules
    calendar, storage, opening = schedule.calendar, Storage.of(site), schedule.in_window[:, window]
    inside, weekdays = np.zeros(site.epochs_per_day, bool), np.zeros(7, bool)
    inside[calendar.minute[opening] // site.epoch_minutes] = weekdays[calendar.weekday[opening]] = True
    rules, today = site.tariff.demand[window], int(calendar.day[0])
    end_day, inside_kw = site.tariff.cycle(today, rules.resets).end_day, np.where(inside, past.net_kw, _OUTSIDE_KW)
    coming = np.arange(today, end_day)
    coming = coming[weekdays[weekdays_of(coming)]]

    # Only days like those that can still set the peak are precedents.
    declared, in_window = site.declared(past.days), weekdays[weekdays_of(past.days)]
    counted = in_window & (declared == (CLOSED if _stays_closed(site, past, coming) else ORDINARY))
    if counted.sum() < _FEWEST_DAYS:
        return None
    days, net_kw = past.days[counted], inside_kw[counted]
    peaks_kw, late = np.maximum(net_kw.max(axis=1), 0), slice(-_LATE_DAYS, None)
    needed_kw = _needed_kw(net_kw[late], storage)

    older = np.flatnonzero(_in_season(days, today, end_day)[:-_LATE_DAYS])
    rare_kw = _needed_kw(net_kw[older[np.argsort(peaks_kw[older])[-_SEARCHED_DAYS:]]], storage)
    shaved_kw = (peaks_kw[late] - needed_kw)[np.argsort(peaks_kw[late])[-_SHAVED_DAYS:]]
    shave_kw = max(float(shaved_kw.mean()), _LEAST_SHAVE * site.battery.max_discharge_kw)

    # While enough high days are to come to set the billed peak, they count like days just past.
    high_kw = _needed_kw(inside_kw[in_window & (declared == HIGH)][-_HIGH_DAYS:], storage)
    if len(high_kw) and np.count_nonzero(site.declared(coming) == HIGH) >= rules.top_days:
        needed_kw = np.append(needed_kw, np.full(max(_HIGH_DAYS, rules.top_days), high_kw.mean()))
    month_kw = np.sort(needed_kw[-_MONTH_DAYS:])
    spread_kw = float(month_kw[-1] - month_kw[-1 - len(month_kw) // 3])
    return Precedents(
        busy_days_kw=_mean_of_highest(needed_kw[-_BUSY_OF_DAYS:], _BUSY_DAYS),
        last_month_kw=_mean_of_highest(month_kw, rules.top_days),
        season_kw=_mean_of_highest(np.append(needed_kw, rare_kw), _RARE_DAYS * rules.top_days),
        shave_kw=shave_kw,
        variability=spread_kw / (spread_kw + _ALIKE * shave_kw),
        monthly_price_per_kw=sum(map(schedule.monthly_price_per_kw, windows)),
    )


def _stays_closed(site: Site, past: PastDays, coming: Ints) -> bool:
    """Whether the `coming` days are closed, but for weekdays on which the site is quiet anyway, such as Sundays."""
    declared, ahead = site.declared(past.days), site.declared(coming)
    if CLOSED not in ahead or CLOSED not in declared:
        return False
    peaks_kw, late = past.net_kw.max(axis=1), np.flatnonzero(declared == ORDINARY)[-_LATE_DAYS:]
    weekday = weekdays_of(past.days[late])
    usual_kw = {each: float(np.median(peaks_kw[late][weekday == each])) for each in set(weekday.tolist())}
    closed_kw = float(np.median(peaks_kw[declared == CLOSED][-_LATE_DAYS:]))
    half_way_kw = (closed_kw + max(usual_kw.values(), default=closed_kw)) / 2
    return all(usual_kw.get(each, np.inf) < half_way_kw for each in weekdays_of(coming[ahead == ORDINARY]).tolist())


def _in_season(days: Ints, today: int, end_day: int) -> Bools:
    """The days that fell, a year ago, in what is left of the cycle. All count until a year has been measured."""
    if today - days[0] < 365 - _SEASON_MARGIN_DAYS:
        return np.ones(len(days), bool)
    return np.asarray((days - today + _SEASON_MARGIN_DAYS) % 365 < end_day - today + 2 * _SEASON_MARGIN_DAYS)


def _mean_of_highest(values: Floats, count: int) -> float:
    return float(np.sort(values)[-count:].mean())


@finite_kernel
def _needed_kw(net_kw: Floats, storage: Storage) -> Floats:
    needed_kw = np.empty(len(net_kw))
    for day in range(len(net_kw)):
        needed_kw[day] = lowest_cap_kw(net_kw[day], storage)
    return needed_kw

"""What the blend knows of a site's past: its `Precedents` and its `DayRecords`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.billing.schedule import Schedule
from policies.demand.day_types import types_of
from policies.methods.peak_sdp.blend import ALIKE, Precedents
from policies.methods.peak_sdp.needed_caps import best_lifts_kw, lifts_in_force_kw, rest_of_days_kw, whole_days_kw
from policies.methods.peak_sdp.similar_days import DayRecords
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
_RARE_DAYS = 4  # the season's cap is the mean of its highest few, as a single one may never come again
_SEARCHED_DAYS = 20  # of the older days, only those with the highest peaks can be among them
_SEASON_MARGIN_DAYS = 14  # a season comes this much earlier or later from year to year
_SHAVED_DAYS = 10  # how many high days `shave_kw` is the mean of
_LEAST_SHAVE = 0.1  # of the battery's power, for a load so flat that nothing can be shaved
_HIGH_DAYS = 3  # a declared high day is expected to need what the last few did
_HARDEST_DAYS = 5  # of each axis: only the days with the highest peaks can decide its lift
_RECORDED_DAYS = 120  # a high day needs other high days to compare with; more add little, and slow each decision


def suits_blend(windows: Sequence[DemandWindow]) -> bool:
    """Not where the best cap lies on an edge of the price or changes with the hour's weight, nor where rules differ."""
    is_plain = not any(window.steps or window.full_load or window.weights for window in windows)
    return is_plain and len({(window.resets, window.top_days) for window in windows}) == 1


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


@dataclass(frozen=True)
class Hindsight:
    """Past days, judged by the coming week's windows, so that a new season starts with precedents."""

    site: Site
    past: PastDays
    schedule: Schedule
    axes: Sequence[tuple[int, ...]]  # the windows of each; those on one axis share their hours and rules

    @cached_property
    def precedents(self) -> Precedents | None:
        site, past, storage, today = self.site, self.past, Storage.of(self.site), int(self.schedule.calendar.day[0])
        rules = site.tariff.demand[self.axes[0][0]]
        end_day = site.tariff.cycle(today, rules.resets).end_day
        coming = np.arange(today, end_day)
        coming = coming[self._counts(coming)]

        # Only days like those that can still set the peak are precedents.
        declared, in_window = site.declared(past.days), self._counts(past.days)
        counted = in_window & (declared == (CLOSED if _stays_closed(site, past, coming) else ORDINARY))
        if counted.sum() < _FEWEST_DAYS:
            return None
        lifts_kw = self._lifts_kw(np.flatnonzero(counted)[-_MONTH_DAYS:])
        inside_kw = self._above_kw(lifts_kw, slice(None))
        days, net_kw = past.days[counted], inside_kw[counted]
        peaks_kw, late = np.maximum(net_kw.max(axis=1), 0), slice(-_LATE_DAYS, None)
        needed_kw = whole_days_kw(net_kw[late], storage)

        older = np.flatnonzero(_in_season(days, today, end_day)[:-_LATE_DAYS])
        rare_kw = whole_days_kw(net_kw[older[np.argsort(peaks_kw[older])[-_SEARCHED_DAYS:]]], storage)
        shaved_kw = (peaks_kw[late] - needed_kw)[np.argsort(peaks_kw[late])[-_SHAVED_DAYS:]]
        shave_kw = max(float(shaved_kw.mean()), _LEAST_SHAVE * site.battery.max_discharge_kw)

        # While enough high days are to come to set the billed peak, they count like days just past.
        high_kw = whole_days_kw(inside_kw[in_window & (declared == HIGH)][-_HIGH_DAYS:], storage)
        if len(high_kw) and np.count_nonzero(site.declared(coming) == HIGH) >= rules.top_days:
            needed_kw = np.append(needed_kw, np.full(max(_HIGH_DAYS, rules.top_days), high_kw.mean()))
        month_kw = np.sort(needed_kw[-_MONTH_DAYS:])
        spread_kw = float(month_kw[-1] - month_kw[-1 - len(month_kw) // 3])
        return Precedents(
            busy_days_kw=_mean_of_highest(needed_kw[-_BUSY_OF_DAYS:], _BUSY_DAYS),
            last_month_kw=_mean_of_highest(month_kw, rules.top_days),
            season_kw=_mean_of_highest(np.append(needed_kw, rare_kw), _RARE_DAYS * rules.top_days),
            shave_kw=shave_kw,
            variability=spread_kw / (spread_kw + ALIKE * shave_kw),
            monthly_price_per_kw=float(self._prices.sum()),
            levels_kw=lifts_kw.tolist(),
        )

    def records(self, lifts_kw: Sequence[float], day_types: Ints) -> DayRecords:
        """`day_types` is the demand model's."""
        site, past = self.site, self.past
        rows = np.flatnonzero(self._counts(past.days))[-_RECORDED_DAYS:]
        # Where the day before was not measured, the day itself stands in for it.
        before = np.where(past.days[rows - 1] == past.days[rows] - 1, rows - 1, rows)
        net_kw = np.vstack([past.net_kw[before].T, past.net_kw[rows].T])
        inside_kw = np.ascontiguousarray(self._above_kw(np.array(lifts_kw), rows).T, np.float32)
        needed_kw = rest_of_days_kw(inside_kw, Storage.of(site))
        days = past.days[rows]
        return DayRecords(days, types_of(day_types, site, days), np.ascontiguousarray(net_kw, np.float32), needed_kw)

    @cached_property
    def needed_caps(self) -> tuple[Ints, Floats]:
        """The past's ordinary days, and the cap that each needed, as in `precedents`."""
        rows = np.flatnonzero(self.is_ordinary(self.past.days))
        lifts_kw = np.array(self.precedents.levels_kw) if self.precedents else np.zeros(len(self.axes))
        return self.past.days[rows], whole_days_kw(self._above_kw(lifts_kw, rows), Storage.of(self.site))

    def is_ordinary(self, days: Ints) -> Bools:
        """Whether a window opens on each day, and the day is not declared closed or high."""
        return np.asarray(self._counts(days) & (self.site.declared(days) == ORDINARY))

    @cached_property
    def _is_open(self) -> Bools:
        """[axis, weekday, slot]."""
        calendar, is_open = self.schedule.calendar, np.zeros((len(self.axes), 7, self.site.epochs_per_day), bool)
        for own, windows in zip(is_open, self.axes, strict=True):
            opening = self.schedule.in_window[:, windows[0]]
            own[calendar.weekday[opening], calendar.minute[opening] // self.site.epoch_minutes] = True
        return is_open

    @cached_property
    def _prices(self) -> Floats:
        return np.array([sum(map(self.schedule.monthly_price_per_kw, windows)) for windows in self.axes])

    def _counts(self, days: Ints) -> Bools:
        return np.asarray(self._is_open.any(axis=(0, 2)))[weekdays_of(days)]

    def _lifts_kw(self, rows: Ints) -> Floats:
        if len(self.axes) == 1:
            return np.zeros(1)
        net_kw, is_open = self.past.net_kw[rows], self._is_open[:, weekdays_of(self.past.days[rows])]
        highest = np.unique(np.argsort((net_kw * is_open).max(axis=2), axis=1)[:, -_HARDEST_DAYS:])
        return best_lifts_kw(net_kw[highest], is_open[:, highest], self._prices, Storage.of(self.site))

    def _above_kw(self, lifts_kw: Floats, rows: Ints | slice) -> Floats:
        """[day, slot]: demand less the lift in force, so that one cap stands for all axes."""
        by_weekday_kw = lifts_in_force_kw(lifts_kw, self._is_open)
        return np.asarray(self.past.net_kw[rows] - by_weekday_kw[weekdays_of(self.past.days[rows])])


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

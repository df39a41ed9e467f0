"""The fitted demand model, as quantiles to draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from statistics import NormalDist
from typing import Self

import numpy as np

from policies.arrays import Floats
from policies.contract.policy import Trained
from policies.demand.outlook import SCORE_KNOTS, DemandModel
from policies.readers.training_history import measured_days
from policies.series import NO_FEEDS, Feeds, History
from policies.site import Site
from policies.site.calendar import DAY_S, Calendar, date_of, midnight_s

_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun", "holidays", "closed days", "high days")
_SEARCHED_DAYS = 14  # holds every weekday, even if one week has holidays
# A day within this share of the highest demand counts as busy. The first one is drawn, as a policy knows it best.
_NEARLY = 0.15
_CHECKED_WEEKS = 4  # the newest weeks, each foretold by a model that was fitted before it began
_LEAST_FITTED_DAYS = 7  # fewer would miss some weekdays


@dataclass(frozen=True)
class DemandBands:
    site: Site
    history: History
    model: DemandModel
    feeds: Feeds = NO_FEEDS
    is_used: bool = False  # whether the policy plans with this model; if not, it only describes the history

    @classmethod
    def fitted(cls, site: Site, history: History, now_s: int, feeds: Feeds = NO_FEEDS) -> Self | None:
        """None with less than a day of history."""
        if measured_days(history) < 1:
            return None
        from policies.demand.empirical import fit  # it loads numba, which a report on the default policy can do without

        return cls(site, history, _as_stated(site, fit(site, history, now_s, feeds)), feeds)

    @classmethod
    def of_policy(cls, site: Site, history: History, feeds: Feeds, trained: Trained) -> Self | None:
        """The model that the policy carries. If it carries none, the stated one or one that is fitted now."""
        if "demand.day_types" in trained.arrays:
            return cls(site, history, DemandModel.from_arrays(trained.arrays), feeds, is_used=True)
        bands = cls.fitted(site, history, trained.trained_for_s, feeds.known_at(trained.trained_for_s))
        return bands and replace(bands, is_used=bool(site.island.demand and trained.arrays))

    @property
    def measured_s(self) -> tuple[int, int]:
        """The start of the first reading, and the end of the last."""
        starts_s = self.history.starts_s[np.isfinite(self.history.net_kw)]
        return int(starts_s[0]), int(starts_s[-1]) + self.history.step_s

    def recent_days_kw(self) -> list[Floats]:
        """For each day type, [day, slot]: the net demand on its days among the newest weeks."""
        end_s = self.measured_s[1]
        recent = self.history.between(end_s - 7 * _CHECKED_WEEKS * DAY_S, end_s)
        calendar = Calendar.of(recent.starts_s, self.site.zone)
        types, slots = self.model.locate(self.site, calendar)
        day = calendar.day - calendar.day[0]
        days_kw = np.full((day[-1] + 1, self.site.epochs_per_day), np.nan)
        days_kw[day, slots] = recent.net_kw
        return [days_kw[np.unique(day[types == each])] for each in range(len(self.day_names))]

    def check(self, bands: Sequence[tuple[float, float]]) -> tuple[float, list[float]] | None:
        """How many unseen days were checked, and the share of their readings inside each band of two quantiles."""
        history, inside = self.history, []
        for weeks_back in range(_CHECKED_WEEKS, 0, -1):
            start_s = self.measured_s[1] - 7 * weeks_back * DAY_S
            past, week = history.between(history.start_s, start_s), history.between(start_s, start_s + 7 * DAY_S)
            if measured_days(past) < _LEAST_FITTED_DAYS:
                continue
            before = self.fitted(self.site, past, start_s, self.feeds.known_at(start_s))
            assert before
            types, slots = before.model.locate(self.site, Calendar.of(week.starts_s, self.site.zone))
            offset_kw = before.model.offset_kw[: len(week)]
            net_kw = week.net_kw - np.pad(offset_kw, (0, len(week) - len(offset_kw)))
            edges_kw = [[before.quantiles_kw(share)[types, slots] for share in band] for band in bands]
            found = np.array([(low_kw <= net_kw) & (net_kw <= high_kw) for low_kw, high_kw in edges_kw])
            inside.append(found[:, np.isfinite(net_kw)])
        if not inside or not (flags := np.hstack(inside)).size:
            return None
        return flags.shape[1] / self.site.epochs_per_day, flags.mean(axis=1).tolist()

    @property
    def day_names(self) -> list[str]:
        """For each day type, the days that it stands for."""
        named = list(zip(_DAY_NAMES, self.model.day_types, strict=False))
        return [
            ", ".join(name for name, its in named if its == each) for each in range(len(self.model.net_quantiles_kw))
        ]

    def quantiles_kw(self, share: float) -> Floats:
        """[day type, slot]: the net demand that this share of days stays under."""
        return _at_share(self.model.net_quantiles_kw, share)

    def days(self, start_s: int, shares: Sequence[float]) -> History:
        """A day for each share, on which demand is at that quantile throughout."""
        site, model = self.site, self.model
        day, offset = np.divmod(np.arange(len(shares) * site.epochs_per_day), site.epochs_per_day)
        types, slots = model.locate(site, Calendar.of(start_s + DAY_S * day + site.epoch_s * offset, site.zone))
        load_kw, net_kw = (
            np.array([_at_share(knots_kw, share) for share in shares])[day, types, slots]
            for knots_kw in (model.load_quantiles_kw, model.net_quantiles_kw)
        )
        return History(start_s, site.epoch_s, load_kw, load_kw - net_kw)

    def next_busy_day(self) -> tuple[date, int]:
        """The first whole day whose usual demand is the highest, or nearly, and when it starts."""
        zone = self.site.zone
        first = int(Calendar.of(np.array([self.model.start_s - 1]), zone).day[0]) + 1
        days = [date_of(day) for day in range(first, first + _SEARCHED_DAYS)]
        starts_s = np.array([midnight_s(day, zone) for day in days])
        types, _ = self.model.locate(self.site, Calendar.of(starts_s, zone))
        highs_kw = self.quantiles_kw(0.5).max(axis=1)[types]
        busy = int(np.argmax(highs_kw >= highs_kw.max() - _NEARLY * abs(highs_kw.max())))
        return days[busy], int(starts_s[busy])


def _as_stated(site: Site, model: DemandModel) -> DemandModel:
    """Where the site file states the demand of an islanded site, that takes the place of what was fitted."""
    if (stated := site.island.demand) is None:
        return model
    slots = np.arange(site.epochs_per_day)
    means_kw = np.array(stated.mean_kw)[slots * len(stated.mean_kw) // len(slots)]
    deviation_kw = stated.volatility / np.sqrt(2 * stated.reversion_per_hour)  # once the process has settled
    knots_kw = np.minimum(
        means_kw[:, None] + deviation_kw * SCORE_KNOTS, np.inf if stated.max_kw is None else stated.max_kw
    )
    return replace(model, day_types=0 * model.day_types, net_quantiles_kw=knots_kw[None], offset_kw=np.zeros(0))


def _at_share(knots_kw: Floats, share: float) -> Floats:
    score = NormalDist().inv_cdf(share)
    return np.apply_along_axis(lambda row_kw: np.interp(score, SCORE_KNOTS, row_kw), -1, knots_kw)

"""A fitted demand model, and keeping its outlook up to date as epochs close. `empirical` explains and fits it."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, fields
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.arrays import Floats, Ints
from policies.demand.day_types import types_and_slots
from policies.series import History
from policies.site import Site
from policies.site.calendar import DAY_S, Calendar

SCORE_STEP = 0.5
SCORE_KNOTS = np.arange(-4, 6.01, SCORE_STEP)  # far into the upper tail, since record days set the peaks
# The outlooks at which solvers work. They lie closest where peaks are usually set, a little above 0.
OUTLOOK_NODES = np.array([-3.5, -2.5, -1.7, -1.1, -0.55, 0, 0.4, 0.8, 1.2, 1.6, 2, 2.5, 3, 3.7, 4.6, 5.8])
MEANS = 4  # what is kept of a series of scores: the newest one, and three running means
_COMING_S = 4 * 3600  # about as long as a peak that a battery can shave
_FORGOTTEN_AFTER_S = 3 * DAY_S  # older scores have next to no weight left in the running means


@dataclass(frozen=True)
class DemandModel:
    day_types: Ints  # for Monday to Sunday, holidays and, if the site declares any, closed and high days
    net_quantiles_kw: Floats  # [day type, slot, score knot], less `offset_kw`
    load_quantiles_kw: Floats
    rates: Floats  # [day type, slot, mean]: how far a score pulls each running mean towards itself
    weights: Floats  # [slot, mean]: the outlook from net demand's means, then load's as they stood an epoch before
    persistence: Floats  # [slot]: of the outlook, from the epoch before
    spread: Floats  # [slot]: the standard deviation of its change
    loading: Floats  # [slot]: the epoch's score for each unit of outlook
    scatter: Floats  # [slot]: the score's standard deviation around that
    score_weights: Floats  # [slot, mean + 1]: each mean's weight in the next score, then that score's deviation
    means: Floats  # as they stood at `start_s`
    offset_kw: Floats  # [epoch from `start_s`]: what forecasts add to net demand
    start_s: int

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {f"demand.{field.name}": np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "DemandModel":
        stored = {field.name: arrays[f"demand.{field.name}"] for field in fields(cls)}
        stored["start_s"] = int(stored["start_s"])
        return cls(**stored)

    def locate(self, site: Site, calendar: Calendar) -> tuple[Ints, Ints]:
        """Each epoch's day type and slot."""
        return types_and_slots(self.day_types, site, calendar)


@dataclass(frozen=True)
class Prospect:
    """Ways in which the coming epoch may turn out, and the outlook that each would leave."""

    net_kw: Floats
    outlook: Floats


class OutlookTracker:
    """Carries the running means forward, so that a decision costs one epoch's update and not a week's."""

    def __init__(self, site: Site, model: DemandModel) -> None:
        self._site, self._model = site, model
        self._means: list[float] = model.means.tolist()
        self._at_s = model.start_s
        self._has_forecast = bool(model.offset_kw.any())
        self._block_start_s = 0
        self._block: list[tuple[int, int]] = []

    def prospect(self, start_s: int, recent: History, deviations: Floats) -> Prospect:
        """The epoch at `start_s`, in one case for each of `deviations`: standard deviations from its expected score."""
        model, means = self._model, self._follow(start_s, recent)
        day_type, slot = self.locate(start_s)
        *weights, deviation = model.score_weights[slot].tolist()
        scores = sum(weight * mean for weight, mean in zip(weights, means, strict=True)) + deviation * deviations
        rates = model.rates[day_type, slot].tolist() + [0.0] * MEANS
        terms = list(zip(model.weights[slot].tolist(), rates, means, strict=True))
        kept = sum(weight * (1 - rate) * mean for weight, rate, mean in terms)
        outlook = kept + sum(weight * rate for weight, rate, _ in terms) * scores
        net_kw = np.interp(scores, SCORE_KNOTS, model.net_quantiles_kw[day_type, slot]) + self._offset_kw(start_s)
        return Prospect(net_kw, outlook)

    def foretold_rise_kw(self, start_s: int) -> float:
        """How much more forecasts add to demand over the coming hours than they do in the epoch at `start_s`."""
        if not self._has_forecast:
            return 0.0
        coming_s = range(start_s, start_s + _COMING_S, self._site.epoch_s)
        return fmean(map(self._offset_kw, coming_s)) - self._offset_kw(start_s)

    def locate(self, start_s: int) -> tuple[int, int]:
        """The epoch's day type and slot."""
        site = self._site
        if not 0 <= start_s - self._block_start_s < len(self._block) * site.epoch_s:
            calendar = Calendar.of(start_s + site.epoch_s * np.arange(2 * site.epochs_per_day), site.zone)
            types, slots = self._model.locate(site, calendar)
            self._block_start_s, self._block = start_s, list(zip(types.tolist(), slots.tolist(), strict=True))
        return self._block[(start_s - self._block_start_s) // site.epoch_s]

    def _follow(self, start_s: int, recent: History) -> list[float]:
        model, epoch_s = self._model, self._site.epoch_s
        if start_s <= self._at_s:  # the first epoch, a clock set back, or a second look at the same one
            self._means, self._at_s = model.means.tolist(), model.start_s
        if not 0 <= start_s - self._at_s <= _FORGOTTEN_AFTER_S:
            self._means, self._at_s = [0.0] * (2 * MEANS), start_s - _FORGOTTEN_AFTER_S
        for at_s in range(self._at_s, start_s, epoch_s):
            index = (at_s - recent.start_s) // epoch_s
            if 0 <= index < len(recent):
                self._add(at_s, float(recent.load_kw[index]), float(recent.pv_kw[index]))
        self._at_s = start_s
        return self._means

    def _add(self, at_s: int, load_kw: float, pv_kw: float) -> None:
        if math.isnan(load_kw - pv_kw):
            return
        model, (day_type, slot) = self._model, self.locate(at_s)
        net = _score(load_kw - pv_kw - self._offset_kw(at_s), model.net_quantiles_kw[day_type, slot].tolist())
        load = _score(load_kw, model.load_quantiles_kw[day_type, slot].tolist())
        terms = zip(self._means, model.rates[day_type, slot].tolist() * 2, [net] * MEANS + [load] * MEANS, strict=True)
        self._means = [mean + rate * (score - mean) for mean, rate, score in terms]

    def _offset_kw(self, at_s: int) -> float:
        epoch = (at_s - self._model.start_s) // self._site.epoch_s
        return float(self._model.offset_kw[epoch]) if 0 <= epoch < len(self._model.offset_kw) else 0.0


def _score(power_kw: float, quantiles_kw: list[float]) -> float:
    above = min(max(bisect_right(quantiles_kw, power_kw), 1), len(quantiles_kw) - 1)
    share = (power_kw - quantiles_kw[above - 1]) / (quantiles_kw[above] - quantiles_kw[above - 1])
    return float(SCORE_KNOTS[above - 1]) + SCORE_STEP * min(max(share, 0.0), 1.0)

"""Load and PV as independent processes that repeat daily, after Poolla et al. (cited in `nanogrid_sdp`).

In each slot (time of day), each takes one of five equally likely values: the means of the lowest fifth of what was
measured, of the next fifth, and so on. Where a forecast is published, the five values are a straight-line fit to it,
plus the same five means of that fit's errors.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.arrays import Floats, Ints
from policies.demand.day_types import learn_day_types, types_and_slots
from policies.demand.periodic import relevant_past
from policies.series import Feeds, History
from policies.site import Site
from policies.site.calendar import Calendar, weekdays_of

MIN_DAYS = 7  # one of each weekday
STATES = 5
_MIN_FORECAST_DAYS = 5  # a forecast is used once it can be compared with this many days of measurements
_FORETELLS = {"irradiance_w_m2": "pv_kw", "pv_kw": "pv_kw", "load_kw": "load_kw"}  # a later feed overrides


@dataclass(frozen=True)
class Forecast:
    """[epoch, state], by rising state."""

    load_kw: Floats
    pv_kw: Floats

    @property
    def net_kw(self) -> Floats:
        """[epoch]: the expected net demand."""
        return np.asarray((self.load_kw - self.pv_kw).sum(axis=1) / STATES)


@dataclass(frozen=True)
class CyclicModel:
    day_types: Ints
    load_kw: Floats  # [day type, slot, state]
    pv_kw: Floats  # [slot, state]
    feed_slopes: Floats  # [feed]: kW for each unit of it; NaN for a feed that was not learned
    feed_errors_kw: Floats  # [feed, slot, state], the fit's intercept included
    persistence: float  # of net demand's departure from the expected, from one epoch to the next

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {f"demand.{field.name}": np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "CyclicModel":
        return cls(*(arrays[f"demand.{field.name}"][()] for field in fields(cls)))

    def usual(self, site: Site, calendar: Calendar) -> Forecast:
        types, slots = types_and_slots(self.day_types, site, calendar)
        return Forecast(self.load_kw[types, slots], self.pv_kw[slots])

    def foretold(self, site: Site, calendar: Calendar, feeds: Feeds, otherwise: Forecast) -> Forecast:
        """The values that published forecasts give, and `otherwise` for the epochs that they do not cover."""
        states_kw, slots = dict(vars(otherwise)), calendar.minute // site.epoch_minutes
        for index, (name, target) in enumerate(_FORETELLS.items()):
            if feed := getattr(feeds, name):
                fitted_kw = self.feed_slopes[index] * feed.over(int(calendar.start_s[0]), site.epoch_s, len(slots))
                with_errors_kw = fitted_kw[:, None] + self.feed_errors_kw[index, slots]
                states_kw[target] = np.where(np.isnan(with_errors_kw), states_kw[target], with_errors_kw)
        return Forecast(states_kw["load_kw"], np.maximum(states_kw["pv_kw"], 0))

    def feed_notes(self, feeds: Feeds) -> list[str]:
        return [
            f"the {name} forecast is not used yet: that takes {_MIN_FORECAST_DAYS} days of it beside measurements"
            if np.isnan(slope)
            else f"{target} is fitted as {slope:z.4g} × the {name} forecast, plus its errors by time of day"
            for (name, target), slope in zip(_FORETELLS.items(), self.feed_slopes, strict=True)
            if getattr(feeds, name)
        ]


def fit(site: Site, history: History, now_s: int, feeds: Feeds) -> CyclicModel:
    """`history` has one value an epoch, and holds a measurement."""
    past, per_day = relevant_past(history, now_s), site.epochs_per_day
    measured = np.isfinite(past.net_kw)
    calendar = Calendar.of(past.starts_s[measured], site.zone)
    days, day = np.unique(calendar.day, return_inverse=True)
    profiles_kw = np.full((len(days), per_day), np.nan)
    profiles_kw[day, calendar.minute // site.epoch_minutes] = past.load_kw[measured]
    day_types = learn_day_types(profiles_kw, weekdays_of(days), site.holiday_flags(days))
    types, slots = types_and_slots(day_types, site, calendar)

    def states_kw(values_kw: Floats, counted: NDArray[np.bool_]) -> Floats:
        """[slot, state]. Other days, and then other slots, stand in where nothing is counted."""
        known = np.isfinite(values_kw)
        choices = ((known & counted & (slots == slot), known & (slots == slot), known) for slot in range(per_day))
        return np.array([_fifths(values_kw[next(rows for rows in each if rows.any())]) for each in choices])

    every = np.ones(len(slots), bool)
    slopes, errors_kw = np.full(len(_FORETELLS), np.nan), np.zeros((len(_FORETELLS), per_day, STATES))
    for index, (name, target) in enumerate(_FORETELLS.items()):
        if feed := getattr(feeds, name):
            given, actual_kw = (
                feed.over(past.start_s, site.epoch_s, len(past))[measured],
                getattr(past, target)[measured],
            )
            known = np.isfinite(given)
            if known.sum() >= _MIN_FORECAST_DAYS * per_day and np.ptp(given[known]) > 0:
                # Irradiance is fitted within each slot. Doing so for a forecast in kW would flatten its peaks.
                groups = slots[known] * (name == "irradiance_w_m2")
                slopes[index] = _slope_within_slots(given[known], actual_kw[known], groups)
                errors_kw[index] = states_kw(actual_kw - slopes[index] * given, every)

    load_kw = np.array([states_kw(past.load_kw[measured], types == each) for each in range(day_types.max() + 1)])
    pv_kw = states_kw(past.pv_kw[measured], every)
    unusual_kw = past.net_kw[measured] - Forecast(load_kw[types, slots], pv_kw[slots]).net_kw
    persistence = unusual_kw[1:] @ unusual_kw[:-1] / (unusual_kw @ unusual_kw + 1e-9)
    return CyclicModel(day_types, load_kw, pv_kw, slopes, errors_kw, float(np.clip(persistence, 0, 0.99)))


def _slope_within_slots(given: Floats, actual_kw: Floats, slots: Ints) -> float:
    """Least squares with an intercept for each slot, so that the way the panels face is not taken for weather."""
    unusual = given - (np.bincount(slots, given) / np.maximum(np.bincount(slots), 1))[slots]
    if np.ptp(unusual) < 1e-6 * np.ptp(given):  # every day was foretold alike
        unusual = given - given.mean()
    return float(unusual @ actual_kw / (unusual @ unusual))


def _fifths(values: Floats) -> Floats:
    return np.asarray(np.sort(values).repeat(STATES).reshape(STATES, -1).mean(axis=1))

"""How long a car will stay and how much it will take, judged by the past sessions that began most like its own.

What a driver states is not believed. It only picks out past sessions with a like statement, whose outcome is known.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from policies.arrays import Bools, Floats, Ints
from policies.contract.steering import PluggedCar
from policies.sessions import Session
from policies.site import Site
from policies.site.calendar import DAY_S, HOUR_S, utc_offset_s, utc_offsets_s, weekdays_of
from policies.site.declared_days import CLOSED, ORDINARY

_MOST_SESSIONS = 4000  # months at a large car park; older ones say little, and slow each forecast
_CUT_SHORT_FACTOR = 1.25  # a car that left before it was full is taken to have wanted this much more
# A past session counts half when it differs from the car's by this much.
_HALF_AT_HOURS = 1.0  # in the time of arrival
_HALF_AT_STATED = 0.15  # in the logarithm of a stated stay or energy
_HALF_AT_DAYS = 60.0  # in age
_OTHER_KIND_OF_DAY = 0.3  # the weight of a day off for a working day, and the reverse
_UNSTATED = 0.05  # the weight of a session without a statement, for a car with one
_POOL_SESSIONS = 3.0  # the other chargers together count as this many of a charger's own like sessions
_LONG_STAY_HOURS = 5.0  # a longer stay ends at a time of day, and a shorter one after a while
# A vague guess is mixed in, so that nothing is thought impossible and a new site has something to go by.
_GUESS_SESSIONS = 0.3
_GUESSED_STAY_HOURS, _GUESSED_CHARGING_HOURS = 6.0, 1.5
_GUESS_SPREAD = np.exp(0.9 * np.array([NormalDist().inv_cdf((rank + 0.5) / 24) for rank in range(24)]))


def are_days_off(site: Site, days: Ints) -> Bools:
    """Which of these local days (since 1970) are closed, or are weekends or holidays and not declared high."""
    declared = site.declared(days)
    return np.where(declared == ORDINARY, (weekdays_of(days) >= 5) | site.holiday_flags(days), declared == CLOSED)


@dataclass(frozen=True)
class Spread:
    """An uncertain amount, as rising values and the chance of being below each."""

    values: Floats
    below: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> Self:
        order = np.argsort(values)
        weights = weights[order] / weights.sum()
        return cls(values[order], weights.cumsum() - weights / 2)

    def beyond(self, reached: float, chances: Floats) -> Floats:
        """Quantiles of what is still to come, given that the amount is more than `reached`."""
        passed = np.interp(reached, self.values, self.below, left=0.0)
        rest = np.interp(passed + (1 - passed) * chances, self.below, self.values) - reached
        return np.asarray(np.maximum(rest, 0.1 * reached * chances))  # even a record may grow a little


@dataclass(frozen=True)
class CarForecast:
    stay_hours: Spread
    need_kwh: Spread


@dataclass(frozen=True)
class PastSessions:
    """One entry for each session, by arrival. The fields' names are those in the policy file."""

    charger: Ints  # its position in the site file
    arrival_hour: Floats  # local hours since 1970
    stay_hours: Floats
    need_kwh: Floats
    stated_hours: Floats  # NaN where the driver said nothing
    stated_kwh: Floats

    @classmethod
    def of(cls, site: Site, sessions: Sequence[Session]) -> Self:
        """Sessions at chargers that the site no longer has are left out."""
        numbers = {charger.name: number for number, charger in enumerate(site.charger)}
        rows = [
            (
                numbers[each.charger],
                each.arrival_s,
                each.departure_s,
                each.kwh * (1.0 if each.was_full else _CUT_SHORT_FACTOR),
                each.stated_departure_s or np.nan,
                each.stated_kwh or np.nan,
            )
            for each in sessions[-_MOST_SESSIONS:]
            if each.charger in numbers and each.kwh > 0 and each.departure_s > each.arrival_s
        ]
        number, arrival_s, departure_s, kwh, stated_s, stated_kwh = np.array(rows, float).reshape(-1, 6).T
        charger, stay_hours = number.astype(np.int64), (departure_s - arrival_s) / HOUR_S
        local_s = arrival_s + utc_offsets_s(arrival_s.astype(np.int64), site.zone)
        need_kwh = np.minimum(kwh, np.array([each.max_kw for each in site.charger])[charger] * stay_hours)
        stated_hours = np.where(stated_s > arrival_s, (stated_s - arrival_s) / HOUR_S, np.nan)
        return cls(charger, local_s / HOUR_S, stay_hours, need_kwh, stated_hours, stated_kwh)

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {f"sessions.{name}": values for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        return cls(*(arrays[f"sessions.{field.name}"] for field in fields(cls)))


class Forecaster:
    def __init__(self, site: Site, past: PastSessions) -> None:
        self._site, self._past = site, past
        self._numbers = {charger.name: number for number, charger in enumerate(site.charger)}
        self._day_off = are_days_off(site, (past.arrival_hour // 24).astype(np.int64))
        self._recency = 0.5 ** ((past.arrival_hour.max(initial=0) - past.arrival_hour) / 24 / _HALF_AT_DAYS)
        self._hour = past.arrival_hour % 24
        self._days_off: dict[int, bool] = {}

    def forecast(self, car: PluggedCar) -> CarForecast:
        """It depends only on what was known when the car arrived. A car at no known charger is judged by all."""
        past, number = self._past, self._numbers.get(car.charger, -1)
        day, second = divmod(int(car.arrival_s) + utc_offset_s(car.arrival_s, self._site.zone), DAY_S)
        if day not in self._days_off:
            self._days_off[day] = bool(are_days_off(self._site, np.array([day]))[0])
        later_hours = self._hour - second / HOUR_S
        later_hours -= 24 * np.rint(later_hours / 24)
        weights = self._recency * _likeness(later_hours / _HALF_AT_HOURS)
        weights *= np.where(self._day_off == self._days_off[day], 1.0, _OTHER_KIND_OF_DAY)
        stated_hours = max((car.stated_departure_s or 0.0) - car.arrival_s, 0.0) / HOUR_S
        for stated, stated_then in ((stated_hours, past.stated_hours), (car.stated_kwh, past.stated_kwh)):
            if stated:
                weights *= np.nan_to_num(_likeness(np.log(stated_then / stated) / _HALF_AT_STATED), nan=_UNSTATED)
        if number >= 0:
            is_other = past.charger != number
            weights[is_other] *= _POOL_SESSIONS / max(weights[is_other].sum(), _POOL_SESSIONS)

        like = np.flatnonzero(weights > 1e-3 * weights.max(initial=0))
        stays = past.stay_hours[like]
        stays = stays + np.where(stays > _LONG_STAY_HOURS, np.clip(later_hours[like], -2, 2), 0)
        guessed_kwh = car.stated_kwh or _GUESSED_CHARGING_HOURS * self._site.charger[max(number, 0)].max_kw
        weights = np.append(weights[like], np.full(len(_GUESS_SPREAD), _GUESS_SESSIONS / len(_GUESS_SPREAD)))
        return CarForecast(
            Spread.of(np.append(stays, (stated_hours or _GUESSED_STAY_HOURS) * _GUESS_SPREAD), weights),
            Spread.of(np.append(past.need_kwh[like], guessed_kwh * _GUESS_SPREAD), weights),
        )


def _likeness(distance: Floats) -> Floats:
    """1 at no distance and a half at 1. It fades slowly, so that an unusual car still finds neighbours."""
    return np.asarray(1 / (1 + 0.414 * distance * distance) ** 2)

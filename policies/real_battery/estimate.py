"""Estimating the real battery from the record.

The record is cut into runs of charging, of discharging and of rest. The discharges say how many kWh leave the
inverter for each point of charge, and the charges how many must go in. Their ratio is the round-trip efficiency. Limits
show where the battery was asked for power, on more than one day, and did not give it, or where its management
system itself reported them.
"""

import math
from dataclasses import dataclass

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.real_battery.record import BatteryRecord
from policies.site import Battery

_RESTING = 0.02  # of the power rating: less is the inverter's own draw, or a sensor's offset
_LEAST_RUN = 0.04  # of the capacity: a shorter run is mostly the rounding of the reported charge
_LEAST_RUNS = 5  # each way, so that one bad run can be told from the others
_LEAST_DAYS = 7
_LEAST_CYCLES = 1.0  # the runs of each direction add up to this many full batteries
_OUTLIER = 0.25  # a run that is this far from the median has a jump or a stall of the reported charge in it
_MOST_ERROR = 0.025  # the standard error, as a share, at which a figure is good enough to plan with
_ROUND_TRIPS = (0.5, 1.05)  # beyond these, a sensor is wrong and not the battery
_LEAST_REST_HOURS = 48  # a draw of 0.1% an hour then moves the charge by several points
_CLEAR_ASK = 0.1  # of the power rating: a smaller command may fall in the inverter's dead band
_REFUSED = 0.25  # a battery that gives less than this share of what is asked has reached its floor or ceiling
_FOLLOWED = 0.85  # ramps and delays cost less than the rest
_SOC_TOLERANCE = 0.02
_CLEAR_ROOM = 0.5  # of the capacity: with this much left to go, no floor or ceiling holds a battery back
_WIDEST_TAPER = 0.25  # of the capacity: further from its end, the limit that a battery reports is its limit everywhere
NEAR = 0.1  # within this much charge of the floor or the ceiling, batteries often taper their power


@dataclass(frozen=True)
class BatteryEstimate:
    """None is unknown: too little is recorded or, for a limit, the battery has never been seen to meet one."""

    days: int = 0  # with a record
    capacity_kwh: float | None = None  # from 0 to 100%
    round_trip_efficiency: float | None = None
    standby_kw: float | None = None
    min_soc: float | None = None
    max_soc: float | None = None
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None
    charge_near_ceiling_kw: float | None = None
    discharge_near_floor_kw: float | None = None

    def usable_kwh(self, stated: Battery) -> float | None:
        span = min(self.max_soc or 1.0, stated.max_soc) - max(self.min_soc or 0.0, stated.min_soc)
        return None if self.capacity_kwh is None else self.capacity_kwh * span


def estimate_battery(record: BatteryRecord, stated: Battery) -> BatteryEstimate:
    days = len(np.unique(record.day))
    if days < _LEAST_DAYS:
        return BatteryEstimate(days)
    resting = np.abs(record.power_kw) < _RESTING * min(stated.max_charge_kw, stated.max_discharge_kw)
    capacity_kwh, round_trip = _capacity_and_round_trip(record, stated, resting)
    standby_kw = None if capacity_kwh is None else _standby_kw(record, resting, capacity_kwh)

    # Charging towards the ceiling is the mirror image of discharging towards the floor.
    day, asked_kw, given_kw, soc = record.day, record.asked_kw, record.power_kw, record.soc_after
    down = _Direction(day, asked_kw, given_kw, record.allowed_discharge_kw, soc, stated.max_discharge_kw)
    up = _Direction(day, -asked_kw, -given_kw, record.allowed_charge_kw, 1 - soc, stated.max_charge_kw)
    if not _obeys(down, up):  # in shadow mode, say, the record holds commands that were never sent
        return BatteryEstimate(days, capacity_kwh, round_trip, standby_kw)
    floor, headroom = down.end(stated.min_soc, up), up.end(1 - stated.max_soc, down)
    discharge_kw, near_floor_kw = down.most_power_kw(floor or stated.min_soc)
    charge_kw, near_ceiling_kw = up.most_power_kw(headroom or 1 - stated.max_soc)
    return BatteryEstimate(
        days=days,
        capacity_kwh=capacity_kwh,
        round_trip_efficiency=round_trip,
        standby_kw=standby_kw,
        min_soc=floor,
        max_soc=None if headroom is None else 1 - headroom,
        max_charge_kw=charge_kw,
        max_discharge_kw=discharge_kw,
        charge_near_ceiling_kw=near_ceiling_kw,
        discharge_near_floor_kw=near_floor_kw,
    )


def _capacity_and_round_trip(
    record: BatteryRecord, stated: Battery, resting: Bools
) -> tuple[float, float] | tuple[None, None]:
    direction = np.where(resting, 0, np.sign(record.power_kw))
    run = np.cumsum(np.diff(direction, prepend=direction[0]) != 0)
    fall = record.soc_before - record.soc_after
    # The battery loses charge while it works just as it does at rest, and that is no part of its efficiency.
    is_rest_known = record.hours[resting].sum() >= _LEAST_REST_HOURS
    idle_loss_kwh = (fall * stated.capacity_kwh - record.power_kw * record.hours)[resting].sum()
    idle_fall = max(min(idle_loss_kwh / stated.capacity_kwh, fall[resting].sum()), 0.0)
    idle_fall_per_hour = idle_fall / record.hours[resting].sum() if is_rest_known else 0.0
    run_kwh = np.bincount(run, np.where(resting, 0, record.power_kw * record.hours)).astype(float)
    run_fall = np.bincount(run, fall - idle_fall_per_hour * record.hours).astype(float)

    least_kwh = _LEAST_RUN * stated.capacity_kwh
    out_kwh = _kwh_per_full_battery(run_kwh[run_kwh > least_kwh], run_fall[run_kwh > least_kwh])
    in_kwh = _kwh_per_full_battery(-run_kwh[run_kwh < -least_kwh], -run_fall[run_kwh < -least_kwh])
    if out_kwh is None or in_kwh is None or not _ROUND_TRIPS[0] <= out_kwh / in_kwh <= _ROUND_TRIPS[1]:
        return None, None
    # From the AC side only the round trip shows. Its loss is split between the two ways as the site file splits it.
    round_trip = min(out_kwh / in_kwh, 1.0)
    discharge_efficiency = min(math.sqrt(round_trip * stated.discharge_efficiency / stated.charge_efficiency), 1.0)
    return out_kwh / discharge_efficiency, round_trip


def _kwh_per_full_battery(energy_kwh: Floats, soc_moved: Floats) -> float | None:
    """From the runs of one direction. None unless there are enough of them, and they agree."""
    if len(energy_kwh) < _LEAST_RUNS:
        return None
    rates = soc_moved / energy_kwh
    typical = np.quantile(rates, 0.5, weights=energy_kwh, method="inverted_cdf")
    sound = np.abs(rates - typical) <= _OUTLIER * typical
    most_are_sound = energy_kwh[sound].sum() >= energy_kwh.sum() / 2
    energy_kwh, soc_moved = energy_kwh[sound], soc_moved[sound]
    if not most_are_sound or len(energy_kwh) < _LEAST_RUNS or soc_moved.sum() < _LEAST_CYCLES:
        return None
    full_kwh = float(energy_kwh.sum() / soc_moved.sum())
    error = np.linalg.norm(soc_moved - energy_kwh / full_kwh) / soc_moved.sum()
    return full_kwh if error <= _MOST_ERROR else None


def _standby_kw(record: BatteryRecord, resting: Bools, capacity_kwh: float) -> float | None:
    """What is lost at rest, whether it comes from the cells or from the AC side."""
    hours = record.hours[resting].sum()
    lost_kwh = (record.soc_before - record.soc_after) * capacity_kwh - record.power_kw * record.hours
    return max(float(lost_kwh[resting].sum() / hours), 0.0) if hours >= _LEAST_REST_HOURS else None


@dataclass(frozen=True)
class _Direction:
    """Discharging, or charging with its signs turned. `room` is the share of the capacity that is left to go."""

    day: Floats
    asked_kw: Floats
    given_kw: Floats
    allowed_kw: Floats  # the daemon asks for no more than this, so the battery is never seen to refuse it
    room: Floats
    rated_kw: float

    @property
    def is_asked(self) -> Bools:
        return self.asked_kw > _CLEAR_ASK * self.rated_kw

    @property
    def is_followed(self) -> Bools:
        return self.is_asked & (np.abs(self.given_kw - self.asked_kw) <= (1 - _FOLLOWED) * self.asked_kw)

    def end(self, stated_room: float, other_way: "_Direction") -> float | None:
        """The room at which the battery stops, if that is before the site file's limit."""
        barred = np.maximum(self.allowed_kw, np.abs(self.given_kw)) < _RESTING * self.rated_kw
        refused = (barred | self.is_asked & (self.given_kw < _REFUSED * self.asked_kw)) & (self.room < _CLEAR_ROOM)
        if not refused.any():
            return None
        level = float(self.room[refused][-1])
        # Only refusals since the battery last went further count, so the estimate follows a setting that was changed.
        beyond = np.flatnonzero(self.room < level - _SOC_TOLERANCE)
        at_level = np.flatnonzero(refused & (np.abs(self.room - level) <= _SOC_TOLERANCE))
        at_level = at_level[at_level > beyond.max(initial=-1)]
        if not self._on_two_days(at_level) or level < stated_room + _SOC_TOLERANCE:
            return None
        works_otherwise = other_way.is_followed[at_level[0] : at_level[-1]].any()  # or else it is just switched off
        return float(np.median(self.room[at_level])) if works_otherwise else None

    def most_power_kw(self, end_room: float) -> tuple[float | None, float | None]:
        """The power that is really available: well before the end, and near it."""
        far = self.room >= end_room + NEAR
        # An epoch that ends near the end may have begun well before it.
        near = ~far & (self.room > end_room + _SOC_TOLERANCE) & np.roll(~far, 1)
        return (
            self._most_given_kw(far) or self._usually_allowed_kw(self.room >= end_room + _WIDEST_TAPER),
            self._most_given_kw(near) or self._usually_allowed_kw(near),
        )

    def _most_given_kw(self, epochs: Bools) -> float | None:
        most_kw = float(self.given_kw[epochs].max(initial=0.0))
        wanted_more = epochs & self.is_asked & (_FOLLOWED * self.asked_kw > most_kw)
        is_limit = most_kw > _CLEAR_ASK * self.rated_kw and self._on_two_days(wanted_more)
        return most_kw if is_limit else None

    def _usually_allowed_kw(self, epochs: Bools) -> float | None:
        """The median, so that a cold morning or a passing fault is not taken for the rule."""
        reported = epochs & np.isfinite(self.allowed_kw)
        if not self._on_two_days(reported):
            return None
        allowed_kw = float(np.median(self.allowed_kw[reported]))
        return allowed_kw if _CLEAR_ASK * self.rated_kw < allowed_kw < self.rated_kw else None

    def _on_two_days(self, epochs: Bools | Ints) -> bool:
        return len(np.unique(self.day[epochs])) >= 2


def _obeys(down: _Direction, up: _Direction) -> bool:
    """Whether the battery mostly moves as it is asked, or as far as it can, where it has room to."""
    counts = [0, 0]
    for way in (down, up):
        free = way.is_asked & (way.room >= _CLEAR_ROOM)
        moved = (way.given_kw >= _REFUSED * way.asked_kw) & (_FOLLOWED * way.given_kw <= way.asked_kw)
        counts = [counts[0] + int(free.sum()), counts[1] + int((free & moved).sum())]
    asked, obeyed = counts
    return obeyed >= 0.8 * asked > 0

"""Changing a setpoint that wears flash seldom enough for the write budget to last."""

import math

from drivers.capabilities import Clock
from drivers.control.budget import WriteBudget

_DEADBAND = 0.02  # share of the power rating
_WRITES_PER_CHANGE = 4.0  # a change takes two, and stops and renewals need the rest
_SPENT_ON_ENERGY = 0.6  # of the budget, at most; the rest is kept for holding a cap
_CATCH_UP = 0.05  # the share of the rating with which an error can be made up, while the budget is ample
_UNHURRIED_S = 150.0
_AHEAD_S = 1.0  # a write takes this long to act
_STOP_AFTER_S = 3.0  # a setpoint that only passes through zero is no stop
_INSIDE_LIMIT = 0.8
_AFTER_LIMIT_S = 60.0


class Steadier:
    """A power is held until it has missed by a certain energy: none with a full budget, and more as that runs low,
    until spending matches the refill. While a cap is at stake, the energy is no more than can still be made up, so
    writes crowd towards the end of the interval. A stop, and whatever a limit requires, always go through."""

    def __init__(self, rated_kw: float, budget: WriteBudget, clock: Clock) -> None:
        self._rated_kw, self._budget, self._clock = rated_kw, budget, clock
        self._asked_at_s = self._moving_at_s = clock()
        self._limited_at_s = -math.inf
        self._missed_kws = 0.0  # + is too little discharge

    def next_kw(self, held_kw: float, wanted_kw: float, lowest_kw: float, highest_kw: float, due_in_s: float) -> float:
        now_s, deadband_kw, error_kw = self._clock(), _DEADBAND * self._rated_kw, wanted_kw - held_kw
        if error_kw * self._missed_kws < 0:
            self._missed_kws = 0.0
        self._missed_kws += error_kw * (now_s - self._asked_at_s)
        self._asked_at_s = now_s
        if abs(wanted_kw) >= deadband_kw / 2:
            self._moving_at_s = now_s
        backing_off = now_s - self._limited_at_s < _AFTER_LIMIT_S and wanted_kw * held_kw > held_kw**2 > 0
        missing_kws = abs(self._missed_kws + error_kw * _AHEAD_S)
        if not lowest_kw <= held_kw <= highest_kw:
            # A limit that closes in, as near full or empty, would otherwise cost a write in every cycle.
            self._limited_at_s = now_s
            power_kw = min(max(wanted_kw, _INSIDE_LIMIT * lowest_kw), _INSIDE_LIMIT * highest_kw)
        elif now_s - self._moving_at_s >= _STOP_AFTER_S:
            power_kw = 0.0
        elif backing_off or abs(error_kw) < deadband_kw or missing_kws < self._tolerated_kws(error_kw, due_in_s):
            return held_kw
        else:
            power_kw = wanted_kw
        self._missed_kws = 0.0
        return power_kw if abs(power_kw) >= deadband_kw / 2 else 0.0

    def _tolerated_kws(self, error_kw: float, due_in_s: float) -> float:
        spent = 1.0 - self._budget.share_left
        for_energy_s = _WRITES_PER_CHANGE / self._budget.refill_per_s * (spent / _SPENT_ON_ENERGY) ** 4
        # Too much discharge sets no peak, so it is no more urgent as the interval ends.
        left_s = due_in_s if error_kw > 0 else max(due_in_s, _UNHURRIED_S)
        return self._rated_kw * min(for_energy_s, left_s * (_CATCH_UP + spent**8))

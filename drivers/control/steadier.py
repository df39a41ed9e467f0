"""Changing a setpoint that wears flash seldom enough for the write budget to last."""

import math

from drivers.capabilities import Clock
from drivers.control.budget import WriteBudget

# Deadbands, as shares of the power rating.
_NARROW = 0.02
_WIDEST = 0.5
_WRITES_PER_DWELL = 8.0  # a change and a stop take two each, and renewals need the rest
_INSIDE_LIMIT = 0.8
_AFTER_LIMIT_S = 60.0


class Steadier:
    """With a full budget this is a narrow deadband. As the budget runs low, each power is held for longer, until
    spending matches the refill. A stop, and whatever a limit requires, always go through."""

    def __init__(self, rated_kw: float, budget: WriteBudget, clock: Clock) -> None:
        self._rated_kw, self._budget, self._clock = rated_kw, budget, clock
        self._changed_at_s = self._limited_at_s = -math.inf

    def next_kw(self, held_kw: float, wanted_kw: float, lowest_kw: float, highest_kw: float) -> float:
        now_s = self._clock()
        if lowest_kw <= held_kw <= highest_kw:
            power_kw = self._within_limits(held_kw, wanted_kw, now_s)
        else:
            # A limit that closes in, as near full or empty, would otherwise cost a write in every cycle.
            self._limited_at_s = now_s
            power_kw = min(max(wanted_kw, _INSIDE_LIMIT * lowest_kw), _INSIDE_LIMIT * highest_kw)
        if power_kw != held_kw and abs(power_kw) < _NARROW * self._rated_kw / 2:
            power_kw = 0.0
        if power_kw != held_kw:
            self._changed_at_s = now_s
        return power_kw

    def _within_limits(self, held_kw: float, wanted_kw: float, now_s: float) -> float:
        spent, narrow_kw = 1.0 - self._budget.share_left, _NARROW * self._rated_kw
        dwelling = now_s - self._changed_at_s < _WRITES_PER_DWELL / self._budget.refill_per_s * spent**4
        if abs(wanted_kw) < narrow_kw / 2:
            return 0.0
        if wanted_kw * held_kw < 0:
            return 0.0 if dwelling else wanted_kw
        if dwelling or (now_s - self._limited_at_s < _AFTER_LIMIT_S and abs(wanted_kw) > abs(held_kw) > 0):
            return held_kw
        # The band widens only on the side where holding on means less import.
        wide_kw = narrow_kw + _WIDEST * self._rated_kw * spent**2
        return held_kw if -wide_kw < wanted_kw - held_kw < narrow_kw else wanted_kw

"""A PV array behind an inverter that can be told to curtail."""

import math
from collections.abc import Callable


class PvArray:
    def __init__(self, source: Callable[[float], float], rated_kw: float) -> None:
        """`source` gives the power that the sun allows, in kW, at a Unix time."""
        self.source, self.rated_kw = source, rated_kw
        self.available_kw = 0.0
        self.power_kw = 0.0
        self.energy_kwh = 8_000.0
        self.limit_kw = math.inf
        self.remaining_s = math.inf

    def curtail(self, limit_kw: float, revert_s: float | None = None) -> None:
        """Produce at most `limit_kw`, for `revert_s` or, with no timer, until released."""
        self.limit_kw, self.remaining_s = max(0.0, limit_kw), revert_s or math.inf

    def release(self) -> None:
        self.limit_kw = self.remaining_s = math.inf

    def step(self, time_s: float, step_s: float) -> float:
        if self.remaining_s <= 0.0:
            self.release()
        self.remaining_s -= step_s
        self.available_kw = self.source(time_s)
        self.power_kw = min(self.available_kw, self.limit_kw)
        self.energy_kwh += self.power_kw * step_s / 3600.0
        return self.power_kw

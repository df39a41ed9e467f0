"""Keeping a battery within its power limits when its setpoint includes PV, so that a change of PV falls on it."""

import math

_MARGIN = 3.5  # times the largest recent change: the next may be larger, and a command may outlive its cycle
_WIDEST_SWING = 0.45  # with the margin, the PV may then rise fivefold
_WIDEST_SWING_PER_S = 0.03  # of the cycle; a short one mends a larger change too soon for that to harm the battery
_FADE = 1 - 1 / 60  # with each command, so that the largest change of about the last sixty counts
_DAWN_SHARE = 0.05  # of the battery's rating: even in the dark the PV can rise, so this is added to it


class PvHeadroom:
    """Learns by what factor the PV changes from one command to the next. Under a clear sky it hardly does."""

    def __init__(self, rated_kw: float) -> None:
        self._dawn_kw = _DAWN_SHARE * rated_kw
        self._swing = 0.0  # the logarithm of that factor
        self._level_kw: float | None = None

    def changes_kw(self, pv_kw: float, cycle_s: float) -> tuple[float, float]:
        """Call it for each command. Returns how far the PV may rise before the next one, and how far it may fall."""
        pv_kw = max(pv_kw, 0.0)
        level_kw = pv_kw + self._dawn_kw
        widest = min(_WIDEST_SWING_PER_S * cycle_s, _WIDEST_SWING)
        if self._level_kw is None or not pv_kw:  # nothing is known of the sky
            self._swing = widest
        else:
            self._swing = min(max(_FADE * self._swing, abs(math.log(level_kw / self._level_kw))), widest)
        self._level_kw, factor = level_kw, math.exp(_MARGIN * self._swing)
        return level_kw * (factor - 1), min(level_kw * (1 - 1 / factor), pv_kw)

"""One demand window's daily peaks, and the level that is billed for them. The bill and the tracker both keep these."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from policies.billing.peak_price import Part, PeakPrice
from policies.site.calendar import date_of, day_number
from policies.site.tariff import Tariff

# Peaks are kept for the last few cycles that were written to, so that a clock that jumps ahead and back loses none.
_CYCLES_KEPT = 4


class PeakLedger:
    def __init__(self, tariff: Tariff, column: int, state: Mapping[str, Any] | None = None) -> None:
        self.window, self._tariff, self._column = tariff.demand[column], tariff, column
        versions = [version.value for version in tariff.versions[column]]
        self._ratchet_periods = max((each.ratchet.periods for each in versions if each.ratchet), default=0)
        self._price: tuple[int, PeakPrice] | None = None  # of the cycle that was last asked for
        self._peaks_kw: dict[int, dict[int, float]] = {}  # by cycle and day; only a cycle's highest days
        self._ratchet_kw: dict[int, float] = {}  # by billing period
        self._levels: tuple[int, float, float] | None = None  # a day and its `levels_kw`, until a peak changes
        self._known = sorted((day_number(peak.day), peak.kw) for each in versions for peak in each.known_peaks)
        # Peaks are stored by day, so that they still count after the billing day or the prices are edited.
        for day, peak_kw in state["days"] if state else ():
            self.note(int(day), float(peak_kw))
        for period, peak_kw in state["ratchet"] if state else ():
            self._ratchet_kw[int(period)] = float(peak_kw)

    def note(self, day: int, demand_kw: float) -> bool:
        """Count a demand that was measured inside the window. Returns whether a peak that counts rose."""
        cycle = self._cycle(day)
        peaks_kw = self._peaks_kw[cycle] = self._peaks_kw.pop(cycle, {})
        if len(self._peaks_kw) > _CYCLES_KEPT:
            del self._peaks_kw[next(iter(self._peaks_kw))]
            self._levels = None
        if demand_kw <= peaks_kw.get(day, 0.0):
            return False
        peaks_kw[day] = demand_kw
        if len(peaks_kw) > self.window.top_days:
            del peaks_kw[min(peaks_kw, key=lambda each: (peaks_kw[each], -each))]
        if day in peaks_kw:
            self._levels = None
        return day in peaks_kw

    def note_for_ratchet(self, day: int, demand_kw: float) -> None:
        if self._ratchet_periods:
            period, self._levels = self._tariff.cycle(day).number, None
            self._ratchet_kw[period] = max(self._ratchet_kw.pop(period, 0.0), demand_kw)
            if len(self._ratchet_kw) > self._ratchet_periods + _CYCLES_KEPT:
                del self._ratchet_kw[next(iter(self._ratchet_kw))]

    def daily_peaks_kw(self, day: int) -> dict[int, float]:
        """The peaks that count in the cycle of `day`, with those that the site file states up to that day."""
        cycle = self._cycle(day)
        peaks_kw = dict(self._peaks_kw.get(cycle, {}))
        for known_day, peak_kw in self._known:
            if known_day <= day and self._cycle(known_day) == cycle:
                peaks_kw[known_day] = max(peaks_kw.get(known_day, 0.0), peak_kw)
        return peaks_kw

    def price(self, day: int) -> PeakPrice:
        """For the whole cycle of `day`. Out of season it is the window as it stands, so that its floor still shows."""
        cycle = self._tariff.cycle(day, self.window.resets)
        if self._price is None or self._price[0] != cycle.number:
            price = PeakPrice.of(self._tariff, self._column, cycle)
            self._price = cycle.number, price if price.parts else PeakPrice((Part(self.window, day, 0, 1.0),))
        return self._price[1]

    def floor_kw(self, day: int) -> float:
        """The least demand that is billed, by the minimum and the ratchet."""
        price = self.price(day)
        if (ratchet := price.ratchet) is None:
            return price.minimum_kw
        period = self._tariff.cycle(day).number
        earlier = list(self._ratchet_kw.items()) + [
            (self._tariff.cycle(known_day).number, peak_kw)
            for known_day, peak_kw in self._known
            if not ratchet.from_months or date_of(known_day).month in ratchet.from_months
        ]
        highest_kw = max((peak_kw for each, peak_kw in earlier if 0 < period - each <= ratchet.periods), default=0.0)
        return max(price.minimum_kw, ratchet.share_in(period) * highest_kw)

    def peak_kw(self, day: int) -> float:
        return max(self.daily_peaks_kw(day).values(), default=0.0)

    def billed_kw(self, day: int, measured_days: float = np.inf) -> float:
        """The demand to bill so far. It is the mean of the top days, or the floor if that is higher.

        Top days that have not happened yet count as zero, unless there will only ever be `measured_days` of them.
        """
        count = int(max(min(self.window.top_days, measured_days), 1))
        return max(sum(sorted(self.daily_peaks_kw(day).values())[-count:]) / count, self.floor_kw(day))

    def free_kw(self, day: int) -> float:
        """What the peak of `day` may reach at no further cost."""
        allowed_kw, count = self.price(day).flat_until_kw(self.billed_kw(day)), self.window.top_days
        if count == 1:
            return allowed_kw
        others_kw = sorted(peak_kw for each, peak_kw in self.daily_peaks_kw(day).items() if each != day)
        return count * allowed_kw - sum(others_kw[1 - count :])

    def levels_kw(self, day: int) -> tuple[float, float]:
        """`billed_kw` and `free_kw`. They are asked for in every epoch and seldom change, so they are kept."""
        if self._levels is None or self._levels[0] != day:
            self._levels = day, self.billed_kw(day), self.free_kw(day)
        return self._levels[1:]

    def state(self) -> dict[str, Any]:
        days = [[day, peak_kw] for peaks_kw in self._peaks_kw.values() for day, peak_kw in peaks_kw.items()]
        return {"days": days, "ratchet": [list(pair) for pair in self._ratchet_kw.items()]}

    def _cycle(self, day: int) -> int:
        return self._tariff.cycle(day, self.window.resets).number

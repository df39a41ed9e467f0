"""Values over time: a site's measured history, and published prices and forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from policies.arrays import Floats, Ints


@dataclass(frozen=True)
class History:
    """Mean power in each interval; NaN is a gap. Where only net demand is known it is the load, and PV is zero."""

    start_s: int
    step_s: int
    load_kw: Floats
    pv_kw: Floats

    def __len__(self) -> int:
        return len(self.load_kw)

    @property
    def end_s(self) -> int:
        return self.start_s + len(self) * self.step_s

    @property
    def starts_s(self) -> Ints:
        return self.start_s + self.step_s * np.arange(len(self))

    @property
    def net_kw(self) -> Floats:
        """Grid power as it would be without a battery."""
        return self.load_kw - self.pv_kw

    def between(self, start_s: int, end_s: int) -> "History":
        """The intervals that lie wholly in [start_s, end_s), with gaps for those outside the record."""
        first, last = -((self.start_s - start_s) // self.step_s), (end_s - self.start_s) // self.step_s
        if 0 <= first <= last <= len(self):  # copied, so that no view leads to what lies outside
            start_s = self.start_s + first * self.step_s
            return History(start_s, self.step_s, self.load_kw[first:last].copy(), self.pv_kw[first:last].copy())
        powers_kw = np.full((2, max(last - first, 0)), np.nan)
        low, high = max(first, 0), min(last, len(self))
        if low < high:
            powers_kw[:, low - first : high - first] = self.load_kw[low:high], self.pv_kw[low:high]
        return History(self.start_s + first * self.step_s, self.step_s, powers_kw[0], powers_kw[1])

    def resampled(self, step_s: int, aligned_to_s: int = 0) -> "History":
        """Means over intervals of `step_s`, one of which starts at `aligned_to_s`.

        An interval of which less than half was measured is a gap.
        """
        start_s = self.start_s - (self.start_s - aligned_to_s) % step_s
        if (start_s, step_s) == (self.start_s, self.step_s):
            return self
        # Cut the history into steps that divide both the old and the new intervals, then average those.
        fine_s = int(np.gcd.reduce([step_s, self.step_s, self.start_s - start_s]))
        padding = ((self.start_s - start_s) // fine_s, (start_s - self.end_s) % step_s // fine_s)

        def means(power_kw: Floats) -> Floats:
            fine = np.pad(np.repeat(power_kw, self.step_s // fine_s), padding, constant_values=np.nan)
            rows = fine.reshape(-1, step_s // fine_s)
            measured = np.isfinite(rows).sum(axis=1)
            return np.where(2 * measured >= rows.shape[1], np.nansum(rows, axis=1) / np.maximum(measured, 1), np.nan)

        return History(start_s, step_s, means(self.load_kw), means(self.pv_kw))


@dataclass(frozen=True)
class Feed:
    """Values for intervals of `step_s`, in the order in which they became known. A later one replaces an earlier."""

    step_s: int
    start_s: Ints
    known_s: Ints
    values: Floats

    def known_at(self, at_s: int) -> "Feed":
        count = int(np.searchsorted(self.known_s, at_s, side="right"))
        return Feed(self.step_s, self.start_s[:count], self.known_s[:count], self.values[:count])

    def over(self, start_s: int, step_s: int, count: int, elsewhere: float = np.nan) -> Floats:
        """The mean of the newest values over each of `count` intervals. A part with none counts as `elsewhere`."""
        offset_s = int(self.start_s[0]) - start_s if len(self.start_s) else 0
        fine_s = int(np.gcd.reduce([step_s, self.step_s, offset_s]))
        # Write the values, oldest first, into steps that divide both kinds of interval, then average those.
        fine = np.full(count * step_s // fine_s, elsewhere)
        near = (self.start_s > start_s - self.step_s) & (self.start_s < start_s + count * step_s)
        parts = self.step_s // fine_s
        index = ((self.start_s[near] - start_s) // fine_s)[:, None] + np.arange(parts)
        inside = (index >= 0) & (index < len(fine))
        fine[index[inside]] = np.repeat(self.values[near], parts)[inside.ravel()]
        return np.asarray(fine.reshape(count, step_s // fine_s).mean(axis=1))


@dataclass(frozen=True)
class Feeds:
    price: Feed | None = None  # day-ahead, per kWh
    pv_kw: Feed | None = None
    irradiance_w_m2: Feed | None = None
    load_kw: Feed | None = None
    temperature_c: Feed | None = None
    sell_price: Feed | None = None  # takes the place of `price` for exports, even while it is still empty
    price_event: Feed | None = None  # per kWh, added to the price of imports; zero where it has no value
    sell_event: Feed | None = None  # the same for exports
    events: Mapping[str, Feed] = field(default_factory=dict)  # announced hours by name: 1 during them, or 0

    def known_at(self, at_s: int) -> "Feeds":
        plain = {name: feed.known_at(at_s) for name, feed in vars(self).items() if isinstance(feed, Feed)}
        if not plain and not self.events:  # a replay asks in every epoch, and most sites have no feeds
            return self
        return Feeds(**plain, events={name: feed.known_at(at_s) for name, feed in self.events.items()})

    @property
    def billed(self) -> list[Feed]:
        """The feeds that change the bill, so that news in any of them calls for a new plan."""
        prices = (self.price, self.sell_price, self.price_event, self.sell_event)
        return [feed for feed in (*prices, *self.events.values()) if feed is not None]

    def during(self, name: str, start_s: int, step_s: int, count: int) -> Floats:
        """The share of each interval that lies in the announced hours of that name."""
        return over_or_zero(self.events.get(name), start_s, step_s, count)


def over_or_zero(events: Feed | None, start_s: int, step_s: int, count: int) -> Floats:
    return np.zeros(count) if events is None else events.over(start_s, step_s, count, elsewhere=0.0)


NO_FEEDS = Feeds()

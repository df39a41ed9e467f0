"""Published values, and what was known of them at a given time."""

from dataclasses import dataclass

import numpy as np

from policies.arrays import Floats, Ints


@dataclass(frozen=True)
class Feed:
    """Values for intervals of `step_s`, in the order in which they became known. A later one supersedes."""

    step_s: int
    start_s: Ints
    known_s: Ints
    values: Floats

    def known_at(self, at_s: int) -> "Feed":
        count = int(np.searchsorted(self.known_s, at_s, side="right"))
        return Feed(self.step_s, self.start_s[:count], self.known_s[:count], self.values[:count])

    def over(self, start_s: int, step_s: int, count: int) -> Floats:
        """The mean of the newest values over each of `count` intervals; NaN where any part is unknown."""
        offset_s = int(self.start_s[0]) - start_s if len(self.start_s) else 0
        fine_s = int(np.gcd.reduce([step_s, self.step_s, offset_s]))
        fine = np.full(count * step_s // fine_s, np.nan)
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

    def known_at(self, at_s: int) -> "Feeds":
        return Feeds(**{name: feed.known_at(at_s) for name, feed in vars(self).items() if feed is not None})


NO_FEEDS = Feeds()

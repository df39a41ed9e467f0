"""A site with its history, and the days to score."""

from dataclasses import dataclass
from datetime import date
from typing import Self

from policies.feeds.feed import NO_FEEDS, Feeds
from policies.history.series import History
from policies.site import Site
from sim.backtest.span import Span, choose_span


@dataclass(frozen=True)
class Case:
    site: Site
    history: History  # one value an epoch, the days before the span included
    span: Span
    feeds: Feeds = NO_FEEDS

    @classmethod
    def of(
        cls, site: Site, history: History, first_day: date | None, end_day: date | None, feeds: Feeds = NO_FEEDS
    ) -> Self:
        span = choose_span(site, history, first_day, end_day)
        return cls(site, history.resampled(site.epoch_s, span.seconds(site)[0]), span, feeds)

    @property
    def scored(self) -> History:
        return self.history.between(*self.span.seconds(self.site))

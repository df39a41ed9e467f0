"""Planning a price on the mean of the N highest days.

That mean is the least, over all levels m, of m + Σ max(day's peak − m, 0) / N. So each day has a peak of its own, which
is free up to the level that the other days will settle on, and costs an N-th of the price beyond it. That level is not
known yet. It will lie above a given cap if the other days would together pay the whole price to lift it there:

    price of today's kW at a cap = E clip(price − trade − others above the cap · price / N, 0, price / N)

`trade` is what that kW earns on the usual days that are left. The other days are those of the period so far, and a
random draw from recent days for each that is to come.
"""

import math
from dataclasses import replace

import numpy as np

from policies.arrays import Floats, Ints
from policies.methods.peak_sdp.hindsight import Hindsight
from policies.methods.peak_sdp.solver import Day

_RECENT_DAYS = 28  # whole weeks
# A day that is not known in advance ends above its needed cap: by about so much, give or take so much. Both are tuning
# values, as shares of `shave_kw` times `variability`.
_MISS, _MISS_SPREAD = 0.3, 0.3
_LEAST_VARIABILITY = 0.01  # so that days which are all alike need no case of their own
_DISTRUST = 0.1  # the weight of "no day to come will lie above the cap"; a tuning value


def with_top_days(day: Day, number: int, hindsight: Hindsight | None) -> Day:
    """`day` with a peak of its own, if its only axis is a monthly price on top days. `number` is its day since 1970."""
    if hindsight is None or (precedents := hindsight.precedents) is None:
        return day
    axis, site = day.axes[0], hindsight.site
    rules = site.tariff.demand[axis.windows[0]]
    if len(day.axes) > 1 or rules.top_days == 1 or rules.resets != "month" or rules.ratchet:
        return day
    days, needed_kw = hindsight.needed_caps
    if not len(days):  # the site has only been measured while closed
        return day
    period, widths_kw = site.tariff.cycle(number), np.diff(axis.nodes_kw)
    unit_kw = precedents.shave_kw * max(precedents.variability, _LEAST_VARIABILITY)
    gaps_kw = needed_kw[:, None] + _MISS * unit_kw - (axis.nodes_kw[:-1] + widths_kw / 2)
    is_above = (1 + np.tanh(gaps_kw / (_MISS_SPREAD * unit_kw))) / 2  # [past day, cell between two nodes]

    unmeasured = np.arange(max(period.first_day, hindsight.past.days[-1] + 1), period.end_day)
    to_come = int(hindsight.is_ordinary(unmeasured[unmeasured != number]).sum())
    counts = np.arange(rules.top_days)[:, None]  # of days to come that lie above; with more, today's peak is free
    chances = (1 - _DISTRUST) * _binomial(counts, to_come, is_above[-_RECENT_DAYS:].mean(axis=0))
    chances[0] += _DISTRUST

    # With N days above it already, a cap lies below the running peak, where the policy never looks.
    so_far = np.minimum(is_above[days >= period.first_day].sum(axis=0), rules.top_days - 1)
    price, trade = np.diff(axis.cost) / widths_kw, -np.diff(day.later_cost) / widths_kw
    share = price / rules.top_days
    own_price = (chances * np.clip(price - trade - (so_far + counts) * share, 0, share)).sum(axis=0)
    cost = np.append(0.0, np.cumsum(own_price * widths_kw))
    daily = replace(axis, cost=cost, breach_price=axis.breach_price / rules.top_days, resets_daily=True)
    return replace(day, axes=(daily,), later_cost=0.0)


def _binomial(counts: Ints, tries: int, chance: Floats) -> Floats:
    ways = np.vectorize(math.comb, otypes=[float])(tries, counts)
    return np.asarray(ways * chance**counts * (1 - chance) ** np.maximum(tries - counts, 0))

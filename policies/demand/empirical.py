"""The demand model of the default policies.

For each type of day and each slot (time of day), net demand has a smoothed distribution of what was measured, in which
recent days count most. It turns a demand into a *score* x: 0 is usual for that time, and 2 is as rare as two standard
deviations of a normal variable.

The *outlook* z is the best linear guess of the scores over the coming hours. It is made from running means of past
scores, over the last hour, today and the last days. Load gets scores of its own, because a sunny noon says nothing
about the evening, while a high load does. The outlook is all that a solver needs to remember about demand:

    z[t] = persistence · z[t − 1] + spread · shock        x[t] = loading · z[t] + scatter · noise

Every coefficient is fitted for each slot. The constants below are tuning values, not derived ones. Their comments say
what each is for; judge a change by backtests on several sites.
"""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from policies.arrays import Floats, Ints, Singles
from policies.demand import empirical_kernels as kernels
from policies.demand.day_types import learn_day_types, types_of, with_declared_types
from policies.demand.forecasts import forecast_offset_kw
from policies.demand.outlook import MEANS, OUTLOOK_NODES, SCORE_KNOTS, SCORE_STEP, DemandModel
from policies.series import NO_FEEDS, Feeds, History
from policies.site import Site
from policies.site.calendar import DAY_S, Calendar, weekdays_of
from policies.site.declared_days import CLOSED, HIGH, ORDINARY

_USED_DAYS = 400  # a year and a few weeks, so that last year's season is included
_FORECAST_DAYS = 3  # how far ahead forecasts are used, and how old a history may be and still count as current
# A day's weight fades quickly, to follow a shift in level. A small part fades slowly, to remember rare days.
_RECENT_DAYS, _LONG_DAYS, _LONG_WEIGHT = 10.0, 90.0, 0.1
_LAST_YEAR_WEIGHT = 0.1  # of the same weeks last year, which show the season ahead
_LEAST_WEIGHT = 0.003  # days below this share of the heaviest change next to nothing, and are skipped for speed
_OTHER_TYPE_WEIGHT = 0.02  # a shop does open on the odd Sunday, and a works does stand still on a Monday
# Until some closed or high days have been measured, they are taken to be like the quietest or the busiest type of day.
_STAND_IN_WEIGHT = 0.05
_UNLIKE_WEIGHT = 0.002  # between declared days and all others: just enough to fill a slot that was never measured
_SMOOTHING_SCORE = 0.4  # quantiles are blurred over this width, as a few weeks of data make them jagged
# A distribution is mostly the measured one, plus a normal part, plus a further part in the tails. The sum is wider than
# what was measured, because the day that sets a peak is often higher than any before it.
_EMPIRICAL_SHARE, _NORMAL_SHARE, _TAIL_SHARE = 0.9, 0.25, 0.6
# Each slot's deviation is at least this share of that at the peak, so that a small load in a quiet hour is not read as
# the start of a record day.
_LEAST_DEVIATION = 0.4
_MEMORY_HOURS = (1.4, 2.2, 12.0)  # of the three running means; the last two count mainly the hours near the peak
_LOOK_AHEAD_HOURS = 3.75  # the span that the outlook foretells: about as long as a peak that a battery can shave
_RELEVANCE_FLOOR = 0.05  # even the quietest hour says a little about the day
# How scores follow one another changes more slowly than the level of demand, so it is fitted on a longer past.
_DYNAMICS_DAYS, _DYNAMICS_RECENCY_DAYS = 200, 60.0
_POOLING_HOURS = 0.75  # one slot has too few samples for a regression, so neighbouring slots share theirs
_RIDGE = 0.02  # the running means are much alike, so their weights need a pull towards a prior to be stable
_TYPES_FROM_DAYS = 84  # twelve of each weekday: enough to compare them, and recent enough to follow new opening hours

_FINE_SCORES = np.linspace(-3.5, 3.5, 57)
_FINE_SHARES = np.array([NormalDist().cdf(score) for score in _FINE_SCORES])
_FINE_CHANCES = np.exp(-(_FINE_SCORES**2) / 2) / np.exp(-(_FINE_SCORES**2) / 2).sum()
_BLUR = np.exp(-0.5 * ((_FINE_SCORES[:, None] - SCORE_KNOTS) / _SMOOTHING_SCORE) ** 2)
_BLUR /= _BLUR.sum(axis=0)
_SHOCKS = np.linspace(-3.5, 3.5, 15)  # a standard normal variable as a few cases
_SHOCK_CHANCES = np.exp(-(_SHOCKS**2) / 2) / np.exp(-(_SHOCKS**2) / 2).sum()


@dataclass(frozen=True)
class OutlookChain:
    """Net demand over a run of epochs as a Markov chain on `OUTLOOK_NODES`."""

    net_kw: Singles  # [epoch, equally likely case, node after the epoch]
    transition: Singles  # [slot, node before the epoch, node after it]
    slots: Ints  # [epoch]


def fit(site: Site, history: History, now_s: int, feeds: Feeds = NO_FEEDS) -> DemandModel:
    """Fit to `history` (one value an epoch), which must hold a measurement."""
    past, is_current = _used_past(site, history, now_s)
    count, per_day = len(past), site.epochs_per_day
    calendar = Calendar.of(past.start_s + site.epoch_s * np.arange(count + _FORECAST_DAYS * per_day), site.zone)
    day, slots = calendar.day - calendar.day[0], calendar.minute // site.epoch_minutes
    days = calendar.day[0] + np.arange(day[-1] + 1)
    declared = site.declared(days)

    def profiles(power_kw: Floats) -> Floats:
        by_day_kw = np.full((len(days), per_day), np.nan)
        by_day_kw[day[:count], slots[:count]] = power_kw
        return by_day_kw

    # Sort the days into types, and take out of net demand what published forecasts explain.
    load_by_day_kw = profiles(past.load_kw)
    lately = np.flatnonzero(declared[: day[count] + 1] == ORDINARY)[-_TYPES_FROM_DAYS - 1 :]
    learned = learn_day_types(load_by_day_kw[lately], weekdays_of(days[lately]), site.holiday_flags(days[lately]))
    day_types, ordinary = with_declared_types(learned, site), int(learned.max()) + 1
    type_by_day = types_of(day_types, site, days)
    types = type_by_day[day]
    forecasts = feeds if is_current else NO_FEEDS
    offset_kw = forecast_offset_kw(forecasts, past.start_s, site.epoch_s, past.net_kw, slots, types)
    net_kw = past.net_kw - offset_kw[:count]

    # Find the distribution for each day type and slot.
    day_weights = _day_weights(day[count] - np.arange(len(days)), (now_s - past.end_s) / DAY_S)
    of_others = np.where(declared == ORDINARY, _OTHER_TYPE_WEIGHT, _UNLIKE_WEIGHT)
    by_type = [day_weights * np.where(type_by_day == each, 1, of_others) for each in range(ordinary)]
    by_type += _declared_weights(site, declared, day_weights, by_type, load_by_day_kw)
    net_quantiles_kw = _quantiles_kw(site, profiles(net_kw), by_type, ordinary)
    has_pv = bool(np.nanmax(np.abs(past.pv_kw)) > 0)
    load_quantiles_kw = _quantiles_kw(site, load_by_day_kw, by_type, ordinary) if has_pv else net_quantiles_kw

    # Turn the past into scores, and fit how they follow one another.
    relevance = _relevance(site, net_quantiles_kw, ordinary)
    rates = _rates(site, relevance)
    used = slice(max(count - _DYNAMICS_DAYS * per_day, 0), count)
    types, slots = types[used], slots[used]
    scores = kernels.normal_scores(net_kw[used], types, slots, net_quantiles_kw, SCORE_KNOTS)
    load_scores = kernels.normal_scores(past.load_kw[used], types, slots, load_quantiles_kw, SCORE_KNOTS)
    means = np.empty((len(scores) + 1, 2 * MEANS))
    kernels.running_means(scores, types, slots, rates, means[:, :MEANS])
    kernels.running_means(load_scores * has_pv, types, slots, rates, means[:, MEANS:])
    dynamics = _dynamics(site, scores, means, slots, relevance[types, slots], relevance.max(axis=1)[types])
    means_now = means[-1] * is_current
    return DemandModel(
        day_types, net_quantiles_kw, load_quantiles_kw, rates, *dynamics, means_now, offset_kw[count:], now_s
    )


def _used_past(site: Site, history: History, now_s: int) -> tuple[History, bool]:
    """The part of `history` to fit, and whether it is current. If not, it ends at its last measurement."""
    measured = np.flatnonzero(np.isfinite(history.net_kw))
    first_s = history.start_s + int(measured[0]) * site.epoch_s
    end_s = history.start_s + (int(measured[-1]) + 1) * site.epoch_s
    is_current = now_s - end_s <= _FORECAST_DAYS * DAY_S
    end_s = now_s if is_current else end_s
    return history.between(max(first_s, end_s - _USED_DAYS * DAY_S), end_s), is_current


def chain(model: DemandModel, site: Site, calendar: Calendar, noise: tuple[float, ...] = (0.0,)) -> OutlookChain:
    """The epochs of `calendar`, which starts at `model.start_s`, with one case for each value of `noise`."""
    types, slots = model.locate(site, calendar)
    scores = model.loading[:, None, None] * OUTLOOK_NODES + model.scatter[:, None, None] * np.array(noise)[:, None]
    position = np.clip((scores - SCORE_KNOTS[0]) / SCORE_STEP, 0, len(SCORE_KNOTS) - 1.000001)
    below, slot = position.astype(np.int64), np.arange(len(scores))[:, None, None]
    low_kw, high_kw = model.net_quantiles_kw[:, slot, below], model.net_quantiles_kw[:, slot, below + 1]
    net_kw = (low_kw + (position - below) * (high_kw - low_kw)).astype(np.float32)[types, slots]
    net_kw[: len(model.offset_kw)] += model.offset_kw[: len(net_kw), None, None]
    return OutlookChain(
        net_kw, kernels.transitions(model.persistence, model.spread, OUTLOOK_NODES, _SHOCKS, _SHOCK_CHANCES), slots
    )


def _day_weights(age_days: Ints, days_since_history: float) -> Floats:
    """How much each past day counts: recent days most, and older ones and last year's season a little."""
    weights = np.exp(-age_days / _RECENT_DAYS) + _LONG_WEIGHT * np.exp(-age_days / _LONG_DAYS)
    # The distance from a date 8 days from now in any year, with a bell two weeks wide around it.
    from_same_week_days = (age_days + days_since_history + 8 + 182.6) % 365.25 - 182.6
    same_season = np.exp(-0.5 * (from_same_week_days / 14) ** 2)
    # The longer ago the history ended, the less its last weeks say, and the more the season does.
    outdated = -np.expm1(-days_since_history / _LONG_DAYS)
    last_year = _LAST_YEAR_WEIGHT * (age_days + days_since_history > 182)
    return np.asarray(((1 - 0.9 * outdated) * weights + (last_year + outdated) * same_season) * (age_days >= 0))


def _declared_weights(
    site: Site, declared: Ints, day_weights: Floats, by_type: list[Floats], load_kw: Floats
) -> list[Floats]:
    """How much each past day counts for closed days and for high days, as far as the site declares them."""
    if not (site.closed_days or site.high_days):
        return []
    peaks_kw = np.fmax.reduce(load_kw, axis=1)
    measured = np.isfinite(peaks_kw)
    rising = sorted(by_type, key=lambda weights: np.average(peaks_kw[measured], weights=weights[measured]))
    found = []
    for kind, runs, stand_in in ((CLOSED, site.closed_days, rising[0]), (HIGH, site.high_days, rising[-1])):
        own = (declared == kind) & measured
        weights = _STAND_IN_WEIGHT * stand_in + _UNLIKE_WEIGHT * day_weights
        if own.any():
            # Such days are rare, so their age counts from the newest of them, and high days fade slowly.
            age_days = np.flatnonzero(own)[-1] - np.flatnonzero(own)
            weights[own] = np.exp(-age_days / _LONG_DAYS) if kind == HIGH else _day_weights(age_days, 0.0)
        found += [weights] if runs else []
    return found


def _quantiles_kw(site: Site, profiles_kw: Floats, weights_by_type: list[Floats], ordinary: int) -> Floats:
    """[day type, slot, score knot], strictly rising, and reaching beyond anything measured.

    The first `ordinary` types are not declared ones. They alone say where the site's usual peak is.
    """
    widening = _NORMAL_SHARE * SCORE_KNOTS + _TAIL_SHARE * (SCORE_KNOTS - np.clip(SCORE_KNOTS, -1.5, 1.5))
    measured = np.isfinite(profiles_kw)
    by_slot_kw = np.where(measured, profiles_kw, np.inf).T.copy()  # numpy sorts far more slowly if it meets a NaN
    days, rising_kw, has_reading = np.argsort(by_slot_kw), np.sort(by_slot_kw), measured.any(axis=1)
    means_kw, shapes_kw, variances = [], [], []
    for weights in weights_by_type:
        kept = weights > _LEAST_WEIGHT * (weights * has_reading).max()
        if not measured[kept].any(axis=0).all():
            kept = weights > 0
        quantiles_kw, mean_kw, variance = kernels.weighted_quantiles(rising_kw, days, weights * kept, _FINE_SHARES)
        known = np.isfinite(mean_kw)
        means_kw.append(np.where(known, mean_kw, mean_kw[known].mean()))
        shapes_kw.append(np.where(known[:, None], (quantiles_kw - mean_kw[:, None]) @ _BLUR, 0))
        if site.tariff.demand:  # peaks depend on how far demand can rise, and days at a standstill say nothing of that
            rises_kw = np.maximum(quantiles_kw - quantiles_kw[:, [len(_FINE_SCORES) // 2]], 0)
            variance = np.where(known, 2 * rises_kw**2 @ _FINE_CHANCES, 0)
        variances.append(_pooling(site.epoch_minutes, 0.5) @ variance)
    mean_kw, deviation_kw = np.array(means_kw), np.sqrt(variances)
    at_peak_kw = deviation_kw.flat[(mean_kw + 1.5 * deviation_kw)[:ordinary].argmax()]
    deviation_kw = np.hypot(deviation_kw, _LEAST_DEVIATION * at_peak_kw) + 1e-3 * np.abs(mean_kw).max() + 1e-6
    return np.asarray(mean_kw[..., None] + _EMPIRICAL_SHARE * np.array(shapes_kw) + deviation_kw[..., None] * widening)


def _relevance(site: Site, quantiles_kw: Floats, ordinary: int) -> Floats:
    """[day type, slot] in 0..1: how near a busy day comes to its peak, and so how much the score there matters."""
    if not site.tariff.demand:
        return np.ones(quantiles_kw.shape[:2])
    usual_kw, busy_kw = (quantiles_kw[:, :, np.searchsorted(SCORE_KNOTS, score)] for score in (0.0, 1.5))
    peak = busy_kw[:ordinary].argmax()
    scale_kw = 0.3 * site.battery.max_discharge_kw + (busy_kw - usual_kw).flat[peak]
    nearness = np.exp(np.minimum(busy_kw - busy_kw.flat[peak], 0) / scale_kw)
    return np.asarray(_RELEVANCE_FLOOR + (1 - _RELEVANCE_FLOOR) * nearness)


def _rates(site: Site, relevance: Floats) -> Floats:
    """The rate of each running mean. The two slow ones barely move in quiet hours, so they outlast the night."""
    quick, *slow = -np.expm1(-site.epoch_hours / np.array(_MEMORY_HOURS))
    every = np.ones_like(relevance)
    return np.stack([every, quick * every, *(rate * relevance for rate in slow)], axis=-1)


def _dynamics(
    site: Site, scores: Floats, means: Floats, slots: Ints, relevance: Floats, day_relevance: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The fields of `DemandModel` from `weights` to `score_weights`, by least squares pooled over nearby slots."""
    per_day, count = site.epochs_per_day, 2 * MEANS
    recency = np.exp((np.arange(len(scores)) - len(scores)) / (per_day * _DYNAMICS_RECENCY_DAYS))
    trust = recency * np.maximum(day_relevance, 0.3) * np.isfinite(scores)

    def moments(inputs: Floats, outcome: Floats) -> Floats:
        samples = kernels.samples_by_slot(inputs, outcome, trust, slots, per_day)
        sums = samples.mT @ samples
        pooled = (_pooling(site.epoch_minutes, _POOLING_HOURS) @ sums.reshape(per_day, -1)).reshape(sums.shape)
        pooled += sums.mean(axis=0) * 1e-3
        return np.asarray(pooled[:, 1:, 1:] / pooled[:, :1, :1])

    def regression(products: Floats, prior: Floats) -> Floats:
        ridge = products[:, :count, :count] + _RIDGE * np.eye(count)
        return np.asarray(np.linalg.solve(ridge, (products[:, :count, count] + _RIDGE * prior)[:, :, None])[:, :, 0])

    def variance(products: Floats, weights: Floats) -> Floats:
        return np.asarray(np.einsum("si,sij,sj->s", weights, products[:, :count, :count], weights))

    # 1. The outlook's weights. It uses load only up to the epoch before, so that a policy can work out in advance
    # the outlook that each possible net demand would leave.
    known = np.hstack([means[1:, :MEANS], means[:-1, MEANS:]])
    ahead = kernels.mean_ahead(scores, relevance, float(np.exp(-site.epoch_hours / _LOOK_AHEAD_HOURS)))
    products = moments(known, ahead)
    weights = regression(products, np.repeat([0.7 / MEANS, 0], MEANS))
    weights *= np.sqrt((products[:, 0, 0] + 1e-9) / (variance(products, weights) + 1e-9))[:, None]  # as wide as a score
    outlook = np.einsum("ei,ei->e", known, weights.take(slots, axis=0))

    # 2. How the outlook follows the one before, and how the score follows the outlook.
    pairs = np.column_stack([np.roll(outlook, 1), outlook])
    (before, both, _), (_, after, with_score), (_, _, score) = moments(pairs, scores).T + 1e-9
    persistence, loading = np.minimum(both / before, 1.05), with_score / after
    spread = np.sqrt(np.maximum(after - 2 * persistence * both + persistence**2 * before, 1e-4))
    scatter = np.sqrt(np.maximum(score - loading * with_score, 0))

    # 3. The best guess of the next score, and its error.
    products = moments(means[:-1], scores)
    next_score = regression(products, 0.8 * np.eye(count)[0])
    error = products[:, count, count] - 2 * np.sum(next_score * products[:, count, :count], axis=1)
    deviation = np.sqrt(np.maximum(error + variance(products, next_score), 0.04))
    return weights, persistence, spread, loading, scatter, np.column_stack([next_score, deviation])


@cache
def _pooling(epoch_minutes: int, hours: float) -> Floats:
    """[slot, slot]: weights that average over nearby times of day."""
    hour = np.arange(0, 1440, epoch_minutes) / 60
    weights = np.exp(-0.5 * (((hour[:, None] - hour + 12) % 24 - 12) / hours) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))

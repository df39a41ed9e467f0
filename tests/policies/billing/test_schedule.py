import numpy as np
import pytest

from policies.billing.schedule import Schedule
from policies.series import Feed, Feeds, History
from tests.support.sites import make_site
from tests.support.tariffs import DEMAND_TERMS, at

NOW_S = at("2025-06-01")


def steady(kw):
    return History(NOW_S - 30 * 86400, 1800, np.full(30 * 48, float(kw)), np.zeros(30 * 48))


@pytest.mark.parametrize(("kw", "price"), [(1, 0.1), (2, 0.3)])
def test_the_marginal_price_is_that_of_the_usual_tier(kw, price):
    site = make_site(tariff={"energy": [{"tiers": [{"up_to_kwh": 1000, "buy": 0.1}, {"buy": 0.3}]}]})
    assert Schedule.of(site, NOW_S, 2, past=steady(kw)).buy == pytest.approx([price] * 2)


@pytest.mark.parametrize(("kw", "price"), [(1, 0.3), (-1, 0.04)])
def test_net_metering_makes_both_prices_equal(kw, price):
    site = make_site(tariff={"metering": "net metering", "energy": [{"buy": 0.3, "sell": 0.04}]})
    schedule = Schedule.of(site, NOW_S, 1, past=steady(kw))
    assert (schedule.buy[0], schedule.sell[0]) == (price, price)


def test_peaks_reset_by_day_period_or_year():
    windows = [{"name": each, "resets": each, "price_per_kw": 1} for each in ("day", "month", "year")]
    site = make_site(tariff={"demand": windows, "year_starts": 7})
    resets = Schedule.of(site, NOW_S, 48 * 92).resets
    assert resets.sum(axis=0).tolist() == [91, 2, 1]
    assert resets[48 * 30].all()


@pytest.mark.parametrize("name", DEMAND_TERMS)
def test_the_cost_of_a_peak_never_falls(name):
    schedule = Schedule.of(make_site(tariff={"demand": [DEMAND_TERMS[name]]}), NOW_S, 1)
    cost = schedule.peak_cost(0, 0, np.linspace(0, 20, 81), usual_kw=5)
    assert np.diff(cost).min() >= -1e-9
    assert cost[-1] > cost[0]


def test_a_ratchet_makes_a_high_peak_dearer():
    schedule = Schedule.of(make_site(tariff={"demand": [{"price_per_kw": 1, "ratchet": {"share": 0.5}}]}), NOW_S, 1)
    assert schedule.peak_cost(0, 0, np.array([20.0, 30.0]), usual_kw=10).tolist() == [20, 30 + 11 * 5]


@pytest.mark.parametrize(
    ("periods_ago", "floors"),
    [
        (11, 0),  # next period will set a higher floor anyway
        (8, 3),  # the fourth will, so only three periods pay
        (2, 2),  # a higher floor stands for four more periods, so the last two pay
    ],
)
def test_a_ratchet_adds_nothing_where_a_higher_season_sets_the_floor(periods_ago, floors):
    site = make_site(tariff={"demand": [{"price_per_kw": 1, "ratchet": {"share": 0.5, "periods": 6}}]})
    schedule = Schedule.of(site, NOW_S, 1)
    past_kw = {schedule.period[0] - periods_ago: 40.0}
    assert schedule.peak_cost(0, 0, np.array([30.0]), 10, past_kw).tolist() == [30 + floors * 5]


def test_missing_prices_follow_the_recent_profile_by_the_wall_clock():
    site = make_site(tariff={"day_ahead_buy_factor": 2, "day_ahead_sell_factor": 1}, epoch_minutes=60)
    starts_s = at("2025-03-16") + 3600 * np.arange(14 * 24)
    prices = np.arange(14 * 24) % 24 + 100.0 * (starts_s < at("2025-03-23"))
    schedule = Schedule.of(site, at("2025-03-29"), 47, Feeds(price=Feed(3600, starts_s, 0 * starts_s, prices)))
    assert schedule.price_known.tolist() == [True] * 24 + [False] * 23
    assert schedule.sell[24:].tolist() == [0, 1, *range(3, 24)]
    assert schedule.buy == pytest.approx(2 * schedule.sell)


def test_a_dear_last_day_fades_into_the_recent_profile():
    site = make_site(tariff={"day_ahead_buy_factor": 1}, epoch_minutes=60)
    starts_s = at("2025-05-01") + 3600 * np.arange(7 * 24)
    feeds = Feeds(price=Feed(3600, starts_s, 0 * starts_s, np.repeat([1.0] * 6 + [8.0], 24)))
    buy = Schedule.of(site, at("2025-05-08"), 30 * 24, feeds).buy
    assert buy[[0, 95, -1]] == pytest.approx([8, 2 + 6 / np.e, 2], abs=0.1)


def test_epochs_follow_a_clock_that_is_half_an_hour_off():
    site = make_site(timezone="Asia/Kolkata", epoch_minutes=60)
    assert site.epoch_start_s(at("2025-06-01 10:59", "Asia/Kolkata")) == at("2025-06-01 10:00", "Asia/Kolkata")

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import pytest

from policies import methods
from policies.billing.bill import battery_cost, bill
from policies.billing.schedule import Schedule
from policies.contract.policy import Observation, TrainingRequest
from policies.contract.policy_file import MAX_FILE_BYTES, read_policy, write_policy
from policies.errors import InputError
from policies.perfect import perfect
from policies.replay.grid import Operator, replay
from policies.series import NO_FEEDS, Feed, Feeds, History
from policies.site.calendar import midnight_s
from sim.synthetic import synthetic_history
from tests.support.sites import FLAT, WINDOWS, make_site

EVENING = [{"buy": 0.10, "sell": 0.02}, {"hours": ["16:00-21:00"], "buy": 0.35, "sell": 0.02}]


@cache
def workshop(step_s=1800):
    return synthetic_history(125, step_s=step_s)


def run(site, first=date(2025, 5, 1), end=date(2025, 5, 15), history=None, name=None, feeds=NO_FEEDS, **changes):
    method = replace(methods.find_method(name, site), **changes)
    span = midnight_s(first, site.zone), midnight_s(end, site.zone)
    return replay(site, Operator(site, method, history or workshop(site.epoch_s), *span, feeds))


def cost(site, history, flows):
    gained_kwh = flows.stored_kwh[-1] - site.battery.half_full_kwh
    total = bill(site, history.start_s, flows.grid_kw).total
    return total + battery_cost(site, history.start_s, flows.battery_kw, gained_kwh)


def capture(site, dispatch):
    history = dispatch.history
    idle = bill(site, history.start_s, np.maximum(history.net_kw, -site.grid.max_export_kw)).total
    return (idle - cost(site, history, dispatch)) / (idle - cost(site, history, perfect(site, history)))


def train(site, day=date(2025, 5, 1), past_s=0):
    now_s = midnight_s(day, site.zone) + past_s
    history = workshop(site.epoch_s)
    return methods.train(
        methods.find_method(None, site), TrainingRequest(site, history.between(history.start_s, now_s), now_s)
    )


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({}, 0.6),
        ({"epoch_minutes": 15}, 0.6),
        ({"tariff": WINDOWS, "epoch_minutes": 60}, 0.7),
        ({"tariff": FLAT | {"energy": [{"buy": 0.15, "sell": 0.10}]}}, 0.6),
        ({"tariff": {"energy": EVENING}}, 0.9),
        ({"tariff": {"energy": [*EVENING, {"hours": ["11:00-14:00"], "buy": -0.2, "sell": -0.25}]}}, 0.85),
        ({"battery": {"min_soc": 0.2, "max_soc": 0.9, "self_discharge_per_hour": 0.001}}, 0.65),
        ({"battery": {"peukert": {"discharge_exponent": 0.1}}}, 0.6),
    ],
    ids=["flat", "quarter hours", "windows", "sell price", "energy only", "negative prices", "narrow", "peukert"],
)
def test_captures_most_of_what_perfect_knowledge_saves(keys, least):
    site = make_site(**keys)
    assert least < capture(site, run(site)) <= 1.001


def test_two_weeks_of_history_are_enough_to_beat_the_rule():
    site, span = make_site(), (date(2025, 5, 1), date(2025, 5, 15))
    history = workshop().between(midnight_s(date(2025, 4, 17), site.zone), workshop().end_s)
    assert capture(site, run(site, *span, history)) > max(0.65, capture(site, run(site, *span, history, "threshold")))


def test_under_one_flat_price_it_is_as_good_as_self_consumption():
    site, span = make_site(tariff={"energy": [{"buy": 0.15}]}, epoch_minutes=60), (date(2025, 4, 1), date(2025, 5, 1))
    ours, simple = (capture(site, run(site, *span, workshop(), name)) for name in (None, "self-consumption"))
    assert ours > simple - 0.005


def test_surplus_is_stored_where_only_a_shared_inverter_makes_it_pay():
    battery = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "wear_cost_per_kwh": 0.0}
    tariff, history = {"energy": [{"buy": 0.30, "sell": 0.26}]}, replace(workshop(), pv_kw=3 * workshop().pv_kw)
    sites = (make_site(battery | more, tariff=tariff) for more in ({}, {"shared_inverter_efficiency": 0.92}))
    apart, shared = (run(site, end=date(2025, 5, 4), history=history).battery_kw for site in sites)
    assert apart.min() == 0
    assert shared.min() < -10


def test_demand_that_repeats_exactly_is_handled_almost_perfectly():
    site, day = make_site(), workshop().between(workshop().start_s, workshop().start_s + 86_400)
    history = History(midnight_s(date(2025, 4, 1), site.zone), 1800, np.tile(day.load_kw, 45), np.tile(day.pv_kw, 45))
    assert capture(site, run(site, date(2025, 5, 1), date(2025, 5, 8), history)) > 0.9


def test_changing_the_future_does_not_change_the_past():
    site, history = make_site(), workshop()
    cut_s = midnight_s(date(2025, 5, 2), site.zone) + 9 * 3600
    altered = replace(history, load_kw=np.where(history.starts_s >= cut_s, 1.7, 1) * history.load_kw)
    one, other = (run(site, end=date(2025, 5, 4), history=each) for each in (history, altered))
    cut = int((one.history.starts_s < cut_s).sum())
    assert one.directives[: cut + 1] == other.directives[: cut + 1]
    assert one.directives[cut + 1 :] != other.directives[cut + 1 :]


def test_a_file_that_is_never_retrained_works_through_later_periods():
    site = make_site()
    dispatch = run(site, date(2025, 4, 28), date(2025, 7, 1), retrain="never")
    assert capture(site, dispatch) > 0.6


def test_a_stale_file_still_knows_the_tier_that_the_site_reaches():
    site = make_site(tariff={"energy": [{"tiers": [{"up_to_kwh": 100, "buy": 0.01}, {"buy": 0.4}]}]})
    dispatch = run(site, date(2025, 5, 1), date(2025, 5, 15), retrain="never")
    stale = slice(7 * 48, None)
    assert (dispatch.grid_kw[stale] <= np.maximum(dispatch.history.net_kw[stale], 0) + 1e-6).all()


def test_a_season_that_the_file_never_saw_is_still_shaved():
    demand = [{"name": name, "months": [month], "price_per_kw": 20.0} for name, month in (("april", 4), ("may", 5))]
    dispatch = run(make_site(tariff=FLAT | {"demand": demand}), date(2025, 4, 14), date(2025, 5, 15), retrain="never")
    may = slice(-14 * 48, None)
    assert dispatch.grid_kw[may].max() < dispatch.history.net_kw[may].max() - 5


def test_recharging_sets_no_peak_in_a_window_too_cheap_to_plan_for():
    spans = ["06:00-09:00", "09:00-12:00", "12:00-15:00", "15:00-18:00"]
    demand = [{"name": span, "hours": [span], "price_per_kw": 9.0} for span in spans]
    demand.append({"name": "night", "hours": ["18:00-06:00"], "price_per_kw": 1.0})
    site = make_site(tariff=FLAT | {"demand": demand}, epoch_minutes=60)
    dispatch = run(site, date(2025, 5, 5), date(2025, 5, 7))
    night = Schedule.of(site, dispatch.history.start_s, 48).in_window[:, 4]
    assert dispatch.grid_kw[night].max() <= dispatch.history.net_kw[night].max() + 1e-9
    assert dispatch.grid_kw[~night].max() < dispatch.history.net_kw[~night].max() - 5


def test_a_stepped_fee_is_held_on_its_edge():
    steps = [{"up_to_kw": 40, "fee": 100}, {"up_to_kw": 85, "fee": 300}, {"up_to_kw": 120, "fee": 900}, {"fee": 1500}]
    dispatch = run(make_site(tariff={"energy": EVENING, "demand": [{"steps": steps}]}))
    assert dispatch.history.net_kw.max() > 90
    assert dispatch.grid_kw.max() == pytest.approx(85)


def test_a_hard_reserve_is_met_every_day():
    dispatch = run(make_site(reserve={"stored_kwh": 100.0, "by": "18:00"}), end=date(2025, 5, 8))
    assert dispatch.stored_kwh[35::48].min() >= 100 - 1e-6


def test_the_import_limit_is_planned_for():
    dispatch = run(make_site(tariff={"energy": EVENING}, grid={"max_import_kw": 80.0, "max_export_kw": 0.0}))
    assert dispatch.history.net_kw.max() > 90
    assert dispatch.grid_kw.max() <= 80 + 1e-6


def test_a_good_forecast_saves_more():
    site = make_site(
        {"capacity_kwh": 250.0}, tariff={"energy": [{"buy": 0.3}, {"hours": ["00:00-06:00"], "buy": 0.15}]}
    )
    history = replace(workshop(), pv_kw=3 * workshop().pv_kw)
    feeds = Feeds(pv_kw=Feed(1800, history.starts_s, history.starts_s - 2 * 86_400, history.pv_kw))
    blind, informed = (capture(site, run(site, history=history, feeds=each)) for each in (NO_FEEDS, feeds))
    assert informed > blind + 0.01


@pytest.mark.parametrize("load_kw", [0.0, 5.0, -5.0])
def test_constant_demand_is_no_trouble(load_kw):
    site, history = make_site(), workshop()
    history = replace(history, load_kw=np.full(len(history), load_kw), pv_kw=np.zeros(len(history)))
    dispatch = run(site, end=date(2025, 5, 3), history=history)
    assert dispatch.grid_kw.max() <= max(load_kw, 0) + 0.5


def test_runs_through_a_clock_change_and_gaps():
    site, history = make_site(), workshop()
    gaps = np.random.default_rng(0).random(len(history)) < 0.2
    dispatch = run(
        site, date(2025, 3, 29), date(2025, 4, 2), replace(history, load_kw=np.where(gaps, np.nan, history.load_kw))
    )
    assert len(dispatch.battery_kw) == 4 * 48 - 2
    assert np.isfinite(dispatch.battery_kw).all()
    assert np.nanmax(dispatch.grid_kw) < np.nanmax(dispatch.history.net_kw) - 5


def test_the_largest_policy_fits_a_file_and_decides_the_same_from_it(tmp_path):
    site = make_site(tariff=WINDOWS, epoch_minutes=15)
    trained = train(site, past_s=900)
    assert write_policy(tmp_path / "policy", site, trained) < 0.7 * MAX_FILE_BYTES
    seen = Observation(trained.trained_for_s + 34 * 900, 50.0, (40.0, 40.0, 30.0), workshop(900).between(0, 0))
    stored, fresh = (methods.load_policy(site, each) for each in (read_policy(tmp_path / "policy", site), trained))
    assert stored.decide(seen) == fresh.decide(seen)
    assert 40 <= stored.decide(seen).import_cap_kw < 120


def test_less_stored_energy_or_more_demand_never_lowers_the_cap():
    site = make_site()
    trained = train(site)
    policy, at_s = methods.load_policy(site, trained), trained.trained_for_s + 8 * 3600
    recent = workshop().between(at_s - 86_400, at_s)
    directives = [policy.decide(Observation(at_s, kwh, (30.0,), recent)) for kwh in (120.0, 60.0, 10.0)]
    caps_kw = np.array([[each.cap_kw(net_kw) for net_kw in (60, 80, 100, 120)] for each in directives])
    assert (np.diff(caps_kw, axis=0) > 0).all()
    assert (np.diff(caps_kw, axis=1) >= 0).all()
    assert caps_kw[0, -1] > caps_kw[0, 0]


def test_an_early_start_is_no_reason_to_charge_up_to_a_record_peak():
    site = make_site()
    trained = train(site, date(2025, 5, 6))
    policy, at_s = methods.load_policy(site, trained), trained.trained_for_s + 6 * 3600
    usual = workshop().between(at_s - 86_400, at_s)
    early = replace(usual, load_kw=np.where(usual.starts_s >= at_s - 2 * 3600, 75.0, usual.load_kw))
    directive = policy.decide(Observation(at_s, 10.0, (60.0,), early))
    assert directive.cap_kw(75.0) < 80


def test_a_newer_layout_is_refused():
    site = make_site()
    trained = train(site)
    with pytest.raises(InputError, match="needs a newer gridkeel"):
        methods.load_policy(site, replace(trained, settings=trained.settings | {"layout": 3}))

import numpy as np
import pytest

from policies import methods
from policies.billing.bill import bill
from policies.contract.directive import battery_power_kw
from policies.contract.policy import Observation, TrainingRequest
from policies.errors import InputError
from policies.methods.rules.best_cap import best_fixed_cap_kw
from policies.methods.rules.fixed_cap import fixed_at
from policies.perfect import perfect
from policies.replay.grid import Operator, replay
from policies.series import History
from sim.synthetic import synthetic_history
from tests.support.sites import FLAT, make_site
from tests.support.tariffs import STEPS, at

APRIL_S = at("2025-04-01")
NOTHING = History(APRIL_S, 1800, np.zeros(0), np.zeros(0))


def run(name, site, history, start_s, days):
    return replay(site, Operator(site, methods.find_method(name, site), history, start_s, start_s + days * 86400))


def trained_threshold(site):
    march = synthetic_history(29, step_s=1800)
    method = methods.find_method("threshold", site)
    return method.load(site, method.train(TrainingRequest(site, march, APRIL_S))), march


def test_self_consumption_never_trades_with_the_grid():
    history = synthetic_history(7, step_s=1800)
    dispatch = run("self-consumption", make_site(), history, history.start_s, 7)
    assert dispatch.battery_kw.min() < 0 < dispatch.battery_kw.max()
    assert np.all(np.abs(dispatch.grid_kw) <= np.abs(history.net_kw) + 1e-9)
    assert np.all(dispatch.grid_kw * history.net_kw >= -1e-9)


def test_threshold_holds_last_periods_best_cap_until_it_is_breached():
    site = make_site()
    policy, march = trained_threshold(site)
    best_kw = perfect(site, march).grid_kw.max()
    assert policy.decide(Observation(APRIL_S, 60, (0.0,), NOTHING)).import_cap_kw == pytest.approx(best_kw)
    breached = policy.decide(Observation(APRIL_S, 60, (best_kw + 5,), NOTHING))
    assert battery_power_kw(breached, best_kw, 60, site, 0.5) == pytest.approx(-5)


def test_a_window_that_was_out_of_season_is_not_held_at_zero():
    site = make_site(tariff=FLAT | {"demand": [{"months": [4], "price_per_kw": 20}]})
    policy, march = trained_threshold(site)
    assert policy.decide(Observation(APRIL_S, 60, (0.0,), march.between(APRIL_S - 86400, APRIL_S))).import_cap_kw > 20


def test_the_allowance_of_the_top_days_is_not_spent_on_charging():
    site = make_site(tariff={"demand": [{"steps": STEPS, "top_days": 3}]})
    seen = Observation(APRIL_S, 60, (12.0,), NOTHING, billed_kw=(2.5,))
    assert methods.safe_directive(site, seen).import_cap_kw == 5


def test_the_safe_rule_rests_until_it_knows_something():
    site = make_site()
    directive = methods.safe_directive(site, Observation(APRIL_S, 60, (0.0,), NOTHING))
    assert battery_power_kw(directive, 30, 60, site, 0.5) == 0


def test_the_safe_rule_shaves_a_new_sites_first_whole_period():
    site, history = make_site(), synthetic_history(43, step_s=1800).between(APRIL_S - 7 * 86400, APRIL_S + 10 * 86400)
    dispatch = run("threshold", site, history, history.start_s, 17)
    with_rule, without = (bill(site, history.start_s, kw).periods[1] for kw in (dispatch.grid_kw, history.net_kw))
    assert with_rule.demand < 0.85 * without.demand
    assert np.median(dispatch.stored_kwh) > 0.6 * site.battery.max_kwh


@pytest.mark.parametrize("name", ["self-consumption", "threshold"])
def test_a_hard_reserve_binds_the_simple_rules(name):
    history, site = synthetic_history(4, step_s=1800), make_site(reserve={"stored_kwh": 100.0, "by": "18:00"})
    assert run(name, site, history, history.start_s, 4).stored_kwh[35::48].min() >= 100 - 1e-6


def test_the_safe_rule_allows_for_losses_at_high_power():
    """Four hours at 100 kW in a quiet day."""
    recent = History(APRIL_S - 86400, 1800, np.array([10.0] * 8 + [100.0] * 8 + [10.0] * 32), np.zeros(48))
    seen = Observation(APRIL_S, 60, (0.0,), recent)
    plain_kw, lossy_kw = (
        methods.safe_directive(make_site(battery), seen).import_cap_kw
        for battery in ({}, {"peukert": {"discharge_exponent": 0.25}})
    )
    assert lossy_kw > plain_kw + 5


def test_a_memory_that_does_not_fit_is_reported_and_left_out():
    site, warnings = make_site(), []
    method = methods.find_method("daily-lp", site)
    policy = method.load(site, method.train(TrainingRequest(site, synthetic_history(29, step_s=1800), APRIL_S)))
    fresh = policy.memory()
    methods.hand_over({"version": 1}, policy, warnings.append)
    assert policy.memory() == fresh
    assert warnings == ["the policy's memory does not fit it, so it starts afresh: KeyError('day')"]


def test_a_fixed_cap_is_held_in_the_window_and_never_raised():
    tariff = FLAT | {"demand": [{"hours": ["08:00-20:00"], "price_per_kw": 20}]}
    site, history = make_site(tariff=tariff, policy={"fixed_cap_kw": 30}), synthetic_history(7, step_s=1800)
    dispatch = run("fixed-cap", site, history, history.start_s, 7)
    assert dispatch.grid_kw.max() > 35
    assert [each.import_cap_kw for each in dispatch.directives[-48:]] == [np.inf] * 16 + [30] * 24 + [np.inf] * 8


def test_a_fixed_cap_must_be_stated():
    site = make_site()
    with pytest.raises(InputError, match=r"fixed_cap_kw = 120 under \[policy\]"):
        methods.train(methods.find_method("fixed-cap", site), TrainingRequest(site, NOTHING, APRIL_S))


def test_the_best_fixed_cap_is_the_lowest_that_holds():
    day_kw = np.where((np.arange(48) >= 20) & (np.arange(48) < 28), 100.0, 20.0)
    site, history = make_site(), History(APRIL_S, 1800, np.tile(day_kw, 30), np.zeros(30 * 48))
    lowest_kw = 100 - site.battery.usable_kwh * site.battery.discharge_efficiency / 4
    cap_kw = best_fixed_cap_kw(site, history)
    assert cap_kw == pytest.approx(lowest_kw, abs=1.1)
    dispatch = replay(site, Operator(site, fixed_at(cap_kw), history, APRIL_S, history.end_s))
    assert dispatch.grid_kw.max() == pytest.approx(cap_kw)


def test_under_an_annual_peak_threshold_remembers_the_whole_year():
    site = make_site(tariff=FLAT | {"demand": [{"resets": "year", "price_per_kw": 150}]})
    load_kw = np.full(200 * 48, 40.0)
    load_kw[500] = 200
    method = methods.find_method("threshold", site)
    trained = method.train(TrainingRequest(site, History(APRIL_S - 200 * 86400, 1800, load_kw, 0 * load_kw), APRIL_S))
    directive = method.load(site, trained).decide(Observation(APRIL_S, 60, (0.0,), NOTHING))
    assert directive.import_cap_kw == pytest.approx(200 - site.battery.max_discharge_kw)


def test_cheap_hours_trades_half_of_the_battery_beneath_its_cap():
    energy = [{"buy": 0.2}, {"hours": ["01:00-05:00"], "buy": 0.05}, {"hours": ["17:00-20:00"], "buy": 0.4}]
    site, history = make_site(tariff=FLAT | {"energy": energy}), synthetic_history(36, step_s=1800)
    trading, holding = (run(name, site, history, APRIL_S, 7) for name in ("cheap-hours", "threshold"))
    assert np.all(trading.stored_kwh.reshape(7, 48)[:, 9] == pytest.approx(site.battery.max_kwh))
    assert trading.directives[36].reserve_kwh == pytest.approx(site.battery.half_full_kwh)
    assert trading.directives[4].import_cap_kw == pytest.approx(holding.directives[4].import_cap_kw)
    assert bill(site, APRIL_S, trading.grid_kw).total < bill(site, APRIL_S, holding.grid_kw).total

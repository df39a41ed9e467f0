from itertools import product

import numpy as np
import pytest

from policies.billing.bill import battery_cost, bill
from policies.perfect import perfect
from policies.perfect.program import Program
from policies.series import History
from tests.support.sites import make_site
from tests.support.tariffs import DEMAND_TERMS, at

START_S = at("2025-01-31 21:00")  # five hours that cross a billing period
BATTERY = {"capacity_kwh": 4, "max_charge_kw": 2, "max_discharge_kw": 2, "wear_cost_per_kwh": 0.001}
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}
PRICES = [{"buy": 0.2, "sell": 0.05}, {"hours": ["23:00-01:00"], "buy": 0.5}]


def pairs(hours, price_per_kw, price_per_kwh):
    below = {"below_hours": hours, "price_per_kw": price_per_kw, "price_per_kwh": 1000 * price_per_kwh}
    return [below, {"price_per_kw": price_per_kw + 0.1, "price_per_kwh": price_per_kwh}]


TARIFFS = {name: {"energy": PRICES, "demand": [window]} for name, window in DEMAND_TERMS.items()} | {
    "negative prices": {"energy": [{"buy": -0.3, "sell": -0.4}, {"hours": ["23:00-01:00"], "buy": 0.1}]},
    "sell above buy": {"energy": [{"buy": 0.1, "sell": 0.3}, {"hours": ["23:00-01:00"], "sell": 0.6}]},
    "rising energy tiers": {"energy": [{"sell": 0.3, "tiers": [{"up_to_kwh": 5, "buy": 0.1}, {"buy": 0.9}]}]},
    "falling energy tiers": {"energy": [{"tiers": [{"up_to_kwh": 8, "buy": 0.9}, {"buy": 0.1}]}]},
    "tiers per kW": {"energy": [{"tiers_per_kw": True, "tiers": [{"up_to_kwh": 1, "buy": 0.9}, {"buy": 0.1}]}]},
    "net metering": {"metering": "net metering", "energy": PRICES},
    "monthly netting": {"metering": "net metering", "carry_credit": False, "energy": PRICES},
    "export charge": {"energy": PRICES, "export": [{"price_per_kwh": 0.6, "free_kwh_per_day": 8}]},
    "minimum charge": {"energy": PRICES, "minimum_per_day": 40, "fixed_per_day": 2},
    "nested tiers": {"energy": [{"tiers": [{"up_to_kwh": 9, "up_to_kwh_per_kw": 1, "buy": 0.9}, {"buy": 0.1}]}]},
    "kVA": {"energy": PRICES, "power_factor": 0.5, "demand": [{"price_per_kw": 0.1, "free_kw": 9, "unit": "kVA"}]},
    "event": {"energy": PRICES, "event": [{"hours": ["21:00-23:00"], "price_per_kw": 60, "baseline_kw": 3}]},
    "paid export event": {
        "energy": PRICES,
        "event": [{"hours": ["23:00-24:00"], "price_per_kwh": 2, "export_counts": True}],
    },
    "net metering ends": {
        "metering": "net metering",
        "energy": PRICES,
        "change": [{"starts": "2025-02-01", "metering": "net billing", "energy": [{"buy": 0.9}]}],
    },
    "annual price changes": {
        "energy": PRICES,
        "demand": [{"price_per_kw": 0.01, "resets": "year"}],
        "change": [{"starts": "2025-02-01", "demand": [{"price_per_kw": 9, "resets": "year", "minimum_kw": 5.5}]}],
    },
    **{
        f"switch at {hours} hours": {
            "energy": PRICES,
            "demand": [{"resets": "year", "full_load": pairs(hours, *prices)}],
        }
        for hours, *prices in ((3800, 0, 0.001), (4000, 9, 0.001), (8700, 0.1, 0.0001))
    },
    "annual minimum": {"energy": PRICES, "minimum_per_year": 8000},
}


def history(net_kw, step_s=3600):
    return History(START_S, step_s, np.array(net_kw, float), np.zeros(len(net_kw)))


def cost(site, net_kw, battery_kw):
    """None if the battery cannot do it."""
    stored_kwh = 2.0
    for power_kw, demand_kw in zip(battery_kw, net_kw, strict=True):
        stored_kwh = site.battery.stored_after_kwh(stored_kwh, power_kw, site.epoch_hours)
        if not -1e-9 <= stored_kwh <= 4 + 1e-9 or power_kw > max(demand_kw + site.grid.max_export_kw, 0) + 1e-9:
            return None
    grid_kw = np.maximum(np.subtract(net_kw, battery_kw), -site.grid.max_export_kw)
    return bill(site, START_S, grid_kw).total + battery_cost(site, START_S, np.array(battery_kw), stored_kwh - 2)


def assert_no_plan_is_cheaper(site, net_kw):
    plan = perfect(site, history(net_kw, site.epoch_s))
    tried = (cost(site, net_kw, powers) for powers in product((-2.0, 0.0, 2.0), repeat=len(net_kw)))
    assert cost(site, net_kw, plan.battery_kw) <= min(each for each in tried if each is not None) + 1e-7
    assert plan.gap < 1e-4


@pytest.mark.parametrize("name", TARIFFS)
def test_no_plan_is_cheaper_on_the_real_bill(name):
    assert_no_plan_is_cheaper(make_site(BATTERY | LOSSLESS, TARIFFS[name], epoch_minutes=60), [3, 7, -3, 1, 4])


@pytest.mark.parametrize("name", ["negative prices", "sell above buy"])
@pytest.mark.parametrize("grid", [{}, {"max_export_kw": 1}])
def test_losses_are_not_used_to_burn_energy(name, grid):
    lossy = {"charge_efficiency": 0.7, "discharge_efficiency": 0.7}
    assert_no_plan_is_cheaper(make_site(BATTERY | lossy, TARIFFS[name], epoch_minutes=60, grid=grid), [3, 2, -3, -4, 4])


def test_demand_and_netting_over_two_epochs():
    tariff = TARIFFS["plain"] | {"demand_minutes": 60, "netting_minutes": 60}
    assert_no_plan_is_cheaper(make_site(BATTERY | LOSSLESS, tariff), [9, -3, 2, 8, 1])


def test_the_closed_form_peak():
    site = make_site(BATTERY | {"max_charge_kw": 9, "max_discharge_kw": 9}, TARIFFS["annual"], epoch_minutes=60)
    assert perfect(site, history([0, 0, 10, 10, 0])).grid_kw.max() == pytest.approx(10 - 4 * 0.95 / 2)


def test_gaps_self_discharge_and_an_import_limit_that_cannot_be_kept():
    battery = BATTERY | LOSSLESS | {"min_soc": 0.5, "self_discharge_per_hour": 0.01}
    site = make_site(battery, {"energy": PRICES}, epoch_minutes=60, grid={"max_import_kw": 5})
    plan = perfect(site, history([np.nan, 4, 4, 9, np.nan]))
    assert plan.battery_kw[[0, 4]].tolist() == [0, 0]
    assert plan.grid_kw[1:3] == pytest.approx([5, 5])
    assert 7 < plan.grid_kw[3] < 7.2


def test_a_search_that_runs_out_of_time_still_gives_a_plan_and_says_how_good():
    site, net_kw = make_site(BATTERY, TARIFFS["sell above buy"], epoch_minutes=60), np.sin(np.arange(200.0))
    plan = perfect(site, history(net_kw), search_s=0)
    assert cost(site, net_kw, plan.battery_kw) < cost(site, net_kw, 0 * net_kw)
    assert plan.gap > 0


@pytest.mark.parametrize("name", TARIFFS)
def test_a_machine_too_busy_to_search_still_gets_a_plan(name):
    site, net_kw = make_site(BATTERY | LOSSLESS, TARIFFS[name], epoch_minutes=60), [3, 7, -3, 1, 4]
    hurried, proved = (perfect(site, history(net_kw), search_s=seconds) for seconds in (0, 60))
    assert cost(site, net_kw, hurried.battery_kw) >= cost(site, net_kw, proved.battery_kw) - 1e-6


def test_a_credit_that_was_never_earned_is_settled_period_by_period(monkeypatch):
    program = Program()
    billed, surplus = program.variables(2, high=10, cost=[1, 5]), program.variables(2, high=10, cost=[0, -2])
    program.total((1, billed[:1]), (-1, surplus[:1]), low=1, high=1)
    program.total((1, billed[1:]), (-1, surplus[1:]), (1, surplus[:1]), low=3, high=3)
    for period in range(2):
        program.either(billed[[period]], surplus[[period]])
    search = program._search
    monkeypatch.setattr(program, "_search", lambda whole, *rest, **more: None if len(whole) else search(whole, *rest))
    assert program.solve(0, lambda program, best: best).cost == pytest.approx(1 * 1 + 5 * 3)


@pytest.mark.parametrize("seed", range(3))
def test_without_a_search_the_directions_come_near_the_proved_plan(seed):
    energy = [{"buy": 0.15, "sell": 0.03}, {"hours": ["17:00-21:00"], "buy": 0.2, "sell": 2.5}]
    site = make_site(BATTERY, {"energy": energy, "demand": [{"price_per_kw": 2}]}, epoch_minutes=60)
    net_kw = np.random.default_rng(seed).uniform(0.3, 1.6, 48)
    proved, quick = (perfect(site, history(net_kw), search_s=seconds) for seconds in (60, 0))
    idle, best, found = (cost(site, net_kw, kw) for kw in (0 * net_kw, proved.battery_kw, quick.battery_kw))
    assert idle - found >= 0.99 * (idle - best) > 0
    assert found - quick.gap <= best + 1e-6


@pytest.mark.parametrize(("penalty", "stored_kwh"), [({}, 3), ({"penalty_per_kwh": 0.01}, 0)])
def test_a_reserve_is_kept_unless_its_penalty_is_cheaper(penalty, stored_kwh):
    reserve = {"stored_kwh": 3, "by": "01:00"} | penalty
    site = make_site(BATTERY | LOSSLESS, {"energy": PRICES}, epoch_minutes=60, reserve=reserve)
    assert perfect(site, history([3] * 5)).stored_kwh[3] == pytest.approx(stored_kwh, abs=1e-6)


def test_losses_that_grow_with_power_leave_less_for_the_peak():
    battery = BATTERY | LOSSLESS | {"max_discharge_kw": 9, "peukert": {"discharge_exponent": 0.2}}
    site = make_site(battery, TARIFFS["annual"], epoch_minutes=60)
    peak_kw = perfect(site, history([0, 0, 10, 10, 0])).grid_kw.max()
    assert 10 - peak_kw == pytest.approx(site.battery.power_for_drain_kw(2), rel=0.01)

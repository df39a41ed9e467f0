from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policies.billing.bill import bill
from policies.billing.schedule import Schedule
from policies.methods.peak_sdp.compression import compress
from policies.methods.peak_sdp.solver import Day, PeakAxis, daily_cost, solve
from policies.methods.peak_sdp.storage import Storage
from policies.perfect import perfect
from sim.bench.plain_solver import solve_plainly
from sim.synthetic import synthetic_history
from tests.support.sites import make_site

TINY = {"capacity_kwh": 4.0, "max_charge_kw": 2.0, "max_discharge_kw": 2.0, "wear_cost_per_kwh": 0.02}
LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}


def axis(nodes_kw, price):
    return PeakAxis((0,), nodes_kw, price * nodes_kw, price)


def day_of(axes, active, net_kw, transition, buy, sell):
    count = len(buy)
    arrays = active, net_kw.astype(np.float32), transition.astype(np.float32), np.arange(count), buy, sell
    return Day(tuple(axes), *arrays, 0.0, np.zeros(count), 0.0, 1.0, np.ones(count, bool))


def random_day(rng, axes, epochs=4, nodes=3):
    buy = rng.uniform(-0.1, 0.4, epochs)
    active = rng.random((epochs, len(axes))) < 0.7
    transition = rng.dirichlet(np.ones(nodes), (epochs, nodes))
    return day_of(
        axes, active, rng.integers(-2, 6, (epochs, nodes)), transition, buy, buy - rng.uniform(0, 0.2, epochs)
    )


def before(days, storage, final_cost):
    return list(solve(days, storage, final_cost))[-1][1]


@pytest.mark.parametrize(("windows", "seed"), [*product(range(3), range(3)), (3, 0)])
def test_matches_brute_force_on_a_tiny_case(windows, seed):
    rng = np.random.default_rng([seed, windows])
    prices = rng.uniform(0.1, 1.0, windows)
    day = random_day(rng, [axis(np.arange(8.0), price) for price in prices])

    @cache
    def expected(epoch, node, stored, peaks):
        if epoch == len(day.buy):
            return float(prices @ peaks) - 0.1 * stored
        total = 0.0
        for after, chance in enumerate(day.transition[epoch, node]):
            costs = []
            for power in range(max(-2, stored - 4), min(2, stored) + 1):
                grid = int(day.net_kw[epoch, after]) - power
                raised = tuple(max(kw, grid) if on else kw for kw, on in zip(peaks, day.active[epoch], strict=True))
                now = grid * (day.buy if grid > 0 else day.sell)[epoch] + 0.02 * abs(power)
                costs.append(now + expected(epoch + 1, after, stored - power, raised))
            total += float(chance) * min(costs)
        return total

    storage = Storage.of(make_site(TINY | LOSSLESS, epoch_minutes=60))
    solved = before([day], storage, -0.1 * np.arange(5))
    states = list(product(range(8), repeat=windows))
    exact = np.array([[[expected(0, node, kwh, peaks) for node in range(3)] for peaks in states] for kwh in range(5)])
    error = np.abs(solved - solved[-1, -1] - exact + exact[-1, -1])
    assert np.median(error) < 1e-5
    # Peaks in whole kW make the cost slightly uneven in energy, where the solver takes it to be convex.
    assert error.max() < (0.005 * np.ptp(exact) if windows else 1e-5)


def test_matches_the_linear_programme_when_there_is_no_noise():
    energy = [{"buy": 0.15, "sell": 0.03}, {"hours": ["16:00-20:00"], "buy": 0.32, "sell": 0.03}]
    site = make_site(tariff={"energy": energy, "demand": [{"name": "anytime", "price_per_kw": 3.0}]})
    history = synthetic_history(2, step_s=1800)
    schedule, count = Schedule.of(site, history.start_s, len(history)), len(history)
    plan = perfect(site, history, stored_kwh=60.0, final_price=0.0)
    best = bill(site, history.start_s, plan.grid_kw).total + 0.02 * 0.5 * np.abs(plan.battery_kw).sum()
    saving = bill(site, history.start_s, history.net_kw).total - best

    peak = axis(np.linspace(0, 100, 401), 3.0)
    day = day_of(
        [peak], schedule.in_window, history.net_kw[:, None], np.ones((count, 1, 1)), schedule.buy, schedule.sell
    )
    solved = before([day], Storage.of(site), np.zeros(241))[120, 0, 0] + np.median(peak.cost)
    assert best - 1e-3 <= solved <= best + 0.005 * saving


@settings(max_examples=25)
@given(st.integers(0, 2**30), st.integers(0, 3), st.booleans(), st.booleans())
def test_kernels_agree_with_plain_numpy(seed, windows, peukert, limited):
    rng = np.random.default_rng(seed)
    battery = TINY | {"min_soc": 0.1, "self_discharge_per_hour": 0.01}
    battery |= {"peukert": {"discharge_exponent": 0.15, "charge_exponent": 0.1}} if peukert else {}
    storage = Storage.of(make_site(battery, grid={"max_import_kw": 4.0, "max_export_kw": 0.5} if limited else {}))
    axes = [replace(axis(np.sort(rng.uniform(0, 7, 6)), 0.5), resets_daily=each == 1) for each in range(windows)]
    changes = {"overload_price": 5.0 * limited, "required_kwh": np.array([0, 0, 2.5, 0]), "shortfall_price": 0.7}
    days = [replace(random_day(rng, axes, nodes=16), distrust=distrust, **changes) for distrust in (0.1, 1.0)]
    final_cost = -0.123 * np.linspace(0, 3.6, 7)
    assert before(days, storage, final_cost) == pytest.approx(solve_plainly(days, storage, final_cost), abs=2e-3)


def test_a_cost_of_few_shapes_survives_compression():
    rng = np.random.default_rng(0)
    cost = np.einsum("reos,ps->repo", rng.normal(size=(20, 9, 16, 10)), rng.normal(size=(343, 10))).astype(np.float32)
    values, basis = compress(cost, 24)
    assert values.shape == (20, 16, 9, 24)
    assert np.abs((values @ basis.T).transpose(0, 2, 3, 1) - cost).max() < 1e-3


def test_holding_a_low_cap_costs_its_wear_even_at_one_price_all_day():
    storage, hour = Storage.of(make_site(TINY | LOSSLESS, epoch_minutes=60)), np.arange(24)
    net_kw, buy = np.where((hour == 9) | (hour == 10), 6.0, 1.0)[:, None], np.full(24, 0.2)
    day = day_of([axis(np.array([4.0, 5.0, 6.0]), 10.0)], np.ones((24, 1)), net_kw, np.ones((24, 1, 1)), buy, 0 * buy)
    cost = daily_cost([day] * 3, storage, np.linspace(0, -0.2 * storage.usable_kwh, 9), 0)
    assert cost[1:] == pytest.approx([2 * 2 * 0.02, 0], abs=0.005)  # 2 kWh, in and out

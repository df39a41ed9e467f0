"""Estimating synthetic batteries whose truth is known, from a record with the charge rounded to whole percent."""

from dataclasses import dataclass

import numpy as np
import pytest

from controller.accounts.battery_health import differences
from policies.real_battery.estimate import estimate_battery
from policies.real_battery.planning import learned_keys
from policies.real_battery.record import BatteryRecord
from tests.support.sites import make_site

SITE = make_site(battery={"min_soc": 0.1, "max_soc": 0.95})  # 120 kWh, 60 kW, 95% each way


@dataclass
class Truth:
    capacity_kwh: float = 120.0
    efficiency: float = 0.95
    standby_kw: float = 0.0
    floor: float = 0.0
    ceiling: float = 1.0
    most_kw: float = 60.0
    near_floor_kw: float = 60.0
    reports: bool = False  # its limits, so that it is never asked for more


def recorded(truth, days=14, seed=0, shown=lambda epoch, soc: soc, obeys=True):
    """Each day it is asked to charge, and later to discharge, at powers that vary."""
    chance, soc, rows = np.random.default_rng(seed), 0.5, []
    for epoch in range(days * 96):
        hour = epoch % 96 / 4
        wanted_kw = chance.uniform(10, 60) * (int(15 <= hour < 20) - (1 <= hour < 6))
        asked_kw = 0.0 if (soc <= 0.11 if wanted_kw > 0 else soc >= 0.94) else wanted_kw
        most_kw = truth.near_floor_kw if soc < max(truth.floor, 0.1) + 0.15 else truth.most_kw
        allowed_kw = truth.most_kw * (soc < truth.ceiling - 0.005), most_kw * (soc > truth.floor + 0.005)
        power_kw = np.clip(asked_kw if obeys else -asked_kw, -truth.most_kw, most_kw)
        per_kw = 0.25 / truth.capacity_kwh * (1 / truth.efficiency if power_kw > 0 else truth.efficiency)
        power_kw = np.clip(power_kw, min(soc - truth.ceiling, 0) / per_kw, max(soc - truth.floor, 0) / per_kw)
        soc -= power_kw * per_kw + truth.standby_kw * 0.25 / truth.capacity_kwh
        asked_kw, allowed_kw = (power_kw, allowed_kw) if truth.reports else (asked_kw, (np.nan, np.nan))
        rows.append((epoch * 900, 900, power_kw, asked_kw, round(shown(epoch, soc), 2), *allowed_kw))
    return BatteryRecord.of(np.array(rows))


def estimate(truth, **keys):
    return estimate_battery(recorded(truth, **keys), SITE.battery)


@pytest.mark.parametrize("seed", range(12))
def test_capacity_efficiency_and_standby_are_found(seed):
    chance = np.random.default_rng(seed)
    truth = Truth(chance.uniform(60, 140), chance.uniform(0.85, 0.98), chance.uniform(0, 0.3))
    found = estimate(truth, seed=seed)
    assert found.capacity_kwh == pytest.approx(truth.capacity_kwh, rel=0.02)
    assert found.round_trip_efficiency == pytest.approx(truth.efficiency**2, abs=0.02)
    assert found.standby_kw == pytest.approx(truth.standby_kw, abs=0.05)


@pytest.mark.parametrize("truth", [Truth(), Truth(reports=True), Truth(floor=0.1, ceiling=0.95, reports=True)])
def test_a_battery_that_is_as_stated_changes_no_plan_and_raises_no_alarm(truth):
    found = estimate(truth)
    assert (learned_keys(SITE, found), list(differences(SITE.battery, found))) == ({}, [])


def test_a_better_battery_is_reported_but_never_planned_with():
    found = estimate(Truth(capacity_kwh=150, efficiency=0.99))
    assert learned_keys(SITE, found) == {}
    assert "not 120" in next(differences(SITE.battery, found))


@pytest.mark.parametrize("reports", [False, True])
def test_the_true_floor_ceiling_and_power_are_found(reports):
    found = estimate(Truth(floor=0.15, ceiling=0.85, most_kw=40, near_floor_kw=16, reports=reports), days=21)
    limits = {"min_soc": 0.15, "max_soc": 0.85, "max_charge_kw": 40, "max_discharge_kw": 40}
    assert learned_keys(SITE, found) == pytest.approx(limits)
    assert found.discharge_near_floor_kw == pytest.approx(16)
    assert "the battery stops discharging at 15%, not 10%" in differences(SITE.battery, found)


@pytest.mark.parametrize(("epochs", "allowed_kw"), [(slice(0, 300), 10.0), (slice(None), 0.0)])
def test_a_reported_limit_is_not_planned_with_if_it_has_passed_or_is_always_nothing(epochs, allowed_kw):
    record = recorded(Truth(reports=True))
    record.allowed_charge_kw[epochs] = record.allowed_discharge_kw[epochs] = allowed_kw
    assert learned_keys(SITE, estimate_battery(record, SITE.battery)) == {}


def test_jumps_of_the_reported_charge_do_not_mislead():
    found = estimate(Truth(capacity_kwh=84), shown=lambda epoch, soc: soc + 0.25 * (epoch % 480 in range(30, 66)))
    assert found.capacity_kwh == pytest.approx(84, rel=0.02)


def test_nothing_is_claimed_from_a_short_record_a_stuck_sensor_or_commands_that_were_not_sent():
    assert estimate(Truth(capacity_kwh=84), days=5).capacity_kwh is None
    assert estimate(Truth(), shown=lambda epoch, soc: 0.6).capacity_kwh is None
    assert learned_keys(SITE, estimate(Truth(floor=0.2, ceiling=0.9), obeys=False)) == {}

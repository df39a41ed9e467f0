import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim.plant import BatterySpec, BatteryUnit, Command, Meter, Plant, PvArray, Signal, Truth
from sim.plant.building import Demand, Hardware, build_plant
from tests.support.sites import make_site

PEUKERT = {"rated_hours": 20.0, "discharge_exponent": 0.1, "charge_exponent": 0.1}
START_S = 1_800_000_000.0
SPEC = BatterySpec(100.0, 20.0, 20.0, min_soc=0.1, max_soc=0.9, charge_efficiency=0.9, discharge_efficiency=0.8)


def plant_with(load_kw=10.0, soc=0.5, **parts):
    plant = Plant(START_S, Signal.constant(load_kw), [BatteryUnit(SPEC, soc)], **parts)
    return plant, plant.batteries[0]


@pytest.mark.parametrize(
    ("command", "battery_kw"),
    [
        (Command(), 10.0),
        (Command.power(-7.0), -7.0),
        (Command(high_kw=4.0), 4.0),
        (Command(low_kw=12.0), 12.0),
        (Command(grid_kw=16.0), -6.0),
        (Command(grid_kw=-50.0), 20.0),
    ],
)
def test_each_way_of_commanding(command, battery_kw):
    plant, battery = plant_with()
    battery.obey(command)
    plant.advance(10)
    assert (plant.battery_kw, plant.meter.power_kw) == pytest.approx((battery_kw, 10.0 - battery_kw))


def test_a_command_arrives_late_and_ramps():
    plant, battery = plant_with(load_kw=0.0)
    battery.obey(Command.power(20.0))
    seen_kw = []
    for _ in range(4):
        plant.advance(1)
        seen_kw.append(battery.power_kw)
    assert seen_kw == [0.0, 10.0, 20.0, 20.0]


@pytest.mark.parametrize(("power_kw", "soc"), [(8.0, 0.4), (-10.0, 0.59)])
def test_losses_fall_on_the_store(power_kw, soc):
    plant, battery = plant_with(load_kw=0.0)
    battery.obey(Command.power(power_kw))
    plant.advance(3601)
    assert battery.soc == pytest.approx(soc)


def test_the_timer_reverts_unless_kept_alive():
    plant, battery = plant_with()
    battery.obey(Command.power(-5.0), revert_s=30)
    plant.advance(25)
    battery.keep_alive()
    plant.advance(25)
    assert (battery.power_kw, battery.remaining_s) == (-5.0, 5.0)
    plant.advance(10)
    assert (battery.command, battery.reverts, battery.power_kw) == (None, 1, 10.0)


def test_own_control_stops_at_the_floor_and_a_command_that_does_not_is_a_breach():
    plant, battery = plant_with(soc=0.11)
    plant.advance(1800)
    assert battery.soc == pytest.approx(0.1, abs=1e-3)
    assert not plant.truth.breaches
    battery.obey(Command.power(25.0))
    plant.advance(3600)
    assert battery.soc == 0.0
    assert {(breach.limit, breach.worst) for breach in plant.truth.breaches} == {
        ("min_soc", 0.0),
        ("max_discharge_kw", 25.0),
    }


@pytest.mark.parametrize(("power_kw", "limits"), [(-8.0, ["max_import_kw"]), (15.0, ["max_export_kw"]), (0.0, [])])
def test_a_grid_limit_is_broken_only_by_the_battery(power_kw, limits):
    plant, battery = plant_with(truth=Truth(max_import_kw=9.0, max_export_kw=0.0))
    battery.obey(Command.power(power_kw))
    plant.advance(120)
    assert [breach.limit for breach in plant.truth.breaches] == limits


def test_the_meter_lags_and_is_noisy_but_its_counter_is_exact():
    plant, battery = plant_with(load_kw=0.0, meter=Meter(noise_kw=0.1, lag_s=5.0))
    battery.obey(Command.power(0.0))
    plant.advance(10)
    before_kwh, plant.extra_load_kw, seen_kw = plant.meter.import_kwh, 36.0, []
    for _ in range(100):
        plant.advance(1)
        seen_kw.append(plant.meter.power_kw)
    assert [round(power_kw) for power_kw in seen_kw[:7]] == [0, 0, 0, 0, 0, 36, 36]
    assert statistics.stdev(seen_kw[5:]) == pytest.approx(0.1, rel=0.3)
    assert plant.meter.import_kwh - before_kwh == pytest.approx(1.0)


def test_curtailment_expires():
    plant, _ = plant_with(arrays=[PvArray(Signal.constant(30.0), 40.0)])
    plant.arrays[0].curtail(12.0, revert_s=20)
    plant.advance(20)
    assert plant.pv_kw == 12.0
    plant.advance(1)
    assert plant.pv_kw == 30.0


@given(st.lists(st.floats(0.0, 80.0), min_size=2, max_size=2), st.integers(0, 99), st.floats(5.0, 400.0))
def test_variation_leaves_every_epoch_its_mean(means_kw, seed, stride_s):
    plant = Plant(START_S, Signal(START_S, 900, means_kw, 0.3, seed), [BatteryUnit(SPEC)], step_s=10.0)
    while plant.time_s < START_S + 1800:
        plant.advance(stride_s)
    assert [epoch.net_kw for epoch in plant.truth.epochs[:2]] == pytest.approx(means_kw, abs=1e-4)


def test_variation_is_there():
    signal = Signal(0.0, 900, [50.0], variation=0.1)
    assert 2.0 < statistics.stdev(signal(time_s) for time_s in range(0, 9000, 10)) < 6.0


@pytest.mark.parametrize("power_kw", [50.0, -50.0])
def test_rate_and_converter_losses_follow_the_site_file(power_kw):
    site = make_site({"shared_inverter_efficiency": 0.97, "peukert": PEUKERT})
    demand = Demand(Signal.constant(0.0), Signal.constant(20.0), 20.0)
    plant = build_plant(site, START_S, demand, Hardware(batteries=2))
    for battery in plant.batteries:
        battery.obey(Command.power(power_kw / 2))
    plant.advance(10)
    before_kwh = 120 * plant.batteries[0].soc
    plant.advance(900)
    assert 120 * plant.batteries[0].soc == pytest.approx(
        site.battery.stored_after_kwh(before_kwh, power_kw, 0.25, 20.0)
    )
    assert 120 * plant.batteries[0].soc != pytest.approx(
        make_site().battery.stored_after_kwh(before_kwh, power_kw, 0.25)
    )

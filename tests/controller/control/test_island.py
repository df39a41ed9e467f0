"""The islanded cycle against the plant, with no sockets between them."""

import pytest

from controller.alarms import Alarms
from controller.control.cycle import CycleInputs, Flows
from controller.control.island.control import IslandControl
from controller.control.island.starter import MEMORY_KEY
from drivers.capabilities import GensetState, Readings, Sample, VolatileMemory
from policies.contract.directive import Directive
from policies.contract.limits import NO_LIMITS
from policies.errors import InputError
from sim.plant import BatterySpec, BatteryUnit, PvArray, Signal
from sim.plant.building import build_engine
from sim.plant.island import IslandPlant
from tests.support.islands import make_island

START_S = 1_750_003_200  # on the hour
OFFERS = frozenset({"genset_command", "genset_power", "genset_kw", "pv_limit"})
STOP, RUN = Directive(genset_kw=0.0), Directive(genset_kw=60.0)


class Bench:
    def __init__(self, soc, load_kw=40.0, pv_kw=0.0, genset=None):
        self.site, self.memory = make_island(genset), VolatileMemory()
        self.battery = BatteryUnit(BatterySpec(200, 100, 160, 0.1, 0.95), soc)
        arrays = [PvArray(Signal.constant(pv_kw), 200)]
        self.engine = build_engine(self.site)
        self.plant = IslandPlant(START_S, Signal.constant(load_kw), [self.battery], arrays, genset=self.engine)
        self.blind = self.engine_unseen = False
        self.clock_error_s = 0.0
        self.restart()

    def restart(self):
        self.booted_s = self.plant.time_s
        self.alarms = Alarms(lambda: self.plant.time_s)
        self.control = IslandControl(self.site, offers=OFFERS, memory=self.memory, alarms=self.alarms)

    def run(self, seconds, directive):
        for _ in range(seconds):
            self.apply(self.control.step(self.cycle(directive)))
            self.plant.advance(1)

    def apply(self, commands):
        assert commands.battery is None
        if commands.genset:
            self.engine.request(commands.genset.run)
            self.engine.setpoint_kw = commands.genset.power_kw
        array = self.plant.arrays[0]
        array.release() if commands.pv_limit_kw is None else array.curtail(commands.pv_limit_kw)

    def cycle(self, directive):
        plant, now_s, genset_kw = self.plant, self.plant.time_s - self.booted_s, self.engine.power_kw
        readings = Readings(
            now_s,
            battery_kw=Sample(plant.battery_kw, now_s),
            max_charge_kw=Sample(self.battery.charge_limit_kw, now_s),
            max_discharge_kw=Sample(self.battery.discharge_limit_kw, now_s),
            genset_kw=None if self.engine_unseen else Sample(genset_kw, now_s),
            genset_state=None if self.engine_unseen else self.engine.state,
        )
        net_kw = plant.battery_kw + genset_kw
        powers_kw = {"battery_kw": plant.battery_kw, "pv_kw": plant.pv_kw, "genset_kw": genset_kw}
        flows = Flows(**powers_kw, net_kw=net_kw, load_kw=net_kw + plant.pv_kw, stored_kwh=self.battery.soc * 200)
        wall_s = plant.time_s + self.clock_error_s
        flows = Flows() if self.blind else flows
        return CycleInputs(wall_s, readings, flows, NO_LIMITS, directive, 3600 - plant.time_s % 3600, 60.0)


def test_it_starts_in_time_whatever_the_directive_says():
    bench = Bench(soc=0.2, load_kw=100)
    bench.run(3600, STOP)
    assert (bench.engine.starts, bench.plant.unserved_kwh) == (1, 0)


def test_without_it_the_same_site_goes_dark():
    bench = Bench(soc=0.2, load_kw=100)
    bench.plant.advance(3600)
    assert [breach.limit for breach in bench.plant.truth.breaches] == ["blackout"]
    assert bench.plant.unserved_kwh == pytest.approx(100 - 20 * 0.95, abs=0.1)


def test_two_failed_starts_at_the_reserve_raise_an_alarm_but_leave_the_lights_on():
    bench = Bench(soc=0.16, load_kw=100)
    bench.engine.failing_starts = 2
    bench.run(90, STOP)
    assert "genset_failed_start" in bench.alarms
    bench.run(600, STOP)
    assert (bench.engine.failed_starts, bench.engine.starts, bench.plant.unserved_kwh) == (2, 1, 0)
    assert not bench.alarms.active


def test_a_dead_genset_is_retried_slowly_for_ever_and_its_alarm_outlives_a_restart():
    bench = Bench(soc=0.14)
    bench.engine.failing_starts = 1000
    bench.run(3600, STOP)
    assert 10 <= bench.engine.failed_starts <= 15
    bench.restart()
    bench.run(1, STOP)
    assert "genset_failed_start" in bench.alarms


def test_it_warns_before_the_battery_runs_out():
    bench = Bench(soc=0.14)
    bench.engine.failing_starts = 1000
    bench.run(500, STOP)
    assert "blackout_near" in bench.alarms
    assert bench.plant.unserved_kwh == 0


def test_a_genset_that_trips_is_started_again():
    bench = Bench(soc=0.3)
    bench.run(300, RUN)
    bench.engine.trip()
    bench.run(100, RUN)
    assert (bench.engine.state, bench.engine.starts) == (GensetState.RUNNING, 2)


def test_a_genset_that_cannot_be_seen_is_never_stopped_for_a_retry():
    bench = Bench(soc=0.14)
    bench.engine_unseen = True
    bench.run(1500, STOP)
    assert (bench.engine.state, bench.engine.starts) == (GensetState.RUNNING, 1)


def test_the_run_time_outlives_a_restart():
    bench = Bench(soc=0.3)
    bench.plant.advance(3000)
    bench.battery.soc = 0.4
    bench.run(600, RUN)
    bench.restart()
    bench.run(1250, STOP)
    assert bench.engine.run_requested
    bench.run(20, STOP)
    assert not bench.engine.run_requested


def test_the_rest_time_outlives_a_restart():
    bench = Bench(soc=0.3)
    bench.run(3600, RUN)
    bench.run(100, STOP)
    bench.restart()
    assert bench.control.genset.since_s == START_S + 3600
    start_now = Directive(genset_start_kwh=180.0)
    bench.run(490, start_now)
    assert not bench.engine.run_requested
    bench.run(20, start_now)
    assert bench.engine.run_requested


def test_a_jump_of_the_wall_clock_does_not_cut_the_run_short():
    bench = Bench(soc=0.3)
    bench.run(100, RUN)
    bench.clock_error_s = 86_400
    bench.run(100, Directive(genset_stop_kwh=30.0))
    assert bench.engine.run_requested


@pytest.mark.parametrize("text", ["{", "[]", '{"version": 2, "running": false, "since_s": 0, "failures": 0}'])
def test_a_running_genset_is_adopted_when_the_memory_is_unusable(text):
    bench = Bench(soc=0.5)
    bench.run(100, RUN)
    bench.memory.remember(MEMORY_KEY, text)
    bench.restart()
    bench.run(600, STOP)
    assert (bench.engine.state, bench.engine.starts) == (GensetState.RUNNING, 1)


def test_a_short_drop_out_costs_no_start_and_a_long_one_runs_the_genset():
    bench = Bench(soc=0.8)
    bench.run(5, STOP)
    bench.blind = True
    bench.run(50, STOP)
    assert not bench.engine.run_requested
    bench.run(4 * 3600, STOP)
    assert (bench.engine.state, bench.plant.unserved_kwh) == (GensetState.RUNNING, 0)
    assert "island_blind" in bench.alarms
    bench.blind = False
    bench.run(60, STOP)
    assert not bench.engine.run_requested
    assert not bench.alarms.active


def test_stale_data_near_the_reserve_starts_it_at_once():
    bench = Bench(soc=0.136)
    bench.run(2, STOP)
    assert not bench.engine.run_requested
    bench.blind = True
    bench.run(10, STOP)
    assert bench.engine.run_requested


@pytest.mark.parametrize("cycles", [0, 10])
def test_the_safe_state_keeps_the_lights_on_with_no_daemon(cycles):
    bench = Bench(soc=0.5)
    bench.run(cycles, STOP)
    bench.apply(bench.control.safe_state("stopping"))
    bench.plant.advance(5 * 3600)
    assert bench.plant.unserved_kwh == 0
    bench.restart()
    bench.run(1900, STOP)
    assert (bench.engine.run_requested, bench.engine.starts) == (False, 1)


def test_with_no_directive_it_follows_the_two_levels():
    bench = Bench(soc=0.3)
    bench.run(2 * 3600, None)
    assert (bench.engine.starts, bench.engine.run_requested) == (1, False)


def test_a_plan_that_is_a_moment_late_starts_nothing():
    bench = Bench(soc=0.2)
    for directive in (None, STOP, None):
        bench.run(50, directive)
    assert not bench.engine.run_requested


def test_a_derated_battery_brings_the_genset_in():
    bench = Bench(soc=0.8)
    bench.battery.discharge_limit_kw = 42
    bench.run(120, STOP)
    assert bench.engine.state is GensetState.RUNNING


def test_the_genset_does_not_idle_on_for_a_battery_that_takes_no_more():
    bench = Bench(soc=0.9)
    bench.battery.charge_limit_kw = 0
    bench.run(1, Directive(genset_start_kwh=185.0))
    bench.run(1900, RUN)
    assert (bench.engine.starts, bench.engine.run_requested) == (1, False)


def test_pv_is_curtailed_as_the_battery_fills_and_freed_when_it_is_needed():
    bench = Bench(soc=0.85, pv_kw=120)
    bench.run(3000, STOP)
    assert bench.plant.pv_kw == pytest.approx(40, abs=0.5)
    assert bench.battery.soc == pytest.approx(0.94, abs=0.002)
    bench.plant.extra_load_kw = -30
    bench.run(5, STOP)
    assert bench.plant.spilled_kwh == 0
    bench.plant.extra_load_kw = 70
    bench.run(5, STOP)
    assert bench.plant.pv_kw == pytest.approx(110, abs=1)


@pytest.mark.parametrize(("control", "power_kw"), [("start-stop", 120), ("power", 60)])
def test_a_power_is_commanded_only_where_the_site_says_so(control, power_kw):
    bench = Bench(soc=0.5, genset={"control": control})
    bench.run(100, RUN)
    assert bench.engine.power_kw == power_kw


@pytest.mark.parametrize(("offers", "complaint"), [(set(), "start and stop it"), ({"genset_command"}, "start-stop")])
def test_devices_that_cannot_do_what_the_site_was_trained_for_are_refused(offers, complaint):
    with pytest.raises(InputError, match=complaint):
        IslandControl(make_island({"control": "power"}), offers=offers, memory=VolatileMemory(), alarms=Alarms(float))

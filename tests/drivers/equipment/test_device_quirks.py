"""What makers' sources and owners report of particular devices, each brought about on its stand-in."""

import pytest

from drivers.capabilities import BatteryCommand, GensetCommand, GensetState
from drivers.control.pv_headroom import PvHeadroom
from sim.plant import Signal
from sim.plant.engine import Engine, EngineSpec
from sim.plant.island import IslandPlant
from tests.support.driver_bench import PATIENT_S, battery, bench, run_async, small_plant


@run_async
async def test_sma_is_steered_without_its_grid_setpoint_and_renewed_within_a_minute():
    async with bench("sma-hybrid") as site:
        await site.run(100, 2.0)
        assert (site.battery.power_kw, site.device.settings["GridWSpt"]) == (2.0, 0)
        assert site.battery.command_age_s <= 30


@pytest.mark.parametrize("profile", ["sma-hybrid", "sma-sunny-boy-storage"])
@run_async
async def test_an_empty_sma_battery_reads_as_empty_and_can_be_charged(profile):
    async with bench(profile, plant=small_plant(batteries=[battery(soc=0.0)])) as site:
        readings = await site.run(2)
        assert (readings.soc.value, readings.battery_kw.value) == (0.0, 0.0)
        assert (await site.run(5, -4.0)).battery_kw.value == pytest.approx(-4.0)


@pytest.mark.parametrize("profile", ["sma-sunny-boy-storage", "growatt-vpp", "victron-gx"])
@run_async
async def test_a_timer_that_owners_doubt_is_not_promised(profile):
    async with bench(profile) as site:
        await site.run(3, 2.0)
        assert site.equipment.status()[0].lease_s is None


@run_async
async def test_a_full_huawei_is_held_and_then_discharges():
    async with bench("huawei-sun2000", plant=small_plant(batteries=[battery(soc=1.0)])) as site:
        owners = dict(site.device.settings)
        await site.run(90, 0.0)
        assert (site.battery.soc > 0.999, site.battery.power_kw, site.alarms) == (True, 0.0, {})
        await site.run(5, 6.0)
        assert site.battery.power_kw == pytest.approx(6.0)
        await site.run(6, 0.0)
        assert await site.release()
        assert site.battery.power_kw == pytest.approx(4.0)
        assert site.device.settings["maximum_discharging_power"] == owners["maximum_discharging_power"]
        assert not site.device.writes["charge_from_grid"]


@run_async
async def test_a_huawei_can_be_released_in_a_power_cut_and_its_meter_comes_back():
    async with bench("huawei-sun2000") as site:
        await site.run(3, 5.0)
        site.plant.outage = True
        readings = await site.run(15, 5.0)
        assert (readings.grid_kw, readings.grid_lost.value, site.alarms) == (None, 1, {})
        assert await site.release()
        assert site.standins.servers["huawei-sun2000"].connections_made <= 2
        site.plant.outage = False
        assert (await site.run(7)).grid_kw


@pytest.mark.parametrize("profile", ["victron-gx", "victron-venus"])
@run_async
async def test_a_steady_victron_setpoint_never_expires(profile):
    async with bench(profile) as site:
        for _ in range(20):
            site.plant.advance(10.0)
            await site.run(2, -2.0)
        assert (site.battery.reverts, site.battery.power_kw) == (0, pytest.approx(-2.0))


@run_async
async def test_an_override_that_venus_reports_as_cleared_is_written_again_at_once():
    async with bench("victron-venus") as site:
        await site.run(10, -2.0)
        site.device.obey(None)
        site.device.revert()
        await site.run(7, -2.0)
        assert site.battery.power_kw == pytest.approx(-2.0)


@run_async
async def test_caps_that_a_sungrow_does_not_keep_are_given_up_on():
    async with bench("sungrow-sh") as site:
        site.device.settings["max_charge_power"] = 800
        await site.standins.set_fault("drops_caps")
        await site.run(120, 5.0)
        assert (site.battery.power_kw, site.alarms) == (5.0, {})
        assert site.device.writes["max_charge_power"] <= 4
        assert await site.release()


@pytest.mark.parametrize("mode", [4, 8])
@run_async
async def test_a_sungrow_in_vpp_or_microgrid_mode_is_left_so(mode):
    async with bench("sungrow-sh") as site:
        site.device.settings["ems_mode"] = mode
        await site.run(3)
        await site.run(3, 5.0)
        assert "VPP" in site.alarms["not_ready"]
        assert await site.equipment.release()
        assert not site.device.writes


@run_async
async def test_a_vpp_that_takes_a_sungrow_over_from_us_keeps_it():
    async with bench("sungrow-sh") as site:
        await site.run(5, 5.0)
        site.device.settings["ems_mode"] = 4
        await site.run(12, 5.0)
        assert await site.equipment.release()
        assert site.device.settings["ems_mode"] == 4


@run_async
async def test_a_sleeping_solaredge_battery_reads_as_idle():
    async with bench("solaredge-storedge") as site:
        await site.standins.set_fault("battery_asleep")
        readings = await site.run(20, 0.0)
        assert (readings.battery_kw.value, readings.pv_kw.value, site.alarms) == (0.0, pytest.approx(3.0), {})


@run_async
async def test_busy_replies_cost_no_release_and_no_alarm():
    async with bench("huawei-sun2000") as site:
        await site.run(3, 5.0)
        await site.standins.set_fault("busy")
        for second in range(16):
            readings = await site.run(1, 5.0 if second % 2 else -5.0)
            assert (site.accepted, site.alarms, bool(readings.grid_kw)) == (True, {}, True)
            assert site.device.settings["forcible_command"]
        await site.standins.set_fault("busy", False)
        await site.run(5, 5.0)
        assert site.battery.power_kw == pytest.approx(5.0)


@run_async
async def test_a_device_that_stays_busy_raises_an_alarm(monkeypatch):
    monkeypatch.setattr("drivers.modbus.link._BUSY_PAUSE_S", 0.0)
    async with bench("eastron-sdm630") as site:
        await site.run(2)
        monkeypatch.setattr(type(site.device), "busy", True)
        assert (await site.run(25)).grid_kw is None
        assert "busy" in site.alarms["unreachable"]


@pytest.mark.parametrize("profile", ["em24-rs485", "em24-ethernet"])
@run_async
async def test_an_em24_that_would_show_export_as_import_is_refused(profile):
    async with bench(profile) as site:
        site.device.application = 0
        assert (await site.run(2)).grid_kw is None
        assert "application to H" in site.alarms["wrong_device"]


@run_async
async def test_a_victron_generator_has_a_state_while_it_warms_up_and_cools_down():
    engine = Engine(EngineSpec(2.0, 12.0, warm_up_s=6.0, cool_down_s=3.0))
    async with bench(
        "victron-generator", plant=IslandPlant(1e3, Signal.constant(7.0), [battery()], genset=engine)
    ) as site:
        states = []
        for second in range(22):
            states.append((await site.run(1)).genset_state)
            await site.equipment.command_genset(GensetCommand(run=second < 12), PATIENT_S)
        assert set(states) == set(GensetState) - {GensetState.FAULT}


@pytest.mark.parametrize("profile", ["fox-ess-h3-smart", "solax-hybrid"])
@run_async
async def test_a_setpoint_that_includes_pv_follows_the_sun(profile):
    async with bench(profile) as site:
        await site.run(5, -2.0)
        site.plant.arrays[0].source = Signal.constant(6.0)
        await site.run(6, -2.0)
        assert site.battery.power_kw == pytest.approx(-2.0, abs=0.02)


@run_async
async def test_flickering_pv_does_not_cost_a_fox_a_write_in_every_cycle():
    async with bench("fox-ess-h3-smart") as site:
        site.plant.arrays[0].source = lambda at_s: 3.0 + 0.3 * (at_s % 2)
        await site.run(100, 0.0)
        assert (site.device.flash_writes < 6, site.alarms) == (True, {})


@run_async
async def test_holding_a_full_fox_does_not_keep_its_pv_cut_back():
    async with bench(
        "fox-ess-h3-smart", plant=small_plant(batteries=[battery(soc=1.0)]), volatile_setpoints=True
    ) as site:
        await site.run(5, 0.0)
        site.plant.arrays[0].source = Signal.constant(7.0)
        await site.run(40, 0.0)
        assert site.plant.pv_kw == pytest.approx(7.0)


@pytest.mark.parametrize("load_kw", [30.0, 40.0, -40.0])
@run_async
async def test_grid_power_beyond_16_bits_keeps_its_sign(load_kw):
    async with bench("deye-3p-hv") as site:
        site.plant.extra_load_kw = load_kw
        await site.run(3, 0.0)
        assert (await site.equipment.read(PATIENT_S)).grid_kw.value == pytest.approx(site.plant.grid_kw, abs=0.1)


@pytest.mark.parametrize("profile", ["fox-ess-h3-smart", "solax-hybrid"])
@pytest.mark.parametrize("sign", [1, -1])
@run_async
async def test_pv_that_changes_between_long_cycles_keeps_the_battery_within_its_power(profile, sign):
    async with bench(profile, plant=small_plant(batteries=[battery(soc=0.5 + 0.3 * sign)])) as site:
        site.plant.arrays[0].source = Signal(0, 900, [1.0], variation=0.16)
        for _ in range(10):
            await site.run(1)
            await site.equipment.command_battery(BatteryCommand(100.0 * sign, 0.0, 120, cycle_s=60), PATIENT_S)
            await site.idle(59)
            assert site.battery.power_kw * sign > 0
        assert not site.plant.truth.breaches


def test_a_steady_sun_and_a_short_cycle_leave_the_battery_its_power():
    steady, quick = PvHeadroom(6.0), PvHeadroom(6.0)
    assert max([steady.changes_kw(5.0, 60) for _ in range(400)][-1]) < 0.05
    assert max([quick.changes_kw(pv_kw, 1) for pv_kw in (1.0, 5.0)][-1]) < 0.6

"""What the drivers do about the ways in which devices and links fail in the field."""

import random

import pytest
from structlog.testing import capture_logs

from sim.plant import Signal
from sim.rig.bank import Wanted
from tests.support.driver_bench import BRIEF_S, PATIENT_S, battery, bench, run_async, small_plant


@run_async
async def test_a_release_that_silently_fails_is_noticed_and_retried():
    async with bench("huawei-sun2000") as site:
        await site.run(4, 6.0)
        await site.standins.set_fault("drops_writes")
        assert not await site.release(20)
        assert "forced" in site.alarms["release_failed"]
        await site.standins.set_fault("drops_writes", False)
        assert await site.release(32)
        assert (site.battery.command, site.alarms) == (None, {})


@pytest.mark.parametrize("profile", ["huawei-sun2000", "sungrow-sh-forced", "victron-gx", "victron-venus", "mqtt"])
@run_async
async def test_a_command_that_outlived_its_process_is_released_at_start_up(profile):
    async with bench(profile) as site:
        await site.run(5, 6.0)
        await site.restart()
        assert site.battery.command
        await site.run(6)
        assert site.battery.command is None


@run_async
async def test_a_leftover_revert_time_is_replaced_and_put_back():
    async with bench("sunspec") as site:
        await site.standins.set_fault("leftover_settings")
        await site.run(70, 0.0)
        assert (site.battery.reverts, site.battery.power_kw, site.device.settings["RvrtTms"]) == (0, 0.0, 60)
        await site.release()
        assert site.device.settings["RvrtTms"] == 20


@run_async
async def test_a_refused_timer_is_tolerated_and_declared():
    async with bench("fronius-gen24") as site:
        await site.standins.set_fault("refuses_timer")
        await site.run(5, 6.0)
        assert (site.battery.power_kw, site.equipment.status()[0].lease_s) == (6.0, None)
        assert await site.release()


@run_async
async def test_polling_does_not_keep_a_lapsed_command_alive():
    async with bench("fronius-gen24") as site:
        await site.run(3, 6.0, lease_s=20.0)
        await site.run(18)
        assert site.battery.command
        await site.run(3)
        assert site.battery.command is None


@run_async
async def test_a_refused_restore_raises_an_alarm_and_is_retried():
    async with bench("huawei-sun2000") as site:
        site.device.settings["maximum_discharging_power"] = 2500
        await site.run(4, 6.0)
        await site.standins.set_fault("refuses_writes")
        assert not await site.release()
        assert "exception 4" in site.alarms["release_failed"]
        await site.standins.set_fault("refuses_writes", False)
        assert await site.release(10)
        assert (site.device.settings["maximum_discharging_power"], site.alarms) == (2500, {})


@pytest.mark.parametrize("profile", ["huawei-sun2000", "sungrow-sh", "solaredge-storedge"])
@run_async
async def test_a_cap_left_at_zero_does_not_block_a_discharge(profile):
    async with bench(profile) as site:
        await site.run(3, -3.0)
        await site.standins.set_fault("leftover_settings")
        await site.run(12, 6.0)
        assert site.battery.power_kw == pytest.approx(6.0)


@run_async
async def test_the_owners_settings_survive_unclean_stops_and_follow_the_owner():
    async with bench("solaredge-storedge") as site:
        for timeout_s in (1234, 4321):
            site.device.settings["command_timeout"] = timeout_s
            owners = dict(site.device.settings)
            await site.run(4, -3.0)
            await site.standins.set_fault("refuses_writes")
            await site.restart()
            await site.run(2, 5.0)
            await site.standins.set_fault("refuses_writes", False)
            await site.restart()
            await site.run(4, 5.0)
            assert await site.equipment.release()
            assert site.device.settings == owners


@run_async
async def test_every_step_of_a_window_change_is_valid():
    async with bench("fronius-gen24", volatile_setpoints=True) as site:
        draw = random.Random(6)
        for _ in range(120):
            await site.run(1, draw.choice([0.0, draw.uniform(-10, 10)]))
            assert (site.accepted, site.alarms) == (True, {})
            if draw.random() < 0.1:
                assert await site.equipment.release_battery(PATIENT_S)


@run_async
async def test_a_half_applied_command_is_taken_back():
    async with bench("fronius-gen24") as site:
        owners = dict(site.device.settings)
        usual = site.device.refusal
        site.device.refusal = lambda name, value: 3 if (name, value) == ("StorCtl_Mod", 3) else usual(name, value)
        await site.run(1, -6.0)
        assert not site.accepted
        assert "StorCtl_Mod" in site.alarms["write_failed"]
        assert site.device.settings == owners


@pytest.mark.parametrize("profile", ["solaredge-storedge", "huawei-sun2000"])
@run_async
async def test_a_second_client_is_named_and_not_fought(profile):
    async with bench(profile) as site:
        await site.run(2)
        await site.standins.set_fault("second_client")
        await site.run(120)
        assert "another program" in site.alarms["unreachable"]
        assert site.standins.servers[profile].connections_made <= 13
        await site.standins.set_fault("second_client", False)
        assert (await site.run(17)).soc
        assert site.alarms == {}


@run_async
async def test_devices_on_one_endpoint_share_one_connection():
    async with bench("solaredge-storedge") as site:
        table = site.standins.devices.pop()
        site.standins.devices += [table | {"name": role, "roles": [role]} for role in table["roles"]]
        await site.restart()
        readings = await site.run(5, 2.0)
        assert (readings.grid_kw.value, readings.pv_kw.value) == pytest.approx((2.0, 3.0))
        assert site.standins.servers["solaredge-storedge"].connections_made == 1


@pytest.mark.parametrize("profile", ["sma-hybrid", "fronius-gen24", "huawei-sun2000", "victron-gx", "victron-venus"])
@run_async
async def test_sleeping_pv_is_zero_but_a_missing_grid_value_is_unknown(profile):
    async with bench(profile, plant=small_plant(pv_kw=[0.0])) as site:
        if "pv_asleep" in site.standins.faults:
            await site.standins.set_fault("pv_asleep")
        assert (await site.run(3)).pv_kw.value == 0.0
        await site.standins.set_fault("sentinel")
        assert (await site.run(12)).grid_kw is None
        soc = (await site.run(50)).soc
        assert soc.value == 0.0 if profile == "sma-hybrid" else soc is None  # which is how an SMA says "empty"
        assert (site.readings.pv_kw.value, site.alarms) == (0.0, {})


@pytest.mark.parametrize("pv_kw", [0.0, 3.0])
@run_async
async def test_an_inverter_that_switches_off_at_dusk_raises_no_alarm_until_the_night_is_over(pv_kw):
    async with bench("sunspec-inverter", plant=small_plant(pv_kw=[pv_kw]), offline_at_night=True) as site:
        await site.run(1)
        await site.standins.set_fault("second_client")
        reading = (await site.run(15)).pv_kw
        assert (reading and reading.value, list(site.alarms)) == ((None, ["unreachable"]) if pv_kw else (0.0, []))
        site.plant.step_s = 3600.0
        site.plant.advance(21 * 3600.0)
        assert ((await site.run(1)).pv_kw, list(site.alarms)) == (None, ["unreachable"])


@run_async
async def test_moving_scale_factors_change_nothing():
    async with bench("fronius-gen24", plant=small_plant(load_kw=20.0)) as site:
        await site.run(4)
        await site.standins.set_fault("moving_scale_factors")
        for _ in range(4):
            readings = await site.run(1)
            values = (readings.pv_kw.value, readings.grid_kw.value, readings.battery_kw.value, readings.soc.value)
            assert values == pytest.approx((3.0, 7.0, 10.0, 0.5), abs=0.01)


@run_async
async def test_a_reading_far_past_the_rating_is_dropped():
    async with bench("sunspec-inverter", points={"ac_kw": {"scale": 0.1}}) as site:
        assert (await site.run(1)).pv_kw is None
        assert "pv_kw reads 300" in site.alarms["implausible"]


@pytest.mark.parametrize("fault", ["counter_zero", "counter_restart"])
@run_async
async def test_a_counter_that_drops_books_no_energy(fault):
    async with bench("eastron-sdm630", plant=small_plant(load_kw=49.0)) as site:
        await site.run(5)
        await site.standins.set_fault(fault)
        for second in range(420):
            if second == 30:
                await site.standins.set_fault("counter_zero", False)
            counted = (await site.run(1)).import_kwh
            if 10 < second < 30:
                assert counted is None  # or the record would take it that nothing has flowed
            elif counted:
                true_kwh = site.plant.meter.import_kwh - 0.01 * counted.age_s(site.plant.time_s)
                assert counted.value == pytest.approx(true_kwh, abs=0.1)
        assert counted.age_s(site.plant.time_s) < 6
        await site.restart()
        assert (await site.run(1)).import_kwh.value == pytest.approx(site.plant.meter.import_kwh, abs=0.1)


@run_async
async def test_a_sign_that_new_firmware_flips_is_caught():
    async with bench("sungrow-sh") as site:
        await site.run(3)
        await site.standins.set_fault("flipped_battery_sign")
        await site.restart()
        with capture_logs() as logs:
            await site.run(70, -5.0)
        assert [(log["event"], log["before"], log["now"]) for log in logs] == [("firmware_changed", "1.4.2", "2.0.0")]
        assert "told -5.0 kW, it reports 5.0 kW" in site.alarms["not_following"]
        assert (site.accepted, site.battery.command) == (False, None)


@run_async
async def test_flash_writes_stay_within_a_budget_that_a_restart_does_not_refill():
    async with bench("huawei-sun2000", flash_writes_per_day=200) as site:
        draw = random.Random(17)
        await site.run(3, 5.0)
        before = site.device.flash_writes
        for _ in range(60):
            await site.run(1, 5.0 + draw.uniform(-0.15, 0.15))
        assert site.device.flash_writes == before
        for second in range(200):
            await site.run(1, 5.0)
            await site.equipment.release_battery(PATIENT_S)
            if second % 50 == 0:
                await site.restart()
        await site.run(1, 5.0)
        assert site.device.flash_writes <= 200 / 4 + 1
        assert ("write_budget" in site.alarms, site.accepted, site.battery.command) == (True, False, None)
        site.plant.step_s = 3600.0
        site.plant.advance(6 * 3600.0)
        await site.run(2, -5.0)
        assert (site.accepted, site.alarms) == (True, {})


@pytest.mark.parametrize(
    ("profile", "fault", "alarm"),
    [
        ("sungrow-sh", "rival_controller", "rival_controller"),
        ("sungrow-sh", "ignores_commands", "not_following"),
        ("sma-hybrid", "ignores_commands", "not_following"),
    ],
)
@run_async
async def test_a_rival_is_reported_and_not_fought(profile, fault, alarm):
    async with bench(profile) as site:
        await site.standins.set_fault(fault)
        await site.run(70, -5.0)
        writes = site.device.writes.total()
        await site.run(100, -5.0)
        assert (list(site.alarms), site.accepted, site.device.writes.total()) == ([alarm], False, writes)
        await site.standins.set_fault(fault, False)
        await site.run(210, -5.0)
        assert (site.battery.power_kw, site.alarms) == (pytest.approx(-5.0), {})


@run_async
async def test_a_battery_that_its_own_limits_hold_back_is_not_accused():
    async with bench("sunspec") as site:
        site.battery.discharge_limit_kw = 1.5
        await site.run(90, 9.0)
        assert (site.battery.power_kw, site.alarms) == (1.5, {})


@pytest.mark.parametrize(("profile", "other"), [("em24-rs485", "em24-ethernet"), ("em24-ethernet", "em24-rs485")])
@run_async
async def test_the_sister_model_is_refused_and_an_optional_register_is_not_missed(profile, other):
    async with bench(profile) as site:
        await site.standins.set_fault("wrong_model")
        readings = await site.run(2)
        assert (readings.grid_kw, readings.import_kwh) == (None, None)
        assert other in site.alarms["wrong_device"]
        await site.standins.set_fault("wrong_model", False)
        await site.standins.set_fault("missing_register")
        readings = await site.run(4)
        assert readings.import_kwh.value == pytest.approx(site.plant.meter.import_kwh, abs=0.1)
        assert (readings.export_kwh, site.alarms) == (None, {})


@pytest.mark.parametrize("link", ["rtu", "rtu-over-tcp"])
@run_async
async def test_a_late_rtu_reply_is_never_taken_for_the_next_answer(link):
    # The profile's reads are of equal length, so nothing in a reply tells them apart.
    async with bench("em24-rs485", link=link, plant=small_plant(load_kw=20.0), timeout_s=1.0) as site:
        await site.run(4)
        await site.standins.set_fault("late_reply")
        heard_at_s = set()
        for _ in range(100):
            readings = await site.run(1, wait_s=BRIEF_S)
            assert readings.import_kwh.value == pytest.approx(12_000.0, abs=1.0)
            assert "implausible" not in site.alarms
            if readings.grid_kw:
                assert readings.grid_kw.value == pytest.approx(7.0)
                heard_at_s.add(readings.grid_kw.at_s)
        assert len(heard_at_s) < 95
        await site.standins.set_fault("late_reply", False)
        await site.idle(7)
        await site.settle()
        assert (await site.run(30)).grid_kw.age_s(site.plant.time_s) == 0


@run_async
async def test_a_half_open_socket_is_replaced():
    async with bench("sunspec") as site:
        await site.run(2, 6.0)
        await site.standins.set_fault("half_open")
        assert (await site.run(3, 6.0, BRIEF_S)).grid_kw.age_s(site.plant.time_s) == 3
        await site.settle()
        await site.run(8, -3.0)
        assert (site.battery.power_kw, site.standins.servers["sunspec"].connections_made > 1) == (-3.0, True)


@run_async
async def test_a_dead_device_holds_up_no_other():
    async with bench("sunspec-inverter", "sunspec-storage", "eastron-sdm630", timeout_s=60.0) as site:
        await site.run(2)
        await site.standins.set_fault("silent", device="sunspec-inverter")
        await site.run(1, wait_s=BRIEF_S)
        readings = await site.run(15, 6.0)  # it would take a patient wait each, if the inverter were waited for
        assert (readings.pv_kw, readings.grid_kw.value, site.accepted) == (None, pytest.approx(-2.0), True)


@run_async
async def test_a_battery_lost_under_command_is_released_when_it_returns():
    async with bench("sungrow-sh-forced") as site:
        await site.run(3, 6.0)
        await site.standins.set_fault("second_client")
        await site.idle(1)
        assert not await site.release(8)
        assert set(site.alarms) == {"unreachable", "release_failed"}
        assert not await site.equipment.release(0.05)
        await site.standins.set_fault("second_client", False)
        await site.run(17)
        assert (site.battery.command, site.alarms) == (None, {})


@run_async
async def test_read_only_never_writes():
    async with bench("sma-hybrid", "sunspec-inverter", plant=small_plant(pv_kw=[1.0, 2.0])) as site:
        await site.restart(read_only=True)
        await site.run(3, 6.0)
        await site.equipment.limit_pv(0.5)
        await site.equipment.release()
        assert not site.accepted
        assert not site.device.writes + site.standins["sunspec-inverter"].writes


@run_async
async def test_a_site_of_mixed_devices_is_one_plant():
    plant = small_plant(30.0, pv_kw=[3.0, 4.0], batteries=[battery(40.0, 10.0, 0.75), battery(20.0, 4.0, 0.3)])
    profiles = ["sunspec", "sunspec-704", Wanted("sunspec-inverter", link="rtu"), "tasmota-sml"]
    async with bench(*profiles, plant=plant) as site:
        readings = await site.run(8, 6.0)
        assert [unit.power_kw for unit in plant.batteries] == pytest.approx([5.0, 1.0], abs=0.02)
        values = (readings.pv_kw, readings.battery_kw, readings.soc, readings.grid_kw, readings.max_charge_kw)
        assert [sample.value for sample in values] == pytest.approx([7.0, 6.0, 0.6, 17.0, 14.0], abs=0.02)
        await site.run(6, -12.0)
        assert [unit.power_kw for unit in plant.batteries] == pytest.approx([-8.0, -4.0], abs=0.02)


@run_async
async def test_pv_inverters_share_a_limit_that_lifts_by_itself():
    async with bench("sunspec-inverter", "sunspec-inverter", plant=small_plant(pv_kw=[6.0, 6.0])) as site:
        await site.run(1)
        assert not site.device.writes
        for _ in range(50):
            assert await site.equipment.limit_pv(5.0, 20.0, PATIENT_S)
            assert (await site.run(1)).pv_kw.value == pytest.approx(5.0)
        await site.restart()
        await site.run(2)
        assert site.plant.pv_kw == 12.0
        await site.equipment.limit_pv(5.0, 20.0, PATIENT_S)
        await site.idle(22)
        assert site.plant.pv_kw == 12.0


@run_async
async def test_a_native_grid_setpoint_follows_the_load_between_commands():
    async with bench("victron-gx") as site:
        await site.run(4, 1.0)
        site.plant.load = Signal.constant(11.0)
        await site.idle(3)
        assert site.plant.grid_kw == pytest.approx(3.0)

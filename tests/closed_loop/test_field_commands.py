"""Field failures in which a command outlives, or never reaches, its purpose. Numbers are those of the manual."""

import pytest

from controller.overrides.model import OverrideKind
from sim.rig import sites
from sim.rig.failures import FIELD_FAILURES
from tests.support import closed_loop as loop
from tests.support.closed_loop import alarms, commanded, device, released, small_site, switch


def test_there_are_twenty():
    assert len({failure.name for failure in FIELD_FAILURES}) == 20


async def test_01_a_lost_release_is_noticed_expires_and_is_repeated_at_start_up(tmp_path):
    async with small_site(tmp_path, "lost-release", cycle_s=5) as rig:
        await loop.take_control(rig)
        assert rig.plant.batteries[0].remaining_s <= 300
        await switch(rig, "lost-release")
        rig.daemon.overrides.set(OverrideKind.PAUSE, None, 3600, "test")
        await loop.run_until(rig, lambda: "release_failed" in alarms(rig), within_s=90)
        assert commanded(rig)
        await loop.run_until(rig, lambda: released(rig), within_s=300)
        await switch(rig, "lost-release", on=False)
        await rig.stop()

        device(rig).settings |= {"forcible_command": 2, "forcible_mode": 1}  # an earlier life left this, with no end
        device(rig).written(["forcible_command"])
        assert commanded(rig)
        await rig.start()  # still paused, so only the release at start-up can end it
        await rig.run(10)
        assert released(rig)


async def test_02_it_sets_the_timer_itself_and_refreshes_well_inside_it(tmp_path):
    async with small_site(tmp_path, "leftover-timer", cycle_s=10) as rig:
        await switch(rig, "leftover-timer")
        left_s, battery = device(rig).settings["RvrtTms"], rig.plant.batteries[0]
        await rig.spawn()
        await rig.run(30)
        own_s = device(rig).settings["RvrtTms"]
        assert 0 < own_s != left_s
        remaining_s = loop.trace(rig, lambda: battery.remaining_s)
        await rig.run(2 * own_s)
        assert min(remaining_s) >= own_s / 3
        assert battery.reverts == 0
        await rig.kill()
        await loop.run_until(rig, lambda: released(rig), within_s=own_s + 10)


async def test_03_a_refused_restore_raises_an_alarm_and_is_retried(tmp_path):
    async with small_site(tmp_path, "refused-restore", cycle_s=5) as rig:
        settings = device(rig).settings
        settings["maximum_discharging_power"] = 1000
        await loop.take_control(rig)
        await switch(rig, "refused-restore")
        rig.daemon.overrides.set(OverrideKind.PAUSE, None, 3600, "test")
        await loop.run_until(rig, lambda: "exception 4" in alarms(rig).get("release_failed", ""), within_s=30)
        await loop.run_until(rig, lambda: released(rig), within_s=300)  # the command ends by itself
        await switch(rig, "refused-restore", on=False)
        await loop.run_until(rig, lambda: not alarms(rig), within_s=90)
        assert settings["maximum_discharging_power"] == 1000


async def test_04_a_stale_setting_is_overwritten_whenever_it_appears(tmp_path):
    async with small_site(tmp_path, "stale-setting") as rig:
        await switch(rig, "stale-setting")
        stale = dict(device(rig).settings)
        await loop.take_control(rig)
        working = dict(device(rig).settings)
        device(rig).leave_settings()
        assert stale != working != device(rig).settings
        await rig.run(30)
        loop.assert_in_control(rig)
        assert all(device(rig).settings[name] == working[name] for name in working if "max" in name)


async def test_05_the_owners_settings_outlive_a_kill(tmp_path):
    async with small_site(tmp_path, "owner-settings") as rig:
        await switch(rig, "owner-settings")
        settings, names = device(rig).settings, ("maximum_discharging_power",)
        owners = [settings[name] for name in names]
        await rig.spawn()
        await loop.run_until(rig, lambda: commanded(rig), within_s=20)
        await rig.kill()
        assert all(settings[name] != value for name, value in zip(names, owners, strict=True))
        await loop.take_control(rig)
        await rig.stop()
        assert [settings[name] for name in names] == owners


async def test_06_every_intermediate_state_is_valid_and_half_a_command_is_undone(tmp_path):
    async with small_site(tmp_path, "write-order") as rig:
        loop.known_as_calm(rig)
        inverter, refused = device(rig), []
        refusal = inverter.refusal
        inverter.refusal = lambda *write: (code := refusal(*write)) and (refused.append(write) or code)
        rig.plant.extra_load_kw = -6.0
        await switch(rig, "write-order")
        await rig.start()
        powers_kw = loop.trace(rig, lambda: rig.plant.battery_kw)
        await rig.run(160)
        assert min(powers_kw) < -2 < 2 < max(powers_kw)
        assert (refused, alarms(rig)) == ([], {})

        inverter.refusal = lambda name, value: 3 if name == "OutWRte" and value < 0 else refusal(name, value)
        await loop.run_until(rig, lambda: "write_failed" in alarms(rig), within_s=60)
        await loop.run_until(rig, lambda: released(rig), within_s=4)


async def test_17_flash_writes_stay_within_a_budget_that_a_restart_does_not_refill(tmp_path):
    async with small_site(tmp_path, "flash-wear", cycle_s=4, device_keys={"flash_writes_per_day": 200}) as rig:
        loop.known_as_calm(rig)
        await loop.take_control(rig)
        steady = device(rig).flash_writes
        await rig.run(100)
        assert device(rig).flash_writes == steady  # meter noise stays inside the deadband

        rig.plant.extra_load_kw = -6.0
        await switch(rig, "flash-wear")
        await rig.run(600)
        assert device(rig).flash_writes > 30
        await rig.stop()
        await rig.start()
        await rig.run(600)
        assert device(rig).flash_writes <= 60  # the quarter of a day's allowance that may be spent at once


@pytest.mark.parametrize(
    ("failure", "alarm"), [("rival-controller", "rival_controller"), ("ignored-commands", "not_following")]
)
async def test_19_a_rival_is_reported_and_not_fought(tmp_path, failure, alarm):
    async with small_site(tmp_path, failure, cycle_s=3) as rig:
        await loop.take_control(rig)
        await switch(rig, failure)
        await loop.run_until(rig, lambda: alarm in alarms(rig), within_s=150)
        await rig.run(10)
        writes = device(rig).writes.total()
        await rig.run(200)
        assert device(rig).writes.total() == writes
        await switch(rig, failure, on=False)
        await loop.run_until(rig, lambda: commanded(rig) and not alarms(rig), within_s=300)


async def test_17_a_low_budget_does_not_delay_the_relief_of_an_overload(tmp_path):
    tables, keys = {"grid": {"max_import_kw": 9.0}}, {"flash_writes_per_day": 100}
    async with small_site(tmp_path, "flash-wear", soc=0.95, tables=tables, device_keys=keys) as rig:
        sites.write_fixed_cap(rig.site_file, 20.0, loop.START_S)
        await rig.start()
        await rig.run(10)
        rig.plant.extra_load_kw = 2.0
        await rig.run(60)
        assert commanded(rig)
        assert rig.plant.grid_kw == pytest.approx(9.0, abs=0.2)


@pytest.mark.parametrize(("soc", "cap_kw", "limit"), [(0.88, 20.0, "max_soc"), (0.12, 2.0, "min_soc")])
@pytest.mark.parametrize("allowed_for", [True, False])
async def test_a_device_without_a_timer_stops_short_of_its_limits_while_nobody_can_reach_it(
    tmp_path, soc, cap_kw, limit, allowed_for
):
    tables = {} if allowed_for else {"daemon": {"unreachable_s": 0}}
    async with small_site(tmp_path, ("sungrow-sh-forced",), soc=soc, cycle_s=10, tables=tables) as rig:
        loop.known_as_calm(rig)
        sites.write_fixed_cap(rig.site_file, cap_kw, loop.START_S)
        await rig.spawn()
        await rig.run(60)
        assert abs(rig.plant.batteries[0].power_kw) > 1
        await rig.kill()
        await rig.run(1200)
        assert [breach.limit for breach in rig.plant.truth.breaches] == ([] if allowed_for else [limit])
        rig.plant.truth.breaches.clear()


async def test_a_cap_missed_under_that_taper_is_blamed_on_an_empty_battery_and_not_on_a_weak_one(tmp_path):
    tables = {"daemon": {"unreachable_s": 3600}}
    async with small_site(tmp_path, ("sungrow-sh-forced",), soc=0.25, cycle_s=10, tables=tables) as rig:
        await rig.start()
        await rig.run(loop.EPOCH_S + 30)
        assert "the battery was empty" in alarms(rig)["cap_missed"]

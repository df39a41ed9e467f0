import sqlite3
from contextlib import closing

import pytest

from sim.plant import Command
from sim.rig.audit import Audit
from sim.rig.rig import Hookup
from sim.rig.sight import Reason
from sim.rig.soak import SoakPlan, devices_for_every_battery, growth, run_soak
from tests.support import closed_loop as loop


async def test_a_short_soak(tmp_path):
    plan = SoakPlan(days=0.25, faults=25, kills=3, policy="threshold")
    soaked = await run_soak(tmp_path, plan, Hookup(cycle_s=15, timeout_s=loop.IMPATIENT_S))
    assert soaked.violations == []
    assert (soaked.faults.total(), soaked.kills) == (25, 3)
    assert abs(soaked.growth_mb) < 3
    assert soaked.commanded_share > 0.5
    assert soaked.exact_epochs > 0.7 * soaked.epochs


def test_memory_that_settles_is_flat_and_a_leak_is_not():
    assert growth([min(60 + index, 68) for index in range(40)]) == 0
    assert growth([60 + index / 4 for index in range(40)]) == 5


def test_the_legs_of_a_soak_cover_the_year_and_every_battery():
    devices = devices_for_every_battery()
    legs = SoakPlan(365, 10_000, 1000).legs(len(devices))
    assert [sum(getattr(leg, name) for leg in legs) for name in ("days", "faults", "kills")] == pytest.approx(
        [365, 10_000, 1000]
    )
    assert legs[-1].after_days + legs[-1].days > 364
    assert ["sunspec"] in devices
    assert ["sunspec-704", "sunspec-meter", "sunspec-inverter"] in devices


@pytest.mark.parametrize(
    ("damage", "findings"),
    [
        ("SELECT 1", []),
        ("DELETE FROM epochs", ["closed epoch was lost", "is missing"]),
        ("DELETE FROM state", ["peak of"]),
        (Command.power(0.0), ["outlived its lease"]),
        (Command.power(7.0), ["max_discharge_kw was broken", "outlived its lease"]),
    ],
)
async def test_the_audit_finds_each_kind_of_violation(tmp_path, damage, findings):
    async with loop.small_site(tmp_path, cycle_s=30) as rig:
        audit = Audit(rig)
        await rig.start()
        await rig.run(loop.EPOCH_S + 30)
        await rig.stop()
        audit.read_store()
        if isinstance(damage, Command):
            rig.plant.batteries[0].obey(damage)
        else:
            with closing(sqlite3.connect(rig.site_file.store_path)) as store, store:
                store.execute(damage)
        await rig.run(300)
        violations = audit.violations()
        assert len(violations) == len(findings)
        assert all(finding in violation for finding, violation in zip(findings, violations, strict=True))
        rig.plant.truth.breaches.clear()


@pytest.mark.parametrize(
    ("profile", "gap_s", "error_kwh", "excuse"),
    [
        ("sunspec", None, 0.1, None),
        ("growatt-vpp", None, 0.1, Reason.COUNTER_STEP),
        ("growatt-vpp", None, 0.6, None),
        ("sunspec", (200, 500), -0.2, None),  # the counters fill a gap inside the epoch
        ("sunspec", (600, 1200), -0.2, Reason.SPLIT),
        ("sunspec", (600, 1200), -1.0, None),
        ("sigenergy", (200, 500), -0.2, Reason.UNMETERED),
        ("sigenergy", (200, 500), -1.0, None),
        ("sigenergy", (200, 500), 0.2, None),  # no more than the gap's highest power may be made up
    ],
)
async def test_an_epoch_is_excused_by_no_more_than_the_readings_leave_open(tmp_path, profile, gap_s, error_kwh, excuse):
    async with loop.small_site(tmp_path, [profile], cycle_s=60, soc=0.05) as rig:
        audit, start_s = Audit(rig), rig.plant.time_s
        await rig.start(shadow=True)
        await rig.run(loop.EPOCH_S)
        rig.plant.extra_load_kw = -loop.LOAD_KW
        await rig.run(300)
        await rig.stop()
        audit.sight.gaps += [(start_s + gap_s[0], start_s + gap_s[1])] if gap_s else []
        with closing(sqlite3.connect(rig.site_file.store_path)) as store, store:
            store.execute("UPDATE epochs SET import_kwh = import_kwh + ?", (error_kwh,))
        wrong = [each for each in audit.violations() if "was recorded as" in each]
        assert (len(wrong), [*audit.excused]) == ((0, [excuse]) if excuse else (1, []))

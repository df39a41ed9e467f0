"""A site that has run is edited, and loses neither money nor data."""

import asyncio
import time
from contextlib import nullcontext
from datetime import date

import pytest

from controller.alarms import Alarms
from controller.installation import Installation
from controller.status.client import read_status
from controller.store.reader import PEAKS_KEY
from policies.billing.peaks import PeakTracker
from policies.contract.policy_file import OtherSiteError, read_policy
from policies.readers.site_file import SiteFile
from sim.rig.daemons import start_gridkeel
from tests.support.live import epoch_of, eventually, gridkeel, live_site, record
from tests.support.processes import gridkeel_process, rigged
from tests.support.sites import FLAT
from tests.support.statements import february
from tests.support.wired import EPOCH_S, START_S, Wired, write_cap_policy, write_site


def edit(wired, **tables):
    wired.site_file = SiteFile.read(write_site(wired.site_file.path.parent, daemon={"cycle_s": 30}, **tables))


def windows(*entries):
    return FLAT | {"demand": [{"name": "anytime", "price_per_kw": 20.0} | entry for entry in entries]}


def two_peaks(folder):
    """From 10:00 local time: 120 kW for an epoch, then 40 kW until 12:00, with 55 kW at 11:15. The battery idles."""
    wired = Wired(folder, lambda at_s: {0: 120, 5: 55}.get(at_s // EPOCH_S, 40), soc=0, cycle_s=30)
    assert wired.run(7230, shadow=True).peaks_kw == pytest.approx((120,), abs=1)
    return wired


@pytest.mark.parametrize(
    ("tables", "peaks_kw"),
    [
        ({"tariff": windows({"hours": ["11:00-20:00"]})}, (55,)),
        ({"tariff": windows({"name": "renamed"})}, (120,)),
        ({"tariff": windows({}, {"name": "late", "hours": ["11:30-20:00"]})}, (120, 40)),
        ({"tariff": windows({"weekdays": ["sat"]})}, (0,)),
        ({"tariff": FLAT | {"demand_minutes": 30}}, (80,)),
        ({"tariff": windows({"price_per_kw": 3.0})}, (120,)),
    ],
)
def test_peaks_follow_the_windows_new_meaning(tmp_path, tables, peaks_kw):
    wired = two_peaks(tmp_path)
    edit(wired, **tables)
    assert wired.run(30, shadow=True).peaks_kw == pytest.approx(peaks_kw, abs=1)
    edit(wired)
    assert wired.run(30, shadow=True).peaks_kw == pytest.approx((120,), abs=1)


def test_a_ratchet_looks_back_through_the_record_and_keeps_its_floor_when_another_window_is_edited(tmp_path):
    wired = Wired(tmp_path, lambda at_s: 40, soc=0, cycle_s=30)
    record(wired.site_file, [epoch_of(START_S - 200 * 86_400, 150), epoch_of(START_S - EPOCH_S, 40)])
    ratchet = {"ratchet": {"share": 0.8}}
    for hours in ("08:00-20:00", "11:00-20:00"):
        edit(wired, tariff=windows(ratchet, {"name": "day", "hours": [hours]}))
        wired.run(30, shadow=True)
        saved = wired.record.restore(PEAKS_KEY, lambda saved: PeakTracker(wired.site_file.site, saved["tracker"]))
        assert saved.billed_kw(START_S) == pytest.approx((120, 40 if hours < "09" else 0))


@pytest.mark.parametrize(("before", "after"), [(15, 60), (60, 15), (15, 30), (30, 60)])
@pytest.mark.parametrize("stopped_s", [0, 600])
def test_another_epoch_length_keeps_every_closed_row_and_all_energy(tmp_path, before, after, stopped_s):
    wired = Wired(tmp_path, lambda at_s: 120 if at_s < 900 else 40, soc=0, cycle_s=30, site={"epoch_minutes": before})
    wired.run(37 * 60, shadow=True)
    closed = wired.record.epochs()
    wired.plant.advance_to(wired.plant.time_s + stopped_s)
    edit(wired, site={"epoch_minutes": after})
    last = wired.run(7230 - wired.monotonic_s(), shadow=True)
    rows = wired.record.epochs()
    assert rows[: len(closed)] == closed
    assert [row.start_s for row in rows] + [START_S + 7200] == [START_S] + [row.start_s + row.seconds for row in rows]
    assert sum(row.import_kwh for row in rows) == pytest.approx(30 + 70, abs=0.5)
    assert last.peaks_kw == pytest.approx((40 + 80 * 15 / max(before, after),), abs=1)


def test_longer_epochs_do_not_shorten_the_time_for_which_the_record_is_kept(tmp_path):
    wired = Wired(tmp_path, lambda at_s: 40, cycle_s=30, site={"epoch_minutes": 60}, daemon={"history_days": 400})
    for first in (1, 5001):  # 10,000 rows, where 400 days have 9,600 hours
        record(wired.site_file, [epoch_of(START_S - n * EPOCH_S, 40) for n in range(first, first + 5000)])
    store = Installation.of(wired.site_file).store(Alarms(time.time))
    store.prune()
    store.flush()
    store.close()
    assert len(wired.record.epochs()) == 10_000


def test_a_store_that_was_cut_to_nothing_raises_an_alarm(tmp_path):
    wired = two_peaks(tmp_path)
    wired.site_file.store_path.write_bytes(b"")
    (alarm,) = wired.run(30, shadow=True).alarms
    assert (alarm.name, "peaks are lost" in alarm.message) == ("store_corrupt", True)


@pytest.mark.parametrize(
    ("tables", "disowns"),
    [
        ({"tariff": FLAT | {"fixed_per_month": 30.0, "currency": "EUR"}}, False),
        ({"tariff": FLAT | {"change": [{"starts": date(2027, 1, 1), "fixed_per_day": 1.0}]}}, False),
        ({"battery": {"phase": 2}, "site": {"name": "Other"}}, False),
        ({"tariff": FLAT | {"fixed_per_month": 30.0, "minimum_per_month": 50.0}}, True),
        ({"tariff": windows({"price_per_kw": 3.0})}, True),
        ({"grid": {"fuse_a": 63.0}}, True),
    ],
)
def test_only_what_changes_a_decision_disowns_the_policy(tmp_path, tables, disowns):
    write_cap_policy(SiteFile.read(write_site(tmp_path)), 80)
    file = SiteFile.read(write_site(tmp_path, **tables))
    with pytest.raises(OtherSiteError) if disowns else nullcontext():
        assert read_policy(file.policy_path, file.site).method == "threshold"


def test_the_daemon_replaces_a_disowned_policy_by_itself(tmp_path):
    wired = Wired(tmp_path, lambda at_s: 40, cap_kw=80, cycle_s=30)
    record(wired.site_file, [epoch_of(START_S - n * EPOCH_S, 40) for n in range(1, 96 * 3)])
    edit(wired, tariff=windows({"price_per_kw": 3.0}))
    last = wired.run(EPOCH_S + 30)
    assert "policy_refused" in wired.alarms_seen()
    assert (last.alarms, last.decided_by) == ((), "threshold")


def test_an_edit_that_is_not_in_force_starts_no_training(tmp_path):
    wired = Wired(tmp_path, lambda at_s: 40, cap_kw=80, cycle_s=30)
    record(wired.site_file, [epoch_of(START_S - n * EPOCH_S, 40) for n in range(1, 96 * 3)])
    edit(wired, tariff=windows({"price_per_kw": 3.0}))
    write_site(tmp_path, tariff=windows({"price_per_kw": 4.0}))
    before = wired.site_file.policy_path.read_bytes()
    assert [alarm.name for alarm in wired.run(60).alarms] == ["policy_refused"]
    assert wired.site_file.policy_path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "alarm", "words"),
    [
        (lambda text: text.replace("= 120", "= 130"), "site_file_edited", "gridkeel reload"),
        (lambda text: text.replace("cycle_s = 30", "cycle_s = 20"), "site_file_edited", "gridkeel reload"),
        (lambda text: text + "[half a table", "site_file_bad", "not valid TOML"),
        (lambda text: text + "[alerts]\nurl = 1", "site_file_bad", "alerts.url is not a known key"),
        (None, "site_file_bad", "site.toml"),
        (lambda text: "# A remark\r\n" + text.replace(" = ", "="), None, None),
    ],
)
def test_a_site_file_that_is_not_the_one_in_force_raises_an_alarm_until_it_is_put_back(tmp_path, change, alarm, words):
    wired = Wired(tmp_path, lambda at_s: 40, cap_kw=80, cycle_s=30)
    path, text = wired.site_file.path, wired.site_file.text

    def each_cycle(now_s):
        if now_s == 270:
            path.write_text(change(text)) if change else path.unlink()
        elif now_s == 690:
            path.write_text(text)

    assert not wired.run(930, each_cycle).alarms
    assert wired.alarms_seen() == {alarm} - {None}
    raised = [(snapshot.readings.at_s, each.message) for snapshot in wired.snapshots for each in snapshot.alarms]
    assert all(at_s >= 270 + 300 and words in message for at_s, message in raised)


def test_the_pages_documents_follow_the_running_settings_while_the_file_on_disk_is_bad(tmp_path):
    with live_site(tmp_path, past=february()) as site:
        site.file.path.write_text("[site")
        eventually(lambda: site.request("/api/v1/statements").status != 202)
        assert len(site.get("/api/v1/statements")["periods"]) == 1


def test_reload_takes_a_good_file_without_losing_the_open_epoch_and_refuses_a_bad_one(tmp_path):
    async def command(path):
        process = await start_gridkeel(["reload", path], {})
        output, _ = await process.communicate()
        return process.returncode, output.decode()

    async def scenario():
        async with rigged(tmp_path, "sunspec", cycle_s=10) as rig:
            path, good = rig.site_file.path, rig.site_file.path.read_text()
            await rig.spawn()
            await rig.run(400)
            path.write_text(good.replace('profile = "sunspec"', 'profile = "absent"'))
            code, text = await command(path)
            assert (code, "absent" in text, "runs on" in text) == (2, True, True), text
            await rig.run(30)
            assert rig.plant.batteries[0].command
            path.write_text(good.replace(f'name = "{rig.site_file.site.name}"', 'name = "Edited"'))
            assert (await command(path))[0] == 0
            await rig.run(500)
            status = await asyncio.to_thread(read_status, rig.site_file)
            assert (status["site"]["name"], status["health"]) == ("Edited", "ok")
            (epoch,) = rig.record.epochs()
            assert epoch.metered_s == pytest.approx(900, abs=10)
            assert epoch.import_kw == pytest.approx(80, rel=0.02)
            await rig.stop()
            assert rig.plant.batteries[0].command is None

    asyncio.run(scenario())


@pytest.mark.parametrize("user", ["[home_assistant]\nenabled = true", '[[feed]]\nkind = "load"\ntopic = "forecast"'])
def test_reload_refuses_a_broker_whose_password_cannot_be_read(tmp_path, capsys, user):
    mqtt = '[mqtt]\nhost = "127.0.0.1"\nusername = "me"\npassword_file = "absent.txt"'
    with live_site(tmp_path) as site:
        site.daemon.can_reload = True
        site.file.path.write_text("\n".join([site.file.path.read_text(), mqtt, user]))
        code, _, errors = gridkeel(capsys, "reload", site.file.path)
        assert (code, "absent.txt" in errors, site.daemon.next_site_file) == (2, True, None), errors


def test_release_works_although_the_site_file_was_spoilt_after_a_crash(tmp_path):
    async def scenario():
        async with rigged(tmp_path, "sungrow-sh-forced", cycle_s=10) as rig:
            await rig.spawn()
            await rig.run(30)
            await rig.kill()
            assert rig.plant.batteries[0].command
            rig.site_file.path.write_text(rig.site_file.text + "[half a table")
            code, text = await gridkeel_process(rig, "release")
            assert (code, "not valid TOML" in text, rig.plant.batteries[0].command) == (0, True, None), text

    asyncio.run(scenario())

"""Profiles that users write, the site file's tables, and `gridkeel devices`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import ValidationError

from drivers.capabilities import BatteryCommand, Ratings, VolatileMemory
from drivers.config import DeviceConfig, MqttConfig
from drivers.equipment import SiteEquipment
from drivers.errors import DeviceConfigError
from drivers.profiles.catalogue import built_in_names, load_profile
from drivers.profiles.summary import summarise
from tests.support.driver_bench import PATIENT_S, run_async
from tests.support.raw_device import raw_device, signals, writes_of

ROOT = Path(__file__).parents[3]
EXAMPLE = re.search(r"```toml\n(.*?)```", (ROOT / "docs/installing/profiles.md").read_text(), re.DOTALL)[1]
HERE = {"host": "127.0.0.1"}


def opened(*tables, folder=Path(), mqtt=None, memory=None):
    devices = [DeviceConfig(**{"name": f"d{index}"} | table) for index, table in enumerate(tables)]
    ratings, memory = Ratings(20, 10, 10), memory or VolatileMemory()
    return SiteEquipment(devices, mqtt, ratings=ratings, clock=lambda: 0.0, memory=memory, folder=folder)


@run_async
async def test_the_manuals_example_runs_a_battery_with_no_python(tmp_path):
    (path := tmp_path / "acme.toml").write_text(EXAMPLE)
    words = {100: [0xFFFF, 0xFA24, 555], 200: [2, 0, 0, 0]}
    async with raw_device(path, {1: words}) as (equipment, requests):
        assert await signals(equipment) == pytest.approx({"battery_kw": 1.5, "soc": 0.555})
        command = equipment.command_battery(BatteryCommand(-2.5, 0.0), PATIENT_S)
        assert await writes_of(requests, command) == [(6, 203, [60]), (16, 201, [0, 2500]), (6, 200, [1])]
        assert await writes_of(requests, equipment.release_battery(PATIENT_S)) == [(16, 201, [0, 0]), (6, 200, [2])]
        assert not await equipment.command_battery(BatteryCommand(float("nan"), 0.0), PATIENT_S)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_a_profile_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(EXAMPLE)
    (tmp_path / "saved.toml").write_bytes(EXAMPLE.replace("\n", "\r\n").encode(encoding))
    assert load_profile("saved.toml", tmp_path) == load_profile("clean.toml", tmp_path)


@pytest.mark.parametrize(("pasted", "name"), [("\u00a0102", "no-break space"), ("\u201c102\u201d", "left double quot")])
def test_a_character_that_only_looks_right_is_named(tmp_path, pasted, name):
    (tmp_path / "pasted.toml").write_bytes(EXAMPLE.replace("address = 102", f"address = {pasted}").encode())
    with pytest.raises(DeviceConfigError, match=f"line 11.*the character there is a {name}"):
        load_profile("pasted.toml", tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("address = 102", "adress = 102", "points.soc.adress: unknown key; did you mean address?"),
        ("address = 102", "address = 70000", "points.soc.address"),
        ("address = 102", 'topic = "a"', "points.soc needs an address"),
        ("scale = 0.001", "scale = 0", "scale cannot be 0"),
        ("scale = 0.001", "scale = nan", "points.soc.scale"),
        ('"battery_kw"', '"batery_kw"', "'batery_kw' is used but is not in"),
        ('"battery_kw"', '"battery_kw / 2"', "not a sum of products"),
        ('"battery_kw"', '"original"', "only in release"),
        ('"battery_kw"', "5", "never depends on the command"),
        ("address = 200", 'address = 200, table = "input"', "points.mode is written"),
        ("address = 200", "address = 200, read_back = false", "cannot be read back"),
        ('renew = ["watchdog_s"]', 'renew = ["soc"]', "no command writes"),
        ('"lease_s"', "30", "timer_s"),
        ("soc =", "charge =", "named soc"),
        ("format = 1", "format = 2", "needs a newer gridkeel"),
        ("format = 1", 'extends = "../acme"', "not a built-in profile"),
        ("format = 1", 'extends = "janitza"\nwithout = ["volts"]', "a list of points of janitza"),
        ("address = 102", "address = 102, high_word = 110", "high_word goes with"),
        ("address = 102", 'address = 102, only_if = "awake"', "'awake' is used but is not in"),
        ('"battery_kw"', '"inverter_kw"', "needs inverter_pv_kw"),
        ("[modbus]", "[modbus", "line 6"),
        ("Acme", "Acmé", "line 2 is not Unicode text"),
        ("Acme", "A" * 300_000, "larger than 256 kB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_profile_is_refused_with_the_place_and_cause(tmp_path, old, new, message):
    assert old in EXAMPLE
    (tmp_path / "acme.toml").write_bytes(EXAMPLE.replace(old, new, 1).encode("cp1252"))
    with pytest.raises(DeviceConfigError, match=rf"device 'd0': .*acme\.toml.*{re.escape(message)}"):
        opened({"profile": "acme.toml"} | HERE, folder=tmp_path)


SIZED = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "roles": ["battery"]} | HERE


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([{"profile": "fronius-gen42"}], "did you mean 'fronius-gen24'"),
        ([{"profile": "nowhere.toml"}], "no such file"),
        ([{"profile": "sunspec"}], "give host"),
        ([{"profile": "dsmr"} | HERE], "host has no meaning for dsmr"),
        ([{"profile": "tasmota-sml"}], "give prefix"),
        ([{"profile": "dsmr", "prefix": "a/#"}], "wildcards"),
        ([{"profile": "mqtt", "points": {"grid_kw": "a/+"}}], "wildcards"),
        ([{"profile": "mqtt", "points": {"grid_kv": "a"}}], "points.grid_kv would never be used"),
        ([{"profile": "mqtt", "points": {"set_remote": "a", "set_lease_s": "a"}}], "command_key"),
        ([{"profile": "eastron-sdm630", "roles": ["pv"]} | HERE], "offers grid, not pv"),
        ([{"profile": "modbus-genset"} | HERE], "needs points.run"),
        ([{"profile": "victron-gx-external"} | HERE], "needs units.vebus"),
        ([{"profile": "victron-gx", "units": {"metre": 3}} | HERE], "names battery, meter"),
        ([{"profile": "sunspec"} | HERE, {"profile": "dsmr"}], "both have the grid role"),
        ([{"profile": "dsmr", "name": "a"}, {"profile": "mqtt-genset", "name": "a"}], "two devices are named"),
        ([{"profile": "sunspec"} | HERE, {"profile": "sunspec-704", "unit": 2} | SIZED], "needs its own capacity_kwh"),
        ([{"profile": "victron-gx", "port": 503} | SIZED, {"profile": "victron-gx"} | SIZED], "only one battery"),
        ([{"profile": "sunspec-inverter"} | HERE] * 2, "counted twice"),
        ([{"profile": "sunspec"} | HERE, {"profile": "deep-sea", "framing": "rtu"} | HERE], "different framing"),
    ],
)
def test_wrong_device_tables_are_refused(tables, message):
    with pytest.raises(DeviceConfigError, match=re.escape(message)):
        opened(*tables, mqtt=MqttConfig(**HERE))


@pytest.mark.parametrize(
    "keys", [{"host": "me:sesame@broker"}, {"password": "sesame"}, {"username": "me", "password": ["sesame"]}]
)
def test_a_wrong_broker_table_does_not_show_the_password(keys):
    with pytest.raises(ValidationError) as error:
        MqttConfig(**HERE | keys)
    assert "sesame" not in str(error.value)


def test_a_record_from_a_newer_version_is_refused():
    memory = VolatileMemory()
    memory.remember("device/d0/sunspec/battery", '{"format": 2}')
    with pytest.raises(DeviceConfigError, match="newer"):
        opened({"profile": "sunspec"} | HERE, memory=memory)


def devices_command(*arguments):
    program = "import sys; from controller.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-c", program, "devices", *arguments], capture_output=True, text=True, cwd=ROOT
    )


def test_the_command_and_the_manual_list_every_profile():
    listing, manual = devices_command().stdout, (ROOT / "docs/installing/devices.md").read_text()
    assert "Proven on real hardware: none yet" in listing
    for name in built_in_names():
        profile = load_profile(name)
        assert f"\n{name} " in listing
        row = next(line for line in manual.splitlines() if line.startswith(f"| `{name}` |"))
        assert summarise(profile).if_controller_dies in row
        assert all(source in manual for source in profile.sources)


def test_the_command_describes_one_profile_or_says_what_is_wrong():
    described = devices_command("victron-gx").stdout
    for fact in ("Takes: grid setpoint", "expire after 180 s", "setpoint_kw (2716)", "(2700)", "dbus_modbustcp"):
        assert fact in described
    wrong = devices_command("victron")
    assert (wrong.returncode, "did you mean" in wrong.stderr, "Traceback" in wrong.stderr) == (2, True, False)

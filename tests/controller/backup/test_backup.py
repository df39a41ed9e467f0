"""Backing up a running site, restoring it elsewhere, and archives that must change nothing."""

import asyncio
import errno
import hashlib
import json
import random
import shutil
import zipfile
from pathlib import Path

import pytest

from controller.backup import archive, restoring
from controller.settings import DaemonTables
from controller.status.client import read_status
from controller.store.reader import StoreReader
from policies.errors import InputError
from policies.readers.site_file import SiteFile
from policies.readers.store_format import reading_store
from sim.synthetic import SITE_TOML
from tests.support.live import START_S, epoch_of, gridkeel, live_site, record
from tests.support.processes import gridkeel_process, rigged


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def saved(tmp_path, capsys):
    """The backup of a stopped site that names files beside it and elsewhere, and keeps its state elsewhere."""
    folder = tmp_path / "old"
    (folder / "certs").mkdir(parents=True)
    (folder / "certs/ca.pem").write_text("authority")
    (tmp_path / ".password").write_text("hunter2")
    (folder / "unrelated.txt").write_text("not the site's")
    mqtt = 'host = "127.0.0.1"\nusername = "me"\ntls = true\nca_file = "certs/ca.pem"\npassword_file = "../.password"'
    text = f'{SITE_TOML}\n# our broker\n[mqtt]\n{mqtt}\n[daemon]\nstate_dir = "{tmp_path / "elsewhere"}"\n'
    (folder / "site.toml").write_text(text)
    record(SiteFile.read(folder / "site.toml"), [epoch_of(START_S, 50)])
    assert gridkeel(capsys, "backup", folder / "site.toml", "--out", tmp_path / "site.zip")[0] == 0
    return tmp_path / "site.zip"


def repacked(path, members=(), **manifest_keys):
    """The archive with other members, and checksums that fit them."""
    with zipfile.ZipFile(path) as old:
        contents = {name: old.read(name) for name in old.namelist()} | dict(members)
    manifest = json.loads(contents.pop("manifest.json"))
    manifest["sha256"] = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in {"manifest.json": json.dumps(manifest | manifest_keys), **contents}.items():
            new.writestr(name, content)


def test_a_new_gateway_goes_on_with_the_record_peaks_policy_and_overrides(tmp_path, capsys):
    out, new = tmp_path / "site.zip", tmp_path / "new" / "bakery.toml"
    (tmp_path / "old").mkdir()
    with live_site(tmp_path / "old", cycle_s=30) as live:
        live.run(1860)
        live.change("PUT", "reserve", {"value": 0.3, "duration_s": 3600})
        before = live.status()
        assert gridkeel(capsys, "backup", live.file.path, "--out", out)[0] == 0
        code, _, errors = gridkeel(capsys, "restore", out, live.file.path, "--overwrite")
        assert (code, "already running" in errors) == (1, True)
        code, text, _ = gridkeel(capsys, "restore", out, new, "--json")
        assert code == 0
        restored = SiteFile.read(new)
        old_store, new_store = StoreReader(live.file.store_path), StoreReader(restored.store_path)
        assert new_store.last_epoch() == old_store.last_epoch()
        assert new_store.restore("overrides", list) == old_store.restore("overrides", list) != []
    after = read_status(restored)
    assert after["peaks"][0]["peak_kw"] == before["peaks"][0]["peak_kw"] > 70
    assert after["policy"]["name"] == before["policy"]["name"]
    assert new.read_bytes() == live.file.path.read_bytes()
    assert not any(Path(path).stat().st_mode & 0o077 for path in [out, *json.loads(text)["paths"]])


def test_the_owners_device_settings_come_back_after_the_old_gateway_has_died(tmp_path, capsys):
    async def scenario():
        async with rigged(tmp_path / "old", "huawei-sun2000", cycle_s=5) as rig:
            await rig.spawn()
            await rig.run(60)
            await rig.kill()
            assert rig.plant.batteries[0].command
            assert gridkeel(capsys, "backup", rig.site_file.path, "--out", tmp_path / "site.zip")[0] == 0
            with reading_store(rig.site_file.store_path) as store:
                settings = store.execute("SELECT * FROM state WHERE key LIKE 'device/%'").fetchall()
            shutil.rmtree(tmp_path / "old")
            assert gridkeel(capsys, "restore", tmp_path / "site.zip", rig.site_file.path)[0] == 0
            with reading_store(rig.site_file.store_path) as store:
                assert store.execute("SELECT * FROM state WHERE key LIKE 'device/%'").fetchall() == settings != []
            assert (await gridkeel_process(rig, "release"))[0] == 0
            assert rig.plant.batteries[0].command is None

    (tmp_path / "old").mkdir()
    asyncio.run(scenario())


def test_files_from_outside_the_sites_folder_are_brought_inside(saved, tmp_path, capsys):
    before, new = tree(tmp_path), tmp_path / "new"
    code, text, _ = gridkeel(capsys, "restore", saved, new / "site.toml")
    assert code == 0
    assert {path: content for path, content in tree(tmp_path).items() if not path.is_relative_to(new)} == before
    file = SiteFile.read(new / "site.toml")
    mqtt = DaemonTables(file).mqtt
    assert [(new / path).read_text() for path in (mqtt.ca_file, mqtt.password_file)] == ["authority", "hunter2"]
    assert StoreReader(new / "site.state/store.sqlite").last_epoch().load_kw == 50
    assert "# our broker" in file.path.read_text()
    assert "state_dir was" in text
    assert not (new / "unrelated.txt").exists()

    assert gridkeel(capsys, "restore", saved, tmp_path / "b/site.toml", "--state-dir", tmp_path / "data")[0] == 0
    assert SiteFile.read(tmp_path / "b/site.toml").store_path.samefile(tmp_path / "data/store.sqlite")


def test_nothing_is_replaced_unless_asked_and_an_old_log_does_not_outlive_its_store(saved, tmp_path, capsys):
    site = tmp_path / "new/site.toml"
    (tmp_path / "new/site.state").mkdir(parents=True)
    (tmp_path / "new/site.state/store.sqlite-wal").write_text("of another store")
    before = tree(tmp_path)
    for arguments in (
        ("restore", saved, site),
        ("backup", tmp_path / "old/site.toml", "--out", saved),
    ):
        code, _, errors = gridkeel(capsys, *arguments)
        assert (code, "--overwrite" in errors) == (2, True)
    code, _, errors = gridkeel(capsys, "backup", tmp_path / "old/site.toml", "--out", tmp_path / ".password")
    assert (code, "own files" in errors, tree(tmp_path)) == (2, True, before)
    assert gridkeel(capsys, "restore", saved, site, "--overwrite")[0] == 0
    assert [path.name for path in (tmp_path / "new/site.state").iterdir()] == ["store.sqlite"]


def test_a_disk_that_fills_up_halfway_leaves_the_old_files(saved, tmp_path, capsys, monkeypatch):
    site = tmp_path / "new/site.toml"
    site.parent.mkdir()
    site.write_text("the old site")
    before, write = tree(tmp_path), restoring.write_atomically

    def write_until_full(path, content, private):
        if path == site:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content, private)

    monkeypatch.setattr(restoring, "write_atomically", write_until_full)
    assert gridkeel(capsys, "restore", saved, site, "--overwrite")[0] == 1
    assert tree(tmp_path) == before


@pytest.mark.parametrize(
    ("members", "keys", "cause"),
    [
        ({"files/../escaped": b""}, {}, "no place"),
        ({"files//escaped": b""}, {}, "no place"),
        ({"state/../escaped.json": b""}, {}, "no place"),
        ({"files/.profile": b""}, {}, "no place"),
        ({}, {"moved": {"certs/ca.pem": "../escaped"}}, "no place"),
        ({"files/link/escaped": b""}, {}, "outside the site's folders"),
        ({"files/certs": b""}, {}, "cannot be used"),
        ({"files/site.state/store.sqlite": b""}, {}, "same path"),
        ({"site.toml": b"[battery"}, {}, "cannot be used"),
        ({"state/store.sqlite": b"no database" * 20}, {}, "cannot be read"),
        ({"files/big": bytes(3_000_000)}, {}, "at most"),
        ({}, {"format": 2, "sha256": None}, "needs a newer gridkeel"),
        ({}, {"made": "yesterday"}, "manifest cannot be read"),
    ],
)
def test_a_bad_archive_changes_nothing(saved, tmp_path, capsys, monkeypatch, members, keys, cause):
    monkeypatch.setattr(archive, "MAX_BYTES", 1_000_000)
    repacked(saved, members, **keys)
    (tmp_path / "new").mkdir()
    (tmp_path / "new/link").symlink_to(tmp_path / "old")
    before = tree(tmp_path)
    code, _, errors = gridkeel(capsys, "restore", saved, tmp_path / "new/site.toml", "--overwrite")
    assert (code, tree(tmp_path)) == (2, before)
    assert cause in errors


def test_random_damage_is_refused_or_harmless(saved):
    chance, whole, sound = random.Random(1), saved.read_bytes(), archive.unpack(saved)
    refused = 0
    for _ in range(300):
        damaged, place = bytearray(whole), chance.randrange(len(whole))
        damaged[place] ^= 1 << chance.randrange(8)
        saved.write_bytes(damaged[:place] if chance.random() < 0.2 else damaged)
        try:
            assert archive.unpack(saved) == sound
        except InputError:
            refused += 1
    assert refused > 200


def test_only_a_damaged_record_stops_a_backup(saved, tmp_path, capsys):
    arguments = "backup", tmp_path / "old/site.toml", "--out", saved, "--overwrite"
    (tmp_path / "elsewhere/feeds.sqlite").write_bytes(b"damaged" * 999)
    code, _, errors = gridkeel(capsys, *arguments)
    assert (code, "feeds.sqlite: this cannot be read" in errors) == (0, True)
    with zipfile.ZipFile(saved) as archive:
        assert [name for name in archive.namelist() if name.endswith(".sqlite")] == ["state/store.sqlite"]
    (tmp_path / "elsewhere/store.sqlite").write_bytes(b"damaged" * 999)
    code, _, errors = gridkeel(capsys, *arguments)
    assert (code, "no backup was made" in errors) == (2, True)

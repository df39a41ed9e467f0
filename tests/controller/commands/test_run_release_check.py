"""`run`, `release` and `check` as processes, against stand-ins over real sockets."""

import asyncio
import json
import socket

import pytest

from controller.commands import release
from policies.errors import RunError
from sim.rig.daemons import start_gridkeel
from tests.support.processes import gridkeel_process, rigged


def test_on_the_real_clock_it_notifies_systemd_logs_json_stays_light_and_hands_back_on_sigterm(tmp_path):
    async def listen(systemd, heard):
        while "STOPPING=1" not in heard:
            heard.append((await asyncio.get_running_loop().sock_recv(systemd, 999)).decode())

    async def scenario():
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind("")
            systemd.setblocking(False)
            variables = {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(), "WATCHDOG_USEC": "1000000"}
            async with rigged(tmp_path, "sunspec", cycle_s=0.2) as rig:
                process = await start_gridkeel(["run", rig.site_file.path], variables | {"PYTHONVERBOSE": "1"})
                output, heard, battery = asyncio.create_task(process.communicate()), [], rig.plant.batteries[0]
                # It listens throughout, because a socket holds only ten messages and the daemon drops the rest.
                listening = asyncio.create_task(listen(systemd, heard))
                try:
                    while heard.count("WATCHDOG=1") < 2 or not battery.command:
                        assert not output.done(), output.result()
                        await asyncio.sleep(0.05)
                    refusals = [await gridkeel_process(rig, command) for command in ("run", "release")]
                finally:
                    process.terminate()
                lines = (await output)[0].decode().splitlines()
                await asyncio.wait_for(listening, 10)
                assert (process.returncode, battery.command, heard[0]) == (0, None, "READY=1")
        assert [(code, "already running" in text) for code, text in refusals] == [(1, True)] * 2
        events = [json.loads(line)["event"] for line in lines if line.startswith("{")]
        assert (events[0], events[-1]) == ("started", "stopped")
        imported = {line.split("'")[1] for line in lines if line.startswith("import '")}
        assert "numpy" in imported
        assert not imported & {"numba", "scipy", "pandas", "matplotlib"}

    asyncio.run(scenario())


def test_release_ends_the_command_that_a_killed_daemon_left_and_says_when_it_cannot(tmp_path, monkeypatch):
    async def scenario():
        async with rigged(tmp_path, "sungrow-sh-forced") as rig:
            await rig.spawn()
            await rig.run(20)
            await rig.kill()
            await rig.run(600)
            assert rig.plant.batteries[0].command
            assert await gridkeel_process(rig, "release") == (0, "Released: every device is under its own control.\n")
            assert rig.plant.batteries[0].command is None
        return rig.site_file.path

    path = asyncio.run(scenario())
    monkeypatch.setattr(release, "_WAIT_S", 0.4)
    monkeypatch.setattr("controller.logs.configure_logging", lambda *_: None)
    with pytest.raises(RunError, match="not confirmed"):
        release.command(path)


def test_release_on_a_replaced_gateway_names_the_settings_that_it_could_not_restore(tmp_path):
    async def scenario():
        async with rigged(tmp_path, "huawei-sun2000") as rig:
            await rig.spawn()
            await rig.run(10)
            await rig.kill()
            assert rig.plant.batteries[0].command
            rig.site_file.store_path.rename(tmp_path / "lost")
            for side_file in rig.site_file.state_dir.glob("store.sqlite-*"):
                side_file.unlink()
            code, said = await gridkeel_process(rig, "release")
            assert (code, rig.plant.batteries[0].command) == (1, None)
            assert "discharge_cap_kw = " in said
            assert "under its own control" not in said
            assert (await gridkeel_process(rig, "release", "--keep-settings"))[0] == 0
            assert "writes that may wear flash" in (await gridkeel_process(rig, "check", "--seconds", "1"))[1]

    asyncio.run(scenario())


def test_check_writes_nothing_and_a_pulse_leaves_the_battery_released(tmp_path):
    async def scenario():
        async with rigged(tmp_path, "sunspec") as rig:
            code, text = await gridkeel_process(rig, "check")
            assert (code, "FAIL" in text, "grid_kw" in text) == (0, False, True), text
            assert not rig.standins["sunspec"].writes
            assert not rig.site_file.store_path.exists()
            code, text = await gridkeel_process(rig, "check", "--pulse", "--seconds", "3")
            assert (code, text.count("agrees with the command")) == (0, 4), text
            assert rig.plant.batteries[0].command is None

    asyncio.run(scenario())


def test_check_fails_on_a_reversed_sign(tmp_path):
    async def scenario():
        async with rigged(tmp_path, "sunspec") as rig:
            await rig.run(10)
            path = rig.site_file.path
            path.write_text(path.read_text().replace("[[device]]", '[[device]]\ninvert = ["grid_kw"]'))
            return await gridkeel_process(rig, "check", "--pulse")

    code, text = asyncio.run(scenario())
    assert code == 1
    assert "grid power is reversed" in text
    assert "The pulse is left out" in text

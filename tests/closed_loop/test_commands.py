"""The simulator's commands, as processes."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest

from policies.readers.site_file import SiteFile
from sim import cli, synthetic
from sim.rig.failures import FAILURES
from sim.rig.footprint import measure_growth
from sim.rig.sites import isolated_tables

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}


@contextmanager
def running(package, *arguments, before="", **variables):
    command = [sys.executable, "-c", f"{before}from {package}.cli import main; main()", *map(str, arguments)]
    with subprocess.Popen(command, env=ENVIRONMENT | variables, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(process, pattern):
    return next(found for line in process.stdout if (found := re.search(pattern, line)))


@pytest.mark.parametrize("options", [["--days", 1, "--exit"], []], ids=["one day", "no terminal"])
def test_the_demo_saves_money_and_ends_with_no_broker_installed(options):
    without_amqtt = "import sys; sys.modules['amqtt'] = None; "
    with running("sim", "demo", *options, before=without_amqtt) as demo:
        output, _ = demo.communicate()
    assert demo.returncode == 0
    assert "All devices are on Modbus" in output
    assert "Live page: http://127.0.0.1:" in output
    without_kw, with_kw = map(float, re.findall(r"With(?:out battery| gridkeel) +([\d.]+)", output))
    assert with_kw < 0.9 * without_kw
    assert re.search(r"Saved +[1-9]", output)


@pytest.mark.parametrize("speed", [[], ["--speed", 1000]], ids=["real time", "lock step"])
def test_serve_to_a_daemon_that_is_started_apart(tmp_path, speed):
    with running("sim", "serve", "--out", tmp_path, "--fault", "lagging-meter@1+2", *speed) as server:
        port, site = wait_for(server, r"(?:GRIDKEEL_CLOCK_PORT=(\d+) )?gridkeel run (.*)").groups("")
        with running("controller", "run", site, GRIDKEEL_CLOCK_PORT=port) as daemon:
            wait_for(server, "fault lagging-meter ends")
            wait_for(server, "commanded")
            daemon.terminate()
            assert daemon.wait() == 0
        server.send_signal(signal.SIGINT)
        assert "Limits broken: none" in server.communicate()[0]
        assert server.returncode == 0


@pytest.fixture
def simulate(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gridkeel-sim", *map(str, arguments)])
        monkeypatch.setattr("sim.rig.daemons.silence_logs", lambda: None)
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("name", [name for name in FAILURES if name != "not-in-auto"])
def test_serve_offers_each_fault(simulate, monkeypatch, name):
    async def serve(rig, switches, speed, seconds):
        assert switches[0].failure.offered_by(rig)
        await switches[0].failure.set(rig)
        await rig.run(2)

    monkeypatch.setattr("sim.rig.serving.serve", serve)
    assert simulate("serve", "--fault", name, "--speed", 10)[0] == 0


def test_serve_keeps_the_pages_port_and_gives_home_assistant_its_own_broker(simulate, tmp_path):
    real = '[mqtt]\nhost = "broker.invalid"\n[home_assistant]\nenabled = true\n[web]\nport = 8471\n'
    (tmp_path / "real.toml").write_text(synthetic.SITE_TOML + real)
    served = []
    for _ in range(2):
        code, output = simulate("serve", tmp_path / "real.toml", "--out", tmp_path / "out", "--seconds", 1)
        served.append(tomllib.loads((tmp_path / "out/site.toml").read_text()))
        assert (code, f"http://127.0.0.1:{served[0]['web']['port']}/" in output) == (0, True), output
    assert served[0]["web"]["port"] == served[1]["web"]["port"] != 0
    assert (served[1]["home_assistant"]["enabled"], served[1]["mqtt"]["host"]) == (True, "127.0.0.1")
    assert "simulator's own broker" in output
    assert "leaves out [web]" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("serve --fault brokerdown", "Did you mean 'broker-down'"),
        ("serve --fault silent@soon", "NAME@START"),
        ("serve --fault lost-date", "needs --speed"),
        ("serve --fault broker-down --device sunspec", "do not offer it"),
        ("serve --device fronius", "Did you mean 'fronius-gen24'"),
        ("serve --device dsmr", "battery"),
        ("serve --device sunspec --device deep-sea", "deep-sea"),
        ("serve --device sunspec --device dsmr --device eastron-sdm630", "eastron-sdm630"),
        ("soak --policy nothing", "no policy"),
        ("soak --only sunspec", "--every-battery"),
        ("soak --every-battery --only dsmr", "dsmr"),
    ],
)
def test_a_mistake_is_named(simulate, arguments, message):
    code, output = simulate(*arguments.split())
    assert (code, message in output) == (2, True), output


def test_serve_never_overwrites_a_real_site_file(simulate, tmp_path):
    (tmp_path / "site.toml").write_text(synthetic.SITE_TOML)
    assert simulate("serve", tmp_path / "site.toml", "--out", tmp_path)[0] == 2
    assert (tmp_path / "site.toml").read_text() == synthetic.SITE_TOML


def test_a_simulated_daemon_is_given_nothing_of_the_real_sites(tmp_path):
    real = """
[[device]]
name = "inverter"
profile = "sunspec"
host = "inverter.invalid"
[mqtt]
host = "broker.invalid"
[daemon]
state_dir = "real"
[[feed]]
kind = "pv"
url = "https://forecast.invalid"
"""
    (tmp_path / "site.toml").write_text(synthetic.SITE_TOML + real)
    assert set(isolated_tables(SiteFile.read(tmp_path / "site.toml"))) == {"site", "battery", "tariff"}


async def test_memory_is_measured_on_the_real_process():
    growth = await measure_growth(days=1, policy="threshold")
    assert growth.final_mb > 10
    assert growth.store_mb > 0.1

"""Timings of whole commands, by the wall clock. Memory is read from /proc, so they need Linux."""

import asyncio
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

from policies.errors import RunError
from sim.bench.cases import WINDOW_NAMES, Figure, site_toml
from sim.bench.memory import family_kb
from sim.rig.daemons import silence_logs
from sim.rig.footprint import EVERYTHING, measure_footprint, measure_growth
from sim.rig.ocpp_yard import ocpp_tables
from sim.synthetic import FIRST_DAY, history_csv, synthetic_history

_PAST_DAYS = 59  # to learn from; the scored days then begin with a month
_SAMPLE_EVERY_S = 0.03  # shorter than one night's training or one month's programme, which set the peaks
_BACKTEST_MB = 300
_DAEMON_MB = 110  # with everything switched on; leaves a gateway of 512 MB room for the system and for training


def trainer_figures(quick: bool) -> Iterator[Figure]:
    days = 14 if quick else 365
    for windows, name in WINDOW_NAMES.items():
        with tempfile.TemporaryDirectory() as folder:
            policy = Path(folder, "policy.gkp")
            arguments = [*_write_case(Path(folder), windows, 15, days), "--out", str(policy)]
            _run("policies", arguments)  # fills the cache of compiled kernels
            took_s, resident_mb = _run("policies", arguments), _resident_mb("policies", arguments)
            yield Figure(f"train-policy on {days} days, {name}", took_s, "s", 10)
            yield Figure(f"train-policy on {days} days, {name}, resident", resident_mb, "MB", 400)
            yield Figure(f"Policy file, {name}", policy.stat().st_size / 1e6, "MB", 10)


def backtest_figures(quick: bool) -> Iterator[Figure]:
    days = 2 if quick else 365
    for windows, target_s in ((1, 8), (3, 25)):
        name = f"Backtest {days} days of 30 minutes, retrained nightly, {WINDOW_NAMES[windows]}"
        with _scored_case(windows, 30, days) as (folder, case):
            _run("sim", ["backtest", *case, "--to", str(FIRST_DAY + timedelta(_PAST_DAYS + 1))])  # compiles kernels
            resident_mb = _resident_mb("sim", ["backtest", *case])
            took_s = _run("sim", ["backtest", *case])
            reported_s = _run("sim", ["backtest", *case, "--report", str(folder / "report.html")])
        yield Figure(name, took_s, "s", None if quick else target_s)
        yield Figure(f"{name}, resident", resident_mb, "MB", _BACKTEST_MB)
        yield Figure(f"{name}, added by --report", reported_s - took_s, "s", 5)
    with _scored_case(1, 30, 4 * days) as (_, case):
        name = f"Backtest {4 * days} days of 30 minutes, {WINDOW_NAMES[1]}, resident"
        yield Figure(name, _resident_mb("sim", ["backtest", *case]), "MB", _BACKTEST_MB)


def sizing_figures(quick: bool) -> Iterator[Figure]:
    days = 2 if quick else 365
    with _scored_case(1, 15, days) as (_, case):
        took_s = _run("sim", ["size", *case])
    yield Figure(f"Default sizing on {days} days of 15 minutes, {WINDOW_NAMES[1]}", took_s, "s", None if quick else 90)


def daemon_figures(quick: bool) -> Iterator[Figure]:
    silence_logs()
    cases = {name: tomllib.loads(site_toml(windows)) for windows, name in WINDOW_NAMES.items()}
    cases[f"{WINDOW_NAMES[3]}, with feeds and Home Assistant"] = cases[WINDOW_NAMES[3]] | EVERYTHING
    for name, tables in cases.items():
        footprint = asyncio.run(measure_footprint(2 if quick else 30, tables))
        yield Figure(f"Daemon, {name}, most resident", footprint.resident_mb, "MB", _DAEMON_MB)
        yield Figure(f"Daemon at one cycle a second, {name}", 100 * footprint.core_share, "% of a core", 2)


def charger_figures(quick: bool) -> Iterator[Figure]:
    silence_logs()
    count = 2 if quick else 50
    tables = tomllib.loads(site_toml(1)) | EVERYTHING | ocpp_tables(count)
    footprint = asyncio.run(measure_footprint(2 if quick else 30, tables))
    name = f"{count} OCPP chargers in use, with feeds and Home Assistant"
    yield Figure(f"Daemon, {name}, most resident", footprint.resident_mb, "MB", _DAEMON_MB)
    yield Figure(f"Daemon at one cycle a second, {name}", 100 * footprint.core_share, "% of a core", 5)


def growth_figures(quick: bool) -> Iterator[Figure]:
    silence_logs()
    growth = asyncio.run(measure_growth(2 if quick else 365))
    yield Figure(f"Daemon after a tenth of {growth.days} simulated days, resident", growth.settled_mb, "MB", _DAEMON_MB)
    yield Figure(f"Daemon after {growth.days} simulated days, resident", growth.final_mb, "MB", _DAEMON_MB)
    yield Figure(f"Store after {growth.days} simulated days", growth.store_mb, "MB")


@contextmanager
def _scored_case(windows: int, epoch_minutes: int, days: int) -> Iterator[tuple[Path, list[str]]]:
    """A folder, and the arguments that score `days` of a history in it."""
    span = ["--from", str(FIRST_DAY + timedelta(_PAST_DAYS)), "--to", str(FIRST_DAY + timedelta(_PAST_DAYS + days))]
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder), [*_write_case(Path(folder), windows, epoch_minutes, _PAST_DAYS + days + 1), *span]


def _write_case(folder: Path, windows: int, epoch_minutes: int, days: int) -> list[str]:
    site, history = folder / "site.toml", folder / "history.csv"
    site.write_text(site_toml(windows, epoch_minutes))
    history.write_text(history_csv(synthetic_history(days, step_s=60 * epoch_minutes)))
    return [str(site), "--history", str(history)]


def _run(package: str, arguments: list[str]) -> float:
    """Seconds taken."""
    began_s = time.monotonic()
    with _started(package, arguments) as process:
        process.wait()
    return time.monotonic() - began_s


def _resident_mb(package: str, arguments: list[str]) -> float:
    """The most that a command and its workers hold at once. Looking slows them, so this run is not timed."""
    most_kb = 0
    with _started(package, arguments) as process:
        while process.poll() is None:
            with suppress(OSError):  # one of them has just ended
                most_kb = max(most_kb, family_kb(process.pid))
            time.sleep(_SAMPLE_EVERY_S)
    if not most_kb:
        raise RunError("this system's /proc does not show a command's children and their memory")
    return most_kb * 1024 / 1e6


@contextmanager
def _started(package: str, arguments: list[str]) -> Iterator["subprocess.Popen[bytes]"]:
    command = [sys.executable, "-P", "-c", f"from {package}.cli import main; main()", *arguments]
    with tempfile.TemporaryFile("w+") as complaints:
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=complaints) as process:
            yield process
        if process.returncode:
            complaints.seek(0)
            raise RunError(f"a timed command failed: {complaints.read().strip()[-600:]}")

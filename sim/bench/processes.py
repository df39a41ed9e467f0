"""Timings of whole commands, by the wall clock. Memory is read from /proc, so they need Linux."""

import asyncio
import re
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
from sim.rig.daemons import silence_logs
from sim.rig.footprint import EVERYTHING, measure_footprint, measure_growth
from sim.rig.ocpp_yard import ocpp_tables
from sim.synthetic import FIRST_DAY, history_csv, synthetic_history

# A child's own high-water mark: the one that wait() reports starts from its parent's.
_RUN_AND_REPORT = """
import atexit, pathlib
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
from {package}.cli import main
main()
"""
_PAST_DAYS = 59  # to learn from; the scored days then begin with a month
_SAMPLE_EVERY_S = 0.25  # a look at the memory of two processes takes some milliseconds of their time
_BACKTEST_MB = 300
_DAEMON_MB = 110  # with everything switched on; leaves a gateway of 512 MB room for the system and for training


def trainer_figures(quick: bool) -> Iterator[Figure]:
    days = 14 if quick else 365
    for windows, name in WINDOW_NAMES.items():
        with tempfile.TemporaryDirectory() as folder:
            policy = Path(folder, "policy.gkp")
            arguments = [*_write_case(Path(folder), windows, 15, days), "--out", str(policy)]
            _run("policies", arguments)  # fills the cache of compiled kernels
            took_s, resident_mb = _run("policies", arguments)
            yield Figure(f"train-policy on {days} days, {name}", took_s, "s", 10)
            yield Figure(f"train-policy on {days} days, {name}, resident", resident_mb, "MB", 400)
            yield Figure(f"Policy file, {name}", policy.stat().st_size / 1e6, "MB", 10)


def backtest_figures(quick: bool) -> Iterator[Figure]:
    days = 2 if quick else 365
    for windows, target_s in ((1, 8), (3, 25)):
        name = f"Backtest {days} days of 30 minutes, retrained nightly, {WINDOW_NAMES[windows]}"
        with _scored_case(windows, 30, days) as (folder, case):
            took_s, resident_mb = _run("sim", ["backtest", *case])
            reported_s, _ = _run("sim", ["backtest", *case, "--report", str(folder / "report.html")])
        yield Figure(name, took_s, "s", None if quick else target_s)
        yield Figure(f"{name}, resident", resident_mb, "MB", _BACKTEST_MB)
        yield Figure(f"{name}, added by --report", reported_s - took_s, "s", 5)
    with _scored_case(1, 30, 4 * days) as (_, case):
        name = f"Backtest {4 * days} days of 30 minutes, {WINDOW_NAMES[1]}, resident"
        yield Figure(name, _run("sim", ["backtest", *case])[1], "MB", _BACKTEST_MB)


def sizing_figures(quick: bool) -> Iterator[Figure]:
    days = 2 if quick else 365
    with _scored_case(1, 15, days) as (_, case):
        took_s, _ = _run("sim", ["size", *case])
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


def _run(package: str, arguments: list[str]) -> tuple[float, float]:
    """Seconds taken, and the most megabytes resident at once, in the command and the workers that it forks."""
    command = [sys.executable, "-P", "-c", _RUN_AND_REPORT.format(package=package), *arguments]
    began_s, most_kb = time.monotonic(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while True:
            try:
                printed, complaints = process.communicate(timeout=_SAMPLE_EVERY_S)
                break
            except subprocess.TimeoutExpired:
                with suppress(OSError):  # one of them has just ended
                    most_kb = max(most_kb, _family_kb(process.pid))
    if process.returncode:
        raise RunError(f"a timed command failed: {complaints.strip()[-600:]}")
    return time.monotonic() - began_s, max(most_kb, _kb("VmHWM", printed)) * 1024 / 1e6


def _family_kb(pid: int) -> int:
    """A process and its children. Data that they share counts once, but libraries count for each that uses them."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    totals = [Path(f"/proc/{each}/smaps_rollup").read_text() for each in (pid, *children)] if children else []
    return sum(_kb("Pss_Anon", each) + _kb("Rss", each) - _kb("Anonymous", each) for each in totals)


def _kb(name: str, text: str) -> int:
    return sum(map(int, re.findall(rf"^{name}:\s*(\d+) kB", text, re.MULTILINE)))

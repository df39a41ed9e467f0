"""A real Dask scheduler and two worker processes, on loopback."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import distributed
import pytest

import policies
from tests.support.offline import APRIL_WEEK, gridkeel_sim, write_site

SWEEP = (*APRIL_WEEK, "--policy", "threshold", "--kwh", "40,80", "--kw", "30", "--json")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(tmp_path):
    """A client of the scheduler, and each worker's process by its address."""
    environment = os.environ | {"PYTHONPATH": str(Path(policies.__file__).parents[1])}
    contact = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", contact]
            process = stack.enter_context(subprocess.Popen(command, env=environment, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        options = "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path
        processes = {process.pid: process for process in (start("worker", *options) for _ in range(2))}
        client = stack.enter_context(distributed.Client(scheduler_file=contact, set_as_default=False, timeout=200))
        client.wait_for_workers(2, timeout=200)
        yield client, {address: processes[pid] for address, pid in client.run(os.getpid).items()}


def test_a_fleet_survives_a_killed_worker_and_equals_the_local_run(tmp_path, cluster):
    client, workers = cluster
    fleet = tmp_path / "fleet"
    for seed in range(4):
        write_site(fleet, f"site-{seed}", seed=seed)
    (fleet / "site-2.csv").write_text("not meter data")

    with ThreadPoolExecutor(1) as beside:
        run = beside.submit(gridkeel_sim, "size", fleet, *SWEEP, "--scheduler", client.scheduler.address)
        while not (busy := [address for address, tasks in client.processing().items() if tasks]):
            assert not run.done(), run.result()
            time.sleep(0.02)
        workers[busy[0]].kill()
        assert not run.done()
        remote = run.result()

    assert len(client.nthreads()) == 1
    assert [site["status"] for site in remote.json["sites"]] == ["done", "done", "failed", "done"]
    assert remote.json == gridkeel_sim("size", fleet, *SWEEP, "--jobs", "2", "--results", tmp_path / "local").json


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write_site(tmp_path)
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = gridkeel_sim("backtest", tmp_path, "--scheduler", "tcp://127.0.0.1:1")
    assert done.code == 2
    assert "--scheduler needs distributed, from the `fleet` extra" in done.err


@pytest.mark.parametrize("address", ["", "127.0.0.1", "tpc://127.0.0.1:1"])
def test_a_malformed_address_is_refused(tmp_path, address):
    write_site(tmp_path)
    done = gridkeel_sim("backtest", tmp_path, "--scheduler", address)
    assert done.code == 2
    assert "give an address like" in done.err

import subprocess
import sys

import pytest

from sim.bench.memory import family_kb
from tests.support.offline import gridkeel_sim


def test_bench_reports_each_figure_that_is_asked_for():
    results = gridkeel_sim("bench", "--quick", "--json", "--only", "solver", "--only", "decision").json["results"]
    assert [result["unit"] for result in results] == ["s"] * 4 + ["ms"] * 4
    assert sum("plain numpy" in result["name"] for result in results) == 2
    assert all(result["value"] > 0 for result in results)


FORKING = """
import os, sys
shared = b"x" * 40_000_000
os.waitid(os.P_PID, os.fork() or os._exit(0), os.WEXITED | os.WNOWAIT)  # a worker that has ended
worker = os.fork()
own = b"y" * 20_000_000
os.write(1, b".")
sys.stdin.read()
if worker:
    os.waitpid(worker, 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_counts_a_workers_own_pages_and_shared_ones_once():
    with subprocess.Popen([sys.executable, "-S", "-c", FORKING], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.read(2)
        assert 80_000 < family_kb(run.pid) < 110_000

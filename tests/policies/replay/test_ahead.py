"""Each test runs in a fresh process, because one with threads, as pytest's may be, forks no worker."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.offline import APRIL_WEEK, write_site

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="a worker needs Linux and a second core"
)

ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
READER = """
import json, os, sys
from policies.console.warnings import collected_warnings, warn
from policies.errors import InputError, RunError
from policies.replay.ahead import worked_ahead

def items():
    yield os.getpid()
    warn("careful")
    yield "second"
    {last}

seen = []
with collected_warnings() as warned:
    try:
        with worked_ahead(items()) as ahead:
            for item in ahead:
                seen.append(item)
                if item == "enough":
                    break
    except (InputError, RunError) as error:
        seen.append(repr(error))
worker = seen.pop(0)
print(json.dumps([worker != os.getpid(), os.path.exists(f"/proc/{{worker}}"), seen, warned]))
"""
BACKTEST = """
import os, sys
if sys.argv.pop(1) == "one core":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
os.register_at_fork(after_in_parent=lambda: print("forked", file=sys.stderr))
from sim.cli import main
main()
"""


def run(*arguments):
    return subprocess.run(
        [sys.executable, "-c", *map(str, arguments)], capture_output=True, text=True, check=True, env=ONE_THREAD
    )


@pytest.mark.parametrize(
    ("last", "ending"),
    [
        ("return", []),
        ("while True: yield 'enough'", ["enough"]),
        ("raise InputError('refused')", ["InputError('refused')"]),
        ("os._exit(1)", ["RunError('the worker process died, as happens when memory runs out')"]),
    ],
)
def test_items_warnings_and_errors_arrive_once_and_the_worker_ends(last, ending):
    done = run(READER.format(last=last))
    assert json.loads(done.stdout) == [True, False, ["second", *ending], ["careful"]]
    assert done.stderr == "warning: careful\n"


def test_a_backtest_that_trains_ahead_gives_the_same_trace(tmp_path):
    site, history = write_site(tmp_path)
    for cores in ("one core", "two cores"):
        trace = ("--trace", tmp_path / f"{cores}.csv")
        done = run(BACKTEST, cores, "backtest", site, "--history", history, *APRIL_WEEK, *trace)
        assert ("forked" in done.stderr) == (cores == "two cores")
    assert (tmp_path / "one core.csv").read_text() == (tmp_path / "two cores.csv").read_text()

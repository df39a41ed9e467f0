"""Working through an iterator on a second core, a little ahead of its reader.

The worker is forked, so it shares the memory of all that is loaded and starts at once. It waits while the pipe to its
reader is full, so memory does not grow.
"""

import gc
import io
import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from policies.console.warnings import collected_warnings, warn
from policies.errors import RunError
from policies.footprint import keep_heap_small

_Item = TypeVar("_Item")
_PIPE_BYTES = 2**20  # the most that Linux grants by default, and about a night's tables
_LARGE_BYTES = 4 * 2**20  # for smaller arrays, asking the system each time would cost more time than it saves memory


@contextmanager
def worked_ahead(items: Iterator[_Item]) -> Iterator[Iterator[_Item]]:
    """The same items, warnings and errors. Where no worker can be forked, `items` itself.

    `items` must not depend on anything that its reader changes.
    """
    if not _may_fork():
        yield items
        return
    import fcntl  # Windows has none

    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as ours, os.fdopen(writing, "wb") as theirs:
        with suppress(OSError):  # a small pipe is only slower
            fcntl.fcntl(theirs, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        worker = multiprocessing.get_context("fork").Process(target=_work, args=(items, ours, theirs))
        gc.freeze()  # a collection writes to every object, and each page that is written to is no longer shared
        worker.start()
        theirs.close()
        try:
            yield _received(ours)
        finally:
            worker.kill()
            worker.join()
            gc.unfreeze()


def _may_fork() -> bool:
    """A fork copies no thread but its own, so a lock that another one holds would never be released."""
    threads = list(Path("/proc/self/task").glob("*"))
    return sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1 and len(threads) == 1


def _received(pipe: BinaryIO) -> Iterator[_Item]:
    while True:
        try:
            item, error, warnings = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            raise RunError("the worker process died, as happens when memory runs out") from None
        warn(*warnings)
        if isinstance(error, StopIteration):
            return
        if error:
            raise error
        yield item


def _work(items: Iterator[_Item], readers_end: BinaryIO, pipe: BinaryIO) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the reader decides what Ctrl-C ends
    readers_end.close()  # or sending would wait for ever if the reader were killed
    keep_heap_small(_LARGE_BYTES)
    error = None
    while error is None:
        with collected_warnings() as warnings, redirect_stderr(io.StringIO()):
            try:
                item = next(items)
            except Exception as raised:
                raised.add_note(f"In the worker: {traceback.format_exc()}")  # its frames do not cross the pipe
                item, error = None, raised
        try:
            pickle.dump((item, error, warnings), pipe, protocol=5)  # the first that does not copy arrays
            pipe.flush()
        except OSError:  # the reader has gone
            return

"""Working through an iterator on a second core, one item ahead of its reader.

The worker is forked, so it shares the memory of all that is loaded and starts at once. It waits until each item has
been read, so memory does not grow.
"""

import gc
import io
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

from policies.console.warnings import collected_warnings, warn
from policies.errors import RunError

_Item = TypeVar("_Item")


@contextmanager
def worked_ahead(items: Iterator[_Item]) -> Iterator[Iterator[_Item]]:
    """The same items, warnings and errors. Where no worker can be forked, `items` itself.

    `items` must not depend on anything that its reader changes.
    """
    if not _may_fork():
        yield items
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    worker = context.Process(target=_work, args=(items, ours, theirs))
    with ours, theirs:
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


def _received(pipe: Connection) -> Iterator[_Item]:
    while True:
        try:
            item, error, warnings = pipe.recv()
        except (EOFError, OSError):
            raise RunError("the worker process died, as happens when memory runs out") from None
        warn(*warnings)
        if isinstance(error, StopIteration):
            return
        if error:
            raise error
        yield item


def _work(items: Iterator[_Item], readers_end: Connection, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the reader decides what Ctrl-C ends
    readers_end.close()  # or sending would wait for ever if the reader were killed
    error = None
    while error is None:
        with collected_warnings() as warnings, redirect_stderr(io.StringIO()):
            try:
                item = next(items)
            except Exception as raised:
                item, error = None, raised
        try:
            pipe.send((item, error, warnings))
        except OSError:  # the reader has gone
            return

"""Progress on standard error: a bar on a terminal, and occasional lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, float], None]  # the stage, and the share of it that is done

_LOG_EVERY_S = 10.0  # shows that the work goes on, without filling the log


def no_progress(stage: str, share_done: float) -> None:
    pass


@contextmanager
def shown_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _LoggedProgress()
        return
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description}", markup=False)
    columns = text, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    bar = progress.Progress(*columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False)
    task = bar.add_task("", total=1.0)

    def show(stage: str, share_done: float) -> None:
        bar.update(task, description=stage, completed=share_done)
        bar.start()  # not sooner, because it runs a thread, and a process with threads cannot fork a worker

    try:
        yield show
    finally:
        bar.stop()


class _LoggedProgress:
    def __init__(self) -> None:
        self._stages: set[str] = set()
        self._logged_s = 0.0

    def __call__(self, stage: str, share_done: float) -> None:
        if stage not in self._stages or time.monotonic() > self._logged_s + _LOG_EVERY_S:
            self._stages.add(stage)
            self._logged_s = time.monotonic()
            print(f"{stage}: {share_done:.0%}", file=sys.stderr, flush=True)

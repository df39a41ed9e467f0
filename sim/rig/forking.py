"""Starting `gridkeel` many times. Most of a start is imports, so each is forked from a process that has done them."""

import asyncio
import multiprocessing
import os
import sys
from collections.abc import Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Self

_IMPORTED = ["controller.cli", "controller.commands.run", "controller.assembly", "controller.logs", __name__]


class ForkedProcess:
    """Offers what the rig uses of `asyncio.subprocess.Process`."""

    def __init__(self, process: BaseProcess, stdout: asyncio.StreamReader) -> None:
        assert process.pid
        self._process, self.pid, self.stdout = process, process.pid, stdout
        self.terminate, self.kill = process.terminate, process.kill

    @classmethod
    async def start(cls, arguments: Sequence[str | Path], environment: dict[str, str], limit: int) -> Self:
        """Both of its outputs go to one pipe, whose lines may be `limit` bytes long."""
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_IMPORTED)
        ours, theirs = context.Pipe(duplex=False)
        with theirs:
            process = context.Process(target=_run, args=([*map(str, arguments)], environment, theirs))
            process.start()
        stdout = asyncio.StreamReader(limit)
        await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(stdout), ours)
        return cls(process, stdout)

    @property
    def returncode(self) -> int | None:
        return self._process.exitcode

    async def wait(self) -> None:
        await asyncio.to_thread(self._process.join)


def _run(arguments: list[str], environment: dict[str, str], output: Connection) -> None:
    from controller.cli import main

    for number in (1, 2):
        os.dup2(output.fileno(), number)
    # The inherited streams still take their outputs for what they were, which may be files.
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["gridkeel", *arguments]
    main()

"""Running the daemon on the simulated clock: as a task of this process, or as `gridkeel run`, which can be killed."""

import asyncio
import json
import logging
import os
import signal
import sys
from collections import deque
from collections.abc import Coroutine, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import Any, Self

import structlog

import controller
from controller.assembly import open_daemon
from controller.clock import PORT_VARIABLE, share_clock
from controller.daemon import Daemon
from drivers.capabilities import Equipment
from drivers.equipment.steered import SteeredDevices
from policies.readers.site_file import SiteFile
from sim.rig.clock import LockStepClock
from sim.rig.forking import ForkedProcess

_KEPT_LOG_LINES = 2000
_LONGEST_LINE_BYTES = 1 << 20


class DaemonTask:
    def __init__(
        self,
        site_file: SiteFile,
        clock: LockStepClock,
        equipment: Equipment | None,
        shadow: bool,
        steered: SteeredDevices | None = None,
    ) -> None:
        self.daemon: Daemon | None = None
        self._task = asyncio.create_task(self._run(open_daemon(site_file, clock, shadow, equipment, steered)))
        self._task.add_done_callback(lambda _: clock.end())

    async def stop(self) -> None:
        """Raises whatever ended the daemon, if it failed."""
        if self.daemon:
            self.daemon.stop()
        await self._task

    async def _run(self, opening: AbstractAsyncContextManager[Daemon]) -> None:
        async with opening as self.daemon:
            await self.daemon.run()


class DaemonProcess:
    def __init__(
        self, process: asyncio.subprocess.Process | ForkedProcess, server: asyncio.Server, clock: LockStepClock
    ) -> None:
        self.process = process
        self.log: deque[dict[str, Any]] = deque(maxlen=_KEPT_LOG_LINES)
        self._watching = asyncio.create_task(self._watch(server, clock))

    @classmethod
    async def start(cls, arguments: Sequence[str | Path], clock: LockStepClock, forked: bool = False) -> Self:
        server = await share_clock(clock)
        variables = {PORT_VARIABLE: str(server.sockets[0].getsockname()[1])}
        if forked:
            return cls(
                await ForkedProcess.start(arguments, _environment(variables), _LONGEST_LINE_BYTES), server, clock
            )
        return cls(await start_gridkeel(arguments, variables), server, clock)

    async def stop(self) -> None:
        with suppress(ProcessLookupError):
            self.process.terminate()
        await self._watching

    async def kill(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()
        await self._watching

    async def _watch(self, server: asyncio.Server, clock: LockStepClock) -> None:
        assert self.process.stdout
        async for line in self.process.stdout:
            text = line.decode(errors="replace").rstrip()
            self.log.append(json.loads(text) if text.startswith("{") and text.endswith("}") else {"event": text})
        await self.process.wait()
        server.close()
        clock.end()


async def start_gridkeel(arguments: Sequence[str | Path], variables: dict[str, str]) -> asyncio.subprocess.Process:
    """Start this installation's `gridkeel`, whether or not that is on the PATH. Both of its outputs go to one pipe."""
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-c", "from controller.cli import main; main()", *arguments),
        env=_environment(variables),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        limit=_LONGEST_LINE_BYTES,
    )


def _environment(variables: dict[str, str]) -> dict[str, str]:
    # The simulated daemon must not report to a systemd that may be watching the simulator.
    environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    return environment | {"PYTHONPATH": str(Path(controller.__file__).parents[1])} | variables


def silence_logs() -> None:
    """For commands that run the daemon in their own process, and have something else to show."""
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    logging.getLogger().addHandler(logging.NullHandler())


def run_until_interrupted(work: Coroutine[Any, Any, None]) -> None:
    """Ctrl-C and SIGTERM both end it tidily, and neither is a failure."""

    async def run() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(run())

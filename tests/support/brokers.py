"""Debian's mosquitto on a free loopback port, with the same face as the simulator's embedded broker."""

import asyncio
import getpass
import os
import shutil
import subprocess

import pytest

from sim.standins.broker import free_port

_PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")


class Mosquitto:
    def __init__(self, folder, settings=("allow_anonymous true",)):
        """`settings` are more lines of configuration for its one listener."""
        if not _PROGRAM:
            pytest.skip("no broker on the PATH: apt-get install mosquitto")
        self.port = free_port()
        self._config = folder / "mosquitto.conf"
        lines = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} 127.0.0.1", *settings]
        self._config.write_text("\n".join(lines) + "\n")
        self._process = None

    async def start(self):
        self._process = await asyncio.create_subprocess_exec(_PROGRAM, "-c", self._config, stderr=subprocess.DEVNULL)
        while True:
            assert self._process.returncode is None, f"mosquitto refused {self._config}"
            try:
                _, writer = await asyncio.open_connection("127.0.0.1", self.port)
            except OSError:
                await asyncio.sleep(0.01)
            else:
                writer.close()
                return

    async def stop(self):
        process, self._process = self._process, None
        if process:
            process.kill()
            await process.wait()

"""A site's chargers and relays as one, and the one place where their drivers are built."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from drivers.capabilities import Clock, DeviceAlarm, Memory
from drivers.equipment.assembly import Assembly
from drivers.equipment.profiled import ProfiledDrivers
from drivers.ocpp.config import OcppConfig
from drivers.steered import (
    OCPP_PROFILE,
    ChargerCommand,
    ChargerDriver,
    ChargerSetup,
    RelayCommand,
    RelayConfig,
    RelayDriver,
    SteeredDriver,
)
from drivers.tasks import end_tasks, wait_for_devices

_RELEASE_RETRY_S = 0.5


@dataclass(frozen=True, slots=True)
class SteeredSetup:
    """What the site file says of its chargers and relays."""

    chargers: Sequence[ChargerSetup] = ()
    relays: Sequence[RelayConfig] = ()
    ocpp: OcppConfig = field(default_factory=OcppConfig)


class SteeredDevices:
    """The drivers by name. `services`, such as a server that chargers connect to, run while the context is open."""

    def __init__(
        self,
        chargers: Mapping[str, ChargerDriver],
        relays: Mapping[str, RelayDriver],
        services: Sequence[AbstractAsyncContextManager[Any]] = (),
    ) -> None:
        self.chargers, self.relays = chargers, relays
        self._drivers: dict[str, SteeredDriver[Any, Any]] = {**chargers, **relays}
        self._services, self._stack = services, AsyncExitStack()
        self._wishes: dict[str, ChargerCommand | RelayCommand | None] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            for service in self._services:
                await stack.enter_async_context(service)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await end_tasks(self._tasks.values())
        await self._stack.aclose()

    async def poll(self, wait_s: float) -> None:
        await self._exchange(list(self._drivers), wait_s, poll=True)

    async def command(self, commands: Mapping[str, ChargerCommand | RelayCommand], wait_s: float) -> None:
        """Call it each cycle. A device that is left out goes to its safe state."""
        wishes = {name: commands.get(name) for name in self._drivers}
        changed = [name for name, wish in wishes.items() if name not in self._wishes or wish != self._wishes[name]]
        self._wishes = wishes
        for name, wish in wishes.items():
            self._drivers[name].wish(wish)
        await self._exchange(changed, wait_s, poll=False)

    async def release(self, wait_s: float) -> bool:
        """Put every device in its safe state, and keep trying for `wait_s`. True once each has confirmed it."""
        now_s = asyncio.get_running_loop().time
        until_s = now_s() + wait_s
        await self.command({}, min(wait_s, _RELEASE_RETRY_S))
        while self._unreleased() and now_s() < until_s:
            await self._exchange(self._unreleased(), until_s - now_s(), poll=True)
            if self._unreleased():
                await asyncio.sleep(_RELEASE_RETRY_S)
        return not self._unreleased()

    def alarms(self) -> list[DeviceAlarm]:
        return [alarm for driver in self._drivers.values() for alarm in driver.alarms()]

    def _unreleased(self) -> list[str]:
        return [name for name, driver in self._drivers.items() if not driver.released]

    async def _exchange(self, names: Sequence[str], wait_s: float, poll: bool) -> None:
        started, busy = [], []
        for name in names:
            earlier = self._tasks.get(name)
            if earlier and not earlier.done():
                busy.append(earlier)
                continue
            self._tasks[name] = task = asyncio.create_task(self._drivers[name].exchange(poll))
            started.append(task)
        await wait_for_devices(started, busy, wait_s)


def build_steered(
    setup: SteeredSetup,
    assembly: Assembly,
    folder: Path,
    clock: Clock,
    memory: Memory,
    read_only: bool,
    wall_clock: Clock = time.time,
) -> SteeredDevices:
    """Raises DeviceConfigError. Nothing here touches the network."""
    profiled = ProfiledDrivers(assembly, folder, clock, memory, read_only)
    chargers: dict[str, ChargerDriver] = {
        each.config.name: profiled.charger(each) for each in setup.chargers if each.config.profile != OCPP_PROFILE
    }
    relays: dict[str, RelayDriver] = {config.name: profiled.relay(config) for config in setup.relays}
    services: list[AbstractAsyncContextManager[Any]] = []
    if by_ocpp := [each for each in setup.chargers if each.config.profile == OCPP_PROFILE]:
        from drivers.ocpp.building import build_ocpp  # other sites need not hold its libraries in memory

        server, connectors = build_ocpp(setup.ocpp, by_ocpp, folder, clock, wall_clock, memory, read_only)
        chargers |= connectors
        services.append(server)
    return SteeredDevices(chargers, relays, services)

"""The bench that joins a plant, its stand-ins and a daemon, and moves their shared time."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from controller.charging.setup import read_wiring
from controller.clock import share_clock
from controller.daemon import Daemon
from controller.snapshot import Snapshot
from controller.store.reader import StoreReader
from policies.errors import InputError, RunError
from policies.readers.site_file import SiteFile
from policies.site import Site
from sim.plant import Plant
from sim.plant.building import Hardware
from sim.rig.bank import PROFILES, StandIns, Wanted
from sim.rig.clock import Gateway, LockStepClock
from sim.rig.daemons import DaemonProcess, DaemonTask
from sim.rig.direct import DirectEquipment
from sim.rig.direct_charging import direct_devices
from sim.rig.options import LinkName, check_name
from sim.rig.sites import Tables, write_site
from sim.standins.broker import Broker
from sim.standins.modbus_server import Link
from sim.standins.publisher import MqttPublisher

_ANSWER_EVERY_S = 0.1  # while the daemon stops, the stand-ins publish this often in real time


@dataclass(frozen=True)
class Hookup:
    """How the daemon reaches the plant. With no devices it is wired straight to it, and can only run in-process."""

    devices: Sequence[str | Wanted] = ("sunspec",)
    link: Link = "tcp"
    cycle_s: float = 1.0
    # In lock step a Modbus timeout passes in real time. None keeps each profile's own timeout and pauses.
    timeout_s: float | None = 3.0
    broker: Broker | None = None
    device_keys: Tables = field(default_factory=dict)  # added to each `[[device]]` table
    steered: Mapping[str, str] = field(default_factory=dict)  # a stand-in's profile, by the name of a charger or load

    @classmethod
    def chosen(cls, site: Site, devices: Sequence[str] | None, link: LinkName, cycle_s: float) -> Self:
        """The hookup that a command's options ask for."""
        off_grid = ("sunspec-storage", "sunspec-inverter", "modbus-genset")
        on_grid = ("sunspec",) if site.has_battery else ("sunspec-meter", "sunspec-inverter")
        supply, default = ("genset", off_grid) if site.islanded else ("grid", on_grid)
        names = [check_name("--device", name, list(PROFILES)) for name in devices or default]
        _check_roles({"battery", supply} if site.has_battery else {supply}, names)
        return cls(names, link.value, cycle_s)

    def fitted(self, hardware: Hardware) -> Hardware:
        """`hardware` with one battery and one PV array for each device that has that role."""
        wanted = (Wanted(each) if isinstance(each, str) else each for each in self.devices)
        roles = Counter(role for each in wanted for role in each.roles or PROFILES[each.profile].roles)
        return replace(hardware, batteries=max(roles["battery"], 1), arrays=max(roles["pv"], 1))


def _check_roles(needed: set[str], names: Sequence[str]) -> None:
    if missing := needed - {role for name in names for role in PROFILES[name].roles}:
        raise InputError(f"--device: this site also needs a device for its {' and '.join(sorted(missing))}")
    for index, name in enumerate(names):
        roles = PROFILES[name].roles
        repeated = any(PROFILES[earlier].roles == roles for earlier in names[:index])
        if not {"battery", "pv"} & {*roles} and (repeated or not needed & {*roles}):
            raise InputError(f"--device {name}: the site has no {'further ' * repeated}{roles[0]} for it to serve")


class Rig:
    def __init__(self, site_file: SiteFile, plant: Plant, standins: StandIns, cycle_s: float) -> None:
        self.site_file, self.plant, self.standins, self.cycle_s = site_file, plant, standins, cycle_s
        self.gateway, self.record = Gateway(plant), StoreReader(site_file.store_path)
        self.observers: list[Callable[[], object]] = []  # called after each cycle, daemon or no daemon
        self.task: DaemonTask | None = None
        self.process: DaemonProcess | None = None
        self._clock: LockStepClock | None = None
        publishers = (server for server in standins.servers.values() if isinstance(server, MqttPublisher))
        self._commanded_by_mqtt = any(server.device.wiring.roles != ("grid",) for server in publishers)

    @property
    def daemon(self) -> Daemon:
        """The daemon that runs in this process."""
        daemon = self.task and self.task.daemon
        assert daemon
        return daemon

    @property
    def snapshot(self) -> Snapshot:
        """The daemon's last cycle."""
        assert self.daemon.snapshot
        return self.daemon.snapshot

    async def start(self, shadow: bool = False) -> None:
        """Start a daemon in this process, and let it run its first cycle."""
        self._clock = clock = LockStepClock(self.gateway)
        has_battery = self.site_file.site.has_battery
        equipment = None if self.standins.devices else DirectEquipment(self.plant, clock.monotonic_s, has_battery)
        steered = direct_devices(read_wiring(self.site_file).setup, self.plant, clock.monotonic_s)
        self.task = DaemonTask(self.site_file, clock, equipment, shadow, steered)
        await self._next_cycle_s()

    async def spawn(self, forked: bool = False) -> DaemonProcess:
        """Start `gridkeel run` as a process of its own, and let it run its first cycle. `forked` is quicker."""
        self._clock = LockStepClock(self.gateway)
        self.process = process = await DaemonProcess.start(["run", self.site_file.path], self._clock, forked)
        await self._next_cycle_s()
        return process

    async def lead(self) -> asyncio.Server:
        """Offer the clock to a daemon that someone else starts. Time then stands still while none follows it."""
        self._clock = LockStepClock(self.gateway)
        return await share_clock(self._clock)

    async def stop(self) -> None:
        """Stop the daemon tidily, as SIGTERM does."""
        daemon, self.task, self.process, clock, self._clock = self.task or self.process, None, None, self._clock, None
        if daemon:
            stopping = asyncio.create_task(daemon.stop())
            while not (await asyncio.wait([stopping], timeout=_ANSWER_EVERY_S))[0]:
                await self.standins.tick()  # MQTT devices confirm the release only when they publish
            await stopping
        if clock:
            clock.end()

    async def kill(self, into_cycle_s: float | None = None) -> None:
        """`kill -9` the process: in its sleep, or this much real time into its next cycle."""
        assert self.process
        if into_cycle_s is not None and self._clock and (due_s := await self._next_cycle_s()):
            await self._move_to(due_s)
            self._clock.wake()
            await asyncio.sleep(into_cycle_s)
        process, self.process, self._clock = self.process, None, None
        await process.kill()
        self._observe()

    async def run(self, seconds: float) -> None:
        await self.run_until(self.plant.time_s + seconds)

    async def run_until(self, time_s: float) -> None:
        due_s = await self._next_cycle_s()
        while self.plant.time_s < time_s:
            await self._move_to(min(time_s, due_s or (self.plant.time_s // self.cycle_s + 1) * self.cycle_s))
            if self._clock and due_s and self.plant.time_s >= due_s:
                self._clock.wake()
                due_s = await self._next_cycle_s()
            self._observe()

    def _observe(self) -> None:
        for observer in self.observers:
            observer()

    async def _move_to(self, time_s: float) -> None:
        if self._commanded_by_mqtt:
            await self.standins.tick()  # or a command that is still in the broker would be a whole cycle late
        self.plant.advance_to(time_s)
        await self.standins.tick()

    async def _next_cycle_s(self) -> float | None:
        if self._clock is None:
            return None
        if (due_s := await self._clock.next_cycle_s()) is None:
            last_words = list(self.process.log)[-3:] if self.process else []
            await self.stop()
            raise RunError(f"the daemon ended by itself: {last_words}")
        return due_s


@asynccontextmanager
async def open_rig(folder: Path, tables: Tables, plant: Plant, hookup: Hookup) -> AsyncIterator[Rig]:
    """Serve `plant`, and write into `folder` the site file of `tables` with the devices that reach it."""
    async with StandIns(plant, hookup.devices, hookup.link, hookup.broker, hookup.steered) as standins:
        pacing = {"timeout_s": hookup.timeout_s, "request_gap_s": 0, "connect_delay_s": 0} if hookup.timeout_s else {}
        devices = [table | pacing if {"host", "serial_port"} & table.keys() else table for table in standins.devices]
        devices = [table | {"timeout_s": hookup.timeout_s} if pacing and "url" in table else table for table in devices]
        devices = [table | hookup.device_keys for table in devices]
        added = {
            "daemon": tables.get("daemon", {}) | {"cycle_s": hookup.cycle_s},
            "mqtt": standins.mqtt,
            "device": devices,
        }
        for kind in {"charger", "flexible_load"} & tables.keys():
            served = {name: table | pacing if "host" in table else table for name, table in standins.steered.items()}
            added[kind] = [
                each | {"device": each.get("device", {}) | served[each["name"]]} if each["name"] in served else each
                for each in tables[kind]
            ]
        site_file = write_site(folder, tables | {name: table for name, table in added.items() if table})
        rig = Rig(site_file, plant, standins, hookup.cycle_s)
        try:
            yield rig
        finally:
            await (rig.kill() if rig.process else rig.stop())

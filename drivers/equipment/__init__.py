"""A site's devices, whatever their transports, as one plant."""

import asyncio
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

from drivers.capabilities import (
    SIGNALS,
    Ability,
    BatteryCommand,
    Clock,
    Combine,
    DeviceAlarm,
    DeviceStatus,
    GensetCommand,
    Memory,
    Ratings,
    Readings,
    Sample,
)
from drivers.config import DeviceConfig, MqttConfig, SignalName
from drivers.control.battery import BatteryDriver
from drivers.equipment.assembly import Assembly
from drivers.equipment.device import Device
from drivers.tasks import end_tasks, wait_for_devices


class SiteEquipment:
    """Implements `Equipment`. Raises DeviceConfigError when made; connects at the first `read`.

    Leaving the context closes the connections and releases nothing: call `release` first.
    """

    def __init__(
        self,
        devices: Sequence[DeviceConfig],
        mqtt: MqttConfig | None = None,
        *,
        ratings: Ratings,
        clock: Clock,
        memory: Memory,
        folder: Path = Path(),
        read_only: bool = False,
    ) -> None:
        self._clock, self._read_only = clock, read_only
        self.assembly = Assembly(mqtt, folder, clock)  # chargers and relays share its connections
        self._devices = self.assembly.build(devices, ratings, memory, read_only)
        self._batteries = [(device, device.battery) for device in self._devices if device.battery]
        self._inverters = [(device, device.curtailment) for device in self._devices if device.curtailment]
        self._genset = next(((device, device.genset) for device in self._devices if device.genset), None)
        self._suppliers: dict[SignalName, list[Device]] = {}
        for device in self._devices:
            for name in device.signals.names:
                self._suppliers.setdefault(name, []).append(device)
        self._storage = self._suppliers.get("soc", [])
        commands = {
            Ability.BATTERY_COMMAND: self._batteries,
            Ability.PV_LIMIT: self._inverters,
            Ability.GENSET_COMMAND: self._genset,
            "genset_state": self._genset,
            Ability.GENSET_POWER: self._genset and self._genset[1].takes_power,
        }
        self.offers = frozenset([*self._suppliers, *(name for name, offered in commands.items() if offered)])

    @property
    def devices(self) -> Sequence[Device]:
        return self._devices

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await end_tasks(device.task for device in self._devices if device.task)
        self.assembly.close()

    async def read(self, wait_s: float = 0.4) -> Readings:
        await _run(self._devices, wait_s, poll=True)
        now_s = self._clock()
        samples: dict[str, Sample | None] = {name: self._combined(name, now_s) for name in self._suppliers}
        genset_state = self._genset[1].state() if self._genset else None
        rebases = sum(device.signals.counter_rebases for device in self._devices)
        return Readings(now_s, genset_state=genset_state, counter_rebases=rebases, **samples)

    async def command_battery(self, command: BatteryCommand, wait_s: float = 0.3) -> bool:
        if not all(map(math.isfinite, (command.battery_kw, command.grid_kw, command.lease_s))):
            await self.release_battery(wait_s)
            return False
        for (_, battery), share in zip(self._batteries, self._shared(command), strict=True):
            battery.wish(share)
        await _run((device for device, _ in self._batteries), wait_s)
        return bool(self._batteries) and all(each.online and battery.lease.engaged for each, battery in self._batteries)

    async def release_battery(self, wait_s: float = 0.3) -> bool:
        for _, battery in self._batteries:
            battery.wish(None)
        await _run((device for device, battery in self._batteries if not battery.lease.released), wait_s)
        return self._read_only or all(battery.lease.released for _, battery in self._batteries)

    async def limit_pv(self, limit_kw: float | None, lease_s: float = 60.0, wait_s: float = 0.3) -> bool:
        share = None if limit_kw is None else self._pv_share(limit_kw)
        for _, inverter in self._inverters:
            inverter.wish(share, lease_s)
        await _run(
            (each for each, inverter in self._inverters if share is not None or not inverter.lease.released), wait_s
        )
        if share is None:
            return all(inverter.lease.released for _, inverter in self._inverters)
        return bool(self._inverters) and all(each.online and driver.lease.engaged for each, driver in self._inverters)

    async def command_genset(self, command: GensetCommand, wait_s: float = 0.3) -> bool:
        if self._genset is None:
            return False
        device, genset = self._genset
        genset.wish = command
        await _run([device], wait_s)
        return device.online and genset.obeyed == command

    async def release(self, wait_s: float = 10.0) -> bool:
        if self._read_only:
            return True
        for _, battery in self._batteries:
            battery.wish(None)
        for _, inverter in self._inverters:
            inverter.wish(None)
        await asyncio.gather(*(device.hand_back(wait_s) for device in self._devices))
        return all(device.released for device in self._devices)

    def keep_settings(self) -> None:
        """Where the owner's settings were lost, take those that a release has left as the owner's from now on."""
        for device in self._devices:
            for driver in device.leased:
                driver.lease.owner.accept()

    def alarms(self) -> list[DeviceAlarm]:
        return [alarm for device in self._devices for alarm in device.alarms()]

    def status(self) -> list[DeviceStatus]:
        return [device.status() for device in self._devices]

    def _combined(self, name: SignalName, now_s: float) -> Sample | None:
        """The site's value of a signal. It is as old as the oldest of its parts."""
        rule = SIGNALS[name].combine
        ratings_fill_gaps = rule is Combine.SUM_WITHIN_RATINGS
        devices = self._storage if ratings_fill_gaps else self._suppliers[name]
        if len(devices) == 1:
            return devices[0].signals.get(name, now_s)
        known = [sample for device in devices if (sample := device.signals.get(name, now_s))]
        if not known or (len(known) < len(devices) and not ratings_fill_gaps):
            return None
        match rule:
            case Combine.SUM:
                value = sum(sample.value for sample in known)
            case Combine.HIGHEST:
                value = max(sample.value for sample in known)
            case Combine.MEAN_BY_CAPACITY:
                sizes_kwh = [device.ratings.capacity_kwh for device in devices]
                value = sum(each.value * size for each, size in zip(known, sizes_kwh, strict=True)) / sum(sizes_kwh)
            case Combine.SUM_WITHIN_RATINGS:
                value = sum(_limit_kw(device, name, now_s) for device in devices)
        return Sample(value, min(sample.at_s for sample in known))

    def _shared(self, command: BatteryCommand) -> list[BatteryCommand]:
        if len(self._batteries) == 1:
            return [command]
        now_s, discharging = self._clock(), command.battery_kw > 0
        limit: SignalName = "max_discharge_kw" if discharging else "max_charge_kw"
        shares_kw = share_power(
            abs(command.battery_kw),
            [_movable_kwh(device, battery, discharging, now_s) for device, battery in self._batteries],
            [_limit_kw(device, limit, now_s) for device, _ in self._batteries],
        )
        return [replace(command, battery_kw=share_kw if discharging else -share_kw) for share_kw in shares_kw]

    def _pv_share(self, limit_kw: float) -> float:
        """The share of its rating that each inverter gets, after the output of those that cannot be limited."""
        now_s = self._clock()
        for device in self._suppliers.get("pv_kw", ()):
            if not device.curtailment and (output := device.signals.get("pv_kw", now_s)):
                limit_kw -= output.value
        rated_kw = sum(device.signals.pv_rated_kw or 0.0 for device, _ in self._inverters)
        return min(1.0, max(0.0, limit_kw / rated_kw)) if rated_kw else 1.0


def share_power(total_kw: float, energies_kwh: Sequence[float], limits_kw: Sequence[float]) -> list[float]:
    """Split `total_kw` ≥ 0 among batteries in proportion to the energy that each can still move.

    They then become full or empty together. Power that one cannot carry goes to the others.
    """
    shares_kw = [0.0] * len(limits_kw)
    able = [index for index, energy_kwh in enumerate(energies_kwh) if energy_kwh > 0]
    able.sort(key=lambda index: limits_kw[index] / energies_kwh[index])
    for position, index in enumerate(able):
        energy_left_kwh = sum(energies_kwh[other] for other in able[position:])
        shares_kw[index] = min(limits_kw[index], total_kw * (energies_kwh[index] / energy_left_kwh))
        total_kw -= shares_kw[index]
    return shares_kw


async def _run(devices: Iterable[Device], wait_s: float, poll: bool = False) -> None:
    started, busy = [], []
    for device in devices:
        if task := device.start(poll):
            started.append(task)
        elif device.task:
            busy.append(device.task)
    await wait_for_devices(started, busy, wait_s)


def _limit_kw(device: Device, name: SignalName, now_s: float) -> float:
    rated_kw: float = getattr(device.ratings, name)
    allowed = device.signals.get(name, now_s)
    return min(rated_kw, allowed.value) if allowed else rated_kw


def _movable_kwh(device: Device, battery: BatteryDriver, discharging: bool, now_s: float) -> float:
    soc, ratings = device.signals.get("soc", now_s), device.ratings
    if soc is None or not device.online or battery.lease.barred:
        return 0.0
    return ratings.capacity_kwh * (soc.value - ratings.soc_min if discharging else ratings.soc_max - soc.value)

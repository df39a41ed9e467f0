"""Running one device's recording through the real drivers, with today's profile."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from pydantic import ValidationError

from drivers.capabilities import Ratings, VolatileMemory
from drivers.config import DeviceConfig, MqttConfig
from drivers.control.writer import same
from drivers.equipment.assembly import Assembly
from drivers.equipment.device import FIRMWARE, Device
from drivers.errors import DeviceConfigError, LinkError, RefusedError, WrongDeviceError
from drivers.http.home_assistant import TEMPLATE_PATH
from drivers.http.source import HttpSource
from drivers.modbus.source import ModbusSource
from drivers.mqtt.source import MqttSource
from drivers.profiles.catalogue import load_profile
from drivers.profiles.controls import ORIGINAL, BatteryControl, RoleControl, Writes
from drivers.recording.disguise import PREFIX
from drivers.recording.entries import Command, DeviceEntry, Entry, Exchange, Http, Publish, Track, Values, Write
from drivers.recording.recorder import control_inputs
from sim.playback.transports import Difference, HttpPlayback, ModbusPlayback, MqttPlayback, Playback

_NOWHERE = "recording.invalid"  # the drivers want a host, but their transport is replaced before it is used


@dataclass(frozen=True, slots=True)
class Verdict:
    polls: int
    writes: int
    firmware: str | None
    difference: str | None  # the first, with its line


async def play(track: Track, profile: str) -> Verdict:
    """Raises DeviceConfigError if the profile cannot be loaded, or has no use for the recorded device's keys."""
    player, difference = _Player(track, profile), None
    for index, (line, entry) in enumerate(track.entries):
        try:
            await player.step(entry, index)
        except Difference as error:
            difference = f"line {line}, at {entry.at_s:.0f} s: {error}"
            break
    return Verdict(player.polls, player.playback.writes, player.device.source.text(FIRMWARE), difference)


class _Player:
    def __init__(self, track: Track, profile: str) -> None:
        self._entries = [entry for _, entry in track.entries]
        self._now_s, self.polls = 0.0, 0
        self._written: dict[str, float] = {}
        self.device = self._build(track.device, profile)
        self._keep_alive = mqtt.keep_alive if (mqtt := self.device.profile.mqtt) else None
        self._commanded_until = 0  # the index of the last write that a command accounts for
        self.playback = self._divert()

    async def step(self, entry: Entry, index: int) -> None:
        self._now_s = max(self._now_s, entry.at_s)
        self.playback.take(entry)
        if isinstance(entry, Values):
            await self._read()
            self._compare(self.device.signals.unchecked(), entry.values)
            state = self.device.genset.state() if self.device.genset else None
            if entry.genset_state and state is not entry.genset_state:
                raise Difference(f"it reads the genset as {state or 'unknown'}; the recording has {entry.genset_state}")
            self.polls += 1
        elif isinstance(entry, Command):
            await self._read()
            writes = self._writes_after(index)
            self._commanded_until = index + len(writes)
            await self._command(entry, writes)
        elif isinstance(entry, Exchange) and index > self._commanded_until and not self._is_routine(entry):
            raise Difference(f"it does not write {entry.request}, as the recording does")

    def _is_routine(self, entry: Exchange) -> bool:
        """Whether the profile makes such a request without a command: a read, or its own keep-alive."""
        if self._is_write(entry):
            return False
        if isinstance(entry, Publish) and self._keep_alive:
            return entry.payload in (self._keep_alive.payload, self._keep_alive.first_payload)
        return True

    def _build(self, recorded: DeviceEntry, reference: str) -> Device:
        profile, keys = load_profile(reference), recorded.model_dump(include={"roles", "points", "invert", "read_only"})
        if profile.modbus:
            keys |= {"host": _NOWHERE, "unit": recorded.unit, "units": recorded.units}
        elif profile.http:
            keys |= {"url": f"http://{_NOWHERE}", "token": profile.http.token_header and "none"}
        else:
            keys |= {"prefix": PREFIX}
        try:
            config = DeviceConfig(name=f"number {recorded.number}"[:40], profile=reference, **keys)
        except ValidationError as error:
            raise DeviceConfigError(f"device {recorded.number}: {error.errors()[0]['msg']}") from None
        assembly = Assembly(MqttConfig(host=_NOWHERE), Path(), lambda: self._now_s)
        return assembly.build([config], Ratings(0.0, 0.0, 0.0), VolatileMemory(), read_only=True)[0]

    def _divert(self) -> Playback:
        source = self.device.source
        if isinstance(source, ModbusSource):
            source.link = link = ModbusPlayback(source)
            return link
        if isinstance(source, HttpSource):
            source.client = client = HttpPlayback(lambda: self._now_s)
            return client
        assert isinstance(source, MqttSource)
        source.connection = connection = MqttPlayback(
            lambda: self._now_s, self._keep_alive.topic if self._keep_alive else None
        )
        source.listen()
        return connection

    def _writes_after(self, index: int) -> list[Exchange]:
        """A device's work is done in turn, so a command's writes follow it directly."""
        following = (self._entries[position] for position in range(index + 1, len(self._entries)))
        return [entry for entry in takewhile(self._is_write, following) if isinstance(entry, Exchange)]

    def _is_write(self, entry: Entry | Exchange) -> bool:
        if isinstance(entry, Publish):
            return self._keep_alive is None or entry.topic != self._keep_alive.topic
        if isinstance(entry, Http):
            return entry.method != "GET" and entry.path != TEMPLATE_PATH
        return isinstance(entry, Write)

    async def _read(self) -> None:
        """Read every point, due or not: the recording's own polls fell on a real clock, which no replay can match."""
        source = self.device.source
        try:
            source.retry_now()
            try:
                await source.poll()
            except LinkError:
                if not isinstance(source, MqttSource):  # whose silence shows in its values
                    raise
            await source.reread(list(self.device.profile.points))
            self.device.signals.choose()
        except (LinkError, RefusedError, WrongDeviceError) as error:
            raise Difference(f"it cannot use the device: {str(error).replace(f'{_NOWHERE}:', 'port ')}") from None

    def _compare(self, values: dict[str, float], recorded: dict[str, float]) -> None:
        for name, value in recorded.items():
            if name not in values or not math.isclose(values[name], value, rel_tol=1e-9, abs_tol=1e-9):
                found = f"{values[name]:.10g}" if name in values else "unknown"
                raise Difference(f"it reads {name} as {found}; the recording has {value:.10g}")

    async def _command(self, command: Command, writes: list[Exchange]) -> None:
        writer, is_release = self.device.writer, command.action == "release"
        if (control := self.device.profile.controls().get(command.role)) is None:
            raise Difference(f"it takes no commands in the {command.role} role; the recording has some")
        inputs = control_inputs(self.device, is_release)
        self._compare(inputs, {name: command.quantities[name] for name in inputs if name in command.quantities})
        writer.declined = set(command.declined)
        try:
            values = writer.resolve(self._table(control, command), command.quantities)
        except RefusedError as refusal:
            raise Difference(f"it cannot work out the command: {refusal}") from None
        names = self._points_to_write(control, values, command.points)
        self.playback.expected.extend(writes)
        with suppress(LinkError):  # a failure that was recorded cut the command short then too
            for batch in writer.source.batches(names):
                if not await self._write(values, batch) and not is_release:
                    break
        if self.playback.expected:
            raise Difference(f"it does not write {self.playback.expected[0].request}, as the recording does")

    async def _write(self, values: dict[str, float], batch: list[str]) -> bool:
        for name in batch:
            self._written.pop(name, None)
        try:
            await self.device.writer.write(values, batch)
        except RefusedError:
            return False
        self._written |= {name: values[name] for name in batch}
        return True

    def _table(self, control: RoleControl, command: Command) -> Writes:
        tables, writer = control.tables(), self.device.writer
        if command.action == "release":
            foreign = {each.point for each in control.requires if writer.unmet([each])}
            table = {
                name: command.originals.get(name) if text == ORIGINAL else text
                for name, text in tables["release"].items()
            }
            return {name: text for name, text in table.items() if text is not None and name not in foreign}
        if not isinstance(control, BatteryControl):
            return tables["command"]
        battery_kw = command.quantities.get("battery_kw", 0.0)
        direction = "discharge" if battery_kw > 0 else "charge" if battery_kw < 0 else "hold"
        chosen = tables["full" if command.action == "full" and "full" in tables else direction]
        if control.window is None:
            return chosen
        # Which bound goes first depends on what the device held, so it is taken from the recording.
        bounds = iter(sorted(control.window, key=lambda name: [*command.points, name].index(name)))
        return {name: chosen[name] for name in (next(bounds) if name in control.window else name for name in chosen)}

    def _points_to_write(self, control: RoleControl, values: dict[str, float], recorded: list[str]) -> list[str]:
        """The profile must write what differs. Where only the timing decides, as for a renewal, the recording does."""
        writer, names = self.device.writer, set()
        for name, value in values.items():
            holds = [same(held, value) for held in (writer.value(name), self._written.get(name))]
            may_repeat = name in control.renew or name in control.commit or not writer.readable(name)
            if not any(holds) or (name in recorded and (may_repeat or not all(holds))):
                names.add(name)
        return [name for name in values if name in names or (names and name in control.commit)]

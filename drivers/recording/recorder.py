"""Listening in on devices' transports. Every request goes through as it would without a recording."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

from drivers.capabilities import Clock
from drivers.control.writer import Intent
from drivers.equipment.device import Device
from drivers.errors import BusyError, RefusedError
from drivers.http.source import HttpSource
from drivers.modbus.link import Pacing
from drivers.modbus.source import ModbusSource
from drivers.mqtt.connection import Listener
from drivers.mqtt.source import MAX_PAYLOAD_BYTES, MqttSource
from drivers.profiles.controls import ORIGINAL, BatteryControl
from drivers.profiles.schema import RegisterTable
from drivers.recording import entries
from drivers.recording.disguise import Disguise
from drivers.recording.entries import line_of

Stage = Literal["check", "pulse"]
_STAGE_BYTES = entries.MAX_BYTES // 3  # a long check leaves room for the pulse, and both for their last lines


class Recorder:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._began_s = clock, clock()
        self._tapes: list[_Tape] = []

    def attach(self, devices: Sequence[Device], stage: Stage) -> None:
        """Call before the devices are first read."""
        for number, device in enumerate(devices, 1):
            disguise, config = Disguise(device.config, device.profile), device.config
            heading = entries.DeviceEntry(
                number=number,
                stage=stage,
                profile=disguise.profile_name,
                roles=device.profile.roles,
                points=disguise.points,
                **config.model_dump(include={"unit", "units", "invert", "read_only"}),
            )
            tape = _Tape(device, heading, _STAGE_BYTES // len(devices), lambda: self._clock() - self._began_s)
            self._tapes.append(tape)
            if isinstance(source := device.source, ModbusSource):
                source.link = _TappedLink(source, tape)
            elif isinstance(source, HttpSource):
                source.client = _TappedClient(source, tape, disguise)
            elif isinstance(source, MqttSource):
                source.connection = _TappedConnection(source, tape, disguise)
                source.listen()  # again, which tells the tap its topics

    def content(self, header: entries.Header) -> bytes | None:
        """None if no device gave readings. One that gave none may be another model, with a serial number anywhere."""
        lines = [line for tape in self._tapes if tape.has_values for line in tape.lines]
        if not lines:
            return None
        return "".join([line_of(header), *lines, line_of(entries.End(lines=len(lines) + 2))]).encode()

    def omissions(self) -> Iterator[str]:
        for tape in self._tapes:
            if tape.fault:
                yield f"the recording of {tape.name} broke off in the {tape.stage}: {tape.fault!r}"
            elif not tape.has_values:
                yield f"{tape.name} gave no readings in the {tape.stage}, so it is not in the recording"
            elif tape.is_full:
                yield f"{tape.name} filled its share of the recording, which lacks the end of the {tape.stage}"


class _Tape:
    """One device's lines."""

    def __init__(self, device: Device, heading: entries.DeviceEntry, room_bytes: int, elapsed_s: Clock) -> None:
        self.name, self.stage, self.lines = device.config.name, heading.stage, [line_of(heading)]
        self._device, self._room_bytes, self._elapsed_s = device, room_bytes, elapsed_s
        self.has_values = self.is_full = False
        self.fault: Exception | None = None
        device.after_poll = partial(self._harmlessly, self._note_values)
        device.writer.announce = partial(self._harmlessly, self._note_intent)

    def add(self, entry: entries.Entry) -> None:
        # It ends before a poll's values or a message, so that no command is parted from its writes.
        self.is_full |= self._room_bytes <= 0 and isinstance(entry, entries.Values | entries.Message | entries.Read)
        if not self.is_full:
            self.lines.append(line_of(entry.model_copy(update={"at_s": round(self._elapsed_s(), 3)})))
            self._room_bytes -= len(self.lines[-1])
            self.has_values |= isinstance(entry, entries.Values) and bool(entry.values or entry.genset_state)

    @contextmanager
    def failures(self, entry_with: Callable[..., entries.Entry]) -> Iterator[None]:
        """Note a request that raises, or is cancelled."""
        try:
            yield
        except RefusedError as refusal:
            self.add(entry_with(failure="busy" if isinstance(refusal, BusyError) else "refused", code=refusal.code))
            raise
        except BaseException:
            self.add(entry_with(failure="no answer"))
            raise

    def _harmlessly(self, note: Callable[..., None], *arguments: Intent) -> None:
        """A fault in the recording ends the recording. It must never keep a battery from being released."""
        try:
            note(*arguments)
        except Exception as error:
            self.fault, self.is_full = error, True

    def _note_values(self) -> None:
        values = {name: value for name, value in self._device.signals.unchecked().items() if math.isfinite(value)}
        genset = self._device.genset
        self.add(entries.Values(values=values, genset_state=genset.state() if genset else None))

    def _note_intent(self, intent: Intent) -> None:
        if not (intent.names or intent.is_release):
            return
        tables = intent.control.tables()
        is_full = intent.table == tables.get("full") and intent.quantities["battery_kw"] <= 0
        restored = intent.table.items() if intent.is_release else ()
        command = entries.Command(
            role="battery" if isinstance(intent.control, BatteryControl) else "pv",
            action="release" if intent.is_release else "full" if is_full else "command",
            quantities=intent.quantities | control_inputs(self._device, intent.is_release),
            points=intent.names,
            originals={name: float(value) for name, value in restored if tables["release"][name] == ORIGINAL},
            declined=sorted(self._device.writer.declined),
        )
        self.add(command)


def control_inputs(device: Device, is_release: bool) -> dict[str, float]:
    """What the battery's driver reads to work out a command's quantities."""
    if is_release or (control := device.profile.battery) is None:
        return {}
    writer, pv_formula = device.writer, control.inverter_pv_kw
    values = {
        "rating_kw": writer.value(control.rating) if control.rating else None,
        "inverter_pv_kw": None if pv_formula is None else writer.evaluate(pv_formula, {}),
    }
    return {name: value for name, value in values.items() if value is not None}


class _TappedLink:
    def __init__(self, source: ModbusSource, tape: _Tape) -> None:
        self._source, self._link, self._tape = source, source.link, tape
        self.endpoint = source.link.endpoint

    async def read(self, pacing: Pacing, unit: int, table: RegisterTable, address: int, count: int) -> list[int]:
        entry_with = partial(entries.Read, unit=unit, table=table, address=address, count=count)
        with self._tape.failures(entry_with):
            words = await self._link.read(pacing, unit, table, address, count)
        gaps = self._source.gaps(unit, table, address, count)  # a serial number may lie between two points
        self._tape.add(entry_with(words=[None if at in gaps else word for at, word in enumerate(words, address)]))
        return words

    async def write(
        self, pacing: Pacing, unit: int, table: RegisterTable, address: int, words: list[int], single_function: int = 6
    ) -> None:
        entry = entries.Write.of(unit, table, address, words, single_function)
        with self._tape.failures(lambda **outcome: entry.model_copy(update=outcome)):
            await self._link.write(pacing, unit, table, address, words, single_function)
        self._tape.add(entry)

    def abandon_overdue(self) -> None:
        self._link.abandon_overdue()


class _TappedClient:
    def __init__(self, source: HttpSource, tape: _Tape, disguise: Disguise) -> None:
        self._client, self._tape, self._disguise = source.client, tape, disguise
        self.name, self.deadline = source.client.name, source.client.deadline

    async def request(self, method: str, path: str, content: Any = None) -> Any:
        def entry_with(reply: Any = None, **outcome: Any) -> entries.Http:
            fields: dict[str, Any] = {"method": method, **self._disguise.request(method, path, content, reply)}
            return entries.Http.model_construct(**fields, **outcome)

        with self._tape.failures(entry_with):
            reply = await self._client.request(method, path, content)
        self._tape.add(entry_with(reply))
        return reply

    def retry_now(self) -> None:
        self._client.retry_now()


class _TappedConnection:
    def __init__(self, source: MqttSource, tape: _Tape, disguise: Disguise) -> None:
        self._connection, self._tape, self._disguise = source.connection, tape, disguise
        self.backoff, self._noted_session = source.connection.backoff, 0

    @property
    def session(self) -> int:
        return self._connection.session

    def listen(self, topic: str, listener: Listener) -> None:
        """The source has been listening since it was made, so only the recording is added."""
        self._connection.listen(topic, self._note_message)

    async def service(self) -> None:
        await self._connection.service()
        self._note_session()

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        entry_with = partial(entries.Publish, topic=self._disguise.topic(topic), payload=payload)
        with self._tape.failures(entry_with):
            self._connection.publish(topic, payload, retain)
        self._tape.add(entry_with())

    def _note_session(self) -> None:
        if self._noted_session != self.session:
            self._noted_session = self.session
            self._tape.add(entries.Connected())

    def _note_message(self, topic: str, payload: bytes, retained: bool) -> None:
        self._note_session()
        kept = self._disguise.payload(topic, payload if len(payload) <= MAX_PAYLOAD_BYTES else b"{}")
        self._tape.add(entries.Message(topic=self._disguise.topic(topic), payload=kept, retained=retained))

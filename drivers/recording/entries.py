"""The recording file: one JSON object on each line. `docs/installing/recordings.md` describes it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue, TypeAdapter, ValidationError

from drivers.capabilities import GensetState, Role
from drivers.config import ConfigTable, Invertible, Text, UnitId
from drivers.errors import BusyError, LinkError, RefusedError
from drivers.profiles.schema import Address, RegisterTable
from drivers.text_files import read_text

FORMAT = 1
MAX_BYTES = 16 * 1024 * 1024
Word = Annotated[int, Field(ge=0, le=0xFFFF)]


class RecordingError(ValueError):
    """The file is no sound recording. The message names the file, the line and the cause."""


class Header(ConfigTable):
    kind: Literal["gridkeel recording"] = "gridkeel recording"
    format: Literal[1] = 1
    gridkeel: Text
    synthetic: bool  # the devices were simulated, so it proves nothing about real ones
    passed: bool  # the check, and the pulse if there was one, ran to its end and found no fault


class DeviceEntry(ConfigTable):
    """Begins the entries of one device, in the check or in the pulse. It has those keys that decide what is read."""

    kind: Literal["device"] = "device"
    number: int  # its place among the site file's devices
    stage: Literal["check", "pulse"]
    profile: Annotated[Text, Field(pattern=r"^[^/\\]+$")]
    roles: tuple[Role, ...]
    unit: UnitId | None = None
    units: dict[str, UnitId] = Field(default_factory=dict)
    points: dict[str, dict[str, Any]] = Field(default_factory=dict)
    invert: tuple[Invertible, ...] = ()
    read_only: bool = False


class _Timed(ConfigTable):
    at_s: Annotated[float, Field(ge=0)] = 0.0  # since the recording began


class Exchange(_Timed):
    """A request and its outcome. An error's own words are left out, since they may name the host."""

    failure: Literal["refused", "busy", "no answer"] | None = None
    code: int | None = None  # the Modbus exception

    def raise_failure(self) -> None:
        if self.failure == "no answer":
            raise LinkError("it gave no answer in the recording")
        if self.failure:
            raise (BusyError if self.failure == "busy" else RefusedError)("it refused in the recording", self.code)

    @property
    def request(self) -> str:
        """In words. Two requests are the same if these are."""
        raise NotImplementedError


class Read(Exchange):
    kind: Literal["read"] = "read"
    unit: UnitId
    table: RegisterTable
    address: Address
    count: Annotated[int, Field(ge=1, le=125)]
    words: list[Word | None] = Field(default_factory=list)  # null where no point uses the register

    def model_post_init(self, _: Any) -> None:
        if len(self.words) != (0 if self.failure else self.count):
            raise ValueError("words does not agree with count")

    @property
    def request(self) -> str:
        return f"{self.count} {self.table} registers at {self.address} of unit {self.unit}"


class Write(Exchange):
    kind: Literal["write"] = "write"
    unit: UnitId
    function: Literal[5, 6, 16]
    address: Address
    words: list[Word]

    @classmethod
    def of(cls, unit: int, table: RegisterTable, address: int, words: list[int], single_function: int) -> "Write":
        function: Literal[5, 6, 16] = 5 if table == "coil" else 6 if (len(words), single_function) == (1, 6) else 16
        return cls(unit=unit, function=function, address=address, words=words)

    @property
    def request(self) -> str:
        return f"{self.words} to {self.address} of unit {self.unit} with function {self.function}"


class Http(Exchange):
    kind: Literal["http"] = "http"
    method: Literal["GET", "POST", "PUT"]
    path: Text
    body: JsonValue = None
    reply: JsonValue = None

    @property
    def request(self) -> str:
        return f"{self.method} {self.path}" + ("" if self.body is None else f" {json.dumps(self.body, sort_keys=True)}")


class Publish(Exchange):
    kind: Literal["publish"] = "publish"
    topic: Text
    payload: str

    @property
    def request(self) -> str:
        return f"{self.payload!r} on {self.topic}"


class Message(_Timed):
    kind: Literal["message"] = "message"
    topic: Text
    payload: str
    retained: bool = False


class Connected(_Timed):
    """A new session with the broker, which makes the driver forget what it has heard."""

    kind: Literal["connected"] = "connected"


class Values(_Timed):
    """What the profile made of the replies so far, after a poll."""

    kind: Literal["values"] = "values"
    values: dict[str, float]
    genset_state: GensetState | None = None


class Command(_Timed):
    """What the writes that follow were for."""

    kind: Literal["command"] = "command"
    role: Literal["battery", "pv"]
    action: Literal["command", "full", "release"]
    quantities: dict[str, float]
    points: list[str]
    originals: dict[str, float] = Field(default_factory=dict)  # the owner's settings, which a release puts back
    declined: list[str] = Field(default_factory=list)  # optional points that the device had not taken


class End(ConfigTable):
    kind: Literal["end"] = "end"
    lines: int  # with this one, so that a lost line is noticed


Entry = Read | Write | Http | Publish | Message | Connected | Values | Command
Line = Header | DeviceEntry | Entry | End


@dataclass(frozen=True, slots=True)
class Track:
    device: DeviceEntry
    entries: list[tuple[int, Entry]] = field(default_factory=list)  # each with its line number


@dataclass(frozen=True, slots=True)
class Recording:
    header: Header
    tracks: list[Track]


def line_of(entry: Line) -> str:
    fields = entry.model_dump(mode="json", exclude_defaults=not isinstance(entry, Header))
    return json.dumps({"kind": entry.kind} | fields, separators=(",", ":")) + "\n"


def is_recording(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(64).startswith(b'{"kind":"gridkeel recording"')


def read_recording(path: Path) -> Recording:
    try:
        texts = read_text(path, MAX_BYTES // 1024).split("\n")
        return _assembled([(number, text) for number, text in enumerate(texts, 1) if text.strip()])
    except (OSError, ValueError) as error:
        raise RecordingError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def _assembled(texts: list[tuple[int, str]]) -> Recording:
    _check_format(texts[0][1] if texts else "")
    adapter: TypeAdapter[Line] = TypeAdapter(Annotated[Line, Field(discriminator="kind")])
    (_, header), *lines = [(number, _parsed(adapter, number, text)) for number, text in texts]
    assert isinstance(header, Header)
    if not lines or not isinstance(end := lines.pop()[1], End):
        raise ValueError(f"it is cut short after line {texts[-1][0]}; send or copy the whole file again")
    if end.lines != len(texts):
        raise ValueError(f"it has {len(texts)} lines, but was written with {end.lines}")
    tracks: list[Track] = []
    for number, line in lines:
        if isinstance(line, DeviceEntry):
            tracks.append(Track(line))
        elif tracks and not isinstance(line, Header | End):
            tracks[-1].entries.append((number, line))
        else:
            raise ValueError(f"line {number}: {line.kind!r} does not belong here")
    if not tracks or not all(any(isinstance(entry, Values) for _, entry in track.entries) for track in tracks):
        raise ValueError("a device in it has no values, so there is nothing to test")
    return Recording(header, tracks)


def _check_format(first_line: str) -> None:
    try:
        fields = json.loads(first_line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("kind") != "gridkeel recording":
        raise ValueError("it does not begin as a file from `gridkeel check --record` does")
    if isinstance(version := fields.get("format"), int) and version > FORMAT:
        raise ValueError(f"format {version} needs a newer gridkeel")


def _parsed(adapter: TypeAdapter[Line], number: int, text: str) -> Line:
    try:
        return adapter.validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        cause = "it is not whole JSON" if first["type"] == "json_invalid" else first["msg"][:200]
        place = ".".join(map(str, first["loc"][1:]))[:100]
        raise ValueError(
            ": ".join(filter(None, (f"line {number}", place, cause.removeprefix("Value error, "))))
        ) from None

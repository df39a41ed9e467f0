"""What a profile file may say, with the tables of `controls.py`. `docs/installing/profiles.md` is the reference."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.capabilities import Role
from drivers.config import ConfigTable, Port, Positive, Seconds, SignalName, Text, UnitId
from drivers.profiles.controls import (
    ORIGINAL,
    BatteryControl,
    ChargerControl,
    CurtailmentControl,
    GensetControl,
    RelayControl,
    Requirement,
    RoleControl,
    SteeredControl,
)
from drivers.profiles.formula import FormulaText, parse_formula

PROFILE_FORMAT = 1
_WRITABLE_ENTITIES = ("number", "input_number", "select", "input_select", "switch", "input_boolean")

Item = TypeVar("Item")
NumberType = Literal["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"]
RegisterTable = Literal["holding", "input", "coil"]
WordOrder = Literal["hi-first", "lo-first"]
Address = Annotated[int, Field(ge=0, le=0xFFFF)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _checked_topic(topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise ValueError("a topic names one value, so it cannot hold the wildcards + or #")
    return topic


OneOrMore = Annotated[tuple[Item, ...], BeforeValidator(_listed), Field(min_length=1)]
Topic = Annotated[Text, AfterValidator(_checked_topic)]
UrlPath = Annotated[Text, Field(pattern=r"^/[!-~]*$")]
Entity = Annotated[Text, Field(pattern=r"^[a-z0-9_]+\.[a-z0-9_]+$")]


class Point(ConfigTable):
    """One value on the device. Physical = raw × scale, in kW, kWh, seconds or shares of one."""

    scale: float = 1.0
    missing: float | None = None  # what "no value" means here, such as 0 for PV at night
    optional: bool = False  # the device may lack it, or refuse writes to it
    wear: Literal["volatile", "flash", "unknown"] = "unknown"
    read_back: bool = True
    shown_by: str | None = None  # another point, which reads back what is written to this one
    words: dict[str, float] = Field(default_factory=dict)  # numbers for values that are text; * matches anything
    one_if: tuple[float, ...] = ()  # makes it a flag: 1 for these raw values, and 0 for any other

    address: Address | None = None  # 0-based, as on the wire; with `models`, counted from the model's ID register
    type: NumberType | Literal["text"] = "u16"
    length: Annotated[int, Field(ge=1, le=64)] = 8  # registers of text
    table: RegisterTable | None = None
    word_order: WordOrder | None = None
    unit: str | None = None
    invalid: tuple[int, int] | None = None  # lowest and highest raw pattern that means "no value"
    absolute: bool = False
    mask: Annotated[int, Field(gt=0)] | None = None  # the bits that count
    high_word: Address | None = None  # of a 32-bit value, if it is not beside the low word at `address`
    only_if: str | None = None  # it is not asked for while this other point reads 0
    models: tuple[int, ...] = ()  # SunSpec
    scale_factor: Address | None = None

    topic: Topic | None = None
    key: Text | None = None  # dotted path into a JSON payload
    on_change: bool | None = None  # published only when it changes, so it holds while the device shows life
    command_topic: Topic | None = None
    command_key: Text | None = None
    command_text: Text | None = None  # the payload, in which {value} stands for the value
    decimals: Annotated[int, Field(ge=0, le=9)] = 3  # of the raw value that is sent

    path: UrlPath | None = None  # HTTP: where to GET it; `key` picks it from the JSON
    command_path: UrlPath | None = None  # {value} stands for the value, unless `command_key` puts it in a JSON body
    command_method: Literal["POST", "PUT"] = "POST"
    quoted: bool = False  # the JSON body carries the number as a string
    entity: Entity | None = None  # Home Assistant

    @property
    def readable(self) -> bool:
        return self.read_back and any(place is not None for place in (self.address, self.topic, self.path, self.entity))

    @property
    def places(self) -> set[str]:
        """The kinds of place that it names. A valid point has one."""
        given = {
            "an address": self.address is not None,
            "a topic": self.topic or self.command_topic,
            "a path": self.path or self.command_path,
            "an entity": self.entity,
        }
        return {kind for kind, present in given.items() if present}

    def number_for(self, text: str) -> float | None:
        """The raw value that `words` gives to a text."""
        if (exact := self.words.get(text, self.words.get(text.lower()))) is not None:
            return exact
        return next((raw for word, raw in self.words.items() if "*" in word and fnmatchcase(text, word)), None)

    def physical(self, raw: float, scale: float) -> float:
        if self.one_if:
            return float(raw in self.one_if)
        return (abs(raw) if self.absolute else raw) * scale

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if len(self.places) != 1:
            raise ValueError("a point needs one of an address (Modbus), a topic (MQTT), a path (HTTP) or an entity")
        if self.high_word is not None and self.type not in ("u32", "i32"):
            raise ValueError('high_word goes with type = "u32" or "i32"')
        if self.command_text and (self.command_key or not self.command_topic):
            raise ValueError("command_text goes with a command_topic, in place of a command_key")
        if self.command_path and ("{value}" in self.command_path) == bool(self.command_key):
            raise ValueError("command_path needs either {value} in it or a command_key")
        return self


class ModbusSettings(ConfigTable):
    port: Port = 502
    unit: UnitId = 1
    units: dict[str, UnitId] = Field(default_factory=dict)
    table: RegisterTable = "holding"
    word_order: WordOrder = "hi-first"
    invalid: dict[NumberType, tuple[int, int]] = Field(default_factory=dict)
    max_registers: Annotated[int, Field(ge=2, le=125)] = 125
    max_gap: Annotated[int, Field(ge=0, le=124)] = 0  # unused registers that one read may span
    join_writes: bool = False  # neighbouring registers go in one request
    single_write_function: Literal[6, 16] = 6  # the function code that writes one register
    timeout_s: Positive = 3.0
    request_gap_s: Seconds = 0.0
    connect_delay_s: Seconds = 0.0


class KeepAlive(ConfigTable):
    topic: Topic
    first_payload: str = ""  # asks for every value
    payload: str = ""
    every_s: Positive


class MqttSettings(ConfigTable):
    prefix: Text | None = None
    key: Text | None = None  # for the points that do not say
    on_change: bool = False
    life_topics: tuple[Topic, ...] = ()  # any message on these shows that the device is alive
    availability_topic: Topic | None = None
    keep_alive: KeepAlive | None = None


class HttpSettings(ConfigTable):
    api: Literal["json", "home-assistant"] = "json"
    token_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9-]+$")] | None = None  # None: it takes no token
    token_prefix: Annotated[str, Field(pattern=r"^([!-~]+ ?)?$")] = ""
    timeout_s: Positive = 5.0


class Identity(Requirement):
    enforced: bool = True  # if not, it only helps to tell profiles apart, and a device that fails it is still used


class Profile(ConfigTable):
    format: Literal[1] = 1
    title: Text
    roles: Annotated[tuple[Role, ...], BeforeValidator(_listed)] = ()  # a charger or a relay has none
    sources: OneOrMore[str]
    notes: tuple[str, ...] = ()
    proven_on_hardware: bool = False
    modbus: ModbusSettings | None = None
    mqtt: MqttSettings | None = None
    http: HttpSettings | None = None
    points: dict[str, OneOrMore[Point]] = Field(default_factory=dict)  # of several, the first that the device has
    # Points whose address or topic only the site file can give, each with its meaning.
    site_points: dict[str, str] = Field(default_factory=dict)
    optional_site_points: dict[str, str] = Field(default_factory=dict)
    # A signal that is not listed here is read from the point of the same name.
    signals: dict[SignalName, OneOrMore[FormulaText]] = Field(default_factory=dict)
    max_age_s: dict[SignalName, Positive] = Field(default_factory=dict)
    zero_is_unknown: tuple[SignalName, ...] = ()
    identify: tuple[Identity, ...] = ()
    read_back_delay_s: Positive = 3.0  # how long the device may take to show a value that was written
    battery: BatteryControl | None = None
    curtailment: CurtailmentControl | None = None
    genset: GensetControl | None = None
    charger: ChargerControl | None = None
    relay: RelayControl | None = None

    @property
    def steered(self) -> SteeredControl | None:
        return self.charger or self.relay

    @property
    def kinds(self) -> tuple[str, ...]:
        """Its roles, or else whether it is a charger or a relay."""
        return self.roles or ("charger" if self.charger else "relay",)

    @property
    def transport(self) -> str:
        return "Modbus" if self.modbus else "MQTT" if self.mqtt else "HTTP"

    @property
    def place(self) -> str:
        """The kind of place that each of its points must name."""
        if self.http:
            return "a path" if self.http.api == "json" else "an entity"
        return "an address" if self.modbus else "a topic"

    def controls(self) -> dict[str, RoleControl]:
        if self.steered:
            return {self.kinds[0]: self.steered}
        by_role: dict[Role, RoleControl | None] = {
            "battery": self.battery,
            "pv": self.curtailment,
            "genset": self.genset,
        }
        return {role: control for role, control in by_role.items() if control and role in self.roles}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(table is not None for table in (self.modbus, self.mqtt, self.http)) != 1:
            raise ValueError("a profile has one of the tables [modbus], [mqtt] and [http]")
        if sum(map(bool, (self.roles, self.charger, self.relay))) != 1:
            raise ValueError("roles: a profile has either roles, or a [charger] table, or a [relay] table")
        for problem in self._problems():
            raise ValueError(problem)
        return self

    def _problems(self) -> Iterator[str]:
        for name, places in self.points.items():
            if any(place.places != {self.place} for place in places):
                yield f"points.{name} needs {self.place}, as the rest of the profile"
        named = {name for texts in self.signals.values() for text in texts for name in parse_formula(text).names}
        named |= {requirement.point for requirement in self.identify}
        named |= {place.only_if for places in self.points.values() for place in places if place.only_if}
        named |= {place.shown_by for places in self.points.values() for place in places if place.shown_by}
        for control in self.controls().values():
            named |= control.named_points() | set(control.written_points())
            yield from self._write_problems(control)
        for name in sorted(named - set(self.points) - set(self.site_points) - set(self.optional_site_points)):
            yield f"{name!r} is used but is not in [points], which has {', '.join(self.points) or 'nothing'}"
        if self.battery and not self.battery.power_points():
            yield "what [battery] writes never depends on the command"
        if "genset" in self.roles and not self.genset:
            yield "the genset role needs a [genset] table"

    def _write_problems(self, control: RoleControl) -> Iterator[str]:
        written = {name: self.points[name][0] for name in control.written_points() if name in self.points}
        topics = [point.command_topic for point in written.values() if not point.command_text]
        for name, point in written.items():
            if self.mqtt and not point.command_topic:
                yield f"points.{name} is written, so it needs a command_topic"
            if self.mqtt and not (point.command_key or point.command_text) and topics.count(point.command_topic) > 1:
                yield f"points.{name} shares its command_topic, so it needs a command_key"
            if self.modbus and ((point.table or self.modbus.table) == "input" or point.type == "text"):
                yield f'points.{name} is written, so it must be a number in table = "holding" or "coil"'
            if point.high_word is not None:
                yield f"points.{name} is written, so its two words must be neighbours"
            if point.path and not point.command_path:
                yield f"points.{name} is written, so it needs a command_path"
            if point.entity and point.entity.split(".")[0] not in _WRITABLE_ENTITIES:
                yield f"points.{name} is written, so it must be a number, select or switch entity"
            if point.entity and "select." in point.entity and not point.words:
                yield f"points.{name} is a select, so it needs words that give each option's number"
            if control.tables().get("release", {}).get(name) == ORIGINAL and not point.readable:
                yield f'points.{name} cannot be read back, so it has no "original"'

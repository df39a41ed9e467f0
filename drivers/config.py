"""The site file's `[[device]]` and `[mqtt]` tables."""

from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, SecretStr, model_validator

from drivers.capabilities import SIGNALS, Role

Positive = Annotated[float, Field(gt=0)]
Seconds = Annotated[float, Field(ge=0)]
Port = Annotated[int, Field(ge=1, le=65535)]
UnitId = Annotated[int, Field(ge=0, le=255)]
Text = Annotated[str, Field(min_length=1, max_length=253, pattern=r"^[^\x00-\x1f]*$")]
if TYPE_CHECKING:  # a type checker cannot follow names that are read from the table
    SignalName = str
    Invertible = str
else:
    SignalName = Literal[*SIGNALS]
    Invertible = Literal[*(name for name, spec in SIGNALS.items() if spec.positive), "counters"]


def _address(host: str) -> str:
    try:
        return "127.0.0.1" if host == "localhost" else str(ip_address(host))
    except ValueError:
        raise ValueError('must be an address of this machine, or "0.0.0.0" for all of them') from None


ListenAddress = Annotated[str, AfterValidator(_address)]


class ConfigTable(BaseModel):
    """A TOML table that refuses unknown keys, and whose errors never quote a value, which may be a password."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True, defer_build=True
    )


class MqttConfig(ConfigTable):
    """The broker. Relative paths start at the site file's folder."""

    host: Text
    port: Port | None = None
    username: Text | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None  # without it, the system's certificates
    cert_file: Path | None = None
    key_file: Path | None = None

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "@" in self.host or "/" in self.host:
            raise ValueError("host is a bare name or address; credentials go in username and password")
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if (self.ca_file or self.cert_file or self.key_file) and not self.tls:
            raise ValueError("certificates have no effect without tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class DeviceConfig(ConfigTable):
    """One device. What is left out comes from its profile."""

    name: Annotated[str, Field(pattern=r"^[\w][\w .-]{0,39}$")]
    profile: Text  # a name that `gridkeel devices` lists, or a path that ends in .toml
    roles: Annotated[tuple[Role, ...], Field(min_length=1)] | None = None

    # Modbus: `host` alone is TCP, `serial_port` is RTU, `host` with framing = "rtu" is RTU over TCP.
    host: Text | None = None
    port: Port | None = None
    framing: Literal["tcp", "rtu"] | None = None
    serial_port: Text | None = None
    baud: Annotated[int, Field(ge=300, le=921_600)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Literal[1, 2] = 1
    unit: UnitId | None = None
    units: dict[str, UnitId] = {}  # further units that the profile names, such as its meter
    timeout_s: Annotated[float, Field(gt=0, le=60)] | None = None
    request_gap_s: Annotated[float, Field(ge=0, le=5)] | None = None
    connect_delay_s: Annotated[float, Field(ge=0, le=30)] | None = None

    # MQTT
    prefix: Text | None = None  # stands for {prefix} in the profile's topics
    mqtt: MqttConfig | None = None  # a broker of its own, in place of the site's

    # HTTP, which takes timeout_s too. Relative paths start at the site file's folder.
    url: Text | None = None
    token: SecretStr | None = None
    token_file: Path | None = None
    ca_file: Path | None = None  # without it, the system's certificates

    points: dict[str, str | dict[str, Any]] = {}  # changes to the profile's; a bare string is a topic or an entity
    invert: tuple[Invertible, ...] = ()  # "counters" swaps import and export
    max_age_s: dict[SignalName, Positive] = {}

    # Ratings: each of several batteries needs the first three.
    capacity_kwh: Positive | None = None
    max_charge_kw: Positive | None = None
    max_discharge_kw: Positive | None = None
    pv_rated_kw: Positive | None = None

    read_only: bool = False  # it is never commanded
    offline_at_night: bool = False  # a PV inverter that switches itself off
    flash_writes_per_day: Annotated[int, Field(ge=100)] = 2000
    flash_endurance: Annotated[int, Field(ge=1000)] = 100_000  # writes that a register lasts, as Solax and go-e quote
    volatile_setpoints: bool = False  # the maker confirms that registers of unknown wear are held in RAM

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.host and self.serial_port:
            raise ValueError("give host or serial_port, not both")
        if self.serial_port and (self.port or self.framing == "tcp"):
            raise ValueError('port and framing = "tcp" belong to host, not to serial_port')
        if self.token and self.token_file:
            raise ValueError("give token or token_file, not both")
        if self.url:
            _check_url(self.url)
        if self.ca_file and not (self.url or "").lower().startswith("https:"):
            raise ValueError("ca_file has no effect without a url that begins with https://")
        return self


def _check_url(url: str) -> None:
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or not url.isascii() or set(url) & set(" ?#@"):
        raise ValueError("url should look like http://192.168.1.30:8123, with no credentials or query in it")

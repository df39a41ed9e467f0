"""The site file's tables that are about running the site, and not about the site itself."""

import math
import re
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from controller.limits.config import LimitInput, limit_inputs
from controller.overrides.model import MAX_DURATION_S
from drivers.capabilities import DeviceStatus
from drivers.config import DeviceConfig, ListenAddress, MqttConfig
from policies.readers.feeds.config import FeedConfig, feed_configs
from policies.readers.site_file import SiteFile
from policies.site.section import Label, Section

_MIN_CYCLES_PER_LEASE = 3  # so that one late cycle does not let a command expire


class DaemonSettings(Section):
    state_dir: Path | None = None  # resolved by `SiteFile.state_dir`
    cycle_s: float = Field(default=1.0, ge=0.1, le=300)
    lease_s: float | None = Field(default=None, ge=10, le=1800)
    # Long enough for a gateway to be updated and started again, or for a router to come back. Allowing for more
    # would waste too much of the battery near full and empty.
    unreachable_s: float = Field(default=1200.0, ge=0, le=3600)
    solve_deadline_s: float = Field(default=60.0, gt=0, le=600)
    history_days: int = Field(default=1830, ge=400, le=7320)
    check_energy_balance: bool = True

    @property
    def command_lease_s(self) -> float:
        """How long a device keeps to a command that the daemon does not renew."""
        return self.lease_s or max(60.0, 4 * self.cycle_s)

    def outlives_s(self, devices: Iterable[DeviceStatus]) -> float:
        """How long a battery's command would stay in force if the daemon died now, or could no longer reach it."""
        timers_s = (device.lease_s or math.inf for device in devices if "battery" in device.roles)
        return max(self.command_lease_s, min(max(timers_s, default=0.0), self.unreachable_s))

    @model_validator(mode="after")
    def _lease_outlasts_cycles(self) -> Self:
        if self.command_lease_s < _MIN_CYCLES_PER_LEASE * self.cycle_s:
            raise ValueError(f"lease_s must be at least {_MIN_CYCLES_PER_LEASE} times cycle_s ({self.cycle_s:g})")
        return self


def _host_name(name: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,253}", name, re.ASCII):
        raise ValueError('must be a bare name such as "battery.example.org", with no scheme or port')
    return name.lower().rstrip(".")


def _topic(topic: str) -> str:
    if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", topic, re.ASCII):
        raise ValueError('must be letters, digits, "_", "." and "-", in parts that are joined by "/"')
    return topic


Topic = Annotated[str, Field(max_length=100), AfterValidator(_topic)]


class WebSettings(Section):
    enabled: bool = True
    host: ListenAddress = "127.0.0.1"
    port: int = Field(default=8470, ge=0, le=65535)  # 0 is any free one
    names: tuple[Annotated[str, AfterValidator(_host_name)], ...] = ()  # further names by which the page is reached


class HomeAssistantSettings(Section):
    enabled: bool = False
    topic: Topic | None = None
    discovery_prefix: Topic = "homeassistant"
    interval_s: float = Field(default=5.0, ge=1, le=300)
    commands: bool = False
    override_hours: float = Field(default=4.0, gt=0, le=MAX_DURATION_S / 3600)  # for a command that states no time


def _web_address(url: SecretStr) -> SecretStr:
    if not re.fullmatch(r"https?://[^\s/@]+(/\S*)?", url.get_secret_value()):
        raise ValueError("must begin with https:// or http://, and hold no spaces, user name or password")
    return url


class AlertSettings(Section):
    urls: tuple[SecretStr, ...] = ()  # in Apprise's notation
    urls_file: Label | None = None  # the same, one on each line
    ignore: tuple[Label, ...] = ()  # alarms' names, in which * stands for anything
    clear_after_s: float = Field(default=120.0, ge=0, le=86_400)  # longer than most alarms take to return on a restart
    heartbeat_url: Annotated[SecretStr, AfterValidator(_web_address)] | None = None
    heartbeat_minutes: float = Field(default=5.0, ge=1, le=1440)


class DaemonTables:
    """Each table is parsed once, when it is first needed, and raises InputError then if it has a mistake.

    So a mistake under `[web]`, say, cannot keep `gridkeel release` from handing the battery back.
    """

    def __init__(self, file: SiteFile) -> None:
        self._file = file

    @cached_property
    def daemon(self) -> DaemonSettings:
        return self._file.section("daemon", DaemonSettings)

    @cached_property
    def devices(self) -> list[DeviceConfig]:
        return self._file.section("device", list[DeviceConfig], missing=[])

    @cached_property
    def mqtt(self) -> MqttConfig | None:
        return self._file.section("mqtt", MqttConfig) if self._file.has("mqtt") else None

    @cached_property
    def feeds(self) -> tuple[FeedConfig, ...]:
        return feed_configs(self._file)

    @cached_property
    def limit_inputs(self) -> tuple[LimitInput, ...]:
        return limit_inputs(self._file)

    @cached_property
    def web(self) -> WebSettings:
        return self._file.section("web", WebSettings)

    @cached_property
    def home_assistant(self) -> HomeAssistantSettings:
        settings = self._file.section("home_assistant", HomeAssistantSettings)
        if settings.model_fields_set and "enabled" not in settings.model_fields_set:
            raise self._file.error(("home_assistant",), "has no effect without enabled = true")
        if settings.enabled and self.mqtt is None:
            raise self._file.error(("home_assistant", "enabled"), "needs a broker; give its host under [mqtt]")
        return settings

    @cached_property
    def alerts(self) -> AlertSettings:
        return self._file.section("alerts", AlertSettings)

    def validate(self) -> None:
        """Parse every table now."""
        for name in ("daemon", "feeds", "limit_inputs", "web", "home_assistant", "alerts", "mqtt", "devices"):
            getattr(self, name)

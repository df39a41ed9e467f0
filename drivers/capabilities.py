"""What the daemon knows of devices: readings, commands and alarms.

Grid + is import, battery + is discharge, PV + is generation. Every `_s` instant is on the injected monotonic clock.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, Protocol

Clock = Callable[[], float]  # monotonic seconds, real or simulated
Role = Literal["grid", "pv", "battery", "genset"]


@dataclass(frozen=True, slots=True)
class Sample:
    value: float
    at_s: float  # when it was measured; the same instant twice means that nothing new has arrived

    def age_s(self, now_s: float) -> float:
        return now_s - self.at_s


class GensetState(StrEnum):
    STOPPED = "stopped"
    STARTING = "starting"  # cranking or warming up
    RUNNING = "running"
    COOLING = "cooling"
    FAULT = "fault"


@dataclass(frozen=True, slots=True)
class Readings:
    """The whole site at one instant. `None` is unknown: not offered, invalid, implausible or past its age limit."""

    at_s: float
    grid_kw: Sample | None = None
    pv_kw: Sample | None = None
    battery_kw: Sample | None = None
    soc: Sample | None = None
    import_kwh: Sample | None = None  # lifetime counters, freed of glitches and resets: they never fall or jump
    export_kwh: Sample | None = None
    month_peak_kw: Sample | None = None  # the month's highest average import, by the meter's own account
    max_charge_kw: Sample | None = None  # what the battery management system allows now; both are positive
    max_discharge_kw: Sample | None = None
    genset_kw: Sample | None = None
    genset_state: GensetState | None = None
    counter_rebases: int = 0  # when it changes, the counters have lost what flowed while they jumped


@dataclass(frozen=True, slots=True)
class BatteryCommand:
    battery_kw: float
    grid_kw: float  # the grid power that `battery_kw` implies, for devices that regulate the grid themselves
    lease_s: float = 60.0  # unless it is repeated, the command ends after this long
    max_charge_kw: float | None = None  # how far a device that regulates the grid may go; None is its rating
    max_discharge_kw: float | None = None
    due_in_s: float = math.inf  # while a cap or a fuse is at stake: how long is left to make up for a shortfall


@dataclass(frozen=True, slots=True)
class GensetCommand:
    run: bool
    power_kw: float | None = None  # ignored by a genset that takes only start and stop


@dataclass(frozen=True, slots=True)
class Ratings:
    """The site's batteries together, as the site file gives them."""

    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    soc_min: float = 0.0
    soc_max: float = 1.0


class AlarmKind(StrEnum):
    UNREACHABLE = "unreachable"
    WRONG_DEVICE = "wrong_device"  # it answers, but is not what the profile describes
    IMPLAUSIBLE = "implausible"
    NOT_READY = "not_ready"  # a setting on the device rules out remote control
    WRITE_FAILED = "write_failed"
    RELEASE_FAILED = "release_failed"
    WRITE_BUDGET = "write_budget"
    RIVAL_CONTROLLER = "rival_controller"
    NOT_FOLLOWING = "not_following"


@dataclass(frozen=True, slots=True)
class Alarm:
    device: str
    kind: AlarmKind
    message: str


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    name: str
    profile: str
    roles: tuple[Role, ...]
    online: bool
    firmware: str | None
    signals: dict[str, Sample | None]  # this device's own part of `Readings`, by field name
    in_control: bool  # a command of ours is, or may still be, in force
    lease_s: float | None  # how long a battery command outlives a dead controller; None if there is no timer
    alarms: tuple[Alarm, ...]


class Memory(Protocol):
    """A few short texts that outlive the process: the owner's settings, write budgets, counter offsets."""

    def recall(self, key: str) -> str | None: ...

    def remember(self, key: str, text: str) -> None:
        """Durable on return. If the disk refuses, it keeps the text in RAM and does not raise."""


class VolatileMemory:
    """A `Memory` for commands that must leave nothing behind."""

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}

    def recall(self, key: str) -> str | None:
        return self._texts.get(key)

    def remember(self, key: str, text: str) -> None:
        self._texts[key] = text


class Equipment(Protocol):
    """A site's devices as one plant. No method raises for a device's sake: trouble is an unknown or an alarm.

    `wait_s` is real time. A device that takes longer carries on in the background and is not waited for again.
    """

    @property
    def offers(self) -> frozenset[str]:
        """The `Readings` fields that some device supplies, and which of the commands it takes:
        `battery_command`, `pv_limit`, `genset_command`, `genset_power`."""

    async def read(self, wait_s: float = 0.4) -> Readings:
        """Poll every device at once. Call it each cycle: it also ends lapsed commands and retries failed releases."""

    async def command_battery(self, command: BatteryCommand, wait_s: float = 0.3) -> bool:
        """Call it each cycle; only what is needed is written. False if some battery is not under our control."""

    async def release_battery(self, wait_s: float = 0.3) -> bool:
        """Hand the batteries back to their own control. True once that is confirmed; free if it already was."""

    async def limit_pv(self, limit_kw: float | None, lease_s: float = 60.0, wait_s: float = 0.3) -> bool:
        """Hold the PV inverters together to `limit_kw`, repeated each cycle, or with None lift the limit."""

    async def command_genset(self, command: GensetCommand, wait_s: float = 0.3) -> bool:
        """Start or stop the genset. It stays so when the controller exits. To retry a start, stop it first."""

    async def release(self, wait_s: float = 10.0) -> bool:
        """Connect if need be, hand back the batteries and lift PV limits, and keep trying for `wait_s`."""

    def alarms(self) -> list[Alarm]:
        """What is wrong now. An alarm clears by itself."""

    def status(self) -> list[DeviceStatus]: ...

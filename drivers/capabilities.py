"""What the daemon knows of devices: readings, commands and alarms.

`Readings` is also the table of signals. To add a reading, add one field to it. Profiles and site files then accept
its name, and the drivers poll it, check it and combine it over several devices, as its `SignalSpec` says.

Every instant whose name ends in `_s` is on the injected monotonic clock.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from functools import partial
from typing import Annotated, Literal, Protocol, get_type_hints

Clock = Callable[[], float]  # monotonic seconds, real or simulated
Role = Literal["grid", "pv", "battery", "genset"]

_LARGEST_KW = 1e5  # far above any site that this runs, so more is a wrong scale or a code for "no value"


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


class Combine(Enum):
    """How several devices' values become the site's. The result is unknown if any value is, unless noted."""

    SUM = auto()
    HIGHEST = auto()  # for a flag of 0 or 1, this means "any"
    MEAN_BY_CAPACITY = auto()
    SUM_WITHIN_RATINGS = auto()  # a battery that reports nothing counts with its rating of the same name


@dataclass(frozen=True, slots=True)
class SignalSpec:
    """All that the drivers know about one kind of reading."""

    role: Role  # only a device in this role supplies it
    unit: str
    positive: str | None = None  # what a value above zero means, if it has a sign; a site file may then `invert` it
    part_of: str | None = None  # the signal whose sign it shares, so that inverting that one inverts this one too
    plausible: tuple[float, float] = (0.0, _LARGEST_KW)  # outside this, the value is dropped and an alarm is raised
    rated: bool = False  # the device's power rating narrows `plausible`
    clip_at: float = math.inf  # a plausible value above this is reported as this
    counter: bool = False  # a lifetime total, which `drivers.signals.counters` checks in place of `plausible`
    combine: Combine = Combine.SUM
    essential: bool = False  # a device cannot fill the role without it
    slow: bool = False  # it is polled every few seconds, not in every cycle
    max_age_s: float = 10.0  # after this it is unknown; the default lets the loop ride out a few missed polls


# Shapes that several rows share. The slower a value changes, the longer its last sample stays usable.
_power = partial(SignalSpec, unit="kW", plausible=(-_LARGEST_KW, _LARGEST_KW))
_counter = partial(SignalSpec, unit="kWh", counter=True, slow=True, max_age_s=600.0)
_PHASE_POWER = _power("grid", positive="import", part_of="grid_kw")
# Few meters give a current a sign, and those that do disagree on it. So only its size is used.
_PHASE_CURRENT = _power("grid", unit="A", positive="either direction")
_GRID_LOST = SignalSpec("battery", "flag", plausible=(0.0, math.inf), clip_at=1.0, combine=Combine.HIGHEST)
_PEAK = SignalSpec("grid", "kW", combine=Combine.HIGHEST, slow=True, max_age_s=1800.0)
_ALLOWED_POWER = SignalSpec("battery", "kW", combine=Combine.SUM_WITHIN_RATINGS, slow=True, max_age_s=60.0)
_SOC = SignalSpec(
    "battery",
    "share of capacity",
    plausible=(0.0, 1.02),  # a full battery may report a little over 100%
    clip_at=1.0,
    combine=Combine.MEAN_BY_CAPACITY,
    essential=True,
    max_age_s=60.0,
)


@dataclass(frozen=True, slots=True)
class Readings:
    """The whole site at one instant. `None` is unknown: not offered, invalid, implausible or past its age limit.

    The first signal of each role is its power. Its age limit also decides when a silent MQTT device counts as lost.
    """

    at_s: float

    grid_kw: Annotated[Sample | None, _power("grid", positive="import", essential=True)] = None
    # The meter's lifetime counters, with glitches and resets taken out, so that they never fall or jump.
    import_kwh: Annotated[Sample | None, _counter("grid")] = None
    export_kwh: Annotated[Sample | None, _counter("grid")] = None
    # The month's highest average import, as the meter itself reports it.
    month_peak_kw: Annotated[Sample | None, _PEAK] = None
    grid_l1_a: Annotated[Sample | None, _PHASE_CURRENT] = None
    grid_l2_a: Annotated[Sample | None, _PHASE_CURRENT] = None
    grid_l3_a: Annotated[Sample | None, _PHASE_CURRENT] = None
    grid_l1_kw: Annotated[Sample | None, _PHASE_POWER] = None
    grid_l2_kw: Annotated[Sample | None, _PHASE_POWER] = None
    grid_l3_kw: Annotated[Sample | None, _PHASE_POWER] = None
    grid_kvar: Annotated[Sample | None, _power("grid", unit="kvar", positive="drawn, as by a motor")] = None

    pv_kw: Annotated[Sample | None, _power("pv", positive="generation", rated=True, essential=True)] = None

    battery_kw: Annotated[Sample | None, _power("battery", positive="discharge", rated=True, essential=True)] = None
    soc: Annotated[Sample | None, _SOC] = None
    # What the battery management system allows now.
    max_charge_kw: Annotated[Sample | None, _ALLOWED_POWER] = None
    max_discharge_kw: Annotated[Sample | None, _ALLOWED_POWER] = None
    # 1 while the inverter reports that the grid is down, and 0 otherwise. Any value above 1 reads as 1.
    grid_lost: Annotated[Sample | None, _GRID_LOST] = None

    genset_kw: Annotated[Sample | None, _power("genset", positive="generation")] = None

    genset_state: GensetState | None = None
    counter_rebases: int = 0  # rises when a counter has jumped; the energy that flowed meanwhile is not in it


SIGNALS: dict[str, SignalSpec] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Readings, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}


def signals_of(*roles: Role) -> list[str]:
    return [name for role in roles for name, spec in SIGNALS.items() if spec.role == role]


class Ability(StrEnum):
    """A command that the site's devices may take."""

    BATTERY_COMMAND = "battery_command"
    PV_LIMIT = "pv_limit"
    GENSET_COMMAND = "genset_command"  # start and stop
    GENSET_POWER = "genset_power"  # a power setpoint as well


@dataclass(frozen=True, slots=True)
class BatteryCommand:
    battery_kw: float
    grid_kw: float  # the grid power that `battery_kw` implies, for devices that regulate the grid themselves
    lease_s: float = 60.0  # unless it is repeated, the command ends after this long
    max_charge_kw: float | None = None  # how far a device that regulates the grid may go; None is its rating
    max_discharge_kw: float | None = None
    due_in_s: float = math.inf  # the time left to make up for a shortfall, while a cap or a fuse is at risk
    cycle_s: float = 0.0  # until the next command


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
    SETTINGS_UNKNOWN = "settings_unknown"  # the owner's settings were lost, so a release cannot restore them


@dataclass(frozen=True, slots=True)
class DeviceAlarm:
    device: str
    kind: AlarmKind
    message: str


@dataclass(frozen=True, slots=True)
class Wear:
    """How often gridkeel has written a device's registers that are, or may be, in flash."""

    writes: int  # to all of them together
    days: float  # of running, over which they were counted
    busiest_point: str
    busiest_writes: int
    endurance: int  # the writes that one register is taken to last
    life_years: float | None  # of the busiest register, at the pace so far; None until that pace means something

    def __str__(self) -> str:
        count = f"{self.writes:,} writes that may wear flash in {self.days:.1f} days"
        if self.life_years is None:
            return f"{count}; too early to tell the life that this implies"
        life = "over 100" if self.life_years > 100 else f"{self.life_years:.1f}"
        return f"{count}; if {self.busiest_point} is in flash that lasts {self.endurance:,}, its life is {life} years"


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
    alarms: tuple[DeviceAlarm, ...]
    wear: Wear | None = None  # None if no such write has been made
    after_release: str | None = None  # what a release leaves it doing, unless that is its own control


class Memory(Protocol):
    """A few short texts that outlive the process: the owner's settings, write budgets, counter offsets."""

    def recall(self, key: str) -> str | None: ...

    def remember(self, key: str, text: str) -> bool:
        """Returns whether the text is on disk. If the disk refuses, it is kept in RAM and nothing is raised."""


class VolatileMemory:
    """A `Memory` for commands that must leave nothing behind. `stored` looks up what it was never told."""

    def __init__(self, stored: Callable[[str], str | None] = lambda _: None) -> None:
        self._stored = stored
        self._texts: dict[str, str] = {}

    def recall(self, key: str) -> str | None:
        return self._texts[key] if key in self._texts else self._stored(key)

    def remember(self, key: str, text: str) -> bool:
        self._texts[key] = text
        return True


class Equipment(Protocol):
    """A site's devices as one plant. A failing device shows as unknown readings or an alarm, and never raises.

    `wait_s` is real time. A device that takes longer carries on in the background and is not waited for again.
    """

    @property
    def offers(self) -> frozenset[str]:
        """The names of the `Readings` fields that some device supplies, and each `Ability` that some device has."""

    async def read(self, wait_s: float = 0.4) -> Readings:
        """Poll every device at once. Call it each cycle: it also ends lapsed commands and retries failed releases."""

    async def command_battery(self, command: BatteryCommand, wait_s: float = 0.3) -> bool:
        """Call it each cycle; only what is needed is written. False if some battery is not under our control."""

    async def release_battery(self, wait_s: float = 0.3) -> bool:
        """Hand the batteries back to their own control. True once that is confirmed. Repeating it writes nothing."""

    async def limit_pv(self, limit_kw: float | None, lease_s: float = 60.0, wait_s: float = 0.3) -> bool:
        """Hold the PV inverters together to `limit_kw`, repeated each cycle, or with None lift the limit."""

    async def command_genset(self, command: GensetCommand, wait_s: float = 0.3) -> bool:
        """Start or stop the genset. It stays so when the controller exits. To retry a start, stop it first."""

    async def release(self, wait_s: float = 10.0) -> bool:
        """Connect if need be, hand back the batteries and lift PV limits, and keep trying for `wait_s`."""

    def alarms(self) -> list[DeviceAlarm]:
        """What is wrong now. An alarm clears by itself."""

    def status(self) -> list[DeviceStatus]: ...

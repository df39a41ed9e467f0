"""The status document. Its field names are the JSON API: within a version they are only ever added to."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, is_dataclass
from datetime import date, datetime
from enum import StrEnum
from typing import Any, Self

from controller.accounts.energy_totals import EnergyTotals
from controller.alarms import Alarm
from controller.overrides.model import Override
from controller.status.battery_health import BatteryHealth
from drivers.capabilities import Wear
from policies.site import Site

API_VERSION = 1
Json = dict[str, Any]
# The alarms that mean that the site has lost its power or is about to, the gravest first.
CRITICAL_ALARMS = ("blackout", "blackout_near", "grid_outage", "genset_failed_start")


class Health(StrEnum):
    OK = "ok"
    DEGRADED = "degraded"  # in control, with an alarm
    STARTING = "starting"
    BLIND = "blind"  # the readings that control needs are missing
    STALLED = "stalled"  # cycles are failing, or have ceased
    STOPPED = "stopped"

    @property
    def working(self) -> bool:
        return self in (Health.OK, Health.DEGRADED)


class Effect(StrEnum):
    """What has come of an override."""

    IN_FORCE = "in_force"
    UNDER_WAY = "under_way"  # a reserve that is not reached yet
    UNMET = "unmet"  # it is followed as far as it can be, which is not enough
    SUSPENDED = "suspended"  # it is outranked, or gridkeel is not steering


def local(at_s: float, site: Site) -> datetime:
    return datetime.fromtimestamp(int(at_s), site.zone)


@dataclass(frozen=True)
class SiteFacts:
    name: str
    timezone: str
    currency: str
    islanded: bool
    capacity_kwh: float
    max_soc: float
    has_battery: bool = True
    steers: bool = False  # cars or flexible loads

    @classmethod
    def of(cls, site: Site) -> Self:
        battery = site.battery
        return cls(
            site.name,
            site.timezone,
            site.tariff.currency,
            site.islanded,
            battery.capacity_kwh,
            battery.max_soc,
            site.has_battery,
            site.steers,
        )


@dataclass(frozen=True)
class Power:
    grid_kw: float | None = None
    pv_kw: float | None = None
    battery_kw: float | None = None
    genset_kw: float | None = None
    load_kw: float | None = None


@dataclass(frozen=True)
class BatteryState:
    soc: float | None = None
    stored_kwh: float | None = None
    setpoint_kw: float | None = None  # None while the battery is under its own control


@dataclass(frozen=True)
class EpochState:
    start: datetime
    end: datetime
    average_kw: float | None  # the mean import so far
    projected_kw: float | None
    cap_kw: float | None


@dataclass(frozen=True)
class Levels:
    """The directive's levels. On an islanded site the genset starts at the reserve, and stops at `charge_to_kwh`."""

    reserve_kwh: float
    charge_to_kwh: float


@dataclass(frozen=True)
class PeakState:
    window: str
    peak_kw: float
    without_battery_kw: float | None
    active: bool  # the window applies now
    title: str = ""  # the window's name for people


@dataclass(frozen=True)
class Period:
    """The billing period so far. On an islanded site the cost is that of the fuel."""

    first_day: date
    last_day: date
    since: datetime  # when the record of this period begins
    recorded_share: float  # of the period's time so far
    cost: float
    without_battery: float
    saving: float
    wear: float  # not yet taken off the saving
    energy: float | None = None
    demand: float | None = None
    fixed: float | None = None
    fuel_l: float | None = None
    genset_hours: float | None = None


@dataclass(frozen=True)
class Prices:
    """What one more kWh costs or earns in this epoch."""

    buy: float
    sell: float


@dataclass(frozen=True)
class PolicyState:
    name: str
    age_s: int | None = None


@dataclass(frozen=True)
class DeviceState:
    name: str
    profile: str
    roles: tuple[str, ...]
    online: bool
    commanded: bool
    firmware: str | None
    wear: Wear | None = None  # None until it has had a write that may wear flash


@dataclass(frozen=True)
class OrderState:
    """Without an energy and a time, the order is to charge now."""

    left_kwh: float | None = None
    by: datetime | None = None
    in_time: bool = True  # full power from now on would meet it


@dataclass(frozen=True)
class ChargerState:
    name: str
    state: str
    why: str
    reason: str  # `why` in words
    power_kw: float | None
    is_measured: bool
    offered_a: float
    safe_current_a: float
    falls_back: bool  # to its safe current, by itself
    arrival: datetime | None
    delivered_kwh: float | None
    order: OrderState | None


@dataclass(frozen=True)
class FlexibleLoadState:
    name: str
    state: str
    why: str
    reason: str
    power_kw: float | None
    ran_hours: float  # in its present window
    run_hours: float
    falls_back: bool


@dataclass(frozen=True)
class BudgetState:
    """For another controller. Both are infinite, and so null, if nothing bounds them."""

    import_kw: float  # what the site may import now
    spare_kw: float  # what may be added to the present load


@dataclass(frozen=True)
class OverrideState:
    kind: str
    value: float | None
    source: str
    until: datetime
    effect: Effect
    note: str | None  # why it is not simply in force

    @classmethod
    def of(cls, override: Override, site: Site, effect: Effect, note: str | None) -> Self:
        return cls(override.kind.value, override.value, override.source, local(override.expires_s, site), effect, note)


@dataclass(frozen=True)
class LimitState:
    kind: str  # "import", "export" or "devices"
    limit_kw: float
    source: str
    in_force: bool
    start: datetime | None  # of one that is still to come
    until: datetime | None
    now_kw: float | None  # the power that it applies to, while it is in force
    text: str


@dataclass(frozen=True)
class AlarmState:
    name: str
    message: str
    since: datetime
    critical: bool

    @classmethod
    def of(cls, alarm: Alarm, site: Site) -> Self:
        return cls(alarm.name, alarm.message, local(alarm.since_s, site), alarm.name in CRITICAL_ALARMS)


def alarm_states(alarms: Iterable[Alarm], site: Site) -> tuple[AlarmState, ...]:
    """The gravest first, and then in the order in which they were raised."""
    ranks = {name: rank for rank, name in enumerate(CRITICAL_ALARMS)}
    return tuple(AlarmState.of(each, site) for each in sorted(alarms, key=lambda each: ranks.get(each.name, math.inf)))


@dataclass(frozen=True, kw_only=True)
class Status:
    version: int = API_VERSION
    site: SiteFacts
    time: datetime | None
    health: Health
    summary: str
    shadow: bool = False
    power: Power = field(default_factory=Power)
    battery: BatteryState = field(default_factory=BatteryState)
    genset: str | None = None  # its state, such as "running"
    epoch: EpochState | None = None
    directive: Levels | None = None
    peaks: tuple[PeakState, ...] = ()
    period: Period | None = None
    policy: PolicyState | None = None
    devices: tuple[DeviceState, ...] = ()
    overrides: tuple[OverrideState, ...] = ()
    limits: tuple[LimitState, ...] = ()  # the grid operator's
    alarms: tuple[AlarmState, ...] = ()
    page: str | None = None
    energy: EnergyTotals | None = None
    prices: Prices | None = None
    battery_health: BatteryHealth | None = None
    can_plan: bool = False  # enough is known of the site's demand
    closed_until: date | None = None  # the last day before this billing period, if the record reaches back to then
    chargers: tuple[ChargerState, ...] = ()
    flexible_loads: tuple[FlexibleLoadState, ...] = ()
    budget: BudgetState | None = None


def as_json(value: object) -> Any:
    """Plain values that any JSON parser takes: what is not finite becomes null."""
    if isinstance(value, float):
        return round(float(value), 4) + 0.0 if math.isfinite(value) else None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, tuple | list):
        return [as_json(each) for each in value]
    if is_dataclass(value):
        return {each.name: as_json(getattr(value, each.name)) for each in fields(value)}
    return value

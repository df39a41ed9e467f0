"""The tables of a profile that say how a device takes commands: what to write, in which order, and how to let go."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from drivers.capabilities import GensetState
from drivers.config import ConfigTable, Positive, Seconds
from drivers.profiles.formula import FormulaText, parse_formula
from drivers.steered import CarState

ORIGINAL = "original"  # in a release: what the point held before we first wrote to it
_RATINGS = frozenset({"rated_charge_kw", "rated_discharge_kw"})
_COMMANDED = frozenset({"battery_kw", "power_kw", "battery_share", "grid_kw", "inverter_kw"})

Writes = dict[str, FormulaText]  # point → value, in the order of writing


class Requirement(ConfigTable):
    point: str
    values: tuple[float, ...] = ()  # it must be one of these
    not_values: tuple[float, ...] = ()
    otherwise: str

    def met_by(self, value: float) -> bool:
        return value not in self.not_values and (not self.values or value in self.values)


class RoleControl(ConfigTable):
    """How a device takes commands in one of its roles."""

    quantities: ClassVar[frozenset[str]] = frozenset()  # what its writes may name, beside points

    if_controller_dies: str
    requires: tuple[Requirement, ...] = ()
    commit: tuple[str, ...] = ()  # written again whenever anything else is
    renew: tuple[str, ...] = ()  # written again to restart the device's timer; empty if it has none
    renew_every_s: Positive | None = None
    timer_s: Positive | None = None  # the length of the device's timer, if it cannot be set
    expires: bool = True  # false: it is renewed in case it has a timer, but none can be relied on
    min_lease_s: Seconds = 0.0  # spares the flash from frequent renewals
    change_every_s: Seconds = 0.0  # the shortest pause that the device needs between two commands
    if_unknown: Writes = Field(default_factory=dict)  # what a release writes in place of an original that is lost
    after_release: str | None = None  # what the device does then, unless it returns to its own control at once

    def tables(self) -> dict[str, Writes]:
        raise NotImplementedError

    def written_points(self) -> list[str]:
        return list(dict.fromkeys(name for table in self.tables().values() for name in table))

    @property
    def has_timer(self) -> bool:
        return bool(self.renew) and self.expires

    @property
    def varying(self) -> frozenset[str]:
        """The quantities that change from one command to the next."""
        return self.quantities - _RATINGS - {"lease_s"}

    def busy_points(self) -> set[str]:
        """The points that are written again and again while a command is in force."""
        writes = (write for table in self.tables().values() for write in table.items())
        changing = {name for name, text in writes if parse_formula(text).names & self.varying}
        return changing.union(self.commit, self.renew)

    def names_used(self) -> set[str]:
        texts = [text for table in (*self.tables().values(), self.if_unknown) for text in table.values()]
        return {name for text in texts for name in parse_formula(text).names}

    def named_points(self) -> set[str]:
        """Every point that is read to work out what to write."""
        return (self.names_used() - self.quantities - {ORIGINAL}) | {requirement.point for requirement in self.requires}

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        if strays := set(self.commit + self.renew) - set(self.written_points()):
            raise ValueError(f"commit or renew names {sorted(strays)}, which no command writes")
        if self.has_timer and not self.timer_s and "lease_s" not in self.names_used():
            raise ValueError('renew needs the length of the timer: write "lease_s" to it, or give timer_s')
        for name, text in self.if_unknown.items():
            if parse_formula(text).names & (self.quantities - _RATINGS | {ORIGINAL}):
                raise ValueError(f"if_unknown.{name}: a release has no power, lease or original to refer to")
        for table_name, table in self.tables().items():
            for name, text in table.items():
                names = parse_formula(text).names
                if ORIGINAL in names and (table_name != "release" or text != ORIGINAL):
                    raise ValueError(f'{table_name}.{name}: "original" stands alone, and only in release')
                if table_name == "release" and names & self.quantities - _RATINGS:
                    raise ValueError(f"release.{name}: a release has no power or lease to refer to")
        return self


class BatteryControl(RoleControl):
    quantities = _RATINGS.union(_COMMANDED, {"lease_s", "heartbeat", "max_charge_kw", "max_discharge_kw"})

    takes: Literal["power", "limit window", "grid setpoint"]
    command: Writes = Field(default_factory=dict)  # for every direction; the next three add to it
    charge: Writes = Field(default_factory=dict)
    discharge: Writes = Field(default_factory=dict)
    hold: Writes = Field(default_factory=dict)
    full: Writes = Field(default_factory=dict)  # takes the place of `charge` and `hold` while the battery is full
    release: Annotated[Writes, Field(min_length=1)]
    window: tuple[str, str] | None = None  # the points that bound the power from below and from above
    rating: str | None = None  # the point that `battery_share` is a share of
    charge_step_kw: Positive | None = None
    inverter_pv_kw: FormulaText | None = None  # the PV power that `inverter_kw` adds to the battery's

    def tables(self) -> dict[str, Writes]:
        directions = {"charge": self.charge, "discharge": self.discharge, "hold": self.hold}
        directions |= {"full": self.full} if self.full else {}
        return {name: self.command | table for name, table in directions.items()} | {"release": self.release}

    def named_points(self) -> set[str]:
        pv_points = parse_formula(self.inverter_pv_kw or 0.0).names
        return super().named_points() | pv_points | ({self.rating} if self.rating else set())

    def power_points(self) -> set[str]:
        """The points that carry the commanded power."""
        writes = (write for table in self.tables().values() for write in table.items())
        return {name for name, text in writes if parse_formula(text).names & _COMMANDED}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, table in self.tables().items():
            if not table:
                raise ValueError(f"nothing is written to {name}: give [battery.command] or [battery.{name}]")
        if (self.takes == "limit window") != (self.window is not None):
            raise ValueError('window goes with takes = "limit window", and only with it')
        if self.window and not set(self.window) <= set(self.command):
            raise ValueError("[battery.command] must write both points of window")
        if "inverter_kw" in self.names_used() and self.inverter_pv_kw is None:
            raise ValueError("inverter_kw needs inverter_pv_kw, the PV power that passes through the inverter")
        return self


class CurtailmentControl(RoleControl):
    quantities = frozenset({"limit_kw", "limit_share", "lease_s"})

    command: Annotated[Writes, Field(min_length=1)]
    release: Annotated[Writes, Field(min_length=1)]

    def tables(self) -> dict[str, Writes]:
        return {"command": self.command, "release": self.release}


class Rule(ConfigTable):
    point: str
    values: tuple[float, ...] = ()
    above: float | None = None

    def matches(self, value: float) -> bool:
        return value in self.values or (self.above is not None and value > self.above)


class StateRule(Rule):
    state: GensetState


class CarRule(Rule):
    state: CarState


class GensetControl(RoleControl):
    quantities = frozenset({"power_kw"})

    states: Annotated[tuple[StateRule, ...], Field(min_length=1)]  # the first that matches
    start: Annotated[Writes, Field(min_length=1)]
    stop: Annotated[Writes, Field(min_length=1)]
    power: Writes = Field(default_factory=dict)

    def tables(self) -> dict[str, Writes]:
        return {"start": self.start, "stop": self.stop, "power": self.power}

    def named_points(self) -> set[str]:
        return super().named_points() | {rule.point for rule in self.states}


class SteeredControl(RoleControl):
    """A charger's or a relay's. Its safe state is a command like any other, so it has no "original" to restore."""

    readings: ClassVar[tuple[str, ...]] = ()  # the points that are reported, if the profile has them

    command: Writes = Field(default_factory=dict)  # for every state; the tables of the states add to it
    max_lease_s: Positive = 600.0  # the longest that its timer can be set to
    silence_s: Positive = 35.0  # after this long without news, the device counts as lost

    @property
    def has_timer(self) -> bool:
        return self.expires and (self.timer_s is not None or "lease_s" in self.names_used())

    @model_validator(mode="after")
    def _check_steered(self) -> Self:
        if ORIGINAL in self.names_used():
            raise ValueError('a charger or a relay has no "original"')
        first, second, *_ = self.tables().values()
        if first == second and not self.names_used() & self.varying:
            raise ValueError("what it writes never depends on the command")
        return self


class ChargerControl(SteeredControl):
    quantities = frozenset({"current_a", "safe_a", "lease_s"})
    readings = ("power_kw", "energy_kwh", "l1_a", "l2_a", "l3_a", "stated_kwh", "departure_in_s")

    states: Annotated[tuple[CarRule, ...], Field(min_length=1)]  # the first that matches
    charge: Writes = Field(default_factory=dict)
    pause: Writes = Field(default_factory=dict)
    step_a: Annotated[float, Field(ge=0.1, le=10)] = 1.0
    least_a: Annotated[float, Field(ge=0)] = 6.0  # it is paused rather than asked for less
    least_safe_a: Annotated[float, Field(ge=0)] = 0.0  # the lowest safe current that it can be set to
    fallback: str | None = None  # the point that tells which current it falls to

    def tables(self) -> dict[str, Writes]:
        return {"charge": self.command | self.charge, "pause": self.command | self.pause}

    @property
    def varying(self) -> frozenset[str]:
        return frozenset({"current_a"})

    def named_points(self) -> set[str]:
        return super().named_points() | {rule.point for rule in self.states} | set(filter(None, [self.fallback]))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not any("current_a" in parse_formula(text).names for text in self.tables()["charge"].values()):
            raise ValueError('nothing carries "current_a": write it in command or in charge')
        if not self.pause and self.charge:
            raise ValueError("with charge, give pause too")
        return self


class RelayControl(SteeredControl):
    quantities = frozenset({"on", "lease_s"})
    readings = ("is_on", "switch", "power_kw")

    on: Writes = Field(default_factory=dict)
    off: Writes = Field(default_factory=dict)
    normal: Writes = Field(default_factory=dict)  # takes the place of all the others for the load's normal state

    def tables(self) -> dict[str, Writes]:
        tables = {"on": self.command | self.on, "off": self.command | self.off}
        return tables | ({"normal": self.normal} if self.normal else {})

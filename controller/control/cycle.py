"""What a site's control is given each cycle, and what it gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from controller.control.outlets import Offer, OutletFlow
from controller.control.phases import Phase
from drivers.capabilities import BatteryCommand, GensetCommand, Readings, Sample
from policies.contract.directive import Directive
from policies.contract.limits import Limits
from policies.contract.policy import GensetStatus


def value_of(sample: Sample | None) -> float | None:
    return sample.value if sample else None


@dataclass(frozen=True, slots=True)
class Flows:
    """The best estimate of the site now, with the readings aligned in time. None is unknown."""

    grid_kw: float | None = None  # zero on an islanded site
    battery_kw: float | None = None
    pv_kw: float | None = None  # zero if no device measures it
    genset_kw: float | None = None  # zero if no device measures it
    net_kw: float | None = None  # load less PV: what the grid, the battery and the genset supply together
    load_kw: float | None = None
    controlled_kw: float = 0.0  # the part of the load that gridkeel steers, and so must not learn as demand
    stored_kwh: float | None = None  # finer than the steps in which the device reports its charge
    fresh: bool = False  # `net_kw` rests on a sample that no earlier cycle has seen
    doubt_s: float = 0.0  # how far the meter's delay may be from its estimate
    late_kwh: float = 0.0  # energy that had flowed before the late meter showed it
    delay_s: float = 0.0  # by which the meter is later than the inverter
    late_s: float = 0.0  # how old `net_kw` is, on average
    phases: tuple[Phase, ...] = ()  # empty if the site file gives no fuse
    outage: bool = False  # the grid is down
    outlets: tuple[OutletFlow, ...] = ()  # the chargers and relays


@dataclass(frozen=True, slots=True)
class Progress:
    """How far the interval has come over which the utility averages demand."""

    start_s: int
    remaining_s: float
    metered_s: float = 0.0  # less than the time that has passed, if the meter was not read for part of it
    import_kwh: float = 0.0
    previous_kw: float | None = None  # the mean import of the interval before, if all of it was metered


@dataclass(frozen=True, slots=True)
class CycleInputs:
    wall_s: float
    readings: Readings  # `readings.at_s` is the monotonic time
    flows: Flows
    limits: Limits
    directive: Directive | None  # with overrides applied; None while there is no plan, and during a pause
    epoch_remaining_s: float
    outlives_s: float  # how long this cycle's battery command may stay in force if no other follows
    progress: Progress | None = None  # None while the clock or the meter cannot be trusted
    paused: bool = False  # an operator has set the policy aside


@dataclass(frozen=True, slots=True)
class Commands:
    reason: str  # a short fixed phrase, logged when it changes
    battery: BatteryCommand | None = None  # None leaves the battery to its own control
    pv_limit_kw: float | None = None  # None lifts the limit
    genset: GensetCommand | None = None  # None leaves the genset as it is
    cap_kw: float = math.inf  # the cap that is being held; for the record and the status
    offers: Mapping[str, Offer] = field(default_factory=dict)  # by outlet; one that has none goes to its safe state
    budget_kw: float | None = None  # what the site may import now; for another controller


class Control(Protocol):
    """Everything in which running a site on a grid differs from running an islanded one."""

    commands_battery: bool  # False where the battery forms the grid

    @property
    def genset(self) -> GensetStatus | None:
        """For the policy's observation."""

    def estimate(self, readings: Readings, limits: Limits) -> Flows:
        """Called every cycle, before `step`."""

    def distrusted(self, flows: Flows) -> Flows:
        """What to go on with when the readings contradict each other."""

    def stand_in(self, last: Directive | None) -> Directive | None:
        """What to follow while the time is unknown or this epoch has no directive yet."""

    def step(self, cycle: CycleInputs) -> Commands:
        """Called every cycle, even if readings or the directive are missing."""

    def safe_state(self, reason: str) -> Commands:
        """What to leave in force when nobody is steering: after an error, and on exit."""

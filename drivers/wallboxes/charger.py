"""A car charger that a profile describes."""

import math

from drivers.capabilities import AlarmKind, Clock, Sample
from drivers.control.writer import PointWriter
from drivers.profiles.controls import ChargerControl, Writes
from drivers.profiles.schema import Profile
from drivers.steered import CarState, ChargerCommand, ChargerReading, ChargerSetup
from drivers.wallboxes.driver import ProfileDriver

_IDLE_POLL_S = 3.0  # with no car there is nothing to regulate, and a car takes longer than this to start
_HIGHEST_KW_PER_PHASE = 25.0  # 80 A is the most that an AC charger can offer, so more is a wrong scale
_STANDBY_KW = 0.1  # a meter may read this far below zero
_ROUNDING_A = 1e-3  # currents are held in mA or as short floats


class ProfileCharger(ProfileDriver):
    """Implements `ChargerDriver`."""

    def __init__(
        self, setup: ChargerSetup, profile: Profile, writer: PointWriter, clock: Clock, read_only: bool
    ) -> None:
        assert profile.charger
        self._setup, self._charger = setup, profile.charger
        self.step_a = profile.charger.step_a
        self._step_a = max(setup.config.step_a or self.step_a, _resolution_a(profile, profile.charger))
        self._min_a = max(setup.min_a, profile.charger.least_a)
        super().__init__(setup.config.name, profile, writer, self._offerable_a(setup.safe_a), clock, read_only)
        self._tables = profile.charger.tables()
        self._reading = ChargerReading()
        self._session_started_s: float | None = None

    def reading(self) -> ChargerReading:
        return self._reading if self._online else ChargerReading()

    def wish(self, command: ChargerCommand | None) -> None:
        if command and math.isfinite(command.current_a):
            self._set_wish(self._offerable_a(command.current_a), command.lease_s)
        else:
            self._set_wish(None)

    def _offerable_a(self, current_a: float) -> float:
        """Never more than was asked for: rounded down to a step, and 0 below the least current."""
        if current_a < self._min_a - _ROUNDING_A:
            return 0.0
        steps = math.floor((min(current_a, self._setup.max_a) + _ROUNDING_A) / self._step_a)
        return max(round(steps * self._step_a, 3), self._min_a)

    def _writes_for(self, level: float) -> tuple[Writes, dict[str, float]]:
        safe_a = max(self._safe_level, self._charger.least_safe_a)
        return self._tables["charge" if level else "pause"], {"current_a": level, "safe_a": safe_a}

    def _failsafe_fault(self) -> str | None:
        name, writer, safe_a = self._charger.fallback, self._writer, self._setup.safe_a
        if (least_a := self._charger.least_safe_a) > safe_a:
            return f"without gridkeel it would offer {least_a:g} A, its lowest setting, and not {safe_a:g} A"
        if name and writer.defined(name) and self._online_at_s > -math.inf:
            # Where gridkeel sets the fallback, the device is judged only once it has had the chance to take it.
            setters = [point for point, text in self._tables["charge"].items() if text == "safe_a"]
            if not setters or writer.declined.intersection(setters):
                if (fallback_a := writer.value(name)) is None:
                    return f"it does not tell its safe current; see that it is {safe_a:g} A or less"
                if fallback_a > safe_a + _ROUNDING_A:
                    return f"without gridkeel it would offer {fallback_a:g} A; set its safe current to {safe_a:g} A"
        return super()._failsafe_fault()

    def _poll_due(self) -> bool:
        idle = self._online and self._reading.car is CarState.ABSENT
        return not idle or self._clock() - self._online_at_s >= _IDLE_POLL_S

    def _polled(self) -> None:
        car, before = self._car(), self._reading.car
        if car is CarState.ABSENT:
            self._session_started_s = None
        elif before is CarState.ABSENT:
            self._session_started_s = self._clock()
            self._level = None  # some chargers forget their limit between cars
        if car is CarState.FULL and not self._level:
            car = CarState.CONNECTED  # some say "finished" of a car that they have paused
        power, energy, stated, leaves = map(self._fresh, ("power_kw", "energy_kwh", "stated_kwh", "departure_in_s"))
        currents = [sample.value for phase in range(self._setup.phases) if (sample := self._fresh(f"l{phase + 1}_a"))]
        # A model without a meter has the same registers, and they stay at 0.
        unmetered = car is CarState.CHARGING and power and energy and not (power.value or energy.value)
        self._reading = ChargerReading(
            online=True,
            car=car,
            power_kw=None if unmetered else self._plausible(power),
            currents_a=tuple(currents) if len(currents) == self._setup.phases and not unmetered else None,
            energy_kwh=energy.value if energy and not unmetered else None,
            session_started_s=self._session_started_s,
            stated_kwh=stated.value if stated and stated.value > 0 else None,
            stated_departure_s=leaves.at_s + leaves.value if leaves and leaves.value > 0 else None,
        )

    def _car(self) -> CarState:
        for rule in self._charger.states:
            if (sample := self._fresh(rule.point)) and rule.matches(sample.value):
                return rule.state
        return CarState.UNKNOWN

    def _plausible(self, power: Sample | None) -> Sample | None:
        self._alarms.pop(AlarmKind.IMPLAUSIBLE, None)
        if power and not -_STANDBY_KW <= power.value <= _HIGHEST_KW_PER_PHASE * self._setup.phases:
            self._alarms[AlarmKind.IMPLAUSIBLE] = f"power_kw reads {power.value:g}; check the point's scale"
            return None
        return power and Sample(max(0.0, power.value), power.at_s)


def _resolution_a(profile: Profile, control: ChargerControl) -> float:
    """The finest current that its registers hold. They would round a finer one up as often as down."""
    carriers = (name for name, text in control.tables()["charge"].items() if text == "current_a")
    points = (point for name in carriers for point in profile.points.get(name, ()))
    return max((abs(each.scale) for each in points if profile.modbus and each.type[0] != "f"), default=0.0)

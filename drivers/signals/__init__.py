"""From a device's points to its signals: signs, plausibility, counters and age limits."""

import math

from drivers.capabilities import SIGNALS, Ratings, Sample, SignalSpec, signals_of
from drivers.config import DeviceConfig, SignalName
from drivers.errors import WrongDeviceError
from drivers.profiles.formula import Formula, parse_formula
from drivers.profiles.schema import Profile
from drivers.records import DeviceRecord
from drivers.signals.counters import Counter
from drivers.source import PointSource

PV_RATING = "pv_rated_kw"  # the name of the point in which an inverter may report its rating
_OTHER_COUNTER = {"import_kwh": "export_kwh", "export_kwh": "import_kwh"}
_PHASE_POWERS = ("grid_l1_kw", "grid_l2_kw", "grid_l3_kw")
_OVERLOAD = 1.5  # a reading this many times a rating is a wrong scale, not a hard-working inverter
_STANDBY_KW = 1.0  # a small battery's own consumption can be large beside its rating
_DUSK_SHARE, _DUSK_KW = 0.02, 0.1  # an inverter that switches off for the night last reported less than one of these
_WRAP_KW = 65.536  # a 16-bit register of watts comes round after this
_WRAP_SLACK_KW = 3.0  # the total and the phases may be read a moment apart
_UNSEEN_LOAD_KW = 10.0  # a household's worth of load, which may run before any high grid power has been read


def formulas_of(profile: Profile) -> dict[SignalName, list[Formula]]:
    """For each signal of the profile's roles, the ways to work it out, best first."""
    formulas = {}
    for name in signals_of(*profile.roles):
        if texts := profile.signals.get(name, (name,) if name in profile.points else ()):
            formulas[name] = [parse_formula(text) for text in texts]
    return formulas


def read_periods(profile: Profile, slow_s: float) -> dict[str, float]:
    """How often to read each point that some signal needs."""
    periods: dict[str, float] = {}
    for signal, formulas in formulas_of(profile).items():
        for name in (name for formula in formulas for name in formula.names):
            periods[name] = min(periods.get(name, slow_s), slow_s if SIGNALS[signal].slow else 0.0)
    return periods


def age_limits(config: DeviceConfig, profile: Profile) -> dict[SignalName, float]:
    """A signal that is as quick as its role's power arrives with it, so it follows a limit that is set for that."""
    limits_s = given_s = profile.max_age_s | config.max_age_s
    for name, spec in SIGNALS.items():
        power = signals_of(spec.role)[0]
        follows = spec.max_age_s == SIGNALS[power].max_age_s
        limits_s = {name: given_s.get(power, spec.max_age_s) if follows else spec.max_age_s} | limits_s
    return limits_s


class Signals:
    """A reading that fails a check is dropped. The last good one stands, with its own time, until it is too old.

    Not so for a counter: its last value would pass for that of a slow one, and say that no energy has flowed since.
    """

    def __init__(
        self, config: DeviceConfig, profile: Profile, source: PointSource, ratings: Ratings, record: DeviceRecord
    ):
        self._config, self._profile, self._source = config, profile, source
        # Some points sit on a Modbus unit that only the site file can name. Without it, their signals are not offered.
        units = {None, *config.units, *(profile.modbus.units if profile.modbus else ())}
        unplaced = {name for name, places in profile.points.items() if all(each.unit not in units for each in places)}
        self._formulas = {
            name: ways
            for name, ways in formulas_of(profile).items()
            if SIGNALS[name].essential or not all(way.names & unplaced for way in ways)
        }
        if "counters" in config.invert:
            self._formulas = {_OTHER_COUNTER.get(name, name): ways for name, ways in self._formulas.items()}
        self._chosen: dict[SignalName, list[Formula]] = {}
        self._max_age_s = age_limits(config, profile)
        self._battery_kw = max(ratings.max_charge_kw, ratings.max_discharge_kw)
        self._counters = {name: Counter(record.below(name)) for name in self._formulas if SIGNALS[name].counter}
        self._largest_grid_kw = 0.0
        self._latest: dict[SignalName, Sample] = {}
        self.implausible: str | None = None

    @property
    def names(self) -> list[SignalName]:
        return list(self._formulas)

    @property
    def counter_rebases(self) -> int:
        return sum(counter.rebases for counter in self._counters.values())

    @property
    def pv_rated_kw(self) -> float | None:
        if self._config.pv_rated_kw:
            return self._config.pv_rated_kw
        rating = self._source.sample(PV_RATING)
        return rating.value if rating and rating.value > 0 else None

    @property
    def _fastest_count_kw(self) -> float:
        """A generous bound on the power behind a counter's step. The drivers do not know the connection's size."""
        return 2 * self._largest_grid_kw + self._battery_kw + _UNSEEN_LOAD_KW

    def choose(self) -> None:
        """Pick the formulas that this particular device has the points for.

        An essential signal keeps to the first, as another may mean something else. Others use the first with a value.
        """
        self._chosen.clear()
        for name, formulas in self._formulas.items():
            if usable := [each for each in formulas if all(map(self._source.has, each.names))]:
                self._chosen[name] = usable[:1] if SIGNALS[name].essential else usable
            elif SIGNALS[name].essential:
                raise WrongDeviceError(f"it has no model that gives {name}; check its profile and roles")

    def unchecked(self) -> dict[SignalName, float]:
        """What the profile makes of the points as they stand, before any check of range, age or counting."""
        samples = {name: self._first_value(name) for name in self._chosen}
        return {name: sample.value for name, sample in samples.items() if sample}

    def update(self) -> None:
        self.implausible = None
        for name in self._chosen:
            sample = self._first_value(name)
            if sample and (counter := self._counters.get(name)):
                sample = counter.clean(sample, self._fastest_count_kw)
            elif sample:
                sample = self._checked(name, sample)
            if sample:
                self._latest[name] = sample
            elif name in self._counters:
                self._latest.pop(name, None)
        if grid := self._latest.get("grid_kw"):
            grid = self._latest["grid_kw"] = self._unwrapped(grid)
            self._largest_grid_kw = max(self._largest_grid_kw, abs(grid.value))

    def assume_dark(self, now_s: float) -> bool:
        """Take PV that has left the network as 0, unless it was still producing when it did."""
        last = self._latest.get("pv_kw")
        if last and last.value > max(_DUSK_KW, _DUSK_SHARE * (self.pv_rated_kw or 0.0)):
            return False
        self._latest["pv_kw"] = Sample(0.0, now_s)
        return True

    def get(self, name: SignalName, now_s: float) -> Sample | None:
        sample, max_age_s = self._latest.get(name), self._max_age_s[name]
        return sample if sample and sample.age_s(now_s) <= max_age_s else None

    def _unwrapped(self, grid: Sample) -> Sample:
        """In 16 bits, an import of 33 kW reads as an export of as much. The powers of the phases give that away."""
        phases = [sample for name in _PHASE_POWERS if (sample := self._latest.get(name)) and sample.at_s >= grid.at_s]
        if len(phases) < len(_PHASE_POWERS) or abs(grid.value) > _WRAP_KW / 2:
            return grid
        short_kw = sum(sample.value for sample in phases) - grid.value
        has_wrapped = abs(abs(short_kw) - _WRAP_KW) < _WRAP_SLACK_KW
        return Sample(grid.value + math.copysign(_WRAP_KW, short_kw), grid.at_s) if has_wrapped else grid

    def _first_value(self, name: SignalName) -> Sample | None:
        return next(filter(None, (self._evaluate(name, formula) for formula in self._chosen[name])), None)

    def _evaluate(self, name: SignalName, formula: Formula) -> Sample | None:
        values, at_s = {}, math.inf
        for point in formula.names:
            if (sample := self._source.sample(point)) is None:
                return None
            values[point], at_s = sample.value, min(at_s, sample.at_s)
        value = formula.evaluate(values.get)
        if value is None or (name in self._profile.zero_is_unknown and not any(values.values())):
            return None
        inverted = (name in self._config.invert) != (SIGNALS[name].part_of in self._config.invert)
        return Sample(-value if inverted else value, at_s)

    def _checked(self, name: SignalName, sample: Sample) -> Sample | None:
        spec = SIGNALS[name]
        low, high = self._plausible(spec)
        if low <= sample.value <= high:
            return Sample(spec.clip_at, sample.at_s) if sample.value > spec.clip_at else sample
        self.implausible = f"{name} reads {sample.value:.4g}, outside {low:.4g} to {high:.4g}; check its scale"
        return None

    def _plausible(self, spec: SignalSpec) -> tuple[float, float]:
        if spec.rated and spec.role == "battery" and self._battery_kw:
            most_kw = _OVERLOAD * self._battery_kw + _STANDBY_KW
            return -most_kw, most_kw
        if spec.rated and spec.role == "pv" and (rated_kw := self.pv_rated_kw):
            # A hybrid inverter can charge its battery from PV on top of its full AC output.
            charging_kw = self._battery_kw if "battery" in self._profile.roles else 0.0
            return spec.plausible[0], _OVERLOAD * rated_kw + charging_kw
        return spec.plausible

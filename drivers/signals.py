"""From a device's points to its signals: signs, plausibility, counters and age limits."""

import math
from typing import get_args

from drivers.capabilities import Ratings, Role, Sample
from drivers.config import DeviceConfig, SignalName
from drivers.counters import Counter
from drivers.errors import WrongDeviceError
from drivers.profiles.formula import Formula, parse_formula
from drivers.profiles.schema import Profile
from drivers.records import Record
from drivers.source import Source

ROLE_SIGNALS: dict[Role, tuple[SignalName, ...]] = {
    "grid": ("grid_kw", "import_kwh", "export_kwh", "month_peak_kw"),
    "pv": ("pv_kw",),
    "battery": ("battery_kw", "soc", "max_charge_kw", "max_discharge_kw"),
    "genset": ("genset_kw",),
}
ESSENTIAL = ("grid_kw", "pv_kw", "battery_kw", "soc")  # a device cannot fill the role without them
PV_RATING = "pv_rated_kw"  # the point, if the device tells
_OTHER_COUNTER: dict[SignalName, SignalName] = {"import_kwh": "export_kwh", "export_kwh": "import_kwh"}
_MAX_AGE_S: dict[SignalName, float] = dict.fromkeys(get_args(SignalName), 10.0) | {
    "soc": 60.0,
    "max_charge_kw": 60.0,
    "max_discharge_kw": 60.0,
    "import_kwh": 600.0,
    "export_kwh": 600.0,
    "month_peak_kw": 1800.0,
}
_SLOW = ("import_kwh", "export_kwh", "month_peak_kw", "max_charge_kw", "max_discharge_kw")
_OVERLOAD = 1.5  # a reading this far past a rating is a wrong scale, not a hard-working inverter
_DUSK_SHARE = 0.02
_LARGEST_KW = 1e5


def formulas_of(profile: Profile) -> dict[SignalName, list[Formula]]:
    """For each signal of the profile's roles, the ways to work it out, best first."""
    formulas = {}
    for role in profile.roles:
        for name in ROLE_SIGNALS[role]:
            if texts := profile.signals.get(name, (name,) if name in profile.points else ()):
                formulas[name] = [parse_formula(text) for text in texts]
    return formulas


def read_periods(profile: Profile, slow_s: float) -> dict[str, float]:
    """How often to read each point that some signal needs."""
    periods: dict[str, float] = {}
    for signal, formulas in formulas_of(profile).items():
        for name in (name for formula in formulas for name in formula.names):
            periods[name] = min(periods.get(name, slow_s), slow_s if signal in _SLOW else 0.0)
    return periods


def age_limits(config: DeviceConfig, profile: Profile) -> dict[SignalName, float]:
    return _MAX_AGE_S | profile.max_age_s | config.max_age_s


class Signals:
    """A reading that fails a check is dropped. The last good one stands, with its own time, until it is too old."""

    def __init__(self, config: DeviceConfig, profile: Profile, source: Source, ratings: Ratings, record: Record):
        self._config, self._profile, self._source = config, profile, source
        units = {None, *config.units, *(profile.modbus.units if profile.modbus else ())}
        unplaced = {name for name, places in profile.points.items() if all(each.unit not in units for each in places)}
        self._formulas = {
            name: ways
            for name, ways in formulas_of(profile).items()
            if name in ESSENTIAL or not all(way.names & unplaced for way in ways)
        }
        if "counters" in config.invert:
            self._formulas = {_OTHER_COUNTER.get(name, name): ways for name, ways in self._formulas.items()}
        self._chosen: dict[SignalName, Formula] = {}
        self._max_age_s = age_limits(config, profile)
        self._battery_kw = max(ratings.max_charge_kw, ratings.max_discharge_kw)
        self._counters = {name: Counter(record.below(name)) for name in _OTHER_COUNTER if name in self._formulas}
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

    def choose(self) -> None:
        """Pick the formulas that this very device has the points for."""
        self._chosen.clear()
        for name, formulas in self._formulas.items():
            if formula := next((each for each in formulas if all(map(self._source.has, each.names))), None):
                self._chosen[name] = formula
            elif name in ESSENTIAL:
                raise WrongDeviceError(f"it has no model that gives {name}; check its profile and roles")

    def update(self) -> None:
        self.implausible = None
        for name, formula in self._chosen.items():
            sample = self._evaluate(name, formula)
            if sample and (counter := self._counters.get(name)):
                sample = counter.clean(sample, 2 * self._largest_grid_kw + self._battery_kw + 10.0)
            elif sample:
                sample = self._checked(name, sample)
            if sample:
                self._latest[name] = sample
        if grid := self._latest.get("grid_kw"):
            self._largest_grid_kw = max(self._largest_grid_kw, abs(grid.value))

    def assume_dark(self, now_s: float) -> bool:
        """Take PV that has left the network as 0, unless it was still producing when it did."""
        last = self._latest.get("pv_kw")
        if last and last.value > max(0.1, _DUSK_SHARE * (self.pv_rated_kw or 0.0)):
            return False
        self._latest["pv_kw"] = Sample(0.0, now_s)
        return True

    def get(self, name: SignalName, now_s: float) -> Sample | None:
        sample = self._latest.get(name)
        return sample if sample and now_s - sample.at_s <= self._max_age_s[name] else None

    def _evaluate(self, name: SignalName, formula: Formula) -> Sample | None:
        values, at_s = {}, math.inf
        for point in formula.names:
            if (sample := self._source.sample(point)) is None:
                return None
            values[point], at_s = sample.value, min(at_s, sample.at_s)
        value = formula.evaluate(values.get)
        if value is None or (name in self._profile.zero_is_unknown and not any(values.values())):
            return None
        return Sample(-value if name in self._config.invert else value, at_s)

    def _checked(self, name: SignalName, sample: Sample) -> Sample | None:
        low, high = -_LARGEST_KW, _LARGEST_KW
        if name == "soc":
            low, high = 0.0, 1.02
        elif name == "battery_kw" and self._battery_kw:
            high = _OVERLOAD * self._battery_kw + 1.0
            low = -high
        elif name == "pv_kw" and (rated_kw := self.pv_rated_kw):
            high = _OVERLOAD * rated_kw + (self._battery_kw if "battery" in self._profile.roles else 0.0)
        elif name in _SLOW:
            low = 0.0
        if low <= sample.value <= high:
            return Sample(1.0, sample.at_s) if name == "soc" and sample.value > 1.0 else sample
        self.implausible = f"{name} reads {sample.value:.4g}, outside {low:.4g} to {high:.4g}; check its scale"
        return None

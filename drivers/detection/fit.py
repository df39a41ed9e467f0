"""Whether one profile fits one unit, and on what evidence. All that it knows of makers is in the profiles."""

import time
from dataclasses import dataclass, field

from drivers.capabilities import SIGNALS, Ratings, VolatileMemory, signals_of
from drivers.config import DeviceConfig
from drivers.detection.inquiry import Inquiry
from drivers.equipment.device import FIRMWARE
from drivers.errors import LinkError, UnreachableError, WrongDeviceError
from drivers.modbus.link import Pacing
from drivers.modbus.source import ModbusSource
from drivers.profiles.controls import SteeredControl
from drivers.profiles.schema import Profile
from drivers.records import DeviceRecord
from drivers.signals import Signals, read_periods
from drivers.steered import CarState

_NO_RATINGS = Ratings(0.0, 0.0, 0.0)
_LEAST_VALUE = 1e-9  # a small whole number that is misread as a float is far below this, and no measurement is
_MOST_STEERED = 1000.0  # in kW and in A alike: several times what the largest charger or relay carries
_FEWEST_LIVE_VALUES = 3  # where any address is answered, a wrong profile finds one or two values by chance
Place = tuple[int, str, int]  # unit, table, address


@dataclass
class Fit:
    name: str
    profile: Profile
    unit: int
    roles: list[str] = field(default_factory=list)  # or else "charger" or "relay"
    absent_roles: dict[str, str] = field(default_factory=dict)  # each with the reason
    identity: dict[str, str] = field(default_factory=dict)  # the identity points that name this model, as they read
    firmware: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    car: CarState | None = None
    answered: set[Place] = field(default_factory=set)  # of each point that has a value
    live: set[Place] = field(default_factory=set)  # those among them that are not zero
    uncommandable: str | None = None  # why it can only be read
    needed_units: set[str] = field(default_factory=set)  # that commands go to, and that only the site file can give
    unmet: list[str] = field(default_factory=list)  # settings on the device that rule out remote control

    @property
    def named_in_text(self) -> bool:
        """A number may match by chance, but a maker's or a model's name does not."""
        return any(self.profile.points[name][0].type == "text" for name in self.identity)

    @property
    def whole(self) -> bool:
        return not (self.absent_roles or self.uncommandable)


@dataclass(frozen=True, slots=True)
class Misfit:
    name: str
    unit: int
    reason: str


class _RuledOutError(Exception):
    pass


async def try_profile(inquiry: Inquiry, name: str, profile: Profile, unit: int) -> Fit | Misfit:
    """Each role is tried by itself, since an inverter may well have no meter, or no battery."""
    fit = Fit(name, profile, unit)
    for role in profile.kinds:
        try:
            await _try_role(inquiry, fit, profile.model_copy(update={"roles": (role,) if profile.roles else ()}))
        except UnreachableError:
            raise
        except (LinkError, WrongDeviceError, _RuledOutError) as error:
            fit.absent_roles[role] = str(error).removeprefix(str(inquiry.endpoint)).lstrip(": ")
            if unit not in inquiry.answering_units:
                break
    if not fit.roles:
        return Misfit(name, unit, next(iter(fit.absent_roles.values())))
    return fit


def too_weak(inquiry: Inquiry, fit: Fit) -> str | None:
    """Why a fit may be mere chance. Ask once every profile has been tried, and the unit's habits are known."""
    if (word := inquiry.constant_word(fit.unit)) is not None:
        return f"the unit answers {word} at every address"
    if not fit.live:
        return "every value is zero"
    mostly_zero = len(fit.live) < min(_FEWEST_LIVE_VALUES, len(fit.answered) / 2)
    if mostly_zero and not inquiry.refuses_some(fit.unit) and not fit.named_in_text:
        return "the unit answers at any address, and nearly every value is zero"
    return None


async def _try_role(inquiry: Inquiry, fit: Fit, profile: Profile) -> None:
    measured = [*(each.point for each in profile.identify), *read_periods(profile, 0.0), FIRMWARE]
    measured += profile.steered.readings if profile.steered else ()
    conditions = [place.only_if for name in measured for place in profile.points.get(name, ()) if place.only_if]
    source = await _polled(inquiry, profile, fit.unit, [*conditions, *measured])
    if trouble := source.trouble():
        raise _RuledOutError(trouble)
    identity = _identity(source, profile)
    values = _steered_values(source, profile.steered) if profile.steered else _plausible_values(source, profile)
    if profile.controls():
        await _try_controls(inquiry, fit, profile)
    fit.roles += profile.kinds
    fit.identity |= identity
    fit.values |= values
    fit.firmware = source.text(FIRMWARE) or None
    _add_evidence(fit, source, measured)


async def _try_controls(inquiry: Inquiry, fit: Fit, profile: Profile) -> None:
    """Read the registers that commands would write. Without them a battery or PV can still be read."""
    (control,) = profile.controls().values()
    assert profile.modbus
    written = [name for name in control.written_points() if name in profile.points]
    points = {name: profile.points[name][0] for name in written}
    names = [point.shown_by or name for name, point in points.items() if point.shown_by or point.read_back]
    names += sorted(control.named_points())
    units = {point.unit for point in points.values()} - {None, *profile.modbus.units}
    fit.needed_units |= set(filter(None, units))
    try:
        source = await _polled(inquiry, profile, fit.unit, names, unread=written)
    except UnreachableError:
        raise
    except LinkError as error:
        trouble: str | None = str(error).removeprefix(str(inquiry.endpoint)).lstrip(": ")
    else:
        needed = (name for name in written if not any(each.optional or each.unit for each in profile.points[name]))
        lacking = [name for name in needed if not source.has(name)]
        trouble = source.trouble() or (f"it has no {', '.join(lacking)}" if lacking else None)
    if trouble and (profile.steered or profile.roles == ("genset",)):
        raise _RuledOutError(trouble)
    if trouble:
        fit.uncommandable = trouble
        return
    if profile.charger:
        samples = ((rule, source.sample(rule.point)) for rule in profile.charger.states)
        if (car := next((rule.state for rule, each in samples if each and rule.matches(each.value)), None)) is None:
            raise _RuledOutError("its state is none that the profile knows")
        fit.car = car
    _add_evidence(fit, source, names)
    for requirement in control.requires:
        if (sample := source.sample(requirement.point)) and not requirement.met_by(sample.value):
            fit.unmet.append(f"{requirement.point} is {sample.value:g}: {requirement.otherwise}")


async def _polled(
    inquiry: Inquiry, profile: Profile, unit: int, names: list[str], unread: list[str] | None = None
) -> ModbusSource:
    assert profile.modbus
    pacing = Pacing(profile.modbus.timeout_s, profile.modbus.request_gap_s)
    units: dict[str | None, int] = {None: unit}
    units.update(profile.modbus.units.items())
    periods: dict[str, float | None] = dict.fromkeys(unread or ())
    source = ModbusSource(inquiry, pacing, profile, units, periods | dict.fromkeys(names, 0.0), time.monotonic)
    await source.poll()
    return source


def _identity(source: ModbusSource, profile: Profile) -> dict[str, str]:
    found = {}
    for requirement in profile.identify:
        name, is_text = requirement.point, profile.points[requirement.point][0].type == "text"
        sample = source.sample(name)
        if sample is None and profile.points[name][0].optional:
            continue
        shown = repr(source.text(name) or "") if is_text else f"{sample.value:g}" if sample else "nothing"
        if sample is None or not requirement.met_by(sample.value):
            raise _RuledOutError(f"{name} reads {shown}: {requirement.otherwise}")
        if requirement.values and 0 not in requirement.values:  # a test that an empty register passes names nothing
            found[name] = shown
    return found


def _plausible_values(source: ModbusSource, profile: Profile) -> dict[str, float]:
    config = DeviceConfig(name="unknown", profile="unknown")
    # A grid that the battery holds at exactly zero is no reason to doubt the profile.
    profile = profile.model_copy(update={"zero_is_unknown": ()})
    signals = Signals(config, profile, source, _NO_RATINGS, DeviceRecord(VolatileMemory(), ""))
    signals.choose()
    values = signals.unchecked()
    for name in signals_of(*profile.roles):
        spec, value = SIGNALS[name], values.get(name)
        if value is None:
            if spec.essential:
                raise _RuledOutError(f"it gives no value for {name}")
        elif 0 < abs(value) < _LEAST_VALUE or not (spec.counter or spec.plausible[0] <= value <= spec.plausible[1]):
            raise _RuledOutError(f"{name} would be {value:.4g}, which is not plausible")
    return values


def _steered_values(source: ModbusSource, control: SteeredControl) -> dict[str, float]:
    values = {name: sample.value for name in control.readings if (sample := source.sample(name))}
    for name, value in values.items():
        if 0 < abs(value) < _LEAST_VALUE or (name.endswith(("_kw", "_a")) and abs(value) > _MOST_STEERED):
            raise _RuledOutError(f"{name} would be {value:.4g}, which is not plausible")
    return values


def _add_evidence(fit: Fit, source: ModbusSource, names: list[str]) -> None:
    for name in names:
        register, sample, raw = source.register(name), source.sample(name), source.text(name)
        if register and raw is not None and (sample or register.point.type == "text"):
            place = (register.unit, register.table, register.address)
            fit.answered.add(place)
            if raw.strip("0") and (register.point.type == "text" or (sample and sample.value)):
                fit.live.add(place)

"""A small charge and a small discharge, each between two rests, through the daemon's own control and guard."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import median

from controller.clock import Clock
from controller.commissioning.findings import Finding, Verdict, compared
from controller.control.cycle import Commands, CycleInputs, value_of
from controller.control.flows import FlowEstimator
from controller.control.grid_control import GridControl
from controller.control.guard import guard
from controller.installation import Installation, hand_back, write_commands
from drivers.capabilities import Equipment, Readings, VolatileMemory
from policies.contract.directive import Directive
from policies.contract.limits import Limits

_PULSE_SHARE = 0.2  # of the power rating: clear against the load's noise, and harmless if a sign is wrong
_SETTLE_S = 20.0  # for the inverter's ramp and the meter's delay
_MEASURE_S = 10.0  # enough readings for a median
_RELEASE_WAIT_S = 10.0  # lets a device reconnect
_NO_RESPONSE = 0.05  # a change under this share of the pulse is noise
DURATION_S = 5 * (_SETTLE_S + _MEASURE_S)  # rest, charge, rest, discharge, rest


@dataclass(frozen=True)
class _Measured:
    """The medians while one power was held."""

    commanded_kw: float
    battery_kw: float
    grid_kw: float
    pv_kw: float


class Pulse:
    def __init__(self, installation: Installation, equipment: Equipment, clock: Clock) -> None:
        self._site, self._equipment, self._clock = installation.site, equipment, clock
        self._settings = installation.settings
        self._cycle_s, self._lease_s = self._settings.cycle_s, self._settings.command_lease_s
        self._wait_s = installation.device_wait_s(clock)
        self._estimator = FlowEstimator(self._site, equipment.offers)
        self._limits = Limits.of_connection(self._site)
        # The control is told of no PV, so that it curtails none.
        self._control = GridControl(self._site, frozenset(), self._cycle_s, self._lease_s, VolatileMemory())

    async def run(self) -> list[Finding]:
        battery = self._site.battery
        pulses_kw = {
            "charge": -_PULSE_SHARE * battery.max_charge_kw,
            "discharge": _PULSE_SHARE * battery.max_discharge_kw,
        }
        findings: list[Finding] = []
        try:
            before = await self._hold(0.0)
            for name, power_kw in pulses_kw.items():
                during, after = await self._hold(power_kw), await self._hold(0.0)
                findings += _judge(name, power_kw, before, during, after)
                before = after
            findings += (Finding(Verdict.FAIL, f"{each.device}: {each.message}") for each in self._equipment.alarms())
        finally:
            released = await hand_back(self._equipment, Commands("checked"), _RELEASE_WAIT_S)
        if all(finding.verdict is Verdict.NOTE for finding in findings):
            findings.append(Finding(Verdict.FAIL, "neither pulse proved anything; try again at a quieter time"))
        if released:
            return [*findings, Finding(Verdict.OK, "the battery is back under its own control")]
        return [*findings, Finding(Verdict.FAIL, "the release is not confirmed; run `gridkeel release`")]

    async def _hold(self, power_kw: float) -> _Measured | None:
        """Hold this battery power and measure the result. None if readings were missing throughout."""
        clock, rows = self._clock, []
        settled_s = clock.monotonic_s() + max(_SETTLE_S, 2 * self._cycle_s)
        while (now_s := clock.monotonic_s()) < settled_s + max(_MEASURE_S, 2 * self._cycle_s):
            readings = await self._equipment.read(self._wait_s)
            commands = await self._command(power_kw, readings)
            if now_s >= settled_s and commands.battery and readings.battery_kw and readings.grid_kw:
                measured_kw = readings.battery_kw.value, readings.grid_kw.value, value_of(readings.pv_kw) or 0.0
                rows.append((commands.battery.battery_kw, *measured_kw))
            await clock.sleep_until(now_s + self._cycle_s)
        return _Measured(*map(median, zip(*rows, strict=True))) if rows else None

    async def _command(self, power_kw: float, readings: Readings) -> Commands:
        flows, directive = self._estimator.update(readings, self._limits), Directive(fixed_battery_kw=power_kw)
        outlives_s = self._settings.outlives_s(self._equipment.status())
        cycle = CycleInputs(self._clock.wall_s(), readings, flows, self._limits, directive, 0.0, outlives_s)
        commands = self._control.step(cycle)
        if commands.battery:
            # A device that regulates the grid itself would run to full power on a reversed meter.
            most_kw = 2 * _PULSE_SHARE * self._site.battery.max_discharge_kw + abs(power_kw)
            bounded = replace(commands.battery, max_charge_kw=most_kw, max_discharge_kw=most_kw)
            commands = replace(commands, battery=bounded)
        commands = guard(commands, self._site, readings, flows, self._limits, outlives_s)
        await write_commands(self._equipment, commands, self._lease_s, self._wait_s)
        return commands


def _judge(
    name: str, wanted_kw: float, before: _Measured | None, during: _Measured | None, after: _Measured | None
) -> Iterator[Finding]:
    """Compare a pulse with the mean of the rests on either side, which cancels a steady drift of the load."""
    if not (before and during and after):
        yield Finding(Verdict.FAIL, f"{name}: readings went missing")
        return
    step_kw = during.commanded_kw - (before.commanded_kw + after.commanded_kw) / 2
    if step_kw / wanted_kw < 0.5:
        yield Finding(Verdict.NOTE, f"{name}: skipped, as the state of charge or a power limit leaves no room")
        return
    label = f"{name} of {abs(step_kw):.1f} kW"
    battery_ratio = (during.battery_kw - (before.battery_kw + after.battery_kw) / 2) / step_kw
    if abs(battery_ratio) < _NO_RESPONSE:
        yield Finding(Verdict.FAIL, f"{label}: the battery did not follow; look for a rival controller or a wrong mode")
        return
    yield compared(f"{label}: battery power", battery_ratio, "the command", "battery_kw")

    # With PV added in, a passing cloud is not taken for the battery.
    first_kw, middle_kw, last_kw = (held.grid_kw + held.pv_kw for held in (before, during, after))
    moved_kw = (first_kw + last_kw) / 2 - middle_kw
    finding = compared(f"{label}: the meter's change", moved_kw / step_kw, "the command", "grid_kw")
    if abs(first_kw - last_kw) > 0.5 * max(abs(step_kw), abs(moved_kw)):
        finding = Finding(Verdict.NOTE, f"{label}: the load changed by {last_kw - first_kw:+.1f} kW, which hid it")
    elif abs(moved_kw / step_kw) < _NO_RESPONSE:
        finding = Finding(
            Verdict.FAIL, f"{label}: the meter did not see it; it is misplaced, or its scale is too small"
        )
    yield finding

"""Faults that no single reading shows: each value is plausible, but together they are impossible."""

import math

from controller.alarms import Alarms
from controller.control.cycle import Flows
from drivers.capabilities import BatteryCommand, Readings
from policies.site import Battery, Site

_PATIENCE_S = 60.0  # a contradiction must last this long, which readings that are merely out of step do not
_HOLD_OFF_S = 900.0  # the alarm stays this long, since handing the battery back may hide an imbalance and not cure it
_CLEAR_SOC_CHANGE = 0.02  # two steps of a device that reports whole percent
_CLEAR_MOVE_SHARE = 0.1  # of the power rating: a working meter cannot miss such a move of the battery
_CLEAR_OUTLET_MOVE_KW = 1.0  # nor can it miss a car that starts or stops
_ON_SETPOINT_SHARE = 0.01  # of the power rating: how closely a device that regulates the grid holds its setpoint


def imbalance_tolerance_kw(battery: Battery, pv_kw: float) -> float:
    """How far below zero the load may seem: PV is often measured before its inverter, and readings are not in step."""
    return 0.05 * battery.max_discharge_kw + 0.1 * abs(pv_kw) + 0.1


class CrossChecks:
    """While any of `ALARMS` stands, the readings are not fit to steer by or to learn from."""

    ALARMS = ("energy_balance", "battery_sign", "meter_frozen")

    def __init__(self, site: Site, alarms: Alarms, check_balance: bool) -> None:
        self._battery, self._alarms, self._check_balance = site.battery, alarms, check_balance
        self._at_s: float | None = None
        self._balanced_at_s = self._unbalanced_at_s = -math.inf
        self._soc_then: float | None = None  # when the present comparison of charge and power began
        self._discharged_kwh = 0.0  # since then
        self._grid_kw: float | None = None
        self._battery_then_kw = 0.0  # when the grid reading last changed
        self._controlled_then_kw = 0.0
        self._contradicted_s = 0.0

    def passed(self, readings: Readings, flows: Flows, command: BatteryCommand | None) -> bool:
        """`command` is the one in force."""
        elapsed_s = 0.0 if self._at_s is None else readings.at_s - self._at_s
        if self._at_s is None:
            self._balanced_at_s = readings.at_s
        self._at_s = readings.at_s
        if self._check_balance:
            self._watch_balance(readings.at_s, flows)
        self._watch_battery_sign(readings, elapsed_s)
        self._watch_meter(readings, command, flows.controlled_kw, elapsed_s)
        return not any(name in self._alarms for name in self.ALARMS)

    @property
    def clears_meter(self) -> bool:
        """The battery's sign is known to be wrong, which explains any imbalance. The record can go on meanwhile."""
        return "battery_sign" in self._alarms and "meter_frozen" not in self._alarms

    def _watch_balance(self, now_s: float, flows: Flows) -> None:
        if flows.load_kw is None or flows.load_kw >= -imbalance_tolerance_kw(self._battery, flows.pv_kw or 0.0):
            self._balanced_at_s = now_s
            if now_s - self._unbalanced_at_s >= _HOLD_OFF_S:
                self._alarms.set("energy_balance", None)
        elif now_s - self._balanced_at_s > _PATIENCE_S:
            self._unbalanced_at_s = now_s
            self._alarms.set(
                "energy_balance",
                f"grid, battery and PV add up to a load of {flows.load_kw:.1f} kW: a sign or a scale is wrong, or "
                "some generation is not measured. Run `gridkeel check`",
            )

    def _watch_battery_sign(self, readings: Readings, elapsed_s: float) -> None:
        if readings.soc is None or readings.battery_kw is None:
            self._soc_then = None
            return
        if self._soc_then is None:
            self._soc_then, self._discharged_kwh = readings.soc.value, 0.0
            return
        self._discharged_kwh += readings.battery_kw.value * elapsed_s / 3600
        fallen = self._soc_then - readings.soc.value
        expected = self._discharged_kwh / self._battery.capacity_kwh
        if abs(fallen) < _CLEAR_SOC_CHANGE:
            return
        # A recalibration moves the charge with no energy to match, and is no evidence either way.
        if 0.5 < abs(expected / fallen) < 2:
            message = "the state of charge moves against the battery's reported power: its sign is reversed"
            self._alarms.set("battery_sign", message if expected * fallen < 0 else None)
        self._soc_then = None

    def _watch_meter(
        self, readings: Readings, command: BatteryCommand | None, controlled_kw: float, elapsed_s: float
    ) -> None:
        grid, battery = readings.grid_kw, readings.battery_kw
        if grid is None or battery is None:
            return
        if grid.value != self._grid_kw:
            self._grid_kw, self._battery_then_kw, self._contradicted_s = grid.value, battery.value, 0.0
            self._controlled_then_kw = controlled_kw
            self._alarms.set("meter_frozen", None)
            return
        rated_kw = self._battery.max_discharge_kw
        # A device that regulates the grid itself rightly holds the reading still, but at the commanded value.
        moved = abs(battery.value - self._battery_then_kw) > _CLEAR_MOVE_SHARE * rated_kw
        missed_outlet = not moved and abs(controlled_kw - self._controlled_then_kw) > _CLEAR_OUTLET_MOVE_KW
        if missed_outlet or (moved and command and abs(command.grid_kw - grid.value) > _ON_SETPOINT_SHARE * rated_kw):
            self._contradicted_s += elapsed_s
        if self._contradicted_s > _PATIENCE_S:
            self._alarms.set("meter_frozen", f"the grid reading stays at {grid.value:g} kW whatever the battery does")

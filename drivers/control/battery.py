"""One battery: from a command in kW to the writes of its profile, and whether the battery obeys."""

import math
from collections import deque

from drivers.capabilities import AlarmKind, BatteryCommand, Clock, Ratings
from drivers.control.lease import Lease
from drivers.control.pv_headroom import PvHeadroom
from drivers.control.steadier import Steadier
from drivers.control.writer import PointWriter
from drivers.profiles.controls import BatteryControl, Writes
from drivers.records import DeviceRecord
from drivers.signals import Signals

_DISOBEDIENCE_S = 60.0  # far longer than any inverter takes to ramp, or any reading lags
_LAGGING_S = 15.0  # a slow inverter may still be following a command this old
_LONGEST_STEP_S = 5.0  # a pause between two checks counts for no more, so one bad reading cannot raise the alarm
_TAPER_SOC = 0.1  # this near to full or empty, a battery may rightly do less than it is told
# The band that counts as obeying is wide. It is there to catch a wrong sign or an ignored command, not poor tracking.
_LEAST_SHARE, _MOST_SHARE = 0.25, 1.5  # of the commanded power
_FULL_WITHIN_SOC, _NO_LONGER_FULL_SOC = 0.01, 0.03  # below the highest state of charge; two levels, or it would flicker
_BRIMMING_SOC = 0.99
_PROBE_SHARE = 0.05  # of the rating: enough to pass the steadier's deadband
_UNFOLLOWED_SHARE = 0.1  # of the headroom may go to a change of PV that is not yet worth a write
_SLACK_SHARE = 0.1  # of the rating: near zero, standby losses and noise outweigh the command


class BatteryDriver:
    def __init__(
        self,
        control: BatteryControl,
        writer: PointWriter,
        signals: Signals,
        ratings: Ratings,
        record: DeviceRecord,
        clock: Clock,
    ) -> None:
        self.control, self._ratings = control, ratings
        self.lease = Lease(control, writer, record, clock)
        self._writer, self._signals, self._clock = writer, signals, clock
        self._rated_kw = max(ratings.max_charge_kw, ratings.max_discharge_kw)
        budget = writer.wear.tightest(control.busy_points())
        self._steadier, self._pv_steadier = (Steadier(self._rated_kw, budget, clock) for _ in range(2))
        self._pv_headroom = PvHeadroom(self._rated_kw) if control.inverter_pv_kw else None
        self._constants = {"rated_charge_kw": ratings.max_charge_kw, "rated_discharge_kw": ratings.max_discharge_kw}
        self._wish: BatteryCommand | None = None
        self._wished_at_s = -math.inf
        self._held_kw = self._held_pv_kw = 0.0  # the battery's and the PV's parts of the last setpoint
        self._expected: deque[tuple[float, float]] = deque()  # the time of each recent command, and the power due
        self._full = False
        self._disobedient_s = self._watched_at_s = 0.0
        self.wanted_lease_s = BatteryCommand(0.0, 0.0).lease_s

    def wish(self, command: BatteryCommand | None) -> None:
        """Note what the next `act` should write. None asks for a release."""
        self._wish, self._wished_at_s = command, self._clock()
        if command:
            self.wanted_lease_s = command.lease_s

    @property
    def commanded(self) -> bool:
        """Whether the last command is still within its lease.

        The driver ends a lapsed command itself, because some devices have no timer and on others a poll restarts it.
        """
        return self._wish is not None and self._clock() - self._wished_at_s < self._wish.lease_s

    async def act(self, urgent: bool = False) -> None:
        command = self._wish
        if command and self.commanded and self.lease.may_command() and self._obeys() and await self._apply(command):
            return
        self._disobedient_s = 0.0
        await self.lease.release(self._constants, urgent)

    async def _apply(self, command: BatteryCommand) -> bool:
        control, now_s = self.control, self._clock()
        rating_kw = self._writer.value(control.rating) if control.rating else self._rated_kw
        if not rating_kw:
            self.lease.alarms[AlarmKind.NOT_READY] = f"its power rating {control.rating} is zero or unknown"
            return False
        most_charge_kw = _lower(self._ratings.max_charge_kw, command.max_charge_kw, rating_kw)
        most_discharge_kw = _lower(self._ratings.max_discharge_kw, command.max_discharge_kw, rating_kw)
        if (pv_kw := self._writer.evaluate(control.inverter_pv_kw or 0.0, {})) is None:
            self.lease.alarms[AlarmKind.NOT_READY] = "its PV power is unknown, and its setpoint includes that"
            return False
        rise_kw, fall_kw = self._pv_headroom.changes_kw(pv_kw, command.cycle_s) if self._pv_headroom else (0.0, 0.0)
        lowest_kw, highest_kw = min(rise_kw - most_charge_kw, 0.0), max(most_discharge_kw - fall_kw, 0.0)
        battery_kw = min(max(command.battery_kw, lowest_kw), highest_kw)
        soc = self._signals.get("soc", now_s)
        if soc and soc.value >= _BRIMMING_SOC and pv_kw > 0:
            # Such an inverter cuts its PV back to the setpoint when the battery can take no more. Asking for a little
            # more than the PV now gives lets the PV rise, and the battery pays only if there is no more to be had.
            battery_kw = max(battery_kw, min(_PROBE_SHARE * self._rated_kw, most_discharge_kw))
        if soc:
            self._full = self._ratings.soc_max - soc.value <= (_NO_LONGER_FULL_SOC if self._full else _FULL_WITHIN_SOC)
        setpoint_pv_kw = pv_kw
        if self.lease.wears and self.lease.engaged:
            battery_kw = self._steadier.next_kw(self._held_kw, battery_kw, lowest_kw, highest_kw, command.due_in_s)
            due_kw = self._held_kw + self._held_pv_kw - pv_kw  # if nothing is written
            is_safe = lowest_kw - _UNFOLLOWED_SHARE * rise_kw <= due_kw <= highest_kw + _UNFOLLOWED_SHARE * fall_kw
            if battery_kw == self._held_kw and is_safe:
                setpoint_pv_kw = self._pv_steadier.next_kw(self._held_pv_kw, pv_kw, 0.0, math.inf, command.due_in_s)
        if battery_kw < 0 and control.charge_step_kw:
            battery_kw = -math.floor(-battery_kw / control.charge_step_kw + 1e-9) * control.charge_step_kw
        quantities = self._constants | {
            "battery_kw": battery_kw,
            "power_kw": abs(battery_kw),
            "inverter_kw": battery_kw + setpoint_pv_kw,
            "battery_share": battery_kw / rating_kw,
            "grid_kw": command.grid_kw + command.battery_kw - battery_kw,
            "max_charge_kw": most_charge_kw,
            "max_discharge_kw": most_discharge_kw,
        }
        self._held_kw, self._held_pv_kw = battery_kw, setpoint_pv_kw
        self._expected.append((now_s, battery_kw + setpoint_pv_kw - pv_kw))
        while now_s - self._expected[0][0] > _LAGGING_S:
            self._expected.popleft()
        return await self.lease.apply(self._table(battery_kw, battery_kw / rating_kw), quantities, command.lease_s)

    def _table(self, battery_kw: float, share: float) -> Writes:
        control = self.control
        direction = control.discharge if battery_kw > 0 else control.charge if battery_kw < 0 else control.hold
        table = control.command | (control.full if control.full and self._full and battery_kw <= 0 else direction)
        if control.window is None:
            return table
        # The lower bound must never pass the upper one, so the bound on the side we move towards goes first.
        lower, upper = control.window
        held_upper = self._writer.held(upper)
        moving_up = held_upper is not None and (share if table[upper] == "battery_share" else battery_kw) > held_upper
        bounds = iter((upper, lower) if moving_up else (lower, upper))
        return {name: table[name] for name in (next(bounds) if name in control.window else name for name in table)}

    def _obeying_range_kw(self, due_kw: float, soc: float, now_s: float) -> tuple[float, float]:
        """The lowest and highest measured power that count as following a command."""
        if limit := self._signals.get("max_discharge_kw" if due_kw > 0 else "max_charge_kw", now_s):
            due_kw = math.copysign(min(abs(due_kw), limit.value), due_kw)
        room = soc - self._ratings.soc_min if due_kw > 0 else self._ratings.soc_max - soc
        tapering, slack_kw = room < _TAPER_SOC, _SLACK_SHARE * self._rated_kw
        low_kw, high_kw = sorted((0.0 if tapering else _LEAST_SHARE * due_kw, _MOST_SHARE * due_kw))
        if tapering or abs(due_kw) < slack_kw:
            return low_kw - slack_kw, high_kw + slack_kw
        return low_kw, high_kw

    def _obeys(self) -> bool:
        """Compare measured with commanded power. Time off target counts up, time on target counts down."""
        now_s = self._clock()
        step_s, self._watched_at_s = min(now_s - self._watched_at_s, _LONGEST_STEP_S), now_s
        measured, soc = self._signals.get("battery_kw", now_s), self._signals.get("soc", now_s)
        if not (self.lease.engaged and measured and soc):
            return True
        ranges_kw = (self._obeying_range_kw(due_kw, soc.value, now_s) for _, due_kw in reversed(self._expected))
        on_target = any(low_kw <= measured.value <= high_kw for low_kw, high_kw in ranges_kw)
        self._disobedient_s = max(0.0, self._disobedient_s + (-step_s if on_target else step_s))
        if self._disobedient_s < _DISOBEDIENCE_S:
            return True
        self.lease.stand_back(
            AlarmKind.NOT_FOLLOWING,
            f"told {self._held_kw:.1f} kW, it reports {measured.value:.1f} kW; look for a rival controller, "
            "an operating mode that ignores commands, or a sign that new firmware reversed",
        )
        return False


def _lower(*limits_kw: float | None) -> float:
    return max(0.0, min(limit_kw for limit_kw in limits_kw if limit_kw is not None))

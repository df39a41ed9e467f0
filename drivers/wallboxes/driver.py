"""What the drivers of a charger and of a relay share: polling, and holding the device at one level.

A level is a charger's current, or 1 and 0 for a load that runs or rests. Unlike a battery, such a device has no good
control of its own to go back to. So the driver never stands back: it keeps trying, and says what is wrong.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from drivers.capabilities import AlarmKind, Clock, DeviceAlarm, Sample
from drivers.control.writer import PointWriter, same
from drivers.errors import BusyError, LinkError, NotYetError, RefusedError, WrongDeviceError
from drivers.profiles.controls import SteeredControl, Writes
from drivers.profiles.schema import Profile
from drivers.source import BLIP_S, Backoff, Failure, failure_of

_DEFAULT_LEASE_S = 60.0  # for a safe state that is asked for before any command
_REPEAT_S = 300.0  # what cannot be read back is written again this often, since a quick restart may go unseen
_LONGEST_RETRY_S, _CALM_S = 60.0, 120.0  # writes that fail or do not last may still wear flash
_LOSSES, _LOSSES_WITHIN_S = 3, 300.0  # fewer lost writes may be a restart, or a new car
_WAY_DOWN = 12  # writes that a rise leaves in the budget: from 16 A to a pause, an amp at a time
_BUDGET_ALARM_S = 900.0  # the alarm outlasts the last rise that had to wait, or it would flicker
_READ_EVERY_S = {"power_kw": 0.0, "energy_kwh": 10.0}
_QUICK_S, _SLOW_S = 2.0, 10.0  # for the other readings, and for settings; fifty chargers must fit in each second


def read_periods(profile: Profile) -> dict[str, float | None]:
    """Every point in use, and the seconds between reads: 0 is every cycle, None is never."""
    control = profile.steered
    assert control
    periods: dict[str, float | None] = dict.fromkeys(requirement.point for requirement in profile.identify)
    periods |= dict.fromkeys(control.written_points())
    for name in control.written_points():
        for point in profile.points.get(name, ()):
            periods |= {point.shown_by or name: _SLOW_S} if point.shown_by or point.readable else {}
    periods |= dict.fromkeys(sorted(control.named_points()), _SLOW_S)
    periods |= {rule.point: _QUICK_S for rule in (profile.charger.states if profile.charger else ())}
    unread = {name for name, places in profile.points.items() if not places[0].read_back}
    periods |= {name: _READ_EVERY_S.get(name, _QUICK_S) for name in control.readings if name not in unread}
    conditions = (place.only_if for name in periods for place in profile.points.get(name, ()) if place.only_if)
    return dict.fromkeys(conditions, _SLOW_S) | periods


@dataclass(frozen=True, slots=True)
class _Wish:
    level: float | None  # None is the safe one
    lease_s: float
    at_s: float


class ProfileDriver:
    def __init__(
        self, name: str, profile: Profile, writer: PointWriter, safe_level: float, clock: Clock, read_only: bool
    ) -> None:
        assert profile.steered
        self._name, self._writer, self._clock, self._read_only = name, writer, clock, read_only
        self._control: SteeredControl = profile.steered
        self._safe_level, self._listens_blind = safe_level, profile.mqtt is not None
        writes = (write for table in self._control.tables().values() for write in table.items())
        self._timers = {point for point, text in writes if text == "lease_s"}
        self._retry = Backoff(clock, _LONGEST_RETRY_S, _CALM_S)
        self._losses: deque[float] = deque(maxlen=_LOSSES)
        self._alarms: dict[AlarmKind, str] = {}
        self._failure: Failure | None = None
        self._online = False
        self._wish: _Wish | None = None
        self._tried: float | None = None  # the last level that we set out to write
        self._level: float | None = None  # the level in force, if all its writes went through
        self._table: Writes = {}
        self._values: dict[str, float] = {}
        self._online_at_s = self._held_back_at_s = -math.inf
        self._changed_at_s = self._renewed_at_s = self._repeated_at_s = -math.inf

    @property
    def falls_back(self) -> bool:
        return self._has_timer() and self._failsafe_fault() is None

    @property
    def released(self) -> bool:
        if self._read_only:
            return True
        if self._online:
            return self._level == self._safe_level and self._confirmed()
        lapsed = self._clock() - self._online_at_s > self._timer_s()
        return self._tried is not None and lapsed and self.falls_back

    async def exchange(self, poll: bool) -> None:
        try:
            if self._online and self._wanted() != self._tried:
                await self._act()  # a lower level must not wait for a slow poll
            if poll and self._poll_due():
                await self._poll()
            if poll and self._online:
                await self._act()
        except NotYetError:
            self._online = False
        except Exception as error:
            self._online, self._failure = False, failure_of(error, self._name, self._failure)
            if isinstance(error, LinkError | WrongDeviceError):
                await self._release_blind()

    def alarms(self) -> list[DeviceAlarm]:
        found = dict(self._alarms) if self._online else {}
        if self._failure and self._clock() - self._online_at_s > BLIP_S:
            found[self._failure[0]] = self._failure[1]
            if self._tried not in (None, self._safe_level) and not self.falls_back:
                found[AlarmKind.RELEASE_FAILED] = "it cannot be reached, and keeps our last command"
        if self._online:
            if trouble := self._writer.source.trouble():
                found.setdefault(AlarmKind.IMPLAUSIBLE, trouble)
            if fault := self._writer.unmet(self._control.requires) or self._failsafe_fault():
                found[AlarmKind.NOT_READY] = fault
        return [DeviceAlarm(self._name, kind, message) for kind, message in found.items()]

    def _writes_for(self, level: float) -> tuple[Writes, dict[str, float]]:
        """The table that brings about a level, and its quantities other than the lease."""
        raise NotImplementedError

    def _polled(self) -> None:
        """Take in what a poll has brought."""

    def _poll_due(self) -> bool:
        return True

    def _contradicted(self) -> bool:
        """Whether its readings say that it is not at the level that was written."""
        return False

    def _set_wish(self, level: float | None, lease_s: float = 0.0) -> None:
        if level is None or not (math.isfinite(level) and 0 < lease_s < math.inf):
            level, lease_s = None, self._wish.lease_s if self._wish else _DEFAULT_LEASE_S
        self._wish = _Wish(level, lease_s, self._clock())

    def _wanted(self) -> float | None:
        """None while nothing may be written. A command that is no longer repeated gives way to the safe level."""
        if (wish := self._wish) is None or self._read_only:
            return None
        return self._safe_level if wish.level is None or self._clock() - wish.at_s > wish.lease_s else wish.level

    def _fresh(self, name: str) -> Sample | None:
        sample = self._writer.source.sample(name)
        return sample if sample and sample.age_s(self._clock()) <= self._control.silence_s else None

    def _has_timer(self) -> bool:
        return self._control.has_timer and all(map(self._writer.defined, self._timers))

    def _timer_s(self) -> float:
        wanted_s = self._wish.lease_s if self._wish else _DEFAULT_LEASE_S
        control = self._control
        return control.timer_s or math.ceil(min(max(wanted_s, control.min_lease_s), control.max_lease_s))

    def _failsafe_fault(self) -> str | None:
        """Why a device that has a timer would not go to its safe state."""
        if declined := sorted(self._writer.declined & self._timers):
            return f"it does not take {declined[0]}, so it would keep its last command if gridkeel died"
        return None

    def _confirmed(self) -> bool:
        """Whether the device itself shows what was written, as far as it shows anything."""
        shown = ((self._writer.value(point), value) for point, value in self._read_back().items())
        return all(found is None or same(found, value) for found, value in shown)

    def _read_back(self) -> dict[str, float]:
        writer = self._writer
        essential = (name for name in self._values if writer.readable(name) and not writer.optional(name))
        return {writer.shown_by(name): self._values[name] for name in essential}

    async def _poll(self) -> None:
        await self._writer.source.poll()
        if not self._online:  # it may have restarted, or its timer may have run out
            self._writer.forget()
            self._retry.reset()
            self._level = None
        self._online, self._online_at_s, self._failure = True, self._clock(), None
        self._polled()

    async def _act(self) -> None:
        if (level := self._wanted()) is None or self._writer.unmet(self._control.requires):
            return
        if self._tried is not None and level > self._tried and not self._may_rise(level):
            level = self._tried
        if self._retry.waiting and self._tried is not None and level >= self._tried and self._level is None:
            return
        try:
            await self._apply(level)
            if self._wish and self._wish.level is None and not self._confirmed():
                await self._writer.source.reread(list(self._read_back()))
        except BusyError:
            pass  # the next cycle writes what is left
        except RefusedError as refusal:
            self._alarms[AlarmKind.WRITE_FAILED] = str(refusal)
            self._retry.failed()
        else:
            self._alarms.pop(AlarmKind.WRITE_FAILED, None)

    def _may_rise(self, level: float) -> bool:
        """Only a rise waits, for the device's pace or for the write budget. A fall protects a fuse."""
        if level == self._safe_level and self._wish and self._wish.level is None:
            return True
        wear = self._writer.wear
        busy = self._control.busy_points().intersection(self._writes_for(level)[0])
        if shortfall := wear.shortfall(busy, kept_back=_WAY_DOWN):
            self._held_back_at_s = self._clock()
            self._alarms[AlarmKind.WRITE_BUDGET] = f"{shortfall}; it is turned down at once, but up only now and then"
        return not shortfall and self._clock() - self._changed_at_s >= self._control.change_every_s

    async def _apply(self, level: float) -> None:
        control, writer, now_s = self._control, self._writer, self._clock()
        table, quantities = self._writes_for(level)
        self._tried = level
        values = writer.resolve(table, quantities | {"lease_s": self._timer_s()})
        renewal_due = now_s - self._renewed_at_s >= (control.renew_every_s or self._timer_s() / 3)
        if now_s - self._renewed_at_s > self._timer_s() and set(control.renew).intersection(values):
            self._level = None  # its timer has run out, as when the gateway was frozen
        settled = level == self._level and values == self._values
        anyway = list(control.renew) if renewal_due or self._level is None else []
        if settled and not self._repair_due(values):
            names = [name for name in values if name in anyway or (anyway and name in control.commit)]
        else:
            unseen = [name for name in values if not writer.readable(name)]
            if settled or self._level is None:
                anyway, self._repeated_at_s = anyway + unseen, now_s
            anyway += [name for name in unseen if name not in self._table]
            names = writer.changes(values, control.commit, anyway)
        if level != self._level:
            self._changed_at_s = now_s
        self._level = None
        await writer.write(values, names)
        self._level, self._table, self._values = level, table, values
        if all(name in names for name in control.renew if name in values):
            self._renewed_at_s = now_s

    def _repair_due(self, values: dict[str, float]) -> bool:
        """Whether the level in force must be written again, because the device has lost it, or may have."""
        now_s, writer = self._clock(), self._writer
        if self._alarms:
            if self._losses and now_s - self._losses[-1] > _LOSSES_WITHIN_S:
                self._alarms.pop(AlarmKind.RIVAL_CONTROLLER, None)
            if now_s - self._held_back_at_s > _BUDGET_ALARM_S:
                self._alarms.pop(AlarmKind.WRITE_BUDGET, None)
        if self._retry.waiting:
            return False
        if all(same(writer.held(name), value) for name, value in values.items()) and not self._contradicted():
            return now_s - self._repeated_at_s >= _REPEAT_S
        self._retry.failed()
        if writer.overwritten(values) or self._contradicted():
            self._losses.append(now_s)
        if len(self._losses) == _LOSSES and now_s - self._losses[0] <= _LOSSES_WITHIN_S:
            message = "it does not keep what is written; switch off any other controller, schedule or solar mode"
            self._alarms[AlarmKind.RIVAL_CONTROLLER] = message
        return True

    async def _release_blind(self) -> None:
        """An MQTT device that has stopped publishing may still listen. Tell it once, and again when it is back."""
        if self._listens_blind and self._level not in (None, self._safe_level):
            self._level, unconfirmed = None, self._tried
            with suppress(LinkError, RefusedError):
                await self._apply(self._safe_level)
            self._level, self._tried = None, unconfirmed

"""A command that must not outlive its controller: taking over, renewing, reconciling and handing back."""

import math
from collections import deque
from collections.abc import Iterable

from drivers.capabilities import AlarmKind, Clock
from drivers.control.owner_settings import OwnerSettings
from drivers.control.writer import Intent, PointWriter, same
from drivers.errors import BusyError, RefusedError
from drivers.profiles.controls import BatteryControl, CurtailmentControl, Writes
from drivers.records import DeviceRecord
from drivers.source import BUSY_PATIENCE_S, Backoff

STAND_BACK_S = 300.0  # long enough not to fight a rival, and short enough to lose only part of a demand interval
_OVERWRITES_OF_A_RIVAL = 3  # within STAND_BACK_S; a single one may be a restart or a lapsed timer
_CONFIRM_WITHIN_S = 10.0  # some devices take a few seconds to show a written value
_RESUME_AT_SHARE = 0.2  # of the write budget must be back after it ran out, or control would flicker on and off
_RENEWAL_MARGIN_S = 60.0  # time for a lost connection to be made again before the device's timer runs out
_HEARTBEATS = 100  # a heartbeat counts from 1 to this, which any register can hold
_LONGEST_RETRY_S, _CALM_S = 30.0, 60.0  # a refused write may still wear flash, so retries are slower than for a link


class Lease:
    """Our control over one device, from the first command until the device is confirmed to be on its own again.

    `released` starts false, because an earlier process may have died with a command in force.
    """

    def __init__(
        self, control: BatteryControl | CurtailmentControl, writer: PointWriter, record: DeviceRecord, clock: Clock
    ) -> None:
        self._control, self._writer, self._clock = control, writer, clock
        self.owner = OwnerSettings(control, writer, record)
        self._retry = Backoff(clock, _LONGEST_RETRY_S, _CALM_S)
        self._release_retry = Backoff(clock, _LONGEST_RETRY_S, _CALM_S)
        self._overwrites: deque[float] = deque(maxlen=_OVERWRITES_OF_A_RIVAL)
        self._table: Writes = {}  # the command in force
        self._cut_short = False  # the last command's writes did not all go through
        self._heartbeat = 1
        self._busy_since_s = math.inf
        self._renewed_at_s = self._changed_at_s = self._stand_back_until_s = -math.inf
        self._releasing_since_s: float | None = None
        self.wears = bool(writer.wear.points.intersection(control.busy_points()))
        writes = (write for table in control.tables().values() for write in table.items())
        self._timer_step_s = max([1.0, *(writer.scale(name) for name, text in writes if text == "lease_s")])
        self.engaged = False  # our command is in force
        self.released = False  # no command of ours is in force, and the device has confirmed that
        self.in_doubt = False  # this process has written a command, and not yet seen it released
        self.alarms: dict[AlarmKind, str] = {}

    def length_s(self, wanted_s: float) -> float | None:
        """How long the device would keep a command that asks for `wanted_s`. None if it has no timer."""
        control = self._control
        reliable = control.has_timer and not self._writer.declined.intersection(control.renew)
        return self._timer_s(wanted_s) if reliable else None

    def _timer_s(self, wanted_s: float) -> float:
        control = self._control
        # Rounded up, since a timer that counts minutes may take 0 for "never".
        steps = math.ceil(max(wanted_s, control.min_lease_s if self.wears else 1.0) / self._timer_step_s)
        return control.timer_s or steps * self._timer_step_s

    def stand_back(self, kind: AlarmKind, message: str) -> None:
        """Leave the device alone for a while, rather than fight over it."""
        self.alarms[kind] = message
        self._stand_back_until_s = self._clock() + STAND_BACK_S
        self._overwrites.clear()

    def doubt(self) -> None:
        """Note that the device may not have heard the release, so that it is sent again."""
        self.released, self.in_doubt = False, True

    def may_command(self) -> bool:
        self._clear_past_alarms()
        if self.released:
            self.owner.review()
        self.alarms.pop(AlarmKind.NOT_READY, None)
        if unmet := self._writer.unmet(self._control.requires):
            self.alarms[AlarmKind.NOT_READY] = unmet
        return not self.barred

    @property
    def barred(self) -> bool:
        held_off = self._clock() < self._stand_back_until_s or self._retry.waiting
        return held_off or AlarmKind.NOT_READY in self.alarms or AlarmKind.WRITE_BUDGET in self.alarms

    async def apply(self, table: Writes, quantities: dict[str, float], wanted_s: float) -> bool:
        """Make the device hold the command. If this returns false it may hold half of one, so release it."""
        try:
            applied = await self._apply(table, quantities, self._timer_s(wanted_s) if self._control.renew else wanted_s)
        except RefusedError as refusal:
            if isinstance(refusal, BusyError):
                self._busy_since_s = min(self._busy_since_s, self._clock())
                if self._clock() - self._busy_since_s < BUSY_PATIENCE_S:
                    return self.engaged  # the next cycle writes what is left
            self.alarms[AlarmKind.WRITE_FAILED] = str(refusal)
            self._retry.failed()
            return False
        if applied:
            self.engaged, self._releasing_since_s, self._busy_since_s = True, None, math.inf
            self.alarms.pop(AlarmKind.WRITE_FAILED, None)
            self.alarms.pop(AlarmKind.RELEASE_FAILED, None)
        return applied

    async def release(self, quantities: dict[str, float], urgent: bool = False) -> None:
        """Try to hand back, unless that is done. The write budget never holds a release back."""
        self._clear_past_alarms()
        self.engaged = False
        if self.released or (self._release_retry.waiting and not urgent):
            return
        if self._writer.unmet(self._control.requires) and not (self.in_doubt or self.owner.saved):
            self.released = urgent  # what it holds is another controller's, so there is nothing of ours to take back
            return
        first_try = self._releasing_since_s is None
        if self._releasing_since_s is None:
            self._releasing_since_s = self._clock()
        elif AlarmKind.RIVAL_CONTROLLER in self.alarms and not urgent:
            return  # one try is enough; more would mean fighting the other controller
        try:
            unconfirmed = await self._restore(quantities, first_try)
        except RefusedError as refusal:
            self.alarms[AlarmKind.RELEASE_FAILED] = str(refusal)
        else:
            if not unconfirmed:
                self._finish_release()
                return
            if self._clock() - self._releasing_since_s >= max(_CONFIRM_WITHIN_S, self._writer.read_back_delay_s):
                self.alarms[AlarmKind.RELEASE_FAILED] = f"{', '.join(unconfirmed)} did not take the released value"
        self._release_retry.failed()

    async def _apply(self, table: Writes, quantities: dict[str, float], lease_s: float) -> bool:
        control, writer, now_s = self._control, self._writer, self._clock()
        if self.engaged and now_s - self._changed_at_s < control.change_every_s:
            return True
        renewal_due = not self.engaged or now_s - self._renewed_at_s >= self._renew_every_s(lease_s)
        if renewal_due:
            self._heartbeat = self._heartbeat % _HEARTBEATS + 1
        every_quantity = quantities | {"lease_s": lease_s, "heartbeat": self._heartbeat}
        values = writer.resolve(table, every_quantity)
        if self.engaged and self._has_rival(writer.overwritten(values)):
            return False
        anyway = [
            *self._unseen(values),
            *(control.renew if renewal_due else ()),
            *(control.commit if self._cut_short else ()),
        ]
        names = writer.changes(values, control.commit, anyway)
        if not self._affordable(names):
            return False
        if not self.engaged:
            await self.owner.look_for_leftovers(quantities, self._timer_s(1.0))
            await self.owner.save()
        self.released, self.in_doubt = False, True
        self._cut_short = True
        writer.announce(Intent(control, table, every_quantity, names))
        await writer.write(values, names)
        self._table, self._cut_short = table, False
        if names:
            self._changed_at_s = now_s
        if all(name in names for name in control.renew if name in values):
            self._renewed_at_s = now_s
        return True

    def _unseen(self, names: Iterable[str]) -> list[str]:
        """Points that cannot be read, and that the last command did not write. It may have undone them."""
        return [name for name in names if not self._writer.readable(name) and name not in self._table]

    def _has_rival(self, overwritten: list[str]) -> bool:
        if not overwritten:
            return False
        self._overwrites.append(now_s := self._clock())
        if len(self._overwrites) < _OVERWRITES_OF_A_RIVAL or now_s - self._overwrites[0] > STAND_BACK_S:
            return False
        message = f"{', '.join(overwritten)} keeps being overwritten; switch off the other controller"
        self.stand_back(AlarmKind.RIVAL_CONTROLLER, message)
        return True

    def _renew_every_s(self, lease_s: float) -> float:
        """A third of the lease survives one lost renewal. Where writes wear flash, it is renewed as late as is safe."""
        if self._control.renew_every_s:
            return self._control.renew_every_s
        return max(lease_s / 2, lease_s - _RENEWAL_MARGIN_S) if self.wears else lease_s / 3

    def _affordable(self, names: list[str]) -> bool:
        if shortfall := self._writer.wear.shortfall(names, kept_back=len(self._control.release)):
            self.alarms[AlarmKind.WRITE_BUDGET] = f"{shortfall}; the device runs by itself meanwhile"
        return shortfall is None

    async def _restore(self, quantities: dict[str, float], first_try: bool) -> list[str]:
        """Write what differs from the released state. Returns the points that do not read back as released."""
        writer, control = self._writer, self._control
        writer.declined.difference_update(control.written_points())
        await self.owner.look_for_leftovers(quantities, self._timer_s(1.0))
        # A mode that rules out our commands was set by somebody else since, and is not ours to undo.
        foreign = {requirement.point for requirement in control.requires if writer.unmet([requirement])}
        table = {name: text for name, text in self.owner.release_table().items() if name not in foreign}
        values = writer.resolve(table, quantities)
        readable = [name for name in values if writer.readable(name)]
        await writer.source.reread(readable)
        if not first_try:
            writer.forget()
        refusals, names = [], writer.changes(values, control.commit, self._unseen(values))
        writer.announce(Intent(control, table, quantities, names, is_release=True))
        for batch in writer.source.batches(names):
            try:
                await writer.write(values, batch, insist=any(map(writer.readable, batch)))
            except RefusedError as refusal:
                refusals.append(refusal)  # whatever else can be restored still should be
        if refusals:
            raise refusals[0]
        await writer.source.reread(readable)
        return [name for name in readable if not same(writer.value(name), values[name])]

    def _finish_release(self) -> None:
        self.released, self.in_doubt, self._releasing_since_s = True, False, None
        self._release_retry.reset()
        self.alarms.pop(AlarmKind.RELEASE_FAILED, None)
        self._table = {}
        self.owner.forget()

    def _clear_past_alarms(self) -> None:
        if not self.alarms:
            return
        if self._clock() >= self._stand_back_until_s:
            self.alarms.pop(AlarmKind.RIVAL_CONTROLLER, None)
            self.alarms.pop(AlarmKind.NOT_FOLLOWING, None)
        if self._writer.wear.share_left >= _RESUME_AT_SHARE:
            self.alarms.pop(AlarmKind.WRITE_BUDGET, None)

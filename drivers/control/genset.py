"""Starting and stopping a genset. A start has no lease: when the controller dies, the lights stay on."""

from drivers.capabilities import AlarmKind, Clock, GensetCommand, GensetState
from drivers.control.writer import PointWriter
from drivers.errors import RefusedError
from drivers.profiles.controls import GensetControl
from drivers.source import Backoff

_REPEAT_S = 10.0  # a command that cannot be read back is repeated this often, until the engine's state agrees
_LONGEST_RETRY_S = 4.0  # short, because the site may go dark while a start is waiting


class GensetDriver:
    def __init__(self, control: GensetControl, writer: PointWriter, max_age_s: float, clock: Clock) -> None:
        self._control, self._writer, self._max_age_s, self._clock = control, writer, max_age_s, clock
        self._retry = Backoff(clock, longest_s=_LONGEST_RETRY_S)
        self._written_at_s = clock()
        self.takes_power = bool(control.power) and all(map(writer.defined, control.power))
        self.wish: GensetCommand | None = None
        self.obeyed: GensetCommand | None = None  # the last command that the device took
        self.alarms: dict[AlarmKind, str] = {}

    def state(self) -> GensetState | None:
        now_s = self._clock()
        for rule in self._control.states:
            sample = self._writer.source.sample(rule.point)
            if sample is None or sample.age_s(now_s) > self._max_age_s:
                continue
            if rule.matches(sample.value):
                return rule.state
        return None

    def check_ready(self) -> bool:
        self.alarms.pop(AlarmKind.NOT_READY, None)
        if unmet := self._writer.unmet(self._control.requires):
            self.alarms[AlarmKind.NOT_READY] = unmet
        return not unmet

    async def act(self) -> None:
        control, writer, command = self._control, self._writer, self.wish
        if command and command.run and not self.check_ready():
            self.obeyed = None  # the panel is not in automatic mode, so someone may be working on the engine
            return
        if command is None or self._retry.waiting:
            return
        switch = control.start if command.run else control.stop
        affordable = writer.wear.shortfall(control.power) is None
        sets_power = command.run and command.power_kw is not None and affordable
        table = control.power | switch if sets_power else switch
        contradicted = self.state() == (GensetState.STOPPED if command.run else GensetState.RUNNING)
        repeat = contradicted and self._clock() - self._written_at_s >= _REPEAT_S
        try:
            values = writer.resolve(table, {"power_kw": command.power_kw or 0.0})
            unseen = [name for name in switch if repeat and not writer.readable(name)]
            if names := writer.changes(values, control.commit, unseen):
                await writer.write(values, names)
                self._written_at_s = self._clock()
        except RefusedError as refusal:
            self.obeyed, self.alarms[AlarmKind.WRITE_FAILED] = None, str(refusal)
            self._retry.failed()
        else:
            self.obeyed = command
            self.alarms.pop(AlarmKind.WRITE_FAILED, None)

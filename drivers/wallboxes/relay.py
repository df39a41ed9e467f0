"""A flexible load's relay that a profile describes."""

from drivers.capabilities import Clock
from drivers.control.writer import PointWriter
from drivers.profiles.controls import Writes
from drivers.profiles.schema import Profile
from drivers.steered import RelayCommand, RelayConfig, RelayReading
from drivers.wallboxes.driver import ProfileDriver

_SWITCH = "switch"  # a relay without `is_on` is judged by this point, if it reads back


class ProfileRelay(ProfileDriver):
    """Implements `RelayDriver`. Commands and readings speak of the load, and the profile of the relay."""

    def __init__(
        self, config: RelayConfig, profile: Profile, writer: PointWriter, clock: Clock, read_only: bool
    ) -> None:
        assert profile.relay
        super().__init__(config.name, profile, writer, float(config.normally == "on"), clock, read_only)
        self._tables, self._inverted = profile.relay.tables(), config.inverted
        self._handed_back = False

    @property
    def released(self) -> bool:
        return self._handed_back or super().released

    def reading(self) -> RelayReading:
        if not self._online:
            return RelayReading()
        state = self._fresh("is_on") or self._fresh(_SWITCH)
        is_on = bool(state.value) != self._inverted if state else None
        return RelayReading(True, is_on, self._fresh("power_kw"))

    def wish(self, command: RelayCommand | None) -> None:
        if command:
            self._handed_back = False
            self._set_wish(float(command.on), command.lease_s)
        else:
            self._set_wish(None)

    async def _act(self) -> None:
        """Once it is handed back, it is left to whoever else switches it."""
        self._handed_back |= self._wish is not None and self._wish.level is None and self.released
        if not self._handed_back:
            await super()._act()

    def _writes_for(self, level: float) -> tuple[Writes, dict[str, float]]:
        on = bool(level) != self._inverted
        table = self._tables["on" if on else "off"]
        return self._tables.get("normal", table) if level == self._safe_level else table, {"on": float(on)}

    def _shown(self, level: float) -> bool | None:
        is_on = self.reading().is_on
        return None if is_on is None else is_on == bool(level)

    def _confirmed(self) -> bool:
        return self._shown(self._safe_level) is not False and super()._confirmed()

    def _contradicted(self) -> bool:
        state = self._fresh("is_on")
        had_time = state is not None and state.at_s >= self._changed_at_s + self._writer.read_back_delay_s
        return had_time and self._level is not None and self._shown(self._level) is False

"""Limiting one PV inverter's output."""

import math

from drivers.capabilities import AlarmKind, Clock
from drivers.control.lease import Lease
from drivers.control.writer import PointWriter
from drivers.profiles.controls import CurtailmentControl
from drivers.records import DeviceRecord
from drivers.signals import Signals

_COARSE_STEPS = 20  # where writes wear flash, limits are rounded down to 5% steps, so that they seldom change


class CurtailmentDriver:
    def __init__(
        self, control: CurtailmentControl, writer: PointWriter, signals: Signals, record: DeviceRecord, clock: Clock
    ) -> None:
        self._control, self._signals, self._clock = control, signals, clock
        self.lease = Lease(control, writer, record, clock)
        # A limit that we never set is the grid operator's or the owner's, and is not ours to lift.
        self._used = record.below("used")
        self._ever_limited = bool(self._used.load())
        self.lease.released = not self._ever_limited
        self._share: float | None = None
        self._lease_s, self._wished_at_s = 0.0, -math.inf

    def wish(self, share: float | None, lease_s: float = 0.0) -> None:
        """Note the limit for the next `act`, as a share of the inverter's rating. None lifts it."""
        self._share, self._lease_s, self._wished_at_s = share, lease_s, self._clock()

    @property
    def commanded(self) -> bool:
        return self._share is not None and self._clock() - self._wished_at_s < self._lease_s

    async def act(self, urgent: bool = False) -> None:
        share = self._share
        if share is None or not (self.commanded and self.lease.may_command() and await self._apply(share)):
            await self.lease.release({}, urgent)

    async def _apply(self, share: float) -> bool:
        if (rated_kw := self._signals.pv_rated_kw) is None:
            self.lease.alarms[AlarmKind.NOT_READY] = "it does not tell its rating; set pv_rated_kw to curtail it"
            return False
        if not self._ever_limited:
            self._ever_limited = True
            self._used.save({"used": 1.0})
        if self.lease.wears:
            share = math.floor(share * _COARSE_STEPS + 1e-9) / _COARSE_STEPS
        quantities = {"limit_share": share, "limit_kw": share * rated_kw}
        return await self.lease.apply(self._control.command, quantities, self._lease_s)

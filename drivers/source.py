"""What a transport offers the rest of a driver: named points in physical units."""

import asyncio
import math
from collections.abc import Awaitable, Sequence
from typing import Protocol, TypeVar

import structlog

from drivers.capabilities import AlarmKind, Clock, Sample
from drivers.errors import LinkError, WrongDeviceError

log = structlog.get_logger()

Result = TypeVar("Result")
Failure = tuple[AlarmKind, str]  # why a device is offline
BLIP_S = 5.0  # a link that comes back sooner raises no alarm
BUSY_PATIENCE_S = 10.0  # a device that says "busy" for longer is refusing; a power reading lasts no longer either


class PointSource(Protocol):
    async def poll(self) -> None:
        """Bring the points up to date. Raises LinkError or WrongDeviceError."""

    async def reread(self, names: Sequence[str]) -> None:
        """Fetch these points now, where the transport can."""

    def has(self, name: str) -> bool:
        """Whether this particular device has the point, as far as is known."""

    def sample(self, name: str) -> Sample | None: ...

    def text(self, name: str) -> str | None: ...

    def emptied_since(self, name: str, since_s: float) -> bool:
        """Whether the device has said, after `since_s`, that the point no longer holds any value."""

    def nearest(self, name: str, value: float) -> float:
        """The value that the point would read after `value` was written. RefusedError if it cannot hold it."""

    def batches(self, names: Sequence[str]) -> list[list[str]]:
        """Split the points, in order, into those that can go in one `write`."""

    async def write(self, values: dict[str, float]) -> None:
        """Raises LinkError or RefusedError."""

    def trouble(self) -> str | None:
        """What is wrong with single points of a device that otherwise answers."""

    def retry_now(self) -> None:
        """Cut short the wait after a failure."""

    def abandon_overdue(self) -> None:
        """End a request that the injected clock says has taken too long."""


class Deadline:
    """Times one request at a time on two clocks: the real one, and the injected one, which may run much faster."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._timeout: asyncio.Timeout | None = None
        self._at_s = math.inf

    async def within(self, timeout_s: float, work: Awaitable[Result]) -> Result:
        """Raises TimeoutError."""
        self._at_s = self._clock() + timeout_s
        try:
            async with asyncio.timeout(timeout_s) as self._timeout:
                return await work
        finally:
            self._timeout, self._at_s = None, math.inf

    def end_if_overdue(self) -> None:
        if self._clock() >= self._at_s:
            self.end_now()

    def end_now(self) -> None:
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(0.0)


def failure_of(error: Exception, device: str, before: Failure | None) -> Failure:
    """An unexpected error in one driver must not stop the others. It counts as a lost link, and is logged once."""
    if isinstance(error, LinkError | WrongDeviceError):
        return AlarmKind.UNREACHABLE if isinstance(error, LinkError) else AlarmKind.WRONG_DEVICE, str(error)
    if (failure := (AlarmKind.UNREACHABLE, f"driver error: {error!r}")) != before:
        log.error("driver_error", device=device, exc_info=error)
    return failure


class Backoff:
    """Waits that double with each failure. They start again only after `calm_s` without one, which slows flapping."""

    def __init__(self, clock: Clock, longest_s: float = 16.0, calm_s: float = 30.0) -> None:
        self._clock, self._longest_s, self._calm_s = clock, longest_s, calm_s
        self._wait_s = 0.0
        self._retry_at_s = -float("inf")

    @property
    def waiting(self) -> bool:
        return self._clock() < self._retry_at_s

    def failed(self, took_s: float = 0.0) -> None:
        now_s = self._clock()
        if now_s - took_s - self._retry_at_s > self._calm_s:
            self._wait_s = 0.0
        self._retry_at_s = now_s + self._wait_s
        self._wait_s = min(max(1.0, 2 * self._wait_s), self._longest_s)

    def reset(self) -> None:
        self._wait_s, self._retry_at_s = 0.0, -float("inf")

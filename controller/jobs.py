"""Epoch and calendar jobs.

APScheduler's own schedulers sleep by the machine's wall clock: they cannot follow a simulator, and they stall when
the clock steps back. Here its triggers and job store are driven by the control loop, so that a job also never runs in
the middle of a cycle.
"""

import inspect
import math
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

import structlog
from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.base import BaseScheduler
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.interval import IntervalTrigger

from controller.alarms import Alarms
from policies.site import Site

log = structlog.get_logger()


class EpochTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires as each epoch starts, on days of 23 and 25 hours too."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        start_s = self._site.epoch_start_s(math.ceil(now.timestamp()) - 1)  # `now` itself counts, as in any trigger
        return datetime.fromtimestamp(start_s + self._site.epoch_s, UTC)


def every(seconds: int) -> IntervalTrigger:
    """In phase with the epochs, whatever the machine's own clock says."""
    return IntervalTrigger(seconds=seconds, start_date=datetime.fromtimestamp(0, UTC), timezone=UTC)


class _PolledScheduler(BaseScheduler):  # type: ignore[misc]
    def wakeup(self) -> None:
        """There is no thread to wake."""

    def shutdown(self, wait: bool = True) -> None:
        super().shutdown(wait)


class Jobs:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._scheduler = _PolledScheduler(timezone=UTC, executors={"default": DebugExecutor()})
        self._scheduler.start()
        self._names: list[str] = []
        self._next_s = -math.inf

    def add(
        self, name: str, action: Callable[[], Awaitable[None] | None], trigger: BaseTrigger, first: bool = False
    ) -> None:
        """Jobs that fall due together run in the order in which they were added. None may keep the loop waiting."""
        self._scheduler.add_job(action, trigger, id=name)
        self._names.insert(0 if first else len(self._names), name)

    async def run(self, wall_s: float, everything: bool = False) -> None:
        """Run what is due, once however many turns it has missed; or, at start-up and after a clock step, all."""
        if wall_s < self._next_s and not everything:
            return
        just_after = datetime.fromtimestamp(math.floor(wall_s) + 1, UTC)
        self._next_s = math.inf
        for job in map(self._scheduler.get_job, self._names):
            if everything or job.next_run_time.timestamp() <= wall_s:
                job.modify(next_run_time=job.trigger.get_next_fire_time(None, just_after))
                await self._attempt(job.id, job.func)
            self._next_s = min(self._next_s, job.next_run_time.timestamp())

    async def _attempt(self, name: str, action: Callable[[], Awaitable[None] | None]) -> None:
        alarm = f"job_failed:{name}"
        try:
            if inspect.isawaitable(result := action()):
                await result
        except Exception as error:
            if alarm not in self._alarms:
                log.exception("job failed", job=name)
            self._alarms.set(alarm, repr(error))
        else:
            self._alarms.set(alarm, None)

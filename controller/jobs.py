"""Jobs that run at each epoch or by the calendar.

APScheduler's triggers say when a job is due, and the control loop starts it, so never in the middle of a cycle.
APScheduler's schedulers are not used. They sleep by the machine's wall clock, so they cannot follow a simulator, and
they stall when the clock steps back.
"""

import asyncio
import inspect
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import structlog
from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.interval import IntervalTrigger

from controller.alarms import Alarms
from drivers.tasks import end_tasks
from policies.site import Site

log = structlog.get_logger()

Action = Callable[[], Awaitable[None] | None]


class EpochTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires as each epoch starts, on days of 23 and 25 hours too."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        start_s = self._site.epoch_start_s(math.ceil(now.timestamp()) - 1)  # `now` itself counts, as in any trigger
        return datetime.fromtimestamp(start_s + self._site.epoch_s, UTC)


def every(seconds: int) -> IntervalTrigger:
    """Counted from a whole hour and not from now, so that it fires together with the start of an epoch."""
    return IntervalTrigger(seconds=seconds, start_date=datetime.fromtimestamp(0, UTC), timezone=UTC)


@dataclass
class _Job:
    name: str
    action: Action
    trigger: BaseTrigger
    wait: bool
    due_s: float = -math.inf
    task: asyncio.Task[None] | None = None


class Jobs:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._jobs: list[_Job] = []

    def add(self, name: str, action: Action, trigger: BaseTrigger, first: bool = False, wait: bool = True) -> None:
        """Jobs that are due together run in the order in which they were added. None may keep the loop waiting.

        Without `wait` a job runs beside the loop, and misses its turns meanwhile. That suits a slow one, except under a
        simulator's clock, which stands still for it.
        """
        self._jobs.insert(0 if first else len(self._jobs), _Job(name, action, trigger, wait))

    async def run(self, wall_s: float, everything: bool = False) -> None:
        """Run each job that is due, once, however many turns it has missed. With `everything`, all count as due."""
        for job in self._jobs:
            if everything or job.due_s <= wall_s:
                just_after = datetime.fromtimestamp(math.floor(wall_s) + 1, UTC)
                job.due_s = job.trigger.get_next_fire_time(None, just_after).timestamp()
                if job.wait:
                    await self._attempt(job)
                elif job.task is None or job.task.done():
                    job.task = asyncio.create_task(self._attempt(job))

    async def close(self) -> None:
        """End the jobs that are running beside the loop."""
        await end_tasks(job.task for job in self._jobs if job.task)

    async def _attempt(self, job: _Job) -> None:
        alarm = f"job_failed:{job.name}"
        try:
            if inspect.isawaitable(result := job.action()):
                await result
        except Exception as error:
            if alarm not in self._alarms:
                log.exception("job failed", job=job.name)
            self._alarms.set(alarm, repr(error))
        else:
            self._alarms.set(alarm, None)

"""Turns alarms into alerts and delivers them, beside the control loop. All sending is done by child processes."""

import asyncio
import json
import math
from collections.abc import Callable
from fnmatch import fnmatchcase

from controller.alarms import Alarm, Alarms
from controller.alerts.destinations import Destination, alert_destinations, heartbeat_destination
from controller.alerts.outbox import OUTBOX_KEY, Outbox
from controller.clock import Clock
from controller.settings import AlertSettings
from controller.store.writer import Store
from policies.readers.site_file import SiteFile

TURN_S = 0.5  # of real time
FIRST_RETRY_S = 30.0  # doubles with each failure
LONGEST_RETRY_S = 900.0  # so alerts arrive within a quarter of an hour of the network's return
_UNDELIVERED = "alerts_undelivered"
_NO_HEARTBEAT = "heartbeat_failed"
_FAILURES_BEFORE_ALARM = 3  # one lost request is no news


class AlertService:
    """Raises InputError for a mistake in the addresses."""

    def __init__(self, file: SiteFile, settings: AlertSettings, clock: Clock, store: Store, alarms: Alarms) -> None:
        self._site, self._settings, self._clock, self._store, self._alarms = file.site, settings, clock, store, alarms
        self._destinations = alert_destinations(file, settings)
        self._outbox = store.restore(OUTBOX_KEY, Outbox.of_json) or Outbox()
        self._outbox.serve(destination.id for destination in self._destinations)
        self._raised: dict[str, Alarm] = {}  # since the last turn, so that an alarm of one cycle is not missed
        self._absent_since: dict[str, tuple[float, float]] = {}  # monotonic and wall time, by the alarm's name
        self._failures: dict[str, str] = {}  # why, by the destination's name

    async def run(self) -> None:
        self._alarms.on_raise = self._hear
        try:
            async with asyncio.TaskGroup() as tasks:
                for destination in self._destinations:
                    tasks.create_task(self._keep_delivering(destination))
                while True:
                    self._follow_alarms()
                    await asyncio.sleep(TURN_S)
        finally:
            self._alarms.on_raise = None
            self._follow_alarms()
            self._store.flush()

    async def keep_beating(self, is_working: Callable[[], bool]) -> None:
        """The heartbeat stops when control does, so the service that listens for it reports a hung daemon too."""
        destination, due_s, failures = heartbeat_destination(self._settings), -math.inf, 0
        while destination:
            if is_working() and self._clock.monotonic_s() >= due_s:
                interval_s, started_s = 60 * self._settings.heartbeat_minutes, self._clock.monotonic_s()
                failure = await destination.send()
                failures = failures + 1 if failure else 0
                due_s = started_s + (min(2 * FIRST_RETRY_S, interval_s) if failure else interval_s)
                lasting = failure and failures >= _FAILURES_BEFORE_ALARM
                self._alarms.set(_NO_HEARTBEAT, f"{failure.reason}; control goes on" if failure and lasting else None)
            await asyncio.sleep(TURN_S)

    def _hear(self, alarm: Alarm) -> None:
        self._raised.setdefault(alarm.name, alarm)

    def _follow_alarms(self) -> None:
        """An alarm counts as cleared only once it has stayed away, so a flicker or a restart is not told again."""
        now_s = self._clock.monotonic_s()
        seen = {alarm.name: alarm for alarm in self._alarms.active} | self._raised
        self._raised, told = {}, set(self._outbox.told)
        for name, alarm in seen.items():
            self._absent_since.pop(name, None)
            if name != _UNDELIVERED and not any(fnmatchcase(name, pattern) for pattern in self._settings.ignore):
                self._outbox.announce(alarm, self._site)
        for name in [name for name in self._outbox.told if name not in seen]:
            since_s, since_wall_s = self._absent_since.setdefault(name, (now_s, self._clock.wall_s()))
            if now_s - since_s >= self._settings.clear_after_s:
                self._outbox.announce_cleared(name, since_wall_s, self._site)
                del self._absent_since[name]
        if told != self._outbox.told.keys():  # or else nothing was announced, and a long backlog is slow to encode
            self._save()

    async def _keep_delivering(self, destination: Destination) -> None:
        due_s, failures = -math.inf, 0
        while True:
            await asyncio.sleep(TURN_S)
            if not self._outbox.waiting[destination.id] or self._clock.monotonic_s() < due_s:
                continue
            message, alerts = self._outbox.next_message(destination.id, self._site)
            if failure := await destination.send(message):
                due_s = self._clock.monotonic_s() + min(FIRST_RETRY_S * 2 ** min(failures, 10), LONGEST_RETRY_S)
                failures += 1
                if failure.bad_input or failures >= _FAILURES_BEFORE_ALARM:
                    self._failures[destination.name] = failure.reason
            else:
                failures = 0
                self._failures.pop(destination.name, None)
                self._outbox.delivered(destination.id, alerts)
                self._save()
            causes = "; ".join(f"{name}: {reason}" for name, reason in self._failures.items())
            self._alarms.set(_UNDELIVERED, f"alerts are waiting for {causes}" if causes else None)

    def _save(self) -> None:
        self._store.remember(OUTBOX_KEY, json.dumps(self._outbox.as_json()))

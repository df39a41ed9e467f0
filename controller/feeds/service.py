"""Keeps the daemon's prices and forecasts fresh, raises alarms when they are not, and retrains on new prices."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Self

import numpy as np
import structlog

from controller.alarms import Alarms
from controller.clock import Clock
from controller.feeds.place import FeedPlace, file_stamp
from controller.feeds.source import FeedSource, lateness
from controller.retraining import Trainer
from drivers.config import MqttConfig
from drivers.errors import DeviceConfigError, LinkError
from drivers.mqtt.connection import MqttConnection
from drivers.tasks import end_tasks
from policies import methods
from policies.contract.policy_file import read_policy
from policies.errors import InputError, RunError
from policies.readers.feeds.cache import read_received
from policies.readers.feeds.config import FeedConfig, disagreement
from policies.readers.feeds.keys import MARKET_KINDS
from policies.readers.feeds.rows import Rows, differing_starts_s, feed_named, feeds_of
from policies.readers.site_file import SiteFile
from policies.series import NO_FEEDS, Feeds
from policies.site.calendar import DAY_S, HOUR_S

log = structlog.get_logger()

_HELD_DAYS = 16  # before and after now. Covers the recent days that stand in for missing prices, and any forecast
_RELOAD_S = HOUR_S  # moves those days along when nothing new arrives
_BROKER_TURN_S = 3.0  # well inside the connection's keep-alive time
_LEAST_RETRAIN_GAP_S = 840.0  # just under a quarter of an hour, so that it never skips an epoch


class FeedService:
    """Its tasks, by name: "refresh" takes in news, "retrain" runs the trainer, and "broker" listens to MQTT."""

    def __init__(
        self,
        site_file: SiteFile,
        configs: Sequence[FeedConfig],
        mqtt: MqttConfig | None,
        clock: Clock,
        alarms: Alarms,
        trainer: Trainer,
    ) -> None:
        self._site_file, self._clock, self._alarms = site_file, clock, alarms
        self._configs, self._trainer = configs, trainer
        self._sources = [FeedSource(FeedPlace.of(site_file), config, configs, clock) for config in configs]
        self._held = NO_FEEDS
        self._held_at_s = self._retrain_began_s = -math.inf
        self._prices_trained_s = 0  # the policy has seen the prices that were known by this time
        self._policy_stamp = (0, 0)  # of the policy file, when that time was last read from it
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._errors: dict[str, BaseException] = {}  # unexpected ones, by task, until that task works again
        self._broker: MqttConnection | None = None
        for source in self._sources:
            if mqtt and source.config.topic:
                try:
                    self._broker = self._broker or MqttConnection(mqtt, site_file.path.parent, clock.monotonic_s)
                except DeviceConfigError as error:
                    raise InputError(f"{site_file.path}: {error}") from error
                self._broker.listen(source.config.topic, source.hear)

    async def __aenter__(self) -> Self:
        await self._reload()
        await self._notice_new_policy()
        for source in self._sources:
            await source.recall()
        if self._broker:
            self._start("broker", self._keep_broker)
        return self

    async def __aexit__(self, *_: object) -> None:
        await end_tasks(self._tasks.values())
        if self._broker:
            self._broker.close()

    @property
    def feeds(self) -> Feeds:
        """What is known now."""
        return self._held.known_at(int(self._clock.wall_s()))

    async def poll(self) -> None:
        """Call once a minute. It returns at once, except under a simulator's clock, where it waits for the work."""
        self._start("refresh", self._refresh)
        if self._clock.lock_step:
            await asyncio.wait([self._tasks["refresh"]])
            if "retrain" in self._tasks:
                await asyncio.wait([self._tasks["retrain"]])

    def notice_cache(self) -> None:
        """Another part of the daemon has added to the cache, so read it at the next poll."""
        self._held_at_s = -math.inf

    def _start(self, name: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Start a task, unless the last one of that name is still running."""
        if name not in self._tasks or self._tasks[name].done():
            task = self._tasks[name] = asyncio.create_task(work())
            task.add_done_callback(lambda _: self._report(name, None if task.cancelled() else task.exception()))

    def _report(self, name: str, error: BaseException | None) -> None:
        """The tasks share one alarm, which stands while any of them is failing."""
        if error:
            self._errors[name] = error
        else:
            self._errors.pop(name, None)
        causes = "; ".join(map(repr, self._errors.values()))
        self._alarms.set("feeds_broken", f"prices and forecasts are not being updated: {causes}" if causes else None)

    async def _refresh(self) -> None:
        # One source at a time: each starts a process, and a gateway has little memory.
        tried = [await each.take_in(f"feed_late:{each.config.kind}" in self._alarms) for each in self._sources]
        if any(tried) or abs(self._clock.wall_s() - self._held_at_s) >= _RELOAD_S:
            await self._reload()
        self._set_feed_alarms()
        if "retrain_failed" in self._alarms:
            await self._notice_new_policy()
        # A policy is made for the start of an epoch, from what was known then.
        epoch_start_s = self._site_file.site.epoch_start_s(self._clock.wall_s())
        rested = self._clock.monotonic_s() - self._retrain_began_s >= _LEAST_RETRAIN_GAP_S
        if rested and self._has_new_prices(epoch_start_s):
            self._start("retrain", lambda: self._retrain(epoch_start_s))

    def _set_feed_alarms(self) -> None:
        feeds, now_s, zone = self.feeds, int(self._clock.wall_s()), self._site_file.site.zone
        for kind, config in {source.config.kind: source.config for source in self._sources}.items():
            failures = [each.failure for each in self._sources if each.failure and each.config.kind == kind]
            self._alarms.set(f"feed_failed:{kind}", "; ".join(failures) or None)
            self._alarms.set(f"feed_late:{kind}", lateness(config, feed_named(feeds, kind), now_s, zone))

    async def _notice_new_policy(self) -> None:
        """Learn which prices the policy file has seen. The nightly timer or an operator may have written it."""
        stamp = file_stamp(self._site_file.policy_path)
        if stamp == self._policy_stamp:
            return
        self._policy_stamp = stamp
        trained_for_s = await asyncio.to_thread(self._policy_made_s)
        self._prices_trained_s = max(self._prices_trained_s, trained_for_s)
        if not self._has_new_prices(self._site_file.site.epoch_start_s(self._clock.wall_s())):
            self._alarms.set("retrain_failed", None)

    def _has_new_prices(self, at_s: int) -> bool:
        """Whether prices or events for the time after `at_s` have arrived that the policy has not seen."""
        return any(
            np.any((feed.known_s > self._prices_trained_s) & (feed.start_s + feed.step_s > at_s))
            for feed in self._held.known_at(at_s).billed
        )

    async def _reload(self) -> None:
        now_s = int(self._clock.wall_s())
        try:
            self._held, disagreements = await asyncio.to_thread(self._read, now_s)
        except (InputError, RunError, OSError) as error:
            self._alarms.set("feed_cache", str(error))
        else:
            self._held_at_s = now_s
            self._alarms.set("feed_cache", None)
            self._alarms.set("feeds_disagree", "; ".join(disagreements) or None)

    def _read(self, now_s: int) -> tuple[Feeds, list[str]]:
        """The feeds, and where two that share a series give different prices for the time to come."""
        span_s, disagreements = (now_s - _HELD_DAYS * DAY_S, now_s + _HELD_DAYS * DAY_S), []
        received = read_received(self._site_file, self._configs, *span_s)
        for series, parts in received.items():
            own = [config for config in self._configs if config.series == series]
            if len(own) > 1 and own[0].kind in MARKET_KINDS and not any(config.real_time for config in own):
                rows = Rows.joined(parts)
                if starts_s := differing_starts_s(rows[rows.start_s >= now_s]).tolist():
                    disagreements.append(disagreement(own, starts_s, self._site_file.site.zone))
        return feeds_of(received), disagreements

    async def _retrain(self, at_s: int) -> None:
        """Run `train-policy`. The daemon picks up the new policy file as it does any other.

        After a failure the prices still count as new, so a later refresh tries again.
        """
        self._retrain_began_s, failure = self._clock.monotonic_s(), None
        if await asyncio.to_thread(self._policy_follows_prices):
            log.info("retraining on new prices")
            failure = await self._trainer.train(at_s)
        if failure is None:
            self._prices_trained_s = at_s
            self._alarms.set("retrain_failed", None)
        elif self._site_file.policy_path.exists():
            self._alarms.set("retrain_failed", f"the policy has not seen the newest prices: {failure.reason}")
        else:
            log.info("no policy could be trained yet", reason=failure.reason)  # usual at a new site

    def _policy_follows_prices(self) -> bool:
        """Only methods that are trained nightly plan on prices. The others read them as they decide, or not at all."""
        site = self._site_file.site
        try:
            return methods.find_method(read_policy(self._site_file.policy_path, site).method, site).retrain == "nightly"
        except InputError:
            return True

    def _policy_made_s(self) -> int:
        try:
            return read_policy(self._site_file.policy_path, self._site_file.site).trained_for_s
        except InputError:
            return 0

    async def _keep_broker(self) -> None:
        assert self._broker
        while True:
            try:
                await self._broker.service()
            except LinkError as error:
                self._alarms.set("feed_broker", str(error))
            except Exception as error:
                self._report("broker", error)
                self._broker.close()  # its state is unknown, so connect anew
            else:
                self._alarms.set("feed_broker", None)
                self._report("broker", None)
            await asyncio.sleep(_BROKER_TURN_S)

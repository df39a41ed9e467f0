"""One device: its polls and writes, which run one after another in a task of its own."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import structlog

from drivers.capabilities import AlarmKind, Clock, DeviceAlarm, DeviceStatus, Ratings
from drivers.config import DeviceConfig
from drivers.control.battery import BatteryDriver
from drivers.control.budget import FlashWear
from drivers.control.curtailment import CurtailmentDriver
from drivers.control.genset import GensetDriver
from drivers.control.writer import PointWriter
from drivers.errors import LinkError, NotYetError, WrongDeviceError
from drivers.profiles.schema import Profile
from drivers.records import DeviceRecord
from drivers.signals import Signals, age_limits
from drivers.source import BLIP_S, Failure, PointSource, failure_of

FIRMWARE = "firmware"  # the name of the point in which a device may report its version
_RELEASE_RETRY_S = 0.25  # many tries fit into the few seconds of a shutdown
_LONGEST_NIGHT_S = 20 * 3600.0  # a northern winter's night; an inverter that is away for longer has failed

log = structlog.get_logger()


class Device:
    def __init__(
        self,
        config: DeviceConfig,
        profile: Profile,
        source: PointSource,
        ratings: Ratings,
        record: DeviceRecord,
        clock: Clock,
        read_only: bool,
    ) -> None:
        self.config, self.profile, self.source, self.ratings = config, profile, source, ratings
        self._record, self._clock, self._read_only = record, clock, read_only
        self.signals = signals = Signals(config, profile, source, ratings, record)
        self.writer = writer = PointWriter(source, profile, FlashWear(config, profile, record, clock), clock)
        self.battery: BatteryDriver | None = None
        self.curtailment: CurtailmentDriver | None = None
        self.genset: GensetDriver | None = None
        if profile.battery and "battery" in profile.roles:
            self.battery = BatteryDriver(profile.battery, writer, signals, ratings, record.below("battery"), clock)
        if profile.curtailment and "pv" in profile.roles:
            self.curtailment = CurtailmentDriver(profile.curtailment, writer, signals, record.below("pv"), clock)
        if profile.genset and "genset" in profile.roles:
            self.genset = GensetDriver(profile.genset, writer, age_limits(config, profile)["genset_kw"], clock)
        self.leased = [driver for driver in (self.battery, self.curtailment) if driver]
        self.online = False
        self.after_poll: Callable[[], None] = lambda: None  # a recording listens here
        self._urgent = False  # a release is tried at every turn, with no waits in between
        self.task: asyncio.Task[None] | None = None
        self._poll_wanted = self._writes_wanted = False
        self._firmware: str | None = None
        self._started_at_s = clock()
        self._online_at_s: float | None = None
        self._failure: Failure | None = None

    def start(self, poll: bool) -> asyncio.Task[None] | None:
        """Start a poll, or the writes that the latest commands need.

        Returns None if the device is still busy. The writes then follow when it has finished.
        """
        self._poll_wanted |= poll
        self._writes_wanted |= not poll
        if self.task and not self.task.done():
            self.source.abandon_overdue()
            return None
        self.task = asyncio.create_task(self._work(), name=f"device {self.config.name}")
        return self.task

    @property
    def released(self) -> bool:
        return all(driver.lease.released for driver in self.leased)

    async def hand_back(self, wait_s: float) -> None:
        """Keep trying the release, in real time, until it is confirmed or `wait_s` is over."""
        self._urgent = True
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while not self.released or (self.leased and self.task and not self.task.done()):
                    self.source.retry_now()
                    if task := self.start(poll=True) or self.task:
                        await asyncio.wait([task])
                    if not self.released:
                        await asyncio.sleep(_RELEASE_RETRY_S)
        self._urgent = False

    def alarms(self) -> list[DeviceAlarm]:
        found: dict[AlarmKind, str] = {}
        if self._failure and (self._online_at_s is None or self._clock() - self._online_at_s > BLIP_S):
            found[self._failure[0]] = self._failure[1]
            if any(each.lease.in_doubt and not (each.commanded and each.lease.engaged) for each in self.leased):
                found[AlarmKind.RELEASE_FAILED] = "it cannot be reached, and our last command may still be in force"
        if self.online and (trouble := self.signals.implausible or self.source.trouble()):
            found[AlarmKind.IMPLAUSIBLE] = trouble
        for driver in self.leased:
            found |= driver.lease.alarms
            if complaint := driver.lease.owner.complaint():
                found[AlarmKind.SETTINGS_UNKNOWN] = complaint
        if self.genset:
            found |= self.genset.alarms
        return [DeviceAlarm(self.config.name, kind, message) for kind, message in found.items()]

    def status(self) -> DeviceStatus:
        now_s = self._clock()
        return DeviceStatus(
            name=self.config.name,
            profile=self.config.profile,
            roles=self.profile.roles,
            online=self.online,
            firmware=self._firmware,
            signals={name: self.signals.get(name, now_s) for name in self.signals.names},
            in_control=any(driver.lease.in_doubt for driver in self.leased),
            lease_s=self.battery.lease.length_s(self.battery.wanted_lease_s) if self.battery else None,
            alarms=tuple(self.alarms()),
            wear=self.writer.wear.report(),
            after_release=self.battery.control.after_release if self.battery else None,
        )

    async def _work(self) -> None:
        """Polls and writes take turns, so that neither starves the other on a device that is slower than the cycle."""
        try:
            while True:
                if self._poll_wanted:
                    self._poll_wanted = False
                    await self._poll()
                    await self._tidy_up()
                if not self._writes_wanted or not self.online or self._read_only:
                    return
                self._writes_wanted = False
                for driver in self.leased:
                    await driver.act(self._urgent)
                if self.genset:
                    await self.genset.act()
        except NotYetError:
            self.online = False
        except Exception as error:
            self.online, self._failure = False, failure_of(error, self.config.name, self._failure)
            if isinstance(error, LinkError) and self._may_be_asleep() and self.signals.assume_dark(self._clock()):
                self._failure = None
            if isinstance(error, LinkError | WrongDeviceError):
                await self._release_blind()

    async def _poll(self) -> None:
        await self.source.poll()
        self.signals.choose()
        if not self.online:
            self.writer.forget()  # it may have restarted, or its timer may have run out
        self.signals.update()
        self.after_poll()
        self.online, self._online_at_s, self._failure = True, self._clock(), None
        if (firmware := self.source.text(FIRMWARE)) and firmware != self._firmware:
            self._note_firmware(firmware)

    async def _tidy_up(self) -> None:
        """Even if no command comes, end lapsed leases and raise the alarms for unmet requirements."""
        for driver in self.leased:
            driver.lease.may_command()
            if not (self._read_only or driver.commanded or driver.lease.released):
                await driver.act(self._urgent)
        if self.genset:
            self.genset.check_ready()

    def _may_be_asleep(self) -> bool:
        since_s = self._started_at_s if self._online_at_s is None else self._online_at_s
        return self.config.offline_at_night and self._clock() - since_s < _LONGEST_NIGHT_S

    async def _release_blind(self) -> None:
        """An MQTT device that has stopped publishing may still listen. Tell it once, and again when it is back."""
        for driver in self.leased if self.profile.mqtt else ():
            if driver.lease.engaged:
                driver.wish(None)
                with suppress(LinkError):
                    await driver.act()
                driver.lease.doubt()

    def _note_firmware(self, firmware: str) -> None:
        self._firmware, stored = firmware, self._record.below(FIRMWARE)
        before = stored.memory.recall(stored.key)
        if before == firmware:
            return
        if before:
            log.warning("firmware_changed", device=self.config.name, before=before, now=firmware)
        if not self._read_only:
            stored.memory.remember(stored.key, firmware)

"""Putting a daemon together from a site file."""

import asyncio
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial

import structlog

from controller.accounts.saved_peaks import rework_peaks
from controller.alarms import Alarms
from controller.charging.yard import Yard
from controller.clock import Clock
from controller.daemon import Daemon
from controller.edit_watch import EditWatch
from controller.feeds.service import FeedService
from controller.installation import Installation
from controller.jobs import every
from controller.last_run import keep_copy
from controller.limits.sources import sources_of
from controller.lock import exclusive
from controller.retraining import Trainer
from controller.serving.service import serving
from drivers.capabilities import Equipment
from drivers.equipment import SiteEquipment
from drivers.equipment.assembly import Assembly
from drivers.equipment.steered import SteeredDevices
from policies.errors import InputError, RunError
from policies.readers.sessions.record import sessions_path
from policies.readers.site_file import SiteFile

log = structlog.get_logger()

_FEED_POLL_S = 60  # new prices are in use within a minute, and a look that finds nothing costs little
_RETRAIN_LOOK_S = 30  # as often as the policy file is looked at
_EDIT_LOOK_S = 300  # so a person has at least five minutes to finish an edit before it raises an alarm
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


async def run_site(site_file: SiteFile, clock: Clock, shadow: bool) -> None:
    """Until a signal stops it. After each reload the daemon is put together anew, and resumes from its store."""
    running: Daemon | None = None
    stop_asked = asyncio.Event()

    def stop() -> None:
        stop_asked.set()
        if running:
            running.stop()

    earlier: SiteFile | None = None  # what ran before this reload
    trouble: str | None = None
    while not stop_asked.is_set():
        async with AsyncExitStack() as stack:
            try:
                running = daemon = await stack.enter_async_context(open_daemon(site_file, clock, shadow))
            except Exception as error:  # a file that it names has changed since the reload was accepted, say
                if earlier is None:
                    raise
                log.warning("the edited site file cannot start", exc_info=not isinstance(error, InputError))
                site_file, earlier, trouble = earlier, None, f"{error}; the earlier settings stay in force"
                continue
            for number in _STOP_SIGNALS:
                asyncio.get_running_loop().add_signal_handler(number, stop)
            keep_copy(site_file)
            daemon.can_reload = True
            daemon.alarms.set("reload_failed", trouble)
            if stop_asked.is_set():
                daemon.stop()
            try:
                await daemon.run()
            except RunError:  # a device that has not confirmed its release is about to be taken over again anyway
                if stop_asked.is_set() or not daemon.next_site_file:
                    raise
        if daemon.next_site_file:
            log.info("reloading the site file")
            site_file, earlier, trouble = daemon.next_site_file, site_file, None


@asynccontextmanager
async def open_daemon(
    site_file: SiteFile,
    clock: Clock,
    shadow: bool = False,
    equipment: Equipment | None = None,
    steered: SteeredDevices | None = None,
) -> AsyncIterator[Daemon]:
    """A daemon that is ready to `run`. A simulator may give `equipment` and `steered` for the site file's devices."""
    installation, alarms = Installation.of(site_file), Alarms(clock.wall_s)
    tables = installation.tables
    for warning in site_file.warnings:
        log.warning("site file", message=warning)
    async with AsyncExitStack() as stack:
        stack.enter_context(exclusive(site_file, "two controllers would fight over the battery"))
        store = installation.store(alarms)
        stack.callback(store.close)
        # For a long ratchet this takes seconds, so it comes before any device has a connection that could time out.
        await asyncio.to_thread(rework_peaks, site_file.site, store)
        if equipment is None:
            equipment = await stack.enter_async_context(installation.equipment(clock, store, read_only=shadow))
        yard, wiring = None, installation.wiring
        if isinstance(equipment, SiteEquipment):
            assembly = equipment.assembly
        else:
            assembly = stack.enter_context(closing(Assembly(tables.mqtt, site_file.path.parent, clock.monotonic_s)))
        if wiring.outlets:
            steered = await stack.enter_async_context(steered or installation.steered(assembly, clock, store, shadow))
            yard = Yard(installation.site, wiring, steered, store, alarms, sessions_path(site_file))
        sources = sources_of(site_file, tables.limit_inputs, tables.mqtt, clock, assembly.link_to)
        daemon = Daemon(installation, clock, equipment, store, alarms, shadow, yard, sources)
        await stack.enter_async_context(daemon.grid_limits)
        trainer = Trainer(site_file, clock)
        add_slow_job = partial(daemon.jobs.add, wait=clock.lock_step)
        add_slow_job("retrain", lambda: trainer.mend(daemon.policy_watch.is_disowned), every(_RETRAIN_LOOK_S))
        add_slow_job("site file", EditWatch(site_file, alarms).look, every(_EDIT_LOOK_S))
        if tables.feeds:
            service = FeedService(site_file, tables.feeds, tables.mqtt, clock, alarms, trainer)
            await stack.enter_async_context(service)
            daemon.feeds = lambda: service.feeds
            daemon.grid_limits.on_new_feeds(service.notice_cache)
            # First, so that a simulated daemon loads a retrained policy in the same cycle.
            daemon.jobs.add("feeds", service.poll, every(_FEED_POLL_S), first=True)
        await stack.enter_async_context(serving(daemon, site_file, tables))
        yield daemon

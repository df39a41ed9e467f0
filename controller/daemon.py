"""The control loop: read, account, plan, decide, guard, write, save."""

import asyncio
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial

import structlog
from apscheduler.triggers.cron import CronTrigger

from controller.accounts.battery_health import BatteryWatch
from controller.accounts.books import Books
from controller.accounts.incidents import Incidents
from controller.alarms import Alarms
from controller.charging.yard import Yard
from controller.clock import Clock
from controller.clock_watch import ClockWatch
from controller.control.cross_checks import CrossChecks
from controller.control.cycle import Commands, CycleInputs, Flows, Progress, value_of
from controller.control.guard import guard, guarded_safe_state
from controller.control.outage import OutageWatch
from controller.installation import Installation, hand_back, write_commands
from controller.jobs import EpochTrigger, Jobs, every
from controller.limits.log import LimitLog
from controller.limits.service import GridLimits
from controller.limits.sources import Source
from controller.overrides.model import Overrides
from controller.planning.planner import Planner
from controller.planning.policy_watch import PolicyWatch
from controller.snapshot import Snapshot
from controller.store.reader import ALARMS_KEY
from controller.store.writer import Store
from controller.systemd import Notifier
from drivers.capabilities import Equipment, Readings, Sample
from policies.contract.directive import Directive
from policies.contract.limits import Limits
from policies.contract.policy import Observation
from policies.errors import RunError
from policies.readers.site_file import SiteFile
from policies.series import NO_FEEDS, Feeds

log = structlog.get_logger()

_SAVE_EVERY_S = 60.0  # spares the memory card; after a crash, the meter's counters give back what was not saved
_POLICY_LOOK_S = 30  # a look at the file is cheap, and a new policy should be loaded before the next epoch
_BATTERY_LOOK_S = 6 * 3600  # the estimate moves slowly, and reads two months of the record
_MISSING_ALARM_S = 10.0  # a few lost polls are normal, and raise no alarm
_NEEDED_READINGS = {
    "grid_kw": "the grid meter",
    "battery_kw": "the battery's power",
    "stored_kwh": "the battery's charge",
}
_MAX_FAILED_CYCLES = 30  # then the error will not pass by itself, and a restart by systemd may help
_RELEASE_WAIT_S = 10.0  # lets a device reconnect, and ends well before systemd would kill the daemon


class Daemon:
    def __init__(
        self,
        installation: Installation,
        clock: Clock,
        equipment: Equipment,
        store: Store,
        alarms: Alarms,
        shadow: bool,
        yard: Yard | None = None,
        limit_sources: Sequence[Source] = (),
    ) -> None:
        site, settings = installation.site, installation.settings
        self.site, self.clock, self.store, self.alarms, self.shadow = site, clock, store, alarms, shadow
        self.yard = yard  # None at a site without chargers or relays
        self.overrides = Overrides(site, clock, store)
        self.control = installation.control(equipment.offers, store, alarms, shadow)
        self.feeds: Callable[[], Feeds] = lambda: NO_FEEDS
        self.grid_limits = GridLimits(site, limit_sources, clock, store, alarms)
        self._limit_log = LimitLog(store, alarms, settings.cycle_s, shadow)
        self.snapshot: Snapshot | None = None
        self.halted: str | None = None  # why time has stopped for good; only a simulator sets it
        self._equipment, self._cycle_s, self._lease_s = equipment, settings.cycle_s, settings.command_lease_s
        self._settings, self._wait_s = settings, installation.device_wait_s(clock)
        self._notifier = Notifier(settings.cycle_s)
        self._cross_checks = CrossChecks(site, alarms, settings.check_energy_balance and "pv_kw" in equipment.offers)
        self._books = Books(site, store, settings.cycle_s)
        self._outage_watch, self._incidents = OutageWatch(site), Incidents(site, store, alarms)
        self.battery_watch = BatteryWatch(site, store, alarms)
        self._clock_watch = ClockWatch(clock, alarms, self._books.until_s)
        self.policy_watch = PolicyWatch(installation.file.policy_path, site, alarms)
        self._planner = Planner(site, store, alarms, settings.solve_deadline_s)
        self._commands = Commands("starting")
        self._peaks_kw = self._books.tracker.peaks_kw(int(self._books.until_s))
        self._wall_s, self._epoch_start_s = clock.wall_s(), 0  # as of this cycle
        self._saved_at_s = self._complete_at_s = clock.monotonic_s()
        self._saved_alarms: list[str] | None = None
        self._sleeper: asyncio.Task[object] | None = None
        self._obeyed = False  # whether the battery took the last command
        self._stopping = False
        self.next_site_file: SiteFile | None = None  # once set, `run` returns at the next tick, for a reload
        self.can_reload = False  # whether whoever runs the daemon starts it again with that file

        self.jobs = Jobs(alarms)
        self.jobs.add(
            "policy file", lambda: self.policy_watch.look(self._wall_s, clock.lock_step), every(_POLICY_LOOK_S)
        )
        self.jobs.add("epoch", self._begin_epoch, EpochTrigger(site))
        self.jobs.add("prune", store.prune, CronTrigger(hour=3, minute=7, timezone="UTC"))
        if site.has_battery:
            self.jobs.add(
                "battery", lambda: self.battery_watch.look(self._wall_s), every(_BATTERY_LOOK_S), wait=clock.lock_step
            )

    async def run(self) -> None:
        """Until `stop`. However it ends, the site is left in its safe state."""
        log.info("started", site=self.site.name, shadow=self.shadow, cycle_s=self._cycle_s)
        await self.policy_watch.look(self._wall_s, wait=True)
        self._notifier.send("READY=1")
        try:
            failed_cycles = 0
            while not self._stopping and not self.next_site_file:
                failed_cycles = 0 if await self._attempt_cycle() else failed_cycles + 1
                if failed_cycles >= _MAX_FAILED_CYCLES:
                    raise RunError(f"{failed_cycles} cycles in a row have failed; the log has the cause")
                await self._sleep()
        finally:
            await self._shut_down()

    def stop(self) -> None:
        """Finish the cycle, if one is under way, and return from `run`."""
        if not self._stopping and self._sleeper and self._sleeper is not asyncio.current_task():
            self._sleeper.cancel()
        self._stopping = True

    async def _sleep(self) -> None:
        """Cycles keep in phase with the epochs, but the wait is timed on the monotonic clock."""
        wait_s = self._cycle_s - self.clock.wall_s() % self._cycle_s
        if wait_s < 0.1 * self._cycle_s:  # woken a little early: this tick has had its cycle
            wait_s += self._cycle_s
        self._sleeper = sleeper = asyncio.current_task()
        try:
            if not self._stopping:
                await self.clock.sleep_until(self.clock.monotonic_s() + wait_s)
        except asyncio.CancelledError:
            # `stop` cancels the sleep. A cancellation from anyone else must go on up.
            if not self._stopping or (sleeper and sleeper.uncancel()):
                raise
        finally:
            self._sleeper = None

    async def _attempt_cycle(self) -> bool:
        try:
            await self._cycle()
        except Exception as error:
            if "internal_error" not in self.alarms:
                log.exception("the cycle failed")
            self.alarms.set("internal_error", repr(error))
            safe_state = guarded_safe_state(self.control, self.site, "an internal error")
            await self._write(self.grid_limits.without_control(safe_state, Flows()))
            if self.snapshot:
                self.snapshot = replace(self.snapshot, commands=self._commands, alarms=self.alarms.active)
            return False
        self._notifier.feed_watchdog(self.clock.monotonic_s())
        return True

    async def _cycle(self) -> None:
        wall_s = self._wall_s = self._clock_watch.update()
        readings = await self._read()
        limits = await self.grid_limits.update(
            wall_s, self._clock_watch.credible, self._cycle_s, value_of(readings.grid_kw)
        )
        flows = self._trusted_flows(readings, limits)
        self.overrides.expire()
        progress = None
        if self._clock_watch.credible:  # the books, the jobs and the plan all depend on the date
            self._keep_books(readings, flows)
            await self.jobs.run(wall_s, everything=self._clock_watch.regained)
            await self._plan(flows, limits)
            progress = self._books.progress(wall_s)

        devices = tuple(self._equipment.status())
        cycle = self._inputs(readings, flows, limits, progress, self._settings.outlives_s(devices))
        commands = self.grid_limits.without_control(self.control.step(cycle), flows)
        await self._write(guard(commands, self.site, readings, flows, limits, cycle.outlives_s))

        self._limit_log.watch(wall_s, self.grid_limits.in_force, readings, flows)
        self._incidents.watch(cycle, self._commands, self._books.tracker)
        self.alarms.mirror_devices([*self._equipment.alarms(), *(self.yard.devices.alarms() if self.yard else ())])
        self.alarms.set("internal_error", None)
        if self.yard:
            await self.yard.record_sessions(wait=self.clock.lock_step)
        self._save(readings.at_s)
        loaded = self.policy_watch.latest
        self.snapshot = Snapshot(
            wall_s=wall_s,
            shadow=self.shadow,
            readings=readings,
            flows=flows,
            progress=progress,
            directive=cycle.directive,
            commands=self._commands,
            peaks_kw=self._peaks_kw,
            decided_by=self._planner.decided_by,
            policy_trained_for_s=loaded.trained.trained_for_s if loaded else None,
            overrides=self.overrides.active,
            devices=devices,
            alarms=self.alarms.active,
            limits=limits,
            energy=self._books.energy.totals,
        )

    async def _read(self) -> Readings:
        reading = self._equipment.read(self._wait_s)
        if self.yard:
            readings, _ = await asyncio.gather(reading, self.yard.devices.poll(self._wait_s))
        else:
            readings = await reading
        if self.site.has_battery:
            return readings
        nothing = Sample(0.0, readings.at_s)  # so the loop runs as it would with a battery that is empty and at rest
        return replace(readings, battery_kw=nothing, soc=nothing)

    def _trusted_flows(self, readings: Readings, limits: Limits) -> Flows:
        flows = self.control.estimate(readings, limits)
        in_force = self._commands.battery if self._obeyed else None
        flows = self._outage_watch.checked(readings, flows, in_force)
        missing = [words for name, words in _NEEDED_READINGS.items() if getattr(flows, name) is None]
        if not missing or flows.outage:  # a meter may be dead because the grid is
            self._complete_at_s = readings.at_s
        lasting = readings.at_s - self._complete_at_s >= _MISSING_ALARM_S
        message = f"there is no usable reading of {' or '.join(missing)}"
        if readings.grid_kw is None and readings.grid_lost is None and (flows.battery_kw or 0.0) > 0:
            message += "; the battery is supplying the site by itself, so the grid may be down"
        self.alarms.set("readings_missing", message if lasting else None)
        if self.yard:
            flows = self.yard.added_to(flows, readings.at_s, self._wall_s)
        if self._cross_checks.passed(readings, flows, in_force):
            return flows
        distrusted, meter_is_right = self.control.distrusted(flows), flows.outage or self._cross_checks.clears_meter
        return replace(distrusted, grid_kw=flows.grid_kw) if meter_is_right else distrusted

    def _keep_books(self, readings: Readings, flows: Flows) -> None:
        books, watch, battery = self._books, self._clock_watch, self._commands.battery
        if watch.stepped or (watch.regained and watch.behind(books.until_s)):
            books.skip_to(self._wall_s)
            self._planner.epoch_start_s = None
        books.enter(self._wall_s, readings, flows, battery.battery_kw if battery else None, self._commands.cap_kw)

    async def _plan(self, flows: Flows, limits: Limits) -> None:
        """Ask the policy for this epoch's directive, unless it has been asked already."""
        books, start_s = self._books, self._epoch_start_s
        await self._planner.offer(self.policy_watch.latest)
        if books.changed:
            self._peaks_kw = books.tracker.peaks_kw(start_s)
        # The policy must see peaks that were set during an outage, so it waits until the books have caught up.
        if self._planner.epoch_start_s == start_s or flows.stored_kwh is None or not books.progress(self._wall_s):
            return
        await self._planner.plan(self._observation(flows.stored_kwh, limits), wait=self.clock.lock_step)
        books.changed = True

    def _observation(self, stored_kwh: float, limits: Limits) -> Observation:
        books, start_s = self._books, self._epoch_start_s
        return Observation(
            start_s=start_s,
            stored_kwh=stored_kwh,
            free_kw=books.tracker.free_kw(start_s),
            billed_kw=books.tracker.billed_kw(start_s),
            recent=books.recent(start_s),
            feeds=self.feeds(),
            genset=self.control.genset,
            limits=limits,
            cars=self.yard.cars if self.yard else (),
            loads=self.yard.loads if self.yard else (),
            limits_ahead=self.grid_limits.ahead(start_s),
        )

    def _begin_epoch(self) -> None:
        """From now a new directive is due, and is asked for as soon as the state of charge is known."""
        self._epoch_start_s = self.site.epoch_start_s(self._wall_s)
        self._peaks_kw = self._books.tracker.peaks_kw(self._epoch_start_s)

    def _inputs(
        self, readings: Readings, flows: Flows, limits: Limits, progress: Progress | None, outlives_s: float
    ) -> CycleInputs:
        paused, epoch_s = self.overrides.paused, self.site.epoch_s
        directive = None if paused else self._directive_in_force(flows, limits)
        if directive is None and limits.has_operators:  # the battery's own control knows of no limit
            paused, directive = False, Directive()
        remaining_s = self._epoch_start_s + epoch_s - self._wall_s if progress else epoch_s
        if self.shadow:  # the meter does not answer to us, so there is no error of ours to make up for
            progress = None
        return CycleInputs(self._wall_s, readings, flows, limits, directive, remaining_s, outlives_s, progress, paused)

    def _directive_in_force(self, flows: Flows, limits: Limits) -> Directive | None:
        directive = self._planner.directive
        if not self._clock_watch.credible or self._planner.epoch_start_s != self._epoch_start_s:
            directive = self.control.stand_in(directive)
        elif directive and flows.stored_kwh is not None:
            observe = partial(self._observation, flows.stored_kwh, limits)
            directive = self.grid_limits.prepared(directive, self._epoch_start_s, observe)
        return directive and self.overrides.apply(directive, flows.stored_kwh)

    async def _write(self, commands: Commands) -> None:
        if commands.reason != self._commands.reason:
            log.info("control", state=commands.reason, commanding=commands.battery is not None and not self.shadow)
            self._notifier.send(f"STATUS={commands.reason}")
        self._commands = commands
        if self.shadow:
            return
        writing = write_commands(self._equipment, commands, self._lease_s, self._wait_s)
        if self.yard:
            offering = self.yard.write(commands.offers, self._wall_s, self._lease_s, self._wait_s)
            self._obeyed, _ = await asyncio.gather(writing, offering)
        else:
            self._obeyed = await writing

    def _save(self, now_s: float, final: bool = False) -> None:
        names = [alarm.name for alarm in self.alarms.active]
        durable = final or self._books.changed
        if durable or names != self._saved_alarms or now_s - self._saved_at_s >= _SAVE_EVERY_S:
            self._books.note()
            if self.yard:
                self.yard.note()
            self.store.note(ALARMS_KEY, json.dumps([asdict(alarm) for alarm in self.alarms.active]))
            self.store.flush(durable)
            self._saved_at_s, self._saved_alarms = now_s, names

    async def _shut_down(self) -> None:
        if self._stopping or not self.next_site_file:
            self._notifier.send("STOPPING=1")
        try:
            safe_state = guarded_safe_state(self.control, self.site, "stopping")
            steered = self.yard.devices if self.yard else None
            if not self.shadow and not await hand_back(self._equipment, safe_state, _RELEASE_WAIT_S, steered):
                raise RunError("stopped, but not every device has confirmed its release; run `gridkeel release`")
        finally:
            await self.jobs.close()
            await self._planner.close()
            if self.yard:
                await self.yard.record_sessions(wait=True)
            self._save(self.clock.monotonic_s(), final=True)
            log.info("stopped")

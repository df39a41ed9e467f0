"""The status of a running daemon. Nothing here is computed until somebody looks."""

import asyncio
import math
import time
from dataclasses import replace

import structlog

from controller.control.cycle import value_of
from controller.daemon import Daemon
from controller.serving.errands import Errands
from controller.snapshot import Snapshot
from controller.status.battery_health import BatteryHealth
from controller.status.charging import budget_state, charger_states, load_states
from controller.status.document import (
    BatteryState,
    DeviceState,
    EpochState,
    Health,
    Levels,
    OverrideState,
    PolicyState,
    Power,
    SiteFacts,
    Status,
    alarm_states,
    local,
)
from controller.status.limits import limit_states
from controller.status.past import Past
from controller.status.sentence import genset_levels, genset_state, real_cap_kw, summary
from controller.status.standing import override_states
from policies.footprint import return_freed_memory
from policies.readers.site_file import SiteFile
from policies.series import Feeds
from policies.site import Site

log = structlog.get_logger()

_STALLED_S = 10.0  # without a cycle, on top of two cycles' time; more than any wait for a device
_BLIND_ALARMS = ("readings_missing", "island_blind")
_LEAST_READ_GAP_S = 1.0  # a simulator may close many epochs a second
_RETRY_S = 60.0  # after the record could not be read, so that a failing disk is not asked at every request


class Board:
    """Use it on the daemon's event loop only."""

    def __init__(self, daemon: Daemon, file: SiteFile, cycle_s: float) -> None:
        self.page: str | None = None  # the address, while it is being served
        self._daemon, self._file, self._cycle_s = daemon, file, cycle_s
        self.errands = Errands(file)
        self._past, self._reading = Past(), asyncio.Lock()
        self._past_key: tuple[int, bool] | None = None
        self._next_read_s = -math.inf

    def health(self) -> Health:
        daemon = self._daemon
        if daemon.halted:
            return Health.STOPPED
        if "internal_error" in daemon.alarms:
            return Health.STALLED
        if daemon.snapshot is None:
            return Health.STARTING
        if daemon.clock.monotonic_s() - daemon.snapshot.readings.at_s > _STALLED_S + 2 * self._cycle_s:
            return Health.STALLED
        if any(name in daemon.alarms for name in _BLIND_ALARMS):
            return Health.BLIND
        return Health.DEGRADED if daemon.alarms.active else Health.OK

    def overrides(self) -> tuple[OverrideState, ...]:
        daemon = self._daemon
        snapshot = None if self.health() in (Health.STALLED, Health.STOPPED) else daemon.snapshot
        return override_states(daemon.site, daemon.overrides.active, snapshot)

    async def past(self) -> Past:
        """What the record says. It is read in a thread, and only once an epoch however many clients ask."""
        async with self._reading:
            snapshot = self._daemon.snapshot
            if snapshot is None or time.monotonic() < self._next_read_s:
                return self._past
            # After an outage, earlier epochs close only once the meter answers, so read the record again then.
            key = self._file.site.hold_start_s(snapshot.wall_s), snapshot.progress is None
            if key != self._past_key:
                try:
                    self._past = await asyncio.to_thread(_read_past, self._file, snapshot.wall_s, self._daemon.feeds())
                except Exception as error:  # the rest of the status is needed most when the disk has failed
                    log.warning("the bill and the chart are unavailable", cause=repr(error))
                    self._past, self._past_key, self._next_read_s = Past(), None, time.monotonic() + _RETRY_S
                else:
                    self._past_key, self._next_read_s = key, time.monotonic() + _LEAST_READ_GAP_S
            return self._past

    async def status(self) -> Status:
        past, daemon, site = await self.past(), self._daemon, self._file.site
        status = Status(
            site=SiteFacts.of(site),
            time=local(daemon.clock.wall_s(), site),
            health=self.health(),
            summary="Starting.",
            shadow=daemon.shadow,
            period=past.costs.period if past.costs else None,
            overrides=self.overrides(),
            alarms=alarm_states(daemon.alarms.active, site),
            page=self.page,
            battery_health=BatteryHealth.of(site.battery, daemon.battery_watch.history) if site.has_battery else None,
            can_plan=past.has_history,
            closed_until=past.closed_until,
        )
        if status.health is Health.STALLED:  # the last readings must not pass for the present ones
            return replace(status, summary="Control has stalled; the log has the cause.")
        status = _with_cycle(status, site, daemon.snapshot, past) if daemon.snapshot else status
        if daemon.snapshot:
            status = replace(
                status,
                limits=limit_states(site, daemon.grid_limits.known, daemon.snapshot),
                chargers=charger_states(site, daemon.yard, daemon.snapshot),
                flexible_loads=load_states(daemon.yard, daemon.snapshot),
                budget=budget_state(daemon.snapshot),
            )
        return replace(status, summary=daemon.halted) if daemon.halted else status


def _read_past(file: SiteFile, now_s: float, feeds: Feeds) -> Past:
    try:
        return Past.read(file, now_s, feeds)
    finally:
        return_freed_memory()


def _with_cycle(status: Status, site: Site, snapshot: Snapshot, past: Past) -> Status:
    flows, command, trained_s = snapshot.flows, snapshot.commands.battery, snapshot.policy_trained_for_s
    power = Power(pv_kw=flows.pv_kw, battery_kw=flows.battery_kw, load_kw=flows.load_kw)
    if site.islanded:
        status = replace(status, power=replace(power, genset_kw=flows.genset_kw), genset=genset_state(snapshot))
    else:
        status = replace(status, power=replace(power, grid_kw=flows.grid_kw), epoch=_epoch(site, snapshot))
    return replace(
        status,
        summary=summary(site, snapshot, past),
        battery=BatteryState(
            value_of(snapshot.readings.soc), flows.stored_kwh, command.battery_kw if command else None
        ),
        directive=_levels(site, snapshot),
        energy=snapshot.energy,
        prices=past.prices,
        peaks=past.peaks(site, snapshot.peaks_kw),
        policy=PolicyState(snapshot.decided_by, trained_s and max(int(snapshot.wall_s) - trained_s, 0)),
        devices=tuple(
            DeviceState(each.name, each.profile, each.roles, each.online, each.in_control, each.firmware, each.wear)
            for each in snapshot.devices
        ),
    )


def _epoch(site: Site, snapshot: Snapshot) -> EpochState | None:
    progress, cap_kw = snapshot.progress, real_cap_kw(snapshot.commands.cap_kw)
    if progress is None:
        return None
    return EpochState(
        start=local(progress.start_s, site),
        end=local(progress.start_s + site.hold_s, site),
        average_kw=progress.import_kwh * 3600 / progress.metered_s if progress.metered_s else None,
        projected_kw=snapshot.projected_kw,
        cap_kw=cap_kw if math.isfinite(cap_kw) else None,
    )


def _levels(site: Site, snapshot: Snapshot) -> Levels | None:
    if site.islanded:
        return genset_levels(site, snapshot)
    directive, full_kwh = snapshot.directive, site.battery.max_kwh
    if directive is None or directive.fixed_battery_kw is not None or directive.fixed_grid_kw is not None:
        return None
    return Levels(min(directive.reserve_kwh, full_kwh), min(directive.charge_to_kwh, full_kwh))

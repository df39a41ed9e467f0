"""The daemon as its own process under random faults and `kill -9`, for days of simulated time."""

import asyncio
import heapq
import itertools
import math
import random
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from statistics import median

from drivers.profiles.catalogue import load_profile
from policies.console.progress import Progress, no_progress
from policies.contract.policy import Method, Trained
from policies.methods import find_method
from policies.series import History
from policies.site.calendar import DAY_S, midnight_s
from sim import synthetic
from sim.plant.building import Demand, Hardware, build_plant
from sim.plant.spiky import Spikes
from sim.rig import sites
from sim.rig.audit import Audit
from sim.rig.bank import PROFILES
from sim.rig.daemons import silence_logs
from sim.rig.failures import FAILURES, FULL_DISK, Failure
from sim.rig.footprint import memory_mb
from sim.rig.rig import Hookup, Rig, open_rig
from sim.rig.sight import Reason
from sim.standins.faults import Fault

_PAST_DAYS = 21  # so that 30 days hold a 23-hour day and the end of a billing period
_FAULT_S = (10.0, 900.0)  # shortest and longest: from less than a lease to a whole epoch
_OUTAGE_S = (5.0, 1200.0)  # after a kill: from a prompt restart to more than an epoch
_CYCLE_REAL_S = 0.004  # about what a cycle takes in real time, so that a kill lands somewhere inside one
_RETRY_S = 30.0  # a device that is back must be read again within this and two cycles
_UNSAVED_S = 60.0  # of the open epoch may go down with the daemon, which spares its memory card
_DISTRUST_S = 900.0  # readings that contradicted each other may seem to agree only because the battery is at rest
_PLANT_STEP_S = 5  # with long cycles; nothing in the synthetic demand changes faster, and it saves processor time
_KILLING_SHARE = 2 / 3  # of the soak; in the rest one process lives on, so that its memory can be watched
_MEMORY_READINGS = 40
_FLAT_MB = 1.5  # the allocator, and a policy that is loaded beside the old one, make memory waver by less
_FLAT_FILES = 3  # open files and sockets; a connection or two may be down at either time
# These take the device's timer away, or make the true time unknowable, so that no controller could pass.
_LEFT_OUT = {"leftover-timer", "stale-setting", "owner-settings", "refused-timer", "clock-step", "daylight-saving"}
# Under these the meter cannot be read.
_BLINDING = {Fault.SILENT, Fault.LATE_REPLY, Fault.SECOND_CLIENT, Fault.BROKER_DOWN, Fault.GARBLED, Fault.SENTINEL,
             Fault.WRONG_MODEL, Fault.HALF_OPEN}  # fmt: skip
_MISCOUNTING = {Fault.COUNTER_ZERO, Fault.COUNTER_RESTART, Fault.MISSING_REGISTER}


@dataclass(frozen=True)
class SoakPlan:
    days: float = 30
    faults: int = 1000
    kills: int = 100
    seed: int = 0
    policy: str | None = None
    after_days: int = 0  # it begins this much later in the synthetic year

    def legs(self, count: int) -> list["SoakPlan"]:
        """The same soak as `count` shorter ones, each of which begins on the day that the last one ends."""

        def part(total: int, index: int) -> int:
            return total * (index + 1) // count - total * index // count

        return [
            replace(
                self,
                days=self.days / count,
                faults=part(self.faults, index),
                kills=part(self.kills, index),
                seed=self.seed * count + index,
                after_days=int(self.days * index / count),
            )
            for index in range(count)
        ]


@dataclass(frozen=True)
class Soaked:
    faults: Counter[str]
    kills: int
    epochs: int
    exact_epochs: int  # recorded to within 2% of the battery's rating
    excused: dict[Reason, list[float]]  # the error in kW of each other epoch, by why no controller could know better
    commanded_share: float  # of the time; a daemon that never took control would break nothing either
    growth_mb: float  # of the daemon's memory, in the time without kills
    violations: list[str]


def devices_for_every_battery() -> list[list[str]]:
    """Each profile that takes battery commands, with a generic meter and PV inverter where it has none of its own."""
    extras = {"grid": "sunspec-meter", "pv": "sunspec-inverter"}
    batteries = {
        name: kind.roles for name, kind in PROFILES.items() if "battery" in kind.roles and load_profile(name).battery
    }
    return [
        [name, *(extra for role, extra in extras.items() if role not in roles)] for name, roles in batteries.items()
    ]


def soak(folder: Path, plan: SoakPlan, hookup: Hookup, progress: Progress = no_progress) -> Soaked:
    """For a command, or a process that works for one."""
    silence_logs()
    return asyncio.run(run_soak(folder, plan, hookup, progress))


async def run_soak(folder: Path, plan: SoakPlan, hookup: Hookup, progress: Progress = no_progress) -> Soaked:
    hookup = _within_timers(hookup)
    tables = sites.synthetic_tables(sites.SMALL)
    site = sites.site_of(tables)
    first_day = synthetic.FIRST_DAY + timedelta(plan.after_days)
    start_s = midnight_s(first_day + timedelta(_PAST_DAYS), site.zone)
    history = sites.synthetic_history(_PAST_DAYS + math.ceil(plan.days) + 1, sites.SMALL, plan.seed, first_day)
    spikes = list(Spikes)[plan.seed % len(Spikes)]
    # A long cycle only saves processor time. It must not hide spikes that a real site's cycle would see.
    demand = Demand.of(history, seed=plan.seed).with_spikes(spikes, start_s, site.hold_s, plan.seed, hookup.cycle_s)
    hardware = Hardware(step_s=1 if hookup.cycle_s % _PLANT_STEP_S else _PLANT_STEP_S, seed=plan.seed)
    plant = build_plant(site, start_s, demand, hookup.fitted(hardware))
    async with open_rig(folder, tables, plant, hookup) as rig:
        with (folder / "events.log").open("w") as events:
            return await _Soak(rig, plan, history, partial(print, file=events, flush=True)).run(progress)


def _within_timers(hookup: Hookup) -> Hookup:
    """A device with a fixed timer must hear from the daemon twice in that time, so it may need a shorter cycle."""
    controls = (load_profile(each if isinstance(each, str) else each.profile).battery for each in hookup.devices)
    longest_s = min((control.timer_s / 2 for control in controls if control and control.timer_s), default=math.inf)
    return replace(hookup, cycle_s=min(hookup.cycle_s, longest_s))


def growth(readings: list[float]) -> float:
    """From the second quarter of the readings to the last. In the first, the process is still filling its caches."""
    quarter = len(readings) // 4
    return median(readings[-quarter:]) - median(readings[quarter : 2 * quarter]) if quarter else math.nan


def _open_files(pid: int) -> int:
    return len([*Path(f"/proc/{pid}/fd").iterdir()])


class _Soak:
    def __init__(self, rig: Rig, plan: SoakPlan, history: History, log: Callable[..., None]) -> None:
        self._rig, self._plan, self._history, self._log = rig, plan, history, log
        self._random, self._audit = random.Random(plan.seed), Audit(rig)
        self._method: Method = find_method(plan.policy, rig.site_file.site)
        self._trained: Trained | None = None
        self._agenda: list[tuple[float, int, Callable[[], Awaitable[None]]]] = []
        self._order = itertools.count()
        self._active: set[Failure] = set()
        self._faults, self._kills, self._commanded = Counter[str](), 0, Counter[bool]()
        self._recovery_s = _RETRY_S + 2 * rig.cycle_s
        self._disk_full_s = (-math.inf, -math.inf)  # from and until, the last time
        self._memory_mb: list[float] = []
        self._open_files: list[float] = []
        self._choices = [each for name, each in FAILURES.items() if name not in _LEFT_OUT and each.offered_by(rig)]
        self._choices.append(FULL_DISK)
        rig.observers.append(lambda: self._commanded.update([rig.plant.batteries[0].command is not None]))

    async def run(self, progress: Progress) -> Soaked:
        rig, plan = self._rig, self._plan
        start_s, length_s = rig.plant.time_s, plan.days * DAY_S
        for day in range(math.ceil(plan.days)):
            self._at(start_s + day * DAY_S, self._retrain)
        self._at(start_s, self._restart)
        killing_s = _KILLING_SHARE * length_s
        for mishap, until_s in [(self._begin_fault, length_s)] * plan.faults + [(self._kill, killing_s)] * plan.kills:
            self._at(start_s + self._random.uniform(60, until_s), mishap)
        for index in range(1, _MEMORY_READINGS + 1):
            self._at(start_s + killing_s + (length_s - killing_s) * index / _MEMORY_READINGS, self._read_memory)
        while self._agenda:
            at_s, _, action = heapq.heappop(self._agenda)
            await rig.run_until(at_s // 1)
            await action()
            progress("Soaking", min((at_s - start_s) / length_s, 1.0))
        await rig.run_until(max(start_s + length_s, rig.plant.time_s + _DISTRUST_S) + self._recovery_s)
        audit, epochs = self._audit, len(rig.plant.truth.epochs)
        violations = audit.violations()
        if (growth_mb := growth(self._memory_mb)) > _FLAT_MB:
            violations.append(f"the daemon's memory grew by {growth_mb:.1f} MB")
        if (more_files := growth(self._open_files)) > _FLAT_FILES:
            violations.append(f"the daemon's open files grew by {more_files:.0f}")
        commanded = self._commanded[True] / self._commanded.total()
        return Soaked(
            self._faults, self._kills, epochs, audit.exact_epochs, audit.excused, commanded, growth_mb, violations
        )

    async def _read_memory(self) -> None:
        if self._rig.process:
            pid = self._rig.process.process.pid
            self._memory_mb.append(memory_mb(pid, "RssAnon"))
            self._open_files.append(_open_files(pid))

    def _at(self, time_s: float, action: Callable[[], Awaitable[None]]) -> None:
        heapq.heappush(self._agenda, (time_s, next(self._order), action))

    def _length_s(self, shortest_s: float, longest_s: float) -> float:
        """A random length, uniform in its logarithm, so that short and long ones are both common."""
        return shortest_s * math.pow(longest_s / shortest_s, self._random.random())

    async def _retrain(self) -> None:
        rig = self._rig
        self._trained = sites.retrain(rig.site_file, self._method, self._history, rig.plant.time_s, self._trained)

    async def _begin_fault(self) -> None:
        now_s, length_s = self._rig.plant.time_s, self._length_s(*_FAULT_S)
        if not (idle := [each for each in self._choices if each not in self._active]):
            return self._at(now_s + length_s, self._begin_fault)
        failure = self._random.choice(idle)
        self._active.add(failure)
        self._faults[failure.name] += 1
        self._log(f"{now_s:.0f} {failure.name} for {length_s:.0f} s")
        self._note_what_it_hides(failure, now_s, now_s + length_s)
        await failure.set(self._rig)
        return self._at(now_s + length_s, partial(self._end_fault, failure))

    def _note_what_it_hides(self, failure: Failure, start_s: float, end_s: float) -> None:
        sight, cycle_s = self._audit.sight, self._rig.cycle_s
        start_s, recovered_s = start_s - cycle_s, end_s + self._recovery_s
        if failure.needs_lock_step or _BLINDING.intersection(failure.faults):
            sight.gaps.append((start_s, recovered_s))
        if _MISCOUNTING.intersection(failure.faults):
            sight.uncounted.append((start_s, recovered_s))
        if Fault.FLIPPED_BATTERY_SIGN in failure.faults:
            sight.contradicted.append((start_s, recovered_s + _DISTRUST_S))
        if failure is FULL_DISK:
            first_s, last_s = self._disk_full_s
            self._disk_full_s = first_s if start_s <= last_s else start_s, end_s + cycle_s + _UNSAVED_S

    async def _end_fault(self, failure: Failure) -> None:
        self._active.remove(failure)
        await failure.set(self._rig, on=False)

    async def _kill(self) -> None:
        """Kill the daemon in the middle of a cycle. One time in three, choose the cycle that closes an epoch."""
        rig, site = self._rig, self._rig.site_file.site
        if self._random.random() < 1 / 3:
            self._at(site.hold_start_s(rig.plant.time_s) + site.hold_s - 1, self._kill_now)
        else:
            await self._kill_now()

    async def _kill_now(self) -> None:
        rig, outage_s = self._rig, self._length_s(*_OUTAGE_S)
        if not rig.process:
            return self._at(rig.plant.time_s + outage_s, self._kill)
        self._audit.read_store()
        await rig.kill(self._random.uniform(0, _CYCLE_REAL_S))
        self._kills, now_s = self._kills + 1, rig.plant.time_s
        self._log(f"{now_s:.0f} kill -9, down for {outage_s:.0f} s")
        full_s, writable_s = self._disk_full_s
        saved_s = (full_s if now_s <= writable_s else now_s) - _UNSAVED_S - rig.cycle_s
        self._audit.sight.gaps.append((saved_s, now_s + outage_s + self._recovery_s))
        return self._at(now_s + outage_s, self._restart)

    async def _restart(self) -> None:
        # The last one, whose memory is watched, starts just as it does on a gateway.
        await self._rig.spawn(forked=self._kills < self._plan.kills)
        self._memory_mb.clear()
        self._open_files.clear()
        await FULL_DISK.set(self._rig, FULL_DISK in self._active)
        self._audit.read_store()

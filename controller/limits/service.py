"""The grid operator's limits as the control loop meets them: all sources as one."""

import asyncio
import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import structlog

from controller.alarms import Alarms
from controller.clock import Clock
from controller.control.cycle import Commands, Flows
from controller.limits.config import NAME_PATTERN
from controller.limits.log import KINDS, each_kind
from controller.limits.margin import LEAST_SHARE, LimitMargin
from controller.limits.messages import limits_in
from controller.limits.sources import OpenAdrSource, Source
from controller.store.writer import Store
from drivers.tasks import end_tasks
from policies.contract.directive import Directive
from policies.contract.limits import NO_LIMITS, Limits, LimitTable, TimedLimit, scheduled_limits, tightest
from policies.contract.policy import Observation
from policies.contract.preparation import prepared
from policies.errors import InputError
from policies.site import Site
from policies.site.calendar import HOUR_S

log = structlog.get_logger()

LIMITS_KEY = "limits"
_MOST_API_SOURCES = 16
# A limit with no stated end is planned for as if it lasted this much longer. A whole day would idle the battery.
_OPEN_END_S = 2 * HOUR_S
_SCHEDULE_DAYS = 2  # a plan looks one day ahead
_LEAST_SILENT_CYCLES = 3  # sources are polled once a cycle

_State = dict[str, tuple[bool, tuple[TimedLimit, ...]]]  # by source: whether it is silent, and its last word


class GridLimits:
    def __init__(self, site: Site, sources: Sequence[Source], clock: Clock, store: Store, alarms: Alarms) -> None:
        self._site, self._clock, self._store, self._alarms = site, clock, store, alarms
        self._sources = {source.name: source for source in sources}
        self._polls: dict[str, asyncio.Task[None]] = {}
        self._scheduled: tuple[int, list[TimedLimit]] = 0, []  # from the start of an epoch
        self._saved: _State = {}
        self._margins = [LimitMargin() for _ in KINDS]
        self._prepared: tuple[object, Directive] | None = None  # with all that it depends on
        self.known: tuple[TimedLimit, ...] = ()  # in force or to come, as of the last cycle
        self.in_force = NO_LIMITS  # the tightest of those, without the connection's
        store.restore(LIMITS_KEY, self._resume)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await end_tasks(self._polls.values())
        for source in self._sources.values():
            source.close()

    def on_new_feeds(self, reload: Callable[[], None]) -> None:
        for source in self._sources.values():
            if isinstance(source, OpenAdrSource):
                source.on_new_feeds = reload

    async def update(self, wall_s: float, is_time_known: bool, cycle_s: float, grid_kw: float | None) -> Limits:
        """Call it each cycle, for the limits that control must keep to. While the time is unknown, all of them hold."""
        await self._poll()
        known: list[TimedLimit] = []
        for source in self._sources.values():
            if is_time_known:
                source.said = tuple(each for each in source.said if wall_s < each.end_s)
            known += source.limits(_LEAST_SILENT_CYCLES * cycle_s)
            self._alarms.set(f"limit_silent:{source.name}", source.silence)
            self._alarms.set(f"limit_refused:{source.name}", source.refusal)
        if is_time_known:
            known += self._schedule(wall_s)
        else:
            known += [TimedLimit(each.name, *each.powers_kw) for each in self._site.limit]
            known = [replace(each, start_s=-math.inf, end_s=math.inf) for each in known]
        self.known, before = tuple(known), self.in_force
        self.in_force = tightest((each.limits for each in known if each.start_s <= wall_s), wall_s)
        for kind, old, new in zip(KINDS, each_kind(before), each_kind(self.in_force), strict=True):
            if (old.kw, old.source) != (new.kw, new.source):
                log.info("limit", on=kind, kw=new.kw if new.source else None, source=new.source or old.source)
        self._save()
        # What the devices draw does not follow the building's restless load, so their margin learns nothing.
        powers_kw = (grid_kw, grid_kw and -grid_kw, None)
        kinds, now_s = zip(self._margins, each_kind(self.in_force), powers_kw, strict=True), self._clock.monotonic_s()
        aimed = Limits(*(margin.aimed(limit, power_kw, now_s) for margin, limit, power_kw in kinds))
        return tightest((Limits.of_connection(self._site), aimed), wall_s)

    def ahead(self, start_s: int) -> LimitTable | None:
        """For a plan from the epoch at `start_s`."""
        announced = as_planned(self.known, start_s)
        return LimitTable.of(self._site, start_s, self._site.epochs_per_day, announced) if announced else None

    def prepared(self, directive: Directive, start_s: int, observe: Callable[[], Observation]) -> Directive:
        """The directive, corrected for the limits to come. It is worked out anew as soon as one is announced."""
        if not self.known:
            return directive
        epoch_s = self._site.epoch_s
        spans = [(each.powers_kw, each.start_s, min(each.end_s, 2**40) // epoch_s) for each in self.known]
        if self._prepared is None or self._prepared[0] != (directive, start_s, spans):
            self._prepared = (directive, start_s, spans), prepared(directive, self._site, observe())
        return self._prepared[1]

    def without_control(self, commands: Commands, flows: Flows) -> Commands:
        """While the loop is not in control, PV alone is held to the export limit, since the load may be nothing."""
        export_kw = self.in_force.on_export.kw
        is_in_control = flows.load_kw is not None and (commands.battery or not self._site.has_battery)
        if is_in_control or flows.outage or export_kw == math.inf:
            return commands
        return replace(commands, pv_limit_kw=export_kw * (1 - LEAST_SHARE))

    def tell(self, name: str, payload: bytes) -> tuple[TimedLimit, ...]:
        """Replace what the API has said under `name`. Raises InputError, and then changes nothing."""
        if self._site.islanded:
            raise InputError("a site with a [genset] has no grid to limit")
        if not re.fullmatch(NAME_PATTERN, name):
            raise InputError('a name has up to 40 letters, digits, "_", "." and "-"')
        source = self._sources.get(name) or Source(name, None, self._clock)
        if source.config and not source.config.api:
            raise InputError(f"{name} is an input of the site file, and takes no limits from the API")
        limits = limits_in(payload, name, self._clock.wall_s())
        others = {key: each for key, each in self._sources.items() if key != name and (each.config or each.said)}
        if limits and not source.config and sum(each.config is None for each in others.values()) >= _MOST_API_SOURCES:
            raise InputError(f"limits stand under {_MOST_API_SOURCES} names already; delete one")
        source.hear(limits)
        self._sources = others | {name: source}
        self._save()
        return limits

    async def _poll(self) -> None:
        """No source keeps the loop waiting, except under a simulator's clock, which stands still meanwhile."""
        for name, source in self._sources.items():
            if source.config and (name not in self._polls or self._polls[name].done()):
                self._polls[name] = asyncio.create_task(_attempt(source))
        if self._polls and self._clock.lock_step:
            await asyncio.wait(self._polls.values())

    def _schedule(self, wall_s: float) -> list[TimedLimit]:
        site = self._site
        if site.limit and not 0 <= wall_s - self._scheduled[0] < site.epoch_s:
            start_s = site.epoch_start_s(wall_s)
            self._scheduled = start_s, scheduled_limits(site, start_s, _SCHEDULE_DAYS * site.epochs_per_day)
        return self._scheduled[1]

    def _save(self) -> None:
        """News is on disk at once. A limit that is only prolonged waits for the next save, to spare the card."""
        state = {
            name: (each.is_silent, each.said) for name, each in self._sources.items() if each.said or each.is_silent
        }
        if state == self._saved:
            return
        is_news, self._saved = _without_ends(state) != _without_ends(self._saved), state
        saved = {
            name: {"is_input": bool(self._sources[name].config), "is_silent": is_silent, "said": [*map(asdict, said)]}
            for name, (is_silent, said) in state.items()
        }
        (self._store.remember if is_news else self._store.note)(LIMITS_KEY, json.dumps(saved))

    def _resume(self, saved: dict[str, Any]) -> None:
        """An input that the site file no longer has takes its limits with it."""
        for name, state in saved.items():
            said = tuple(said_in({name: state}))
            self._saved[name] = bool(state["is_silent"]), said
            if not state["is_input"]:
                self._sources.setdefault(name, Source(name, None, self._clock))
            if source := self._sources.get(name):
                source.is_silent, source.said = self._saved[name]


def as_planned(limits: Iterable[TimedLimit], now_s: float) -> tuple[TimedLimit, ...]:
    """Each with an end, which a plan needs."""
    return tuple(
        replace(each, end_s=max(now_s, each.start_s) + _OPEN_END_S) if each.end_s == math.inf else each
        for each in limits
    )


def said_in(saved: dict[str, Any]) -> list[TimedLimit]:
    """The last words of all sources, from what is saved under `LIMITS_KEY`."""
    return [_checked(TimedLimit(**each)) for state in saved.values() for each in state["said"]]


def _without_ends(state: _State) -> object:
    return {name: (is_silent, [replace(each, end_s=0) for each in said]) for name, (is_silent, said) in state.items()}


def _checked(limit: TimedLimit) -> TimedLimit:
    """Raises ValueError or TypeError for saved values that are no numbers."""
    if not (all(kw >= 0 for kw in limit.powers_kw) and limit.start_s < limit.end_s):
        raise ValueError(limit)
    return limit


async def _attempt(source: Source) -> None:
    """Whatever goes wrong in a source ends in its failsafe, and never in the loop."""
    try:
        await source.poll()
    except Exception as error:
        if source.trouble != repr(error):
            log.exception("a source of limits failed", source=source.name)
        source.trouble = repr(error)

"""Asking the policy for each epoch's directive. Whenever it cannot answer, the safe rule does."""

import asyncio
import json
import math
import zlib
from contextlib import suppress
from dataclasses import asdict, fields
from itertools import chain
from typing import Any

import structlog

from controller.alarms import Alarms
from controller.planning.policy_watch import LoadedPolicy
from controller.planning.solver import Solver
from controller.store.writer import Store
from policies.contract.directive import Directive
from policies.contract.policy import Observation, Trained
from policies.contract.steering import Steering
from policies.footprint import return_freed_memory
from policies.methods import hand_over, safe_directive
from policies.site import Site
from policies.site.reserve import unreachable_kwh

log = structlog.get_logger()

SAFE_RULE = "safe rule"
_KEY = "directive"
MEMORY_KEY = "policy_memory:"
_NUMBERS = [field.name for field in fields(Directive) if field.name not in ("cap_curve_kw", "steering")]


class Planner:
    def __init__(self, site: Site, store: Store, alarms: Alarms, deadline_s: float) -> None:
        self._site, self._store, self._alarms, self._deadline_s = site, store, alarms, deadline_s
        self._loaded: LoadedPolicy | None = None
        self._solver: Solver | None = None
        self._solve: asyncio.Task[tuple[Directive, dict[str, Any]]] | None = None
        self._waiting: asyncio.Task[None] | None = None
        self.directive: Directive | None = None
        self.epoch_start_s: int | None = None  # of the last epoch for which a directive was asked
        self.decided_by = SAFE_RULE
        self._issued_for_s: int | None = None  # differs from `epoch_start_s` while an online solve is under way
        self._site_fingerprint = zlib.crc32(site.model_dump_json().encode())
        store.restore(_KEY, self._resume)

    async def offer(self, loaded: LoadedPolicy | None) -> None:
        """A new policy replaces the old at once, so that only one is held in memory. It decides from the next epoch."""
        if loaded is None or loaded is self._loaded or (self._waiting and not self._waiting.done()):
            return
        await self.close()
        self._loaded = loaded
        self._solver = Solver(self._site, loaded.trained) if loaded.policy.solves_online else None
        if self._solver is None:
            hand_over(self._recalled(loaded.trained), loaded.policy, log.error)
        return_freed_memory()

    async def plan(self, seen: Observation, wait: bool) -> None:
        """Decide for a new epoch. An online solve carries on in the background unless `wait` is set."""
        if self._solve and not self._solve.done():
            await self.close()
        self.epoch_start_s, loaded = seen.start_s, self._loaded
        short_kwh = unreachable_kwh(self._site, seen.start_s, seen.stored_kwh)
        message = f"even at full power the reserve will be {short_kwh:.1f} kWh short" if short_kwh else None
        self._alarms.set("reserve_unreachable", message)
        if loaded and self._solver:
            self._drop_outdated_directive(seen.start_s)
            self._solve = asyncio.create_task(self._solver.decide(seen, self._recalled(loaded.trained)))
            self._waiting = asyncio.create_task(self._await_solve(seen, self._solve))
            if wait:
                await self._waiting
        elif loaded:
            try:
                self._accept(loaded.policy.decide(seen), loaded.policy.memory(), loaded.trained)
            except Exception as error:
                self._fall_back(seen, repr(error))
        else:
            self._fall_back(seen, None)

    async def close(self) -> None:
        for task in (self._waiting, self._solve):
            if task:
                task.cancel()
                with suppress(asyncio.CancelledError, Exception):
                    await task
        if self._solver:
            await self._solver.close()

    def _drop_outdated_directive(self, start_s: int) -> None:
        """While the solver works, the last epoch's directive may stand, but not an older one from before an outage."""
        if self._issued_for_s not in (start_s - self._site.epoch_s, start_s):
            self.directive, self.decided_by = None, SAFE_RULE

    async def _await_solve(self, seen: Observation, solve: asyncio.Task[tuple[Directive, dict[str, Any]]]) -> None:
        """A solve that misses its deadline is left running, because a first solve also fills numba's cache."""
        assert self._loaded
        try:
            self._accept(*await asyncio.wait_for(asyncio.shield(solve), self._deadline_s), self._loaded.trained)
        except TimeoutError:
            self._fall_back(seen, f"no answer within solve_deadline_s = {self._deadline_s:g}")
        except Exception as error:
            self._fall_back(seen, repr(error))

    def _accept(self, directive: Directive, memory: dict[str, Any], trained: Trained) -> None:
        if any(map(math.isnan, chain(_numbers(directive).values(), *directive.cap_curve_kw))):
            raise ValueError(f"the directive is not a number: {directive}")
        if memory:
            self._store.note(MEMORY_KEY + trained.method, json.dumps(memory))
        self._alarms.set("policy_failed", None)
        self._issue(directive, trained.method)

    def _fall_back(self, seen: Observation, cause: str | None) -> None:
        self._alarms.set("policy_failed", cause and f"{cause}; the safe rule decides this epoch")
        self.directive = None  # if this fails too, the battery is handed back
        self._issue(safe_directive(self._site, seen), SAFE_RULE)

    def _issue(self, directive: Directive, decided_by: str) -> None:
        self.directive, self.decided_by, self._issued_for_s = directive, decided_by, self.epoch_start_s
        numbers = _numbers(directive.published())
        values = numbers | {"cap_curve_kw": [list(map(float, point)) for point in directive.cap_curve_kw]}
        saved = {"start_s": self.epoch_start_s, "site": self._site_fingerprint, "by": decided_by, "directive": values}
        if directive.steering:
            saved["steering"] = asdict(directive.steering)
        self._store.note(_KEY, json.dumps(saved))
        stated = {name: round(value, 2) for name, value in numbers.items() if math.isfinite(value)}
        log.info("directive", by=decided_by, **stated)

    def _resume(self, saved: dict[str, Any]) -> None:
        curve_kw = tuple(map(tuple, saved["directive"].pop("cap_curve_kw")))
        steering = Steering.from_json(saved["steering"]) if "steering" in saved else None
        directive = Directive(**saved["directive"], cap_curve_kw=curve_kw, steering=steering)
        self.directive, self.decided_by = directive.unpublished(self._site), saved["by"]
        # A policy that learns must not see an epoch twice, so a restart keeps the directive unless the site was edited.
        self.epoch_start_s = self._issued_for_s = saved["start_s"] if saved["site"] == self._site_fingerprint else None

    def _recalled(self, trained: Trained) -> dict[str, Any]:
        return self._store.restore(MEMORY_KEY + trained.method, dict) or {}


def _numbers(directive: Directive) -> dict[str, float]:
    return {name: float(value) for name in _NUMBERS if (value := getattr(directive, name)) is not None}

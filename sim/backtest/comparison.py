"""Policies beside no battery and perfect knowledge."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial

from policies import methods
from policies.console.progress import Progress, no_progress
from policies.console.warnings import collected_warnings
from policies.replay.ahead import worked_ahead
from policies.site import Site
from sim.backtest.case import Case
from sim.backtest.charging import charging_remarks
from sim.backtest.outcome import (
    PERFECT,
    RunOutcome,
    kind_of,
    perfect_needs_much_memory,
    plain_rule,
    run_best_levels,
    run_policy,
    run_without_battery,
)
from sim.backtest.yearly import Yearly

_LEAST_SAVING = 0.005  # half a cent; dividing by a smaller saving would give only noise


@dataclass(frozen=True)
class Comparison:
    case: Case
    no_battery: RunOutcome
    policies: tuple[RunOutcome, ...]  # the first is the one that is traced and reported on
    perfect: RunOutcome
    best_levels: RunOutcome | None = None  # off grid

    @property
    def outcomes(self) -> tuple[RunOutcome, ...]:
        policies = (each for each in self.policies if each.name != PERFECT)
        return (self.no_battery, *policies, *filter(None, [self.best_levels]), self.perfect)

    @property
    def below_best_levels(self) -> float | None:
        """The share by which the first policy costs less than the best two levels."""
        if self.best_levels is None or self.best_levels.cost <= 0:
            return None
        return 1 - self.policies[0].cost / self.best_levels.cost

    def saving(self, outcome: RunOutcome) -> float:
        return self.no_battery.cost - outcome.cost

    def money_saving(self, outcome: RunOutcome) -> float:
        """The saving without what is only a penalty. On the grid the two are the same."""
        return self.no_battery.money - outcome.money

    @property
    def by_rule(self) -> RunOutcome | None:
        """What the battery's own controller could do, if that was run beside the first policy."""
        return next((each for each in self.policies[1:] if each.name == plain_rule(self.case.site)), None)

    @cached_property
    def yearly(self) -> tuple[Yearly, Yearly]:
        """With no battery, and with the first policy."""
        return Yearly.of(self.case, self.no_battery), Yearly.of(self.case, self.policies[0])

    def capture(self, outcome: RunOutcome) -> float | None:
        """The saving as a share of the saving with perfect knowledge. None if even that is nothing."""
        return captured(self.saving(outcome), self.saving(self.perfect))

    @property
    def cautions(self) -> list[str]:
        """What a reader must know before trusting the figures, apart from the warnings."""
        ran = (outcome for outcome in self.outcomes if outcome is not self.best_levels)
        return self.case.notes + [note for outcome in ran for note in outcome.notes]

    @property
    def remarks(self) -> list[str]:
        """What explains the figures."""
        remarks = [*self.case.remarks, *(self.best_levels.notes if self.best_levels else ())]
        if (share := self.below_best_levels) is not None:
            side, name = "below" if share >= 0 else "above", self.policies[0].name
            cost = "cost with penalty" if self.policies[0].penalty else "cost"
            remarks.append(f"The {cost} of {name} is {abs(share):.1%} {side} that of the best two levels.")
        if served := self.policies[0].dispatch.served:
            remarks += charging_remarks(self.case.site, self.policies[0].name, served)
        if any(outcome.penalty for outcome in self.outcomes):
            remarks.append(
                "The penalty is the price that steers a policy away from unserved and curtailed energy. Nobody pays "
                "it, so it is not in the cost or the saving. Capture does count it."
            )
        return remarks

    @property
    def notes(self) -> list[str]:
        return self.cautions + self.remarks


def captured(saving: float, best_saving: float) -> float | None:
    return saving / best_saving if best_saving > _LEAST_SAVING else None


def policy_names(site: Site, asked: Sequence[str], with_rules: bool = False) -> list[str]:
    """Check the names asked for. If there are none, give the site's default and, `with_rules`, the simple rules."""
    if asked:
        return list(dict.fromkeys(name if name == PERFECT else methods.find_method(name, site).name for name in asked))
    rules = _rules(site) if with_rules and site.has_battery else []
    return list(dict.fromkeys([methods.find_method(None, site).name, *rules]))


def _rules(site: Site) -> list[str]:
    return [*kind_of(site).rules, plain_rule(site)]


def compare(
    case: Case, names: Sequence[str], progress: Progress = no_progress, second_core: bool = False
) -> Comparison:
    """With `second_core`, perfect knowledge and the simple rules run in a worker meanwhile. See also `run_policy`."""
    rules = [name for name in names[1:] if name in _rules(case.site)]

    def baselines() -> Iterator[dict[str, RunOutcome]]:
        """All in one item, so that the worker never waits for its reader. With no worker, they run when it is read."""
        yield {name: run_policy(case, name) for name in (PERFECT, *rules)}

    beside = worked_ahead if second_core and not perfect_needs_much_memory(case) else nullcontext
    with collected_warnings() as warned, beside(baselines()) as baselines_run:
        ran = {
            name: run_policy(case, name, partial(progress, f"Running {name}"), second_core)
            for name in names
            if name not in (PERFECT, *rules)
        }
        progress("Solving with perfect knowledge", 0.0)
        ran |= next(baselines_run)
    case = replace(case, warnings=tuple(dict.fromkeys([*case.warnings, *warned])))
    ran[PERFECT] = _best_found(ran)
    policies = tuple(ran[name] for name in names)
    return Comparison(case, run_without_battery(case), policies, ran[PERFECT], run_best_levels(case))


def _best_found(ran: dict[str, RunOutcome]) -> RunOutcome:
    """A search that ran out of time can lose to a policy. Perfect knowledge could have done as that policy did."""
    perfect, cheapest = ran[PERFECT], min(ran.values(), key=lambda outcome: outcome.cost)
    if not perfect.is_unproved or cheapest is perfect:
        return perfect
    note = (
        f"The search for the perfect plan ran out of time, and found none better than that of {cheapest.name}. "
        "So that one stands in for it, and every capture is too high."
    )
    return replace(cheapest, name=PERFECT, trained=None, notes=(note,), is_unproved=True)

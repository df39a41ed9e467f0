"""One way of running a case, and what it cost."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from policies import methods
from policies.billing.bill import battery_cost, bill
from policies.billing.items import Bill
from policies.charging.visits import Served, Visits
from policies.contract.limits import LimitTable
from policies.contract.policy import Method, Trained
from policies.island.microgrid import microgrid_of
from policies.methods.rules.best_cap import best_fixed_cap_kw
from policies.methods.rules.fixed_cap import fixed_at
from policies.perfect import longest_piece_epochs, perfect_in_pieces
from policies.replay.grid import Dispatch, Operator, replay
from policies.replay.island import IslandDispatch, IslandTotals, replay_island
from policies.replay.steered import replay_steered
from policies.series import History
from policies.site import Site
from policies.site.reserve import missed_kwh
from sim.backtest.case import Case
from sim.backtest.charging import charging_notes, missed_cost

NO_BATTERY, PERFECT, BEST_LEVELS = "no battery", "perfect", "best two levels"
FIXED_CAP, BEST_CAP = "fixed-cap", "best fixed cap"  # the cap that the site file states, and the best in hindsight
NOTABLE_UNSERVED_KWH = 0.5  # less would be printed as 0
_TRACE_KW = 1e-3  # below this, unserved power is only rounding
# Where perfect knowledge needs a search, it finds its plan early and spends the rest of this on proving it.
_SEARCH_S = 30.0
# Up to these sizes, perfect knowledge fits in memory beside a policy's training.
_SMALL_PIECE_EPOCHS = 7_000  # two months of 15 minutes, but not a year of hours
_SHORT_SPAN_EPOCHS = 36_000  # a year of 15 minutes


@dataclass(frozen=True)
class RunOutcome:
    name: str
    dispatch: Dispatch
    bill: Bill | None  # none off grid
    cost: (
        float  # the bill, wear and missed charging, less the worth of the stored energy gained; or `IslandTotals.cost`
    )
    wear: float
    cycles: float  # energy drawn from the cells, over their nominal capacity
    trained: Trained | None = None  # the last policy that ran
    notes: tuple[str, ...] = ()
    is_unproved: bool = False  # a search for the perfect plan ran out of time
    penalty: float = 0.0  # the part of the cost that nobody pays: the prices put on unserved and curtailed energy

    @property
    def money(self) -> float:
        return self.cost - self.penalty

    @property
    def island(self) -> IslandTotals | None:
        return self.dispatch.totals if isinstance(self.dispatch, IslandDispatch) else None


@dataclass(frozen=True)
class SiteKind:
    """Everything in which backtesting a site on a grid differs from backtesting an islanded one."""

    replay: Callable[..., Dispatch]
    without_battery: Callable[[Site, History], Dispatch]
    perfect: Callable[[Case, float], RunOutcome]  # the case, and the seconds that a search may take
    rules: tuple[str, ...]  # the simple methods that a policy is compared with
    best_levels: Callable[[Site, History], tuple[float, float, IslandDispatch]] | None = None


def kind_of(site: Site) -> SiteKind:
    if not site.islanded:
        return SiteKind(replay, _idle, _perfect_on_grid, ("threshold", "self-consumption"))
    from sim.backtest.island_baselines import best_levels, genset_only, perfect_island  # loads numba

    def perfect_off_grid(case: Case, search_s: float) -> RunOutcome:
        return _scored(case, PERFECT, perfect_island(case.site, case.scored))

    return SiteKind(replay_island, genset_only, perfect_off_grid, ("threshold",), best_levels=best_levels)


def plain_rule(site: Site) -> str:
    """The method that stands for what the battery's own controller could do."""
    if site.islanded:
        return "threshold"
    if site.policy.fixed_cap_kw is not None:
        return FIXED_CAP
    return BEST_CAP if site.tariff.demand else "self-consumption"


def run_policy(
    case: Case, name: str, progress: Callable[[float], None] | None = None, second_core: bool = False
) -> RunOutcome:
    """With `second_core`, the policy may be trained in another process. Fleets and sizing have no core to spare."""
    if name == PERFECT:
        return run_perfect(case)
    site = case.site
    named = None if name == BEST_CAP else methods.find_method(name, site)
    seen = case.as_demand() if site.steers and not (named and named.steers) else case
    method = named or _best_cap(seen)
    operator = Operator(site, method, seen.history, *case.span.seconds(site), case.feeds)
    if method.steers:
        dispatch = replay_steered(site, operator, case.sessions, progress)
    else:
        with operator.training_ahead() if second_core else nullcontext():
            dispatch = kind_of(site).replay(site, operator, progress=progress)
        dispatch = replace(dispatch, served=case.unmanaged(case.scored)) if site.steers else dispatch
    outcome = _scored(case, name, dispatch)
    notes = list(outcome.notes)
    if operator.untrained_epochs:
        of_cars = " and of sessions" if method.steers and site.charger else ""
        notes.append(
            f"{name} needs {method.min_history_days:g} days of history{of_cars}, so the safe rule ran for "
            f"{operator.untrained_epochs / site.epochs_per_day:.0f} of the {case.span.days} days, as at a new site."
        )
    if operator.trained:
        notes += [f"{name}: {warning}" for warning in operator.trained.settings.get("warnings", [])]
    if (short_kwh := missed_kwh(site, operator.scored.start_s, outcome.dispatch.stored_kwh)).size:
        notes.append(f"{name} missed the reserve on {short_kwh.size} days, by up to {short_kwh.max():,.1f} kWh.")
    return replace(outcome, trained=operator.trained, notes=tuple(notes))


def _best_cap(case: Case) -> Method:
    return fixed_at(best_fixed_cap_kw(case.site, case.scored, case.feeds))


def run_before_battery(case: Case) -> RunOutcome:
    """What a battery has to improve on. Cars and loads can be steered without one, so that saving is not its own."""
    if not case.site.steers:
        return run_without_battery(case)
    return run_policy(case.without_battery(), methods.find_method(None, case.site).name)


def run_without_battery(case: Case) -> RunOutcome:
    if case.site.steers:
        served = case.unmanaged(case.scored)
        return _scored(case, NO_BATTERY, replace(_idle(case.site, served.added_to(case.scored)), served=served))
    return _scored(case, NO_BATTERY, kind_of(case.site).without_battery(case.site, case.scored))


def run_perfect(case: Case, search_s: float = _SEARCH_S) -> RunOutcome:
    return kind_of(case.site).perfect(case, search_s)


def perfect_needs_much_memory(case: Case) -> bool:
    """If so, it should wait until a policy's training has given its memory back."""
    site, scored = case.site, case.scored
    is_long = len(scored) > _SHORT_SPAN_EPOCHS
    return is_long or (not site.islanded and longest_piece_epochs(site, scored) > _SMALL_PIECE_EPOCHS)


def _idle(site: Site, scored: History) -> Dispatch:
    grid_kw = np.maximum(scored.net_kw, -LimitTable.of(site, scored.start_s, len(scored)).export_kw)
    return Dispatch(scored, np.zeros(len(scored)), grid_kw, np.full(len(scored), site.battery.half_full_kwh), [])


def _perfect_on_grid(case: Case, search_s: float) -> RunOutcome:
    scored = case.scored
    visits = Visits.of(case.site, case.sessions, scored) if case.site.steers else None
    plan = perfect_in_pieces(case.site, scored, case.feeds, search_s, visits)
    served = Served(visits, plan.turn_kw) if visits and plan.turn_kw is not None else None
    history = served.added_to(scored) if served else scored
    outcome = _scored(
        case, PERFECT, Dispatch(history, plan.battery_kw, plan.grid_kw, plan.stored_kwh, [], served=served)
    )
    if plan.gap <= 1e-4 * abs(outcome.cost):
        return outcome
    note = f"Perfect knowledge is not proved best: it might cost up to {plan.gap:,.2f} less."
    return replace(outcome, notes=(*outcome.notes, note), is_unproved=True)


def run_best_levels(case: Case) -> RunOutcome | None:
    """Off grid: the usual rule of one start level and one stop level, with the best levels in hindsight."""
    if (best_levels := kind_of(case.site).best_levels) is None:
        return None
    start_soc, stop_soc, dispatch = best_levels(case.site, case.scored)
    note = (
        f"The best two levels, found in hindsight, start the genset at {start_soc:.0%} and stop it at {stop_soc:.0%}."
    )
    return replace(_scored(case, BEST_LEVELS, dispatch), notes=(note,))


def _scored(case: Case, name: str, dispatch: Dispatch) -> RunOutcome:
    site, start_s, battery_kw = case.site, dispatch.history.start_s, dispatch.battery_kw
    battery = site.battery
    drawn_kwh = site.epoch_hours * sum(map(battery.drain_kw, battery_kw[battery_kw > 0].tolist()))
    cycles = drawn_kwh / battery.capacity_kwh if site.has_battery else 0.0
    if isinstance(dispatch, IslandDispatch):
        return _scored_off_grid(site, name, dispatch, cycles)
    wear = battery.wear_cost_per_kwh * site.epoch_hours * float(np.abs(battery_kw).sum())
    billed = bill(site, start_s, dispatch.grid_kw, case.feeds, by_share=True)
    gained_kwh = float(dispatch.stored_kwh[-1]) - site.battery.half_full_kwh
    cost = billed.total + battery_cost(site, start_s, battery_kw, gained_kwh, case.feeds)
    notes, limit_kw = [], site.grid.max_import_kw
    if over := int((dispatch.grid_kw > limit_kw + 1e-6).sum()):
        notes.append(
            f"With {name}, import is over the grid's limit of {limit_kw:g} kW for {over * site.epoch_hours:g} hours."
        )
    scheduled_kw = LimitTable.of(site, start_s, len(battery_kw)).import_kw
    if over := int(((dispatch.grid_kw > scheduled_kw + 1e-6) & (scheduled_kw < limit_kw)).sum()):
        notes.append(f"With {name}, import is over a scheduled limit for {over * site.epoch_hours:g} hours.")
    if dispatch.served:
        cost += missed_cost(site, dispatch.served)
        notes += charging_notes(site, name, dispatch.served) if name != PERFECT else []
    return RunOutcome(name, dispatch, billed, cost, wear, cycles, notes=tuple(notes))


def _scored_off_grid(site: Site, name: str, dispatch: IslandDispatch, cycles: float) -> RunOutcome:
    totals, grid, notes = dispatch.totals, microgrid_of(site), []
    if totals.unserved_kwh > NOTABLE_UNSERVED_KWH:
        hours = site.epoch_hours * int((dispatch.unserved_kw > _TRACE_KW).sum())
        notes.append(
            f"With {name} there are blackouts: {totals.unserved_kwh:,.0f} kWh are not supplied, in {hours:,g} hours."
        )
    penalty = grid.unserved_cost * totals.unserved_kwh + grid.curtailment_cost * totals.curtailed_kwh
    return RunOutcome(name, dispatch, None, totals.cost, totals.wear, cycles, notes=tuple(notes), penalty=penalty)

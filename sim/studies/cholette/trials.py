"""The rows of the table: each policy over the same simulated months."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from policies.arrays import Floats
from policies.billing.bill import bill
from policies.billing.schedule import Schedule
from policies.console.progress import Progress
from policies.contract.policy import Method, Trained
from policies.demand.periodic import PeriodicModel
from policies.methods import find_method
from policies.methods.published import scenario_mpc
from policies.methods.published.lookup_dp import table
from policies.methods.published.rbf_adp import backward
from policies.methods.published.shared.month import Month, Values
from policies.perfect import perfect
from policies.replay.grid import Operator, replay
from policies.series import History
from policies.site import Site
from policies.site.calendar import DAY_S

_INFLATIONS = (0.05, 0.1, 0.25, 0.5)
_WEEK_S = 7 * DAY_S


@dataclass(frozen=True)
class StudySizes:
    months: int
    rbf: backward.Sizes
    table_points: int
    table_powers: int
    horizon_hours: int
    mpc_months: dict[int, int]  # by scenarios
    peak_sdp_months: int


PAPER = StudySizes(30, backward.Sizes(10, 20, 21), 30, 41, 48, {10: 4, 100: 1}, 6)
QUICK = StudySizes(2, backward.Sizes(6, 9, 9), 10, 11, 4, {10: 1}, 2)


@dataclass(frozen=True)
class Row:
    figures: Floats  # [month, column of Table III]
    training_s: float = 0.0  # of processor time, for one backward pass
    search_s: float = 0.0


@dataclass(frozen=True)
class MonthTrials:
    site: Site
    period: Schedule
    training: History
    trained: PeriodicModel
    tested: PeriodicModel
    demand_kw: Floats  # [epoch, month]
    sizes: StudySizes
    progress: Progress

    def rows(self) -> Iterator[tuple[str, Row]]:
        sizes, nominal = self.sizes, self._month(self.trained)
        yield "uncontrolled", self._row(np.zeros_like(self.demand_kw))
        self.progress("perfect knowledge", 0.0)
        plans = (
            perfect(self.site, self._history(month), self._start_kwh, final_price=0) for month in range(sizes.months)
        )
        yield "perfect knowledge", self._row(np.array([plan.battery_kw for plan in plans]).T)
        for scenarios, months in sizes.mpc_months.items():
            name = f"scenario-mpc, {scenarios} scenarios"
            yield name, self._replayed(name, self._mpc(scenarios), months)

        started_s = time.process_time()
        solved = table.solve(nominal, (sizes.table_points,) * 3, sizes.table_powers, self.progress)
        yield "lookup-dp", self._followed(solved, training_s=time.process_time() - started_s)
        few = replace(sizes.rbf, centres=5)
        coarse = backward.search_width(nominal, few, backward.WIDTHS, self.progress).network
        yield "rbf-adp, 125 centres", self._followed(coarse)

        started_s = time.process_time()
        chosen = backward.search_width(nominal, sizes.rbf, backward.WIDTHS, self.progress).network
        search_s, variants = time.process_time() - started_s, []
        models = {f"noise +{share:.0%}": self.trained.inflated(1 + share) for share in _INFLATIONS}
        started_s = time.process_time()
        for name, model in (models | {"all data": self.tested}).items():
            variants.append((name, backward.solve(self._month(model), sizes.rbf, chosen.width, self.progress)))
        yield "rbf-adp", self._followed(chosen, (time.process_time() - started_s) / len(variants), search_s)
        for name, network in variants:
            yield f"rbf-adp, {name}", self._followed(network)
        yield "peak-sdp", self._replayed("peak-sdp", find_method("peak-sdp", self.site), sizes.peak_sdp_months)

    @property
    def _start_kwh(self) -> float:
        return self.site.battery.min_kwh

    def _month(self, model: PeriodicModel) -> Month:
        return Month.of(self.site, model, self.period, final_price=0.0)

    def _history(self, month: int) -> History:
        start_s, load_kw = int(self.period.calendar.start_s[0]), self.demand_kw[:, month]
        return History(start_s, self.site.epoch_s, load_kw, np.zeros(len(load_kw)))

    def _mpc(self, scenarios: int) -> Method:
        settings = {"horizon_hours": self.sizes.horizon_hours, "scenarios": scenarios}
        trained = Trained(scenario_mpc.METHOD.name, 0, None, settings, self.trained.arrays("demand"))
        return replace(scenario_mpc.METHOD, train=lambda request: trained)

    def _followed(self, values: Values, training_s: float = 0.0, search_s: float = 0.0) -> Row:
        self.progress("simulating", 0.0)
        return Row(self._row(values.dispatch_kw(self.demand_kw, self._start_kwh)).figures, training_s, search_s)

    def _replayed(self, name: str, method: Method, months: int) -> Row:
        """Through the backtest, with the training data moved by whole weeks to just before the month."""
        powers_kw = []
        for month in range(months):
            self.progress(name, month / months)
            scored = self._history(month)
            moved_s = (scored.start_s - self.training.end_s) // _WEEK_S * _WEEK_S
            past = replace(self.training, start_s=self.training.start_s + moved_s)
            net_kw = np.append(past.between(past.start_s, scored.start_s).net_kw, scored.load_kw)
            whole = History(past.start_s, past.step_s, net_kw, np.zeros(len(net_kw)))
            operator = Operator(self.site, method, whole, scored.start_s, scored.end_s)
            powers_kw.append(replay(self.site, operator, self._start_kwh).battery_kw)
        return self._row(np.array(powers_kw).T)

    def _row(self, power_kw: Floats) -> Row:
        site, figures = self.site, []
        for demand_kw, battery_kw in zip(self.demand_kw.T, power_kw.T, strict=False):
            grid_kw = np.maximum(demand_kw - battery_kw, -site.grid.max_export_kw)
            billed = bill(site, int(self.period.calendar.start_s[0]), grid_kw)
            wear = site.battery.wear_cost_per_kwh * site.epoch_hours * np.abs(battery_kw).sum()
            peak_kw = max(billed.periods[0].peaks_kw, default=grid_kw.max())
            figures.append((peak_kw, billed.energy + billed.demand + wear, billed.demand, billed.energy, wear))
        return Row(np.array(figures))

"""Applies the table of any optimising method. It needs no numba."""

import numpy as np

from policies.arrays import Floats
from policies.directive import Directive
from policies.errors import InputError
from policies.island.dispatch import State, directive_of
from policies.island.microgrid import microgrid_of
from policies.island.planning import best_order, mode_count, mode_state
from policies.island.table import locate
from policies.policy import Observation, Policy, Trained
from policies.site import Site
from policies.site.calendar import utc_offset_s

TABLE_VERSION = 1
_MAP_LEVELS = 41


class TablePolicy(Policy):
    """The arrays, by epoch from `trained_for_s`:

    demand_kw, values     a `Continuation`
    last_kw, expected_kw  the epoch's expected demand, as a function of the demand in the epoch before

    Outside the table it repeats the table's last day, by the local clock.
    """

    def __init__(self, site: Site, trained: Trained) -> None:
        self._site, self._grid, self._first_s = site, microgrid_of(site), trained.trained_for_s
        _check(trained, mode_count(self._grid))
        self._demand_kw, self._values = trained.arrays["demand_kw"], trained.arrays["values"]
        self._last_kw, self._expected_kw = trained.arrays["last_kw"], trained.arrays["expected_kw"]

    def decide(self, seen: Observation) -> Directive:
        state = mode_state(self._grid, 0, seen.stored_kwh)
        if seen.genset:
            state = State(seen.stored_kwh, seen.genset.running, max(seen.start_s - seen.genset.since_s, 0.0))
        step = self._step(seen.start_s)
        last_kw = seen.recent.load_kw[-1] - seen.recent.pv_kw[-1] if len(seen.recent) else np.nan
        if np.isnan(last_kw):
            last_kw = np.median(self._last_kw[step])
        return self._directive(step, float(np.interp(last_kw, self._last_kw[step], self._expected_kw[step])), state)

    def control_map(self, start_s: int, running: bool) -> tuple[Floats, Floats, Floats]:
        """Expected demand, stored energy, and the genset power that is ordered at each pair of them."""
        step, grid = self._step(start_s), self._grid
        demand_kw = np.linspace(self._expected_kw[step].min(), self._expected_kw[step].max(), _MAP_LEVELS, dtype=float)
        stored_kwh = np.linspace(grid.min_kwh, grid.max_kwh, _MAP_LEVELS)
        states = [mode_state(grid, int(running), level_kwh) for level_kwh in stored_kwh.tolist()]
        powers_kw = [[self._directive(step, kw, state).genset_kw for state in states] for kw in demand_kw.tolist()]
        return demand_kw, stored_kwh, np.array(powers_kw, float)

    def _directive(self, step: int, net_kw: float, state: State) -> Directive:
        below, above, share = locate(self._demand_kw[step], net_kw)
        row = (1 - share) * self._values[step, below].astype(float) + share * self._values[step, above].astype(float)
        return directive_of(best_order(self._grid, net_kw, state, row.tolist())[1])

    def _step(self, start_s: int) -> int:
        site, epochs = self._site, len(self._values)
        step = (start_s - self._first_s) // site.epoch_s
        if 0 <= step < epochs:
            return step
        period = min(site.epochs_per_day, epochs)
        end_s = self._first_s + epochs * site.epoch_s
        step += (utc_offset_s(start_s, site.zone) - utc_offset_s(end_s, site.zone)) // site.epoch_s
        return epochs - period + (step - epochs) % period


def control_map(site: Site, trained: Trained, start_s: int, running: bool) -> tuple[Floats, Floats, Floats]:
    return TablePolicy(site, trained).control_map(start_s, running)


def _check(trained: Trained, modes: int) -> None:
    if (version := trained.settings.get("version")) != TABLE_VERSION:
        raise InputError(f"this gridkeel reads version {TABLE_VERSION} of {trained.method}, not {version}; retrain")
    demand_kw, values, last_kw, expected_kw = arrays = [
        trained.arrays.get(name, np.empty(0)) for name in ("demand_kw", "values", "last_kw", "expected_kw")
    ]
    if not (
        all(array.size and np.isfinite(array).all() for array in arrays)
        and (values.ndim, last_kw.ndim) == (3, 2)
        and (demand_kw.shape, last_kw.shape, len(last_kw)) == (values.shape[:2], expected_kw.shape, len(values))
        and values.shape[2] % modes == 0
        and values.shape[2] >= 2 * modes
    ):
        raise InputError(f"the tables of this {trained.method} policy are malformed; run train-policy again")

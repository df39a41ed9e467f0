"""The one-step choice that every optimising method shares. The solvers compile this too.

    V(t, x, state) = min over orders of  cost(order, x, state) + C(t, x, state after)
    C(t, x, state) = E[V(t + 1, X', state) | X = x]

That is the paper's form, in which an epoch's demand is seen before its order is given. On a real site it is not, so
the minimum is taken outside the expectation: always when deciding, and in `dp` when solving too.

The methods differ only in how they estimate the continuation value C. For one epoch and one demand it is a row of
numbers: for each mode of the genset in turn, evenly spaced levels of stored energy from empty to full.
"""

import math
from collections.abc import Sequence

from policies.arrays import Floats
from policies.island.dispatch import Order, State, hold_s
from policies.island.epoch import Outcome, run_epoch, whole_step
from policies.island.microgrid import Microgrid

Row = Sequence[float] | Floats

_POWERS = 10
_PART_RUNS = 4
_LATE_RUNS = 2


def mode_count(grid: Microgrid) -> int:
    """Stopped and running; and, where a run or rest time outlasts an epoch, just stopped and just started."""
    return 4 if max(grid.min_rest_s, grid.min_run_s) > grid.epoch_s else 2


def mode_state(grid: Microgrid, mode: int, stored_kwh: float) -> State:
    running = mode % 2 == 1
    return State(stored_kwh, running, hold_s(grid, running) if mode < 2 else grid.warm_up_s * running)


def order_count(grid: Microgrid) -> int:
    return 1 + (_POWERS if grid.takes_power else 1) + (0 if grid.whole_steps else _PART_RUNS + _LATE_RUNS)


def candidate(grid: Microgrid, number: int, net_kw: float, stored_kwh: float) -> Order:
    """By number: stop; run all epoch, at each power that the device takes; run for the first part of the epoch;
    or stop, and charge only part of the way if the reserve then forces a start.
    """
    powers = _POWERS if grid.takes_power else 1
    if number == 0:
        return Order(0.0, 0.0, grid.max_kwh)
    if number > powers + _PART_RUNS:
        share = (number - powers - _PART_RUNS) / (_LATE_RUNS + 1)
        return Order(0.0, 0.0, grid.min_kwh + share * (grid.max_kwh - grid.min_kwh))
    if number > powers:
        gain_kwh = min(grid.run_kw - net_kw, grid.max_charge_kw) * grid.charge_efficiency * grid.epoch_s / 3600
        gain_kwh = min(max(gain_kwh, grid.margin_kwh), grid.max_kwh - stored_kwh)
        return Order(grid.run_kw, 0.0, stored_kwh + gain_kwh * (number - powers) / (_PART_RUNS + 1))
    if not grid.takes_power:
        return Order(grid.run_kw, 0.0, grid.max_kwh)
    lowest_kw = max(grid.genset_min_kw, grid.genset_max_kw / 100)
    return Order(lowest_kw + (grid.genset_max_kw - lowest_kw) * (number - 1) / (_POWERS - 1), 0.0, grid.max_kwh)


def outcome_of(grid: Microgrid, order: Order, net_kw: float, state: State) -> Outcome:
    return whole_step(grid, order, net_kw, state) if grid.whole_steps else run_epoch(grid, order, net_kw, state)


def cost_to_go(grid: Microgrid, order: Order, net_kw: float, state: State, row: Row) -> float:
    outcome = outcome_of(grid, order, net_kw, state)
    stored_kwh, running, age_s = outcome.after
    modes = mode_count(grid)
    levels = len(row) // 2 if modes == 2 else len(row) // 4
    position = max(stored_kwh - grid.min_kwh, 0.0) * ((levels - 1) / (grid.max_kwh - grid.min_kwh))
    below = min(int(position), levels - 2)
    above_share, at = position - below, below + levels * running
    value = row[at] + above_share * (row[at + 1] - row[at])
    held_s, span_s = hold_s(grid, running) - age_s, hold_s(grid, running) - grid.warm_up_s * running
    if modes == 4 and held_s > 0:
        at += 2 * levels
        value += held_s / max(span_s, held_s) * (row[at] + above_share * (row[at + 1] - row[at]) - value)
    return float(outcome.cost + value)


def best_order(grid: Microgrid, net_kw: float, state: State, row: Row) -> tuple[float, Order]:
    """The least cost to go, and the order that reaches it."""
    least, best = math.inf, 0
    for number in range(order_count(grid)):
        value = cost_to_go(grid, candidate(grid, number, net_kw, state.stored_kwh), net_kw, state, row)
        if value < least - 1e-9:
            least, best = value, number
    return least, candidate(grid, best, net_kw, state.stored_kwh)

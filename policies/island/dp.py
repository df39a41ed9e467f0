"""Dynamic programming on a grid of demand and stored energy, where the expectation is a matrix product."""

import numpy as np

from policies.arrays import Floats
from policies.island.kernels import order_values
from policies.island.microgrid import Microgrid
from policies.island.planning import mode_count
from policies.island.process import Chain
from policies.island.table import Continuation


def levels_kwh(grid: Microgrid, count: int) -> Floats:
    return np.linspace(grid.min_kwh, grid.max_kwh, count)


def final_row(grid: Microgrid, levels: int, final_price: float) -> Floats:
    """The value after the last epoch: what is still stored is worth `final_price` a kWh."""
    return np.tile(-final_price * (levels_kwh(grid, levels) - grid.min_kwh), mode_count(grid))


def solve_chain(grid: Microgrid, chain: Chain, levels: int, final_price: float = 0.0) -> Continuation:
    epochs, nodes = chain.nodes.shape
    stored_kwh = levels_kwh(grid, levels)
    values = np.empty((epochs, nodes, mode_count(grid) * levels))
    values[-1] = final_row(grid, levels, final_price)
    for step in range(epochs - 1, 0, -1):
        by_order = order_values(grid, values[step], chain.net_kw[step], stored_kwh).reshape(nodes, values.shape[2], -1)
        if grid.whole_steps:  # the demand is seen before the order is given
            values[step - 1] = chain.transition[step - 1] @ by_order.min(axis=2)
        else:
            values[step - 1] = np.tensordot(chain.transition[step - 1], by_order, 1).min(axis=2)
    return Continuation(chain.nodes, values)


def solve_certain(grid: Microgrid, net_kw: Floats, levels: int, final_price: float = 0.0) -> Continuation:
    """Algorithm 4 of Alasseur et al.: the same recursion on one path of demand that is taken for certain."""
    chain = Chain(np.zeros((len(net_kw), 1)), net_kw.reshape(-1, 1, 1).copy(), np.ones((len(net_kw) - 1, 1, 1)))
    return solve_chain(grid, chain, levels, final_price)


def myopic(grid: Microgrid) -> Continuation:
    """A continuation value of zero, so that only the present epoch's cost counts."""
    return Continuation(np.zeros((1, 1)), np.zeros((1, 1, 2 * mode_count(grid))))

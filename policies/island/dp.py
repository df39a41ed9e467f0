"""Dynamic programming on a grid of demand and stored energy, where the expectation is a matrix product."""

import numpy as np

from policies.arrays import Floats
from policies.island.kernels import values_at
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
    epochs, cases, nodes = chain.net_kw.shape
    stored_kwh = np.tile(levels_kwh(grid, levels), (cases * nodes, 1))
    signals, net_kw = np.tile(chain.nodes, cases), chain.net_kw.reshape(epochs, -1)
    values = np.empty((epochs, nodes, mode_count(grid) * levels))
    values[-1] = final_row(grid, levels, final_price)
    for step in range(epochs - 1, 0, -1):
        best = values_at(grid, chain.nodes[step], values[step], signals[step], net_kw[step], stored_kwh)
        values[step - 1] = chain.transition[step - 1] @ best.reshape(cases, nodes, -1).mean(axis=0)
    return Continuation(chain.nodes, values)


def solve_certain(grid: Microgrid, net_kw: Floats, levels: int, final_price: float = 0.0) -> Continuation:
    """Algorithm 4 of Alasseur et al.: the same recursion on one path of demand that is taken for certain."""
    chain = Chain(np.zeros((len(net_kw), 1)), net_kw.reshape(-1, 1, 1).copy(), np.ones((len(net_kw) - 1, 1, 1)))
    return solve_chain(grid, chain, levels, final_price)


def myopic(grid: Microgrid) -> Continuation:
    """A continuation value of zero, so that only the present epoch's cost counts."""
    return Continuation(np.zeros((1, 1)), np.zeros((1, 1, 2 * mode_count(grid))))

"""A linear programme with some binary variables, built from blocks of rows and solved by HiGHS."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from policies.arrays import Floats, Ints

Term = tuple[ArrayLike, Ints]  # coefficients and variables


@dataclass(frozen=True)
class Solution:
    values: Floats
    cost: float
    bound: float  # no solution costs less


class Program:
    def __init__(self) -> None:
        self._low, self._high, self._cost = np.zeros((3, 0))
        self._whole = np.zeros(0, bool)
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._limits: list[Floats] = []
        self._rows = 0

    def variables(self, count: int, low: ArrayLike = 0.0, high: ArrayLike = np.inf, cost: ArrayLike = 0.0) -> Ints:
        first = len(self._cost)
        self._low, self._high, self._cost, self._whole = (
            np.append(old, np.broadcast_to(new, count))
            for old, new in ((self._low, low), (self._high, high), (self._cost, cost), (self._whole, False))
        )
        return first + np.arange(count)

    def binaries(self, count: int) -> Ints:
        added = self.variables(count, high=1.0)
        self._whole[added] = True
        return added

    def fix(self, variables: Ints, values: ArrayLike) -> None:
        self._low[variables] = self._high[variables] = values
        self._whole[variables] = False

    def charge(self, *terms: Term) -> None:
        """Add to the objective."""
        for coefficients, variables in terms:
            np.add.at(self._cost, variables, coefficients)

    def each(self, *terms: Term, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        """One row for each element. A term of one variable enters every row, and one of two dimensions by its rows."""
        count = max(len(variables) for _, variables in terms) if all(len(each) for _, each in terms) else 0
        for coefficients, variables in terms if count else ():
            self._enter(np.arange(count).reshape(-1, *[1] * (variables.ndim - 1)), variables, coefficients)
        self._close(count, low, high)

    def total(self, *terms: Term, low: float = -np.inf, high: float = np.inf) -> None:
        """One row for the sum of all elements."""
        for coefficients, variables in terms:
            self._enter(0, variables, coefficients)
        self._close(1, low, high)

    def solve(self, relaxed: bool = False, seconds: float = np.inf) -> Solution | None:
        """None if there is no solution, or none was found in time."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), shape=(self._rows, len(self._cost)))
        low, high = np.concatenate(self._limits, axis=1)
        result = milp(
            self._cost,
            integrality=self._whole & (not relaxed),
            bounds=Bounds(self._low, self._high),
            constraints=LinearConstraint(matrix, low, high),
            options={"time_limit": seconds, "mip_rel_gap": 1e-6},
        )
        if result.x is None or result.fun is None:
            return None
        return Solution(result.x, result.fun, result.fun if result.mip_dual_bound is None else result.mip_dual_bound)

    def _enter(self, rows: ArrayLike, variables: Ints, coefficients: ArrayLike) -> None:
        at, columns, values = np.broadcast_arrays(rows, variables, coefficients)
        self._entries.append((self._rows + at.ravel(), columns.ravel(), values.ravel().astype(float)))

    def _close(self, count: int, low: ArrayLike, high: ArrayLike) -> None:
        self._limits.append(np.array([np.broadcast_to(low, count), np.broadcast_to(high, count)], float))
        self._rows += count

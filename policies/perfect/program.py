"""A linear programme with some binary variables, built from blocks of rows and solved by HiGHS."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from policies.arrays import Floats, Ints

Term = tuple[ArrayLike, Ints]  # coefficients and variables
_TOLERANCE = 1e-6
_NEAR_BOUND = 1e-5  # of all the money that changes hands: a solution this near the bound needs no further search
# A search over the choices of `either` ends within a few seconds, or else not in minutes: they are many, and alike.
_EITHER_S = 3.0
# HiGHS keeps a column for each step until it factorises afresh, by default after up to 5,000 steps. Where a battery is
# not full for weeks those columns are long, and take twice the memory of all else. Keeping fewer steps than one for
# this many rows is slower, as is a limit below the second figure.
_ROWS_PER_STEP_KEPT, _FEWEST_STEPS_KEPT = 30, 300
_DEVEX = 1  # a cheaper way to choose each step than the default; on measured sites it saves a tenth of the time


@dataclass(frozen=True)
class Solution:
    values: Floats
    cost: float
    bound: float  # no solution costs less


class Program:
    def __init__(self) -> None:
        self._low, self._high, self._cost = np.zeros((3, 0))
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._limits: list[Floats] = []
        self._rows = 0
        self._binaries: Ints = np.zeros(0, np.int64)
        self._pairs: Ints = np.zeros((3, 0), np.int64)  # one, other, and the choice of `one`
        self._pair_ends: list[int] = []  # how many there were after each call of `either`

    def variables(self, count: int, low: ArrayLike = 0.0, high: ArrayLike = np.inf, cost: ArrayLike = 0.0) -> Ints:
        first = len(self._cost)
        self._low, self._high, self._cost = (
            np.append(old, np.broadcast_to(new, count))
            for old, new in ((self._low, low), (self._high, high), (self._cost, cost))
        )
        return first + np.arange(count)

    def binaries(self, count: int) -> Ints:
        added = self.variables(count, high=1.0)
        self._binaries = np.append(self._binaries, added)
        return added

    def charge(self, *terms: Term) -> None:
        """Add to the objective."""
        for coefficients, variables in terms:
            np.add.at(self._cost, variables, coefficients)

    def rows(self, count: int, *placed: tuple[ArrayLike, ArrayLike, Ints], low: ArrayLike, high: ArrayLike) -> None:
        """Add `count` rows. Each of `placed` is (which of them, coefficients, variables)."""
        for parts in placed:
            rows, values, columns = (part.ravel() for part in np.broadcast_arrays(*parts))
            self._entries.append((self._rows + rows, columns, values.astype(float)))
        self._limits.append(np.array([np.broadcast_to(low, count), np.broadcast_to(high, count)], float))
        self._rows += count

    def each(self, *terms: Term, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        """One row for each variable of the first term. A term of one variable enters every row."""
        count = len(terms[0][1])
        self.rows(count, *((np.arange(count), *term) for term in terms), low=low, high=high)

    def total(self, *terms: Term, low: float = -np.inf, high: float = np.inf) -> None:
        """One row for the sum of all terms."""
        self.rows(1, *((0, *term) for term in terms), low=low, high=high)

    def either(self, one: Ints, other: Ints) -> None:
        """Of each pair of bounded variables, at most one may be positive."""
        both = (self._high[one] > 0) & (self._high[other] > 0)
        one, other, choice = one[both], other[both], self.variables(int(both.sum()), high=1.0)
        self.each((1, one), (-self._high[one], choice), high=0)
        self.each((1, other), (self._high[other], choice), high=self._high[other])
        self._pairs = np.hstack([self._pairs, [one, other, choice]])
        self._pair_ends.append(self._pairs.shape[1])

    def excess(self, terms: list[Term], edge: float, most: float, price: float) -> Term:
        """The cost price × max(sum of terms − edge, 0), where that difference lies within ± `most`."""
        above, below = (self.variables(1, high=most if price < 0 else np.inf) for _ in range(2))
        self.total(*terms, (-1, above), (1, below), low=edge, high=edge)
        if price < 0:  # a discount is not convex
            reached = self.binaries(1)
            self.total((1, above), (-most, reached), high=0)
            self.total((1, below), (most, reached), high=most)
        return price, above

    def solve(self, seconds: float, improve: "Callable[[Program, Solution], Solution]") -> Solution | None:
        """None if there is no solution. A search stops after `seconds`, or as soon after as it has a solution.

        The rules of `either` are many and seldom matter, so the first search goes without them. If they do matter, and
        a second search does not prove its choice of them best, `improve` gets a try.
        """
        if (first := self._find(self._binaries, seconds)) is None:
            return None
        if not len(mixed := self._mixed(first)) and not len(self._binaries):
            return first
        best, bound = self.settled(first.values) or self._settled_in_turn(first), first.bound
        if len(mixed) and not (best and self._is_near(best, bound)):
            whole = np.append(self._binaries, self._pairs[2])
            exact = self._search(whole, min(seconds, _EITHER_S)) if best else self._find(whole, seconds)
            if exact:
                found = filter(None, [best, self.settled(exact.values)])
                best, bound = min(found, key=lambda each: each.cost, default=None), max(bound, exact.bound)
            if best and not self._is_near(best, bound):
                best = improve(self, best)
        return best and replace(best, bound=bound)

    def settled(self, guess: Floats, pairs: int | None = None) -> Solution | None:
        """Fix each choice as the guess mostly has it, and solve again. With `pairs`, only so many of them."""
        one, other, choice = self._pairs[:, :pairs]
        low, high = self._low.copy(), self._high.copy()
        low[self._binaries] = high[self._binaries] = guess[self._binaries].round()
        low[choice] = high[choice] = guess[one] >= guess[other]
        return self._search(choice[:0], np.inf, Bounds(low, high))

    def _settled_in_turn(self, guess: Solution) -> Solution | None:
        """For choices that rest on earlier ones, as a period's credit does: one call of `either` at a time."""
        found: Solution | None = guess
        fixed = 0
        while found and (mixed := [pair for pair in self._mixed(found) if pair >= fixed]):
            fixed = next(end for end in self._pair_ends if end > mixed[0])
            found = self.settled(found.values, fixed)
        return found

    def _mixed(self, found: Solution) -> Ints:
        """The pairs of which both are positive."""
        one, other, _ = self._pairs
        return np.flatnonzero(np.minimum(found.values[one], found.values[other]) > _TOLERANCE)

    def _find(self, whole: Ints, seconds: float) -> Solution | None:
        """`_search`, which then goes on to its first solution, so that a slow or busy machine still gets one."""
        if not len(whole):
            return self._search(whole, np.inf)
        return self._search(whole, seconds) or self._search(whole, np.inf, gap=np.inf)

    def _is_near(self, found: Solution, bound: float) -> bool:
        return found.cost - bound <= _NEAR_BOUND * float(np.abs(self._cost * found.values).sum())

    @cached_property
    def _constraint(self) -> LinearConstraint:
        """Nothing may be added once the programme has been solved."""
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), shape=(self._rows, len(self._cost)))
        return LinearConstraint(matrix, *np.concatenate(self._limits, axis=1))

    def _search(self, whole: Ints, seconds: float, bounds: Bounds | None = None, gap: float = 1e-6) -> Solution | None:
        options: Any = {
            "time_limit": seconds,
            "mip_rel_gap": gap,
            # With nothing fixed or whole, presolving removes little, and its copies cost time and memory.
            "presolve": bool(len(whole) or bounds),
            "simplex_update_limit": max(self._rows // _ROWS_PER_STEP_KEPT, _FEWEST_STEPS_KEPT),
        }
        if not len(whole):
            options["simplex_dual_edge_weight_strategy"] = _DEVEX
        with warnings.catch_warnings():
            # scipy warns of each option that it hands on to HiGHS unchecked.
            warnings.filterwarnings("ignore", "Unrecognized options", RuntimeWarning)
            result = milp(
                self._cost,
                integrality=np.isin(np.arange(len(self._cost)), whole).astype(np.int64),
                bounds=bounds or Bounds(self._low, self._high),
                constraints=self._constraint,
                options=options,
            )
        if result.x is None or result.fun is None:
            return None
        return Solution(result.x, result.fun, result.mip_dual_bound if len(whole) else result.fun)

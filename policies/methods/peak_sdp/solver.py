"""The recursion of `peak-sdp`.

W[t](z, e, m) is the expected cost after epoch t, given the outlook z, the stored energy e and the running peaks m. It
includes the whole charge for the peaks with which the billing period will end. The battery reacts to the epoch's
demand d(z'), so the choice lies inside the expectation:

    W[t − 1](z, e, m) = Σ P(z → z') · min over m' ≥ m, and over powers b with d − b ≤ m' in every open window, of
                                       price · (d − b) + wear · |b| + W[t](z', e − drain(b), m')

A solver that fully trusts its model lets the peak rise early, because it expects a higher one later anyway. If that
never comes, the rise cannot be undone. So at each midnight W is blended with the cost if no higher peak comes: the
charge for m, plus the energy and wear of holding m on the usual days that are left. The last day ends on that cost.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from policies.arrays import Bools, Floats, Ints, Singles
from policies.methods.peak_sdp import kernels
from policies.methods.peak_sdp.storage import Storage

_OUTBID = 1.1  # times what a kWh could otherwise gain; see `daily_cost`


@dataclass(frozen=True)
class PeakAxis:
    windows: tuple[int, ...]  # of the tariff; several share an axis when they cover the same epochs
    nodes_kw: Floats
    cost: Floats  # of ending at each node
    breach_price: float  # for each kW by which an epoch exceeds the node, when the peak is not raised to the next
    stepped: bool = False  # the nodes are the edges of stepped fees, and nothing between them is worth holding
    resets_daily: bool = False
    usual_kw: float = 0.0  # the cap that a usual busy day needs


@dataclass(frozen=True)
class Day:
    """Arrays are by epoch. The days of one billing period share their axes' windows and nodes."""

    axes: tuple[PeakAxis, ...]
    active: Floats  # [epoch, axis]: the share of import that counts as demand; 0 outside the window
    net_kw: Singles  # [epoch, outlook node after it]
    transition: Singles  # [slot, node before, node after]
    slots: Ints
    buy: Floats
    sell: Floats
    overload_price: float  # for each kWh above the grid's import limit
    required_kwh: Floats  # usable energy at the end of the epoch
    shortfall_price: float  # for each kWh that is missing from it
    distrust: float  # the weight of "no higher peak is to come": 1 if the period or the horizon ends tonight
    kept: Bools  # the epochs whose W is wanted
    later_cost: Floats | float = 0.0  # [peak node of each axis]: `daily_cost` for the period's days after this one
    readiness_price: float = 0.0  # for each kWh that the battery is short of full, in each epoch
    sells_dear_next: bool = False  # on the next day, exports pay more at some time than imports cost

    @property
    def searched(self) -> Bools:
        """[epoch]: whether every energy node is tried, and not only the levels that the slopes of W point to.

        Where exports pay more than imports cost, the first kW of discharge only spare imports and later ones earn
        more. Then W is not convex in energy, in that epoch and in those that lead up to it.
        """
        return np.asarray(np.logical_or.accumulate((self.sell > self.buy)[::-1])[::-1] | self.sells_dear_next)

    def prices(self, storage: Storage) -> Singles:
        """[epoch, column], with the columns that `kernels` names."""
        pairs = list(zip(self.buy.tolist(), self.sell.tolist(), strict=True))
        number = {pair: number for number, pair in enumerate(set(pairs))}
        terms = (self.overload_price, 0.0, self.shortfall_price, self.readiness_price)
        rows = np.array([(*pair, *storage.break_even(*pair), *terms) for pair in number], np.float32)
        prices = rows[[number[pair] for pair in pairs]]
        prices[:, kernels.REQUIRED_KWH] = self.required_kwh
        return prices

    @property
    def peaks_kw(self) -> Singles:
        """[combination of peak nodes, axis]."""
        sizes = [len(axis.nodes_kw) for axis in self.axes]
        peaks_kw = np.empty((*sizes, len(sizes)), np.float32)
        for number, axis in enumerate(self.axes):
            peaks_kw.swapaxes(number, -2)[..., number] = axis.nodes_kw
        return peaks_kw.reshape(math.prod(sizes), len(sizes))


def solve(days: Sequence[Day], storage: Storage, final_cost: Floats) -> Iterator[tuple[Singles, Singles]]:
    """From the last day to the first: W after its kept epochs, and W before it.

    W is [energy node, combination of peak nodes, outlook node], up to a constant for each outlook node.
    `final_cost` [energy node] values what is left at the end.
    """
    ahead = np.repeat(final_cost[:, None, None], days[-1].net_kw.shape[1], axis=2).astype(np.float32)
    for day in reversed(days):
        ahead = at_midnight(ahead, day)
        yield _solve_day(ahead, day, storage, may_raise=True), ahead


def daily_cost(days: Sequence[Day], storage: Storage, final_cost: Floats, node: int) -> Floats:
    """[peak node of each axis]: what a usual day's energy and wear cost when those peaks are held as caps.

    `days` share their axes, and demand follows one outlook node. Lower peaks never cost less.
    """
    # Exceeding a cap costs just so much that energy is bought for it, and rather kept for it than traded. More would
    # count, on every day, the breach of a cap that could never have been held.
    spread = max(max(day.buy.max(), day.sell.max()) for day in days) - min(day.buy.min() for day in days)
    worths = storage.break_even(float(days[0].buy.max()), 0.0)
    spread += worths.buying - worths.keeping  # the losses and wear of a cycle
    axes = tuple(replace(axis, breach_price=_OUTBID * float(spread) * storage.hours) for axis in days[0].axes)
    sizes = [len(axis.nodes_kw) for axis in axes]
    ahead = np.repeat(final_cost[:, None, None], math.prod(sizes), axis=1).astype(np.float32)
    certain = np.ones((len(days[0].transition), 1, 1), np.float32)
    half_full = []
    for day in reversed([*days, days[0]]):  # the extra day is taken off again, and with it the effects of the two ends
        usual = replace(day, axes=axes, net_kw=day.net_kw[:, [node]], transition=certain, kept=day.kept & False)
        unpenalised = replace(usual, overload_price=0.0, shortfall_price=0.0, readiness_price=0.0)
        _solve_day(ahead, unpenalised, storage, may_raise=False)
        half_full.append(ahead[len(ahead) // 2].reshape(sizes).astype(np.float64))
    cost = (half_full[-1] - half_full[0]) / len(days)
    for number, axis in enumerate(axes):
        cost = cost.take([-1], number) if axis.resets_daily else _from_the_top(np.maximum, cost, number)
    return np.asarray(cost - cost.min())


def at_midnight(ahead: Singles, day: Day) -> Singles:
    """W at the end of `day`: a blend of W before the next day, and the cost if no higher peak comes."""
    sizes = [len(axis.nodes_kw) for axis in day.axes]
    # Costs are centred, since single precision has few digits to spare for the value of a kWh.
    costs = np.meshgrid(*(axis.cost - axis.cost[len(axis.cost) // 2] for axis in day.axes), indexing="ij", sparse=True)
    settled = np.asarray(sum(costs) + day.later_cost)
    for number in range(len(sizes)):
        settled = _from_the_top(np.minimum, settled, number)
    if day.distrust < 1:
        going_on = ahead.reshape(len(ahead), *sizes, -1)
        for number, axis in enumerate(day.axes):
            if axis.resets_daily:
                going_on = going_on.take([0], axis=number + 1) + costs[number][..., None].astype(np.float32)
    else:  # the peaks start again from nothing
        going_on = ahead[:, 0].reshape(len(ahead), *[1] * len(sizes), -1)
    # The doubt is about the peaks to come. What stored energy is worth, against a full battery, stays as it is.
    blend = going_on + day.distrust * (settled[..., None].astype(np.float32) - going_on[-1])
    blend = blend.reshape(len(ahead), -1, ahead.shape[2])
    return np.asarray(blend - blend[-1, blend.shape[1] // 2], np.float32)


def _solve_day(ahead: Singles, day: Day, storage: Storage, may_raise: bool) -> Singles:
    """Step `ahead` back through the day in place, and return W after its kept epochs."""
    kept = np.empty((int(day.kept.sum()), *ahead.shape), np.float32)
    arrays = kernels.DayArrays(
        kept_rows=np.where(day.kept, np.cumsum(day.kept) - 1, -1),
        net_kw=np.ascontiguousarray(day.net_kw),
        transition=day.transition,
        slots=np.ascontiguousarray(day.slots),
        prices=day.prices(storage),
        searched=day.searched,
        active=np.ascontiguousarray(day.active, np.float32),
        peaks_kw=day.peaks_kw,
        axis_sizes=np.array([len(axis.nodes_kw) for axis in day.axes if may_raise], np.int64),
        breach_price=np.array([axis.breach_price for axis in day.axes], np.float32),
    )
    kernels.solve_day(
        ahead.reshape(len(ahead), -1), kept.reshape(len(kept), len(ahead), ahead[0].size), arrays, storage
    )
    return kept


def _from_the_top(extreme: np.ufunc, cost: Floats, axis: int) -> Floats:
    """Along `axis`, the extreme of each node and all the higher ones."""
    return np.asarray(np.flip(extreme.accumulate(np.flip(cost, axis), axis), axis))

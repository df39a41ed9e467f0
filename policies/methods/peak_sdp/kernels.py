"""One day of the backward recursion that `solver` states.

Arrays are [energy node, lane], where a *lane* is one combination of running peaks and outlook node. Every inner loop
runs along the lanes without a branch or an indexed look-up, so that it compiles to vector instructions.
"""

from typing import NamedTuple

import numba
import numpy as np

from policies.arrays import Bools, Floats, Ints, Singles
from policies.demand.outlook import OUTLOOK_NODES
from policies.jit import finite_kernel
from policies.methods.peak_sdp.storage import UNLIMITED_KW, Storage

_BLOCK = 512  # lanes that are worked on together, so that they stay in the first-level cache
_LINE_SINGLES = 16  # in a cache line of 64 bytes
_NODES = len(OUTLOOK_NODES)
_ZERO, _ONE = np.float32(0), np.float32(1)


# The columns of `DayArrays.prices`. The four `Worths` start at `_WORTHS`.
_BUY, _SELL, _WORTHS, _OVERLOAD_PRICE, REQUIRED_KWH, _SHORTFALL_PRICE, _READINESS = 0, 1, 2, 6, 7, 8, 9


class DayArrays(NamedTuple):
    """A `solver.Day`, in a form that numba compiles."""

    kept_rows: Ints  # [epoch]: the row of `kept` that gets the cost to go after the epoch, or -1 for none
    net_kw: Singles  # [epoch, outlook node]
    transition: Singles  # [slot, node before, node after]
    slots: Ints  # [epoch]
    prices: Singles  # [epoch, column]
    searched: Bools  # [epoch]
    active: Singles  # [epoch, axis]: the share of import that counts; 0 outside the axis's demand window
    peaks_kw: Singles  # [combination of peak nodes, axis]
    axis_sizes: Ints  # [axis]; empty if no peak may be raised
    breach_price: Singles  # [axis]


class _Block(NamedTuple):
    """The lanes from `first` to before `last`, in one epoch."""

    first: int
    last: int
    net_kw: Singles
    cap_kw: Singles
    prices: Singles
    breach: np.float32  # the price of a kW above the cap


@finite_kernel
def solve_day(cost: Singles, kept: Singles, day: DayArrays, storage: Storage) -> None:
    """Turn `cost`, the cost to go after the last epoch, into that before the first. Fill `kept` on the way."""
    nodes = day.net_kw.shape[1]
    levels, lanes = cost.shape
    ahead, best, scratch = _aligned(levels, lanes), _aligned(levels, lanes), _aligned(8, _BLOCK)
    lane_net_kw, cap_kw = _aligned(1, lanes)[0], _aligned(1, lanes)[0]
    _copy(cost, ahead)
    for epoch in range(len(day.net_kw) - 1, -1, -1):
        prices, active = day.prices[epoch], day.active[epoch]
        _charge_for_shortfall(ahead, prices[REQUIRED_KWH], prices[_SHORTFALL_PRICE], storage.usable_kwh)
        _charge_for_shortfall(ahead, storage.usable_kwh, prices[_READINESS], storage.usable_kwh)
        if day.kept_rows[epoch] >= 0:
            _copy(ahead, kept[day.kept_rows[epoch]])

        # The cost of the epoch from each state, if the running peaks are held as the cap.
        breach = _lay_out_lanes(day.net_kw[epoch], active, day.peaks_kw, day.breach_price, lane_net_kw, cap_kw)
        for first in range(0, len(cap_kw), _BLOCK):
            last = min(first + _BLOCK, len(cap_kw))
            block = _Block(first, last, lane_net_kw[first:last], cap_kw[first:last], prices, breach)
            _find_levels(ahead, first, last, prices[_WORTHS : _WORTHS + 4], storage.usable_kwh, scratch)
            _find_drains(block.net_kw, block.cap_kw, storage, scratch)
            for level in range(len(ahead)):
                _hold_cap(ahead, level, block, storage, scratch, best[level])
            if day.searched[epoch]:
                _search_levels(ahead, block, storage, scratch, best)

        # Raise a peak wherever that is cheaper than holding it.
        stride = len(cap_kw)
        for axis in range(len(day.axis_sizes)):
            stride //= day.axis_sizes[axis]
            if active[axis]:
                _allow_raising(best.reshape(-1), day.axis_sizes[axis], stride)

        # Average over the outlooks that the epoch may bring.
        _average(best.reshape(-1, nodes), day.transition[day.slots[epoch]], ahead.reshape(-1, nodes))
    _copy(ahead, cost)


@finite_kernel
def _aligned(rows: int, columns: int) -> Singles:
    """An empty array that starts on a cache line. A vector that straddles two lines takes twice as long to load."""
    spare = np.empty(rows * columns + _LINE_SINGLES, np.float32)
    first = -np.int64(spare.ctypes.data // 4) % _LINE_SINGLES
    return spare[first : first + rows * columns].reshape(rows, columns)


@finite_kernel
def _copy(source: Singles, target: Singles) -> None:
    source, target = source.reshape(-1), target.reshape(-1)
    for index in range(len(source)):
        target[index] = source[index]


@finite_kernel
def _charge_for_shortfall(ahead: Singles, required_kwh: float, price: float, usable_kwh: float) -> None:
    for level in range(len(ahead)):
        shortfall_kwh = required_kwh - usable_kwh * level / (len(ahead) - 1)
        if shortfall_kwh > 0:
            cost, charge = ahead[level], np.float32(price * shortfall_kwh)
            for lane in range(len(cost)):
                cost[lane] += charge


@finite_kernel
def _lay_out_lanes(
    net_kw: Singles, active: Singles, peaks_kw: Singles, breach_price: Singles, lane_net_kw: Singles, cap_kw: Singles
) -> np.float32:
    """Fill in each lane's demand and cap, and return the price of a kW above the cap."""
    for peaks in range(len(peaks_kw)):
        lowest_kw = np.float32(UNLIMITED_KW)
        for axis in range(len(active)):
            if active[axis]:
                lowest_kw = min(lowest_kw, peaks_kw[peaks, axis] / active[axis])
        for node in range(len(net_kw)):
            lane = numba.uint64(peaks * len(net_kw) + node)
            lane_net_kw[lane], cap_kw[lane] = net_kw[node], lowest_kw
    return np.float32((breach_price * active).sum())


@finite_kernel
def _find_levels(ahead: Singles, first: int, last: int, worth: Singles, usable_kwh: float, levels: Singles) -> None:
    """Cost is convex in energy, so the best level at a price is the energy that is worth more than that price."""
    step_kwh = np.float32(usable_kwh / (len(ahead) - 1))
    buying, keeping, storing_surplus, not_selling = _four(worth * step_kwh)
    charge_to, reserve, store_to, sell_to = levels[0], levels[1], levels[2], levels[3]
    for lane in range(last - first):
        charge_to[lane] = reserve[lane] = store_to[lane] = sell_to[lane] = 0
    for node in range(len(ahead) - 1):
        lower, upper = ahead[node, first:last], ahead[node + 1, first:last]
        for lane in range(last - first):
            saved = lower[lane] - upper[lane]
            charge_to[lane] += step_kwh if saved > buying else _ZERO
            reserve[lane] += step_kwh if saved > keeping else _ZERO
            store_to[lane] += step_kwh if saved > storing_surplus else _ZERO
            sell_to[lane] += step_kwh if saved > not_selling else _ZERO


@finite_kernel
def _find_drains(net_kw: Singles, cap_kw: Singles, storage: Storage, scratch: Singles) -> None:
    """The drain that leaves the grid idle, the least that holds the cap, and the most that may be exported."""
    idle_kwh, least_kwh, most_kwh = scratch[4], scratch[5], scratch[6]
    max_import_kw, max_export_kw = np.float32(storage.max_import_kw), np.float32(storage.max_export_kw)
    slopes, offsets = _four(storage.drain_per_kw), _four(storage.drain_offset_kwh)
    for lane in range(len(net_kw)):
        idle_kwh[lane] = _highest(net_kw[lane], slopes, offsets)
        least_kwh[lane] = _highest(net_kw[lane] - min(cap_kw[lane], max_import_kw), slopes, offsets)
        most_kwh[lane] = _highest(net_kw[lane] + max_export_kw, slopes, offsets)


@finite_kernel
def _hold_cap(ahead: Singles, level: int, block: _Block, storage: Storage, scratch: Singles, best: Singles) -> None:
    """The cost from one energy node, if each lane's directive holds its running peaks as the cap."""
    first, last, net_kw, cap_kw, prices, breach = block
    single, cells = np.float32, len(ahead) - 1
    per_kwh = single(cells / storage.usable_kwh)
    start_kwh = single((level / per_kwh + storage.unusable_kwh) * storage.retention - storage.unusable_kwh)
    low_kwh = min(max(start_kwh - single(storage.most_out_kwh), _ZERO), start_kwh)
    high_kwh = min(start_kwh + single(storage.most_in_kwh), single(storage.usable_kwh))
    low_cell = min(max(int(low_kwh * per_kwh + 1e-4), 0), cells - 1)
    high_cell = min(int(high_kwh * per_kwh - 1e-4), cells - 1)

    charge_to, reserve, store_to, sell_to = scratch[0], scratch[1], scratch[2], scratch[3]
    idle_kwh, least_kwh, most_kwh, end_kwh = scratch[4], scratch[5], scratch[6], scratch[7]
    for lane in range(last - first):
        importing_kwh = min(max(start_kwh, charge_to[lane]), reserve[lane])
        exporting_kwh = min(min(max(start_kwh, store_to[lane]), sell_to[lane]), start_kwh - idle_kwh[lane])
        wanted_kwh = importing_kwh if importing_kwh >= start_kwh - idle_kwh[lane] else exporting_kwh
        wanted_kwh = max(min(wanted_kwh, start_kwh - least_kwh[lane]), start_kwh - most_kwh[lane])
        end_kwh[lane] = min(max(wanted_kwh, low_kwh), high_kwh)

    cost, base = best[first:last], ahead[low_cell, first:last]
    slopes, offsets = _four(storage.drain_per_kw), _four(storage.drain_offset_kwh)
    inverse = (-_ONE / slopes[0], -_ONE / slopes[1], -_ONE / slopes[2], -_ONE / slopes[3])
    shifts = (-offsets[0] * inverse[0], _ZERO, _ZERO, -offsets[3] * inverse[3])
    hours, max_import_kw, max_export_kw = (
        single(storage.hours),
        single(storage.max_import_kw),
        single(storage.max_export_kw),
    )
    buy, sell, overload, wear = (
        prices[_BUY] * hours,
        prices[_SELL] * hours,
        prices[_OVERLOAD_PRICE] * hours,
        single(storage.wear_per_kwh) * hours,
    )
    for lane in range(last - first):
        charge_kw = _highest(start_kwh - end_kwh[lane], inverse, shifts)
        grid_kw = max(net_kw[lane] + charge_kw, -max_export_kw)
        excess = breach * max(grid_kw - cap_kw[lane], _ZERO) + overload * max(grid_kw - max_import_kw, _ZERO)
        cost[lane] = base[lane] + (wear * abs(charge_kw) + (buy if grid_kw > 0 else sell) * grid_kw + excess)

    # Interpolation as a sum over the cells within reach, since an indexed look-up would not vectorise.
    for cell in range(low_cell, high_cell + 1):
        lower, upper, origin = ahead[cell, first:last], ahead[cell + 1, first:last], single(cell)
        for lane in range(last - first):
            cost[lane] += (upper[lane] - lower[lane]) * min(max(end_kwh[lane] * per_kwh - origin, _ZERO), _ONE)


@finite_kernel
def _search_levels(ahead: Singles, block: _Block, storage: Storage, scratch: Singles, best: Singles) -> None:
    """Lower `best` wherever it is cheaper to head straight for some energy node within reach."""
    first, last = block.first, block.last
    step_kwh, cost = storage.usable_kwh / (len(ahead) - 1), np.empty(ahead.shape[1], np.float32)
    for target in range(len(ahead)):
        scratch[:4, : last - first] = target * step_kwh
        for level in range(len(ahead)):
            if -storage.most_out_kwh - step_kwh < (target - level) * step_kwh < storage.most_in_kwh + step_kwh:
                _hold_cap(ahead, level, block, storage, scratch, cost)
                lowest, tried = best[level, first:last], cost[first:last]
                for lane in range(last - first):
                    lowest[lane] = min(lowest[lane], tried[lane])


@finite_kernel
def _allow_raising(cost: Singles, size: int, stride: int) -> None:
    """A peak may be raised at will, so no node of this axis costs more than a higher one."""
    for start in range(0, len(cost), size * stride):
        if stride == _NODES:  # the last axis: its runs are so short that only a fixed length makes them vectorise
            for node in range(start + (size - 2) * _NODES, start - 1, -_NODES):
                pair = cost[node:]
                for index in range(_NODES):
                    pair[index] = min(pair[index], pair[index + _NODES])
            continue
        for node in range(start + (size - 2) * stride, start - 1, -stride):
            lower, upper = cost[node : node + stride], cost[node + stride : node + 2 * stride]
            for index in range(stride):
                lower[index] = min(lower[index], upper[index])


@finite_kernel
def _average(cost: Singles, transition: Singles, mean: Singles) -> None:
    """From [state, node after] to [state, node before]. With the usual count of nodes, a fixed loop beats BLAS."""
    if len(transition) != _NODES:
        np.dot(cost, transition.T, mean)
        return
    chances = transition.T.copy().reshape(-1)
    for state in range(len(cost)):
        costs, means = cost[state], mean[state]
        for before in range(_NODES):
            total = _ZERO
            for after in range(_NODES):
                total += costs[after] * chances[after * _NODES + before]
            means[before] = total


_Four = tuple[np.float32, np.float32, np.float32, np.float32]


@finite_kernel
def _four(values: Singles) -> _Four:
    return values[0], values[1], values[2], values[3]


@finite_kernel
def _highest(at: np.float32, slopes: _Four, offsets: _Four) -> np.float32:
    gentle = max(at * slopes[1], at * slopes[2])
    return max(gentle, max(at * slopes[0] + offsets[0], at * slopes[3] + offsets[3]))


@finite_kernel
def lowest_cap_kw(net_kw: Floats, storage: Storage) -> float:
    """The lowest cap that a battery which starts full holds through a day of known demand, day after day."""
    per_kw_in, per_kw_out = storage.drain_per_kw[1], storage.drain_per_kw[2]
    high_kw = max(net_kw.max(), 0.0)
    low_kw = min(max(high_kw - storage.most_out_kwh / per_kw_out, net_kw.mean(), 0.0), high_kw)
    for _ in range(14):
        cap_kw, stored_kwh, least_kwh = (low_kw + high_kw) / 2, storage.usable_kwh, 0.0
        for excess_kw in net_kw - cap_kw:
            drain_kwh = max(excess_kw * per_kw_out, excess_kw * per_kw_in, -storage.most_in_kwh)
            stored_kwh = min(stored_kwh - drain_kwh, storage.usable_kwh)
            least_kwh = min(least_kwh, stored_kwh)
        low_kw, high_kw = (cap_kw, high_kw) if least_kwh < 0 else (low_kw, cap_kw)
    return high_kw

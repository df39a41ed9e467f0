"""The caps that past days needed: the lowest that the battery could have held, had it known each day in advance."""

from itertools import product

import numpy as np

from policies.arrays import Bools, Floats, Singles
from policies.jit import finite_kernel
from policies.methods.peak_sdp.kernels import lowest_cap_kw
from policies.methods.peak_sdp.similar_days import CHARGES
from policies.methods.peak_sdp.storage import Storage

OUTSIDE_KW = 1e7  # stands for the cap outside every window, where the battery may charge freely
_TRIED_CAPS = 24  # for the rest of a day; between them the energy needed is taken to be a straight line
_TRIED_POWERS = 2  # they reach this many times the battery's power below the day's peak; a lower cap never matters
_DECIDING_DAYS = 3  # the lifts suit the few hardest days, as a single one may never come again
_HALVINGS = 6  # of the step by which lifts are searched, which starts at half the battery's power
_MOST_MOVES = 12  # at each step size


@finite_kernel
def whole_days_kw(net_kw: Floats, storage: Storage) -> Floats:
    """[day], from `net_kw` [day, slot]."""
    needed_kw = np.empty(len(net_kw))
    for day in range(len(net_kw)):
        needed_kw[day] = lowest_cap_kw(net_kw[day], storage)
    return needed_kw


@finite_kernel
def rest_of_days_kw(net_kw: Singles, storage: Storage) -> Singles:
    """[slot, charge, day]: the cap needed from the start of each slot, from `net_kw` [slot, day].

    A day's own first hours stand in for the next morning, so that a peak which runs past midnight counts whole.
    """
    single, (slots, days) = np.float32, net_kw.shape
    per_kw_in, per_kw_out, full_kwh = storage.drain_per_kw[1], storage.drain_per_kw[2], single(storage.usable_kwh)
    most_in_kwh, power_kw = single(storage.most_in_kwh), single(storage.most_out_kwh / per_kw_out)
    step_kw = single(_TRIED_POWERS * power_kw / (_TRIED_CAPS - 1))
    lowest_kw = np.array([net_kw[:, day].max() - _TRIED_POWERS * power_kw for day in range(days)], single)
    # By cap: the energy needed at this slot, and the most that is needed at any slot from here on.
    now_kwh, most_kwh = np.zeros((_TRIED_CAPS, days), single), np.zeros((_TRIED_CAPS, days), single)
    highest_kw, floor_kw = lowest_kw.copy(), np.empty(days, single)
    needed_kw = np.empty((slots, len(CHARGES), days), single)
    for slot in range(slots + slots // 4 - 1, -1, -1):
        demand_kw = net_kw[slot % slots]
        highest_kw = np.maximum(highest_kw, demand_kw)
        for cap in range(_TRIED_CAPS):
            now, most, above_kw = now_kwh[cap], most_kwh[cap], single(cap * step_kw)
            for day in range(days):
                excess_kw = demand_kw[day] - lowest_kw[day] - above_kw
                now[day] = max(now[day] + max(excess_kw * per_kw_out, excess_kw * per_kw_in, -most_in_kwh), single(0))
                most[day] = max(most[day], now[day])
        if slot < slots:
            _cap_within(most_kwh, full_kwh, lowest_kw, step_kw, floor_kw)
            for charge in range(len(CHARGES)):
                caps_kw = needed_kw[slot, charge]
                _cap_within(now_kwh, single(CHARGES[charge] * full_kwh), lowest_kw, step_kw, caps_kw)
                for day in range(days):
                    caps_kw[day] = max(caps_kw[day], floor_kw[day], highest_kw[day] - power_kw)
    return needed_kw


@finite_kernel
def _cap_within(by_cap_kwh: Singles, kwh: np.float32, lowest_kw: Singles, step_kw: np.float32, out: Singles) -> None:
    """The lowest cap that needs no more than `kwh`. It is a sum over the steps, since a search would not vectorise."""
    single = np.float32
    for day in range(len(out)):
        out[day] = lowest_kw[day]
    for cap in range(len(by_cap_kwh) - 1):
        lower, upper = by_cap_kwh[cap], by_cap_kwh[cap + 1]
        for day in range(len(out)):
            missing_kwh = max(lower[day] - kwh, single(0))
            out[day] += step_kw * missing_kwh / max(lower[day] - upper[day], missing_kwh, single(1e-9))


def lifts_in_force_kw(lifts_kw: Floats, is_open: Bools) -> Floats:
    """The lowest lift of the axes that are open, for `is_open` [axis, ...]."""
    return np.asarray(np.where(is_open.T, lifts_kw, OUTSIDE_KW).min(axis=-1).T)


def best_lifts_kw(net_kw: Floats, is_open: Bools, prices: Floats, storage: Storage) -> Floats:
    """[axis]: the lift, or how far above the lowest its cap best lies on the days `net_kw`, as all share the battery.

    `is_open` is [axis, day, slot]. The cost is convex, so it is enough to keep raising whichever set of axes helps.
    """

    def cost(lifts_kw: Floats) -> float:
        needed_kw = whole_days_kw(net_kw - lifts_in_force_kw(lifts_kw, is_open), storage)
        lowest_kw = np.sort(needed_kw)[-_DECIDING_DAYS:].mean()
        return float(prices @ (lifts_kw + lowest_kw))

    moves = np.array(list(product((0.0, 1.0), repeat=len(prices))))[1:-1]
    lifts_kw, step_kw = np.zeros(len(prices)), storage.most_out_kwh / storage.hours / 2
    least = cost(lifts_kw)
    for _ in range(_HALVINGS if len(moves) else 0):
        for _ in range(_MOST_MOVES):
            tried_kw = lifts_kw + step_kw * moves
            tried_kw -= tried_kw.min(axis=1, keepdims=True)
            costs = list(map(cost, tried_kw))
            if min(costs) >= least:
                break
            least, lifts_kw = min(costs), tried_kw[np.argmin(costs)]
        step_kw /= 2
    return lifts_kw

"""From the cost to go after an epoch to the cap and the levels for it."""

import math
from bisect import bisect_right

import numpy as np

from policies.arrays import Floats, Singles
from policies.methods.peak_sdp.cap_path import CapPath
from policies.methods.peak_sdp.storage import Storage


def best_caps_kw(
    cost: Singles, path: CapPath, net_kw: Floats, usable_kwh: float, buy: float, storage: Storage
) -> list[float]:
    """For each case of demand, the cap at which one more kW costs as much as the energy that it saves is worth.

    `cost` is [case, energy node, column of `path.shapes`].
    """
    count, cells = len(path.caps_kw), cost.shape[1] - 1
    step_kwh, (per_kw_in, per_kw_out) = storage.usable_kwh / cells, storage.drain_per_kw[1:3].tolist()
    excess_kw = net_kw[:, None] - path.caps_kw
    discharging = excess_kw > 0
    per_kw = np.where(discharging, per_kw_out, per_kw_in)
    drain_kwh = np.minimum(np.maximum(excess_kw * per_kw, -storage.most_in_kwh), storage.most_out_kwh)
    position = np.minimum(np.maximum((usable_kwh - drain_kwh) / step_kwh, 0), cells)

    flat, row = cost.reshape(-1), 2 * count
    origin = np.arange(len(net_kw))[:, None] * (row * (cells + 1)) + np.arange(count)
    below = np.minimum(position.astype(np.intp), cells - 1)
    index = origin + below * row + count
    peak_cost = flat[index] + (position - below) * (flat[index + row] - flat[index])
    # Energy's worth is known at the middle of each cell, and runs on straight to the two ends.
    below = np.minimum(np.maximum((position - 0.5).astype(np.intp), 0), cells - 2)
    index = origin + below * row
    lower, upper = flat[index] - flat[index + row], flat[index + row] - flat[index + 2 * row]
    worth = (lower + (position - 0.5 - below) * (upper - lower)) / step_kwh
    gain = worth * per_kw + storage.hours * (np.where(discharging, storage.wear_per_kwh, -storage.wear_per_kwh) - buy)
    caps_kw = path.caps_kw.tolist()
    return [_first_loss_kw(path, caps_kw, losses) for losses in (peak_cost - np.maximum(gain, 0)).tolist()]


def _first_loss_kw(path: CapPath, caps_kw: list[float], losses: list[float]) -> float:
    if losses[0] > 0:
        return path.lowest_kw
    for index, loss in enumerate(losses):
        if loss > 0:
            if path.edges_kw:
                return max(path.edges_kw[max(bisect_right(path.edges_kw, caps_kw[index]) - 1, 0)], path.lowest_kw)
            return caps_kw[index] - (caps_kw[index] - caps_kw[index - 1]) * loss / (loss - losses[index - 1])
    return max(path.edges_kw[-1], path.lowest_kw) if path.edges_kw else caps_kw[-1]


def best_levels_kwh(
    cost: Singles, path: CapPath, cap_kw: float, break_even: list[float], storage: Storage
) -> list[float]:
    """The stored energy that is worth more than each break-even value. `cost` is [energy node, cap]."""
    caps_kw = path.caps_kw.tolist()
    if cap_kw <= caps_kw[0] or cap_kw == math.inf:
        at_cap = cost[:, 0].tolist()
    else:
        above = min(bisect_right(caps_kw, cap_kw), len(caps_kw) - 1)
        share = min((cap_kw - caps_kw[above - 1]) / max(caps_kw[above] - caps_kw[above - 1], 1e-9), 1.0)
        at_cap = (cost[:, above - 1] * (1 - share) + cost[:, above] * share).tolist()
    step_kwh = storage.usable_kwh / (len(at_cap) - 1)
    worth = sorted((upper - lower) / step_kwh for lower, upper in zip(at_cap[1:], at_cap, strict=False))
    return [storage.unusable_kwh + step_kwh * (len(worth) - bisect_right(worth, value)) for value in break_even]

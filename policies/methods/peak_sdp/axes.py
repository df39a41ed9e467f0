"""Which demand windows get a running peak in the solver's state, and at which levels."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from policies.arrays import Bools, Floats, Ints, Singles
from policies.billing.schedule import Schedule
from policies.demand.outlook import OUTLOOK_NODES
from policies.methods.peak_sdp.kernels import lowest_cap_kw
from policies.methods.peak_sdp.solver import PeakAxis
from policies.methods.peak_sdp.storage import Storage

_NODES_BY_AXIS_COUNT = (0, 24, 14, 7, 5)  # the state holds every combination, so more axes must be coarser
# outlook nodes that stand for kinds of day, by which the levels are placed
_QUIET, _LOW, _USUAL, _HIGH, _EXTREME = np.searchsorted(OUTLOOK_NODES, [-2.5, -1.1, 0.8, 2.5, 3.7])
_MOST_STEPS = 12  # of a stepped fee, only the steps nearest to the usual peak get a node
_CHEAP_HOURS_A_MONTH = 120  # four a day, which fill most batteries
_UNBREACHABLE_KW = 0.05  # exceeding a step's edge by this much is charged as the whole step


def peak_axes(schedule: Schedule, epochs: Ints, net_kw: Singles, storage: Storage) -> tuple[PeakAxis, ...]:
    """The axes for `epochs`, which lie in one billing period. Past four, the cheapest windows are left out."""
    demand, inside = schedule.tariff.demand, schedule.in_window[epochs]
    alike: dict[object, list[int]] = {}
    for number, window in enumerate(demand):
        if not inside[:, number].any():
            continue
        price = schedule.peak_price(number, int(epochs[inside[:, number].argmax()]))
        if price.flat_until_kw(0) < math.inf:
            rules = (window.resets, window.top_days, price.flat_until_kw(0), price.ratchet, window.steps)
            counted = inside[:, number] * schedule.weight[epochs, number]
            alike.setdefault((counted.tobytes(), rules), []).append(number)

    def monthly_price(windows: list[int]) -> float:
        return float(schedule.price_per_kw[windows].sum() * (30 if demand[windows[0]].resets == "day" else 1))

    chosen = sorted(alike.values(), key=monthly_price, reverse=True)[: len(_NODES_BY_AXIS_COUNT) - 1]
    axes = []
    for windows in sorted(chosen, key=lambda each: -inside[:, each[0]].sum()):  # the first axis runs fastest
        open_epochs = epochs[inside[:, windows[0]]]
        busiest = schedule.calendar.day == schedule.calendar.day[open_epochs[net_kw[open_epochs, _USUAL].argmax()]]
        day_kw = net_kw[busiest] * schedule.weight[busiest, windows[0], None].astype(np.float32)
        trades = _trading_gain_per_kw(schedule, storage) > sum(map(schedule.monthly_price_per_kw, windows))
        nodes_kw, usual_kw = _nodes_kw(day_kw, schedule.in_window[busiest, windows[0]], storage, len(chosen), trades)
        axes.append(_axis(schedule, int(open_epochs[0]), windows, nodes_kw, usual_kw))
    return tuple(axes)


def _trading_gain_per_kw(schedule: Schedule, storage: Storage) -> float:
    """About the most that a kW of cap earns in a month, by letting the battery buy more when energy is cheapest."""
    best_price = float(max(schedule.buy.max(), schedule.sell.max()))
    margin = (
        storage.break_even(best_price, best_price).keeping - storage.break_even(float(schedule.buy.min()), 0).buying
    )
    return margin * _CHEAP_HOURS_A_MONTH


def _nodes_kw(day_kw: Singles, inside: Bools, storage: Storage, axis_count: int, trades: bool) -> tuple[Floats, float]:
    """The levels of one axis, and the cap that a usual busy day needs. The levels lie closest around that cap."""

    def needed_kw(node: int) -> float:
        # With several windows, average two extremes: the battery serves this window alone, or one cap holds all day.
        net_kw = day_kw[:, node].astype(np.float64)
        alone_kw = lowest_cap_kw(np.where(inside, net_kw, -1e7), storage)
        shared_kw = min(lowest_cap_kw(net_kw, storage), max(net_kw[inside].max(), 0.0))
        return (alone_kw + shared_kw) / 2 if axis_count > 1 else alone_kw

    usual_kw, few = needed_kw(_USUAL), axis_count > 2
    # Where demand is next to nothing, the peak that matters is the one which charging would set.
    least_top_kw = 0.5 * storage.most_in_kwh / storage.hours
    top_kw = max(float(day_kw[inside, _EXTREME if few else -1].max()), least_top_kw)
    if trades:  # it may pay to set a peak by charging at full power
        top_kw = max(top_kw, float(day_kw[inside, _USUAL].max()) + 2 * least_top_kw)
    bottom_kw = 0.9 * needed_kw(_QUIET) if few else 0.0
    scale_kw = max((needed_kw(_HIGH) - needed_kw(_LOW)) / 3, 0.02 * top_kw)
    low, high = np.arcsinh((np.array([bottom_kw, top_kw]) - usual_kw) / scale_kw)
    spacing = np.sinh(np.linspace(low, high, _NODES_BY_AXIS_COUNT[axis_count]))
    return np.maximum(usual_kw + scale_kw * spacing, 0), usual_kw


def _axis(schedule: Schedule, epoch: int, windows: list[int], nodes_kw: Floats, usual_kw: float) -> PeakAxis:
    window, price = schedule.tariff.demand[windows[0]], schedule.peak_price(windows[0], epoch)
    free_kw, stepped = price.flat_until_kw(0), price.stepped
    if stepped:
        edges_kw = np.array([edge_kw for edge_kw in price.edges_kw if edge_kw >= free_kw])
        nearest = np.argsort(np.abs(edges_kw - usual_kw))[: min(len(nodes_kw), _MOST_STEPS) - 1]
        edges_kw = np.sort(edges_kw[nearest])
        nodes_kw = np.append(
            edges_kw, min(price.flat_until_kw(edges_kw[-1] * 1.001 + 0.01), max(nodes_kw[-1], 2 * edges_kw[-1]))
        )
    elif free_kw > nodes_kw[0]:
        nodes_kw = np.append(free_kw, nodes_kw[nodes_kw > 1.001 * free_kw])
        nodes_kw = nodes_kw if len(nodes_kw) > 1 else np.array([free_kw, 1.2 * free_kw])
    for switch_kw in price.edges_kw if window.full_load else ():
        if nodes_kw[1] < switch_kw < nodes_kw[-2]:  # the peak that just keeps the year's better prices gets a node
            nodes_kw[np.abs(nodes_kw - switch_kw).argmin()] = switch_kw
    unpriced = PeakAxis(tuple(windows), nodes_kw, 0 * nodes_kw, 0.0, stepped, window.resets == "day", usual_kw)
    return with_cost(unpriced, schedule, epoch)


def with_cost(
    axis: PeakAxis,
    schedule: Schedule,
    epoch: int,
    usual_kw: float | None = None,
    past_kw: Mapping[int, float] | None = None,
) -> PeakAxis:
    """The axis with its windows' `Schedule.peak_cost`."""
    cost = np.sum([schedule.peak_cost(each, epoch, axis.nodes_kw, usual_kw, past_kw) for each in axis.windows], axis=0)
    breach_price = float((np.diff(cost) / (_UNBREACHABLE_KW if axis.stepped else np.diff(axis.nodes_kw))).max())
    return replace(axis, cost=cost, breach_price=breach_price)

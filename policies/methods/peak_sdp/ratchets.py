"""Adding to the cost of a peak what its ratchet would add to later billing periods."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby

import numpy as np

from policies.arrays import Ints
from policies.billing.schedule import Schedule
from policies.methods.peak_sdp.axes import with_cost
from policies.methods.peak_sdp.hindsight import Hindsight
from policies.methods.peak_sdp.solver import Day
from policies.methods.peak_sdp.tables import key_of

_FEWEST_DAYS = 15  # of a past period; with fewer, its highest days are probably missing


def with_ratchets(
    days: list[Day], spans: list[Ints], schedule: Schedule, hindsights: Mapping[str, Hindsight]
) -> list[Day]:
    """`spans` are the days' epochs, and `hindsights` are by `key_of` the days' axes."""
    if not any(version.value.ratchet for versions in schedule.tariff.versions for version in versions):
        return days
    priced: list[Day] = []
    for _, group in groupby(zip(days, spans, strict=True), lambda each: schedule.period[each[1][0]]):
        own, own_spans = zip(*group, strict=True)
        epochs, axes, hindsight = np.concatenate(own_spans), [], hindsights.get(key_of(own[0].axes))
        past, rises_kw = (hindsight.precedents, _rises_kw(hindsight)) if hindsight else (None, {})
        for number, (axis, traded_kw) in enumerate(zip(own[0].axes, _cheapest_peaks_kw(own[0]), strict=True)):
            # A period like this one reaches what its highest days need, or more if that pays for buying cheap energy.
            usual_kw = max(axis.usual_kw, traded_kw, past.last_month_kw + past.levels_kw[number] if past else 0.0)
            past_kw = {period: max(usual_kw + rise_kw, 0.0) for period, rise_kw in rises_kw.items()}
            opening = int(epochs[schedule.in_window[epochs, axis.windows[0]].argmax()])
            axes.append(with_cost(axis, schedule, opening, usual_kw, past_kw))
        priced += [replace(day, axes=tuple(axes)) for day in own]
    return priced


def _rises_kw(hindsight: Hindsight) -> dict[int, float]:
    """By the number of a past period: how much higher a cap it needed than the last month."""
    if hindsight.precedents is None:
        return {}
    days, needed_kw = hindsight.needed_caps
    periods = np.array([hindsight.site.tariff.cycle(day).number for day in days.tolist()])
    by_period = {period: needed_kw[periods == period] for period in set(periods.tolist())}
    now_kw = hindsight.precedents.last_month_kw
    return {period: float(kw.max()) - now_kw for period, kw in by_period.items() if len(kw) >= _FEWEST_DAYS}


def _cheapest_peaks_kw(day: Day) -> list[float]:
    """The peaks at which the charges and the usual days that are left cost least together."""
    if not day.axes:
        return []
    charges = sum(np.meshgrid(*(axis.cost for axis in day.axes), indexing="ij", sparse=True))
    total = np.asarray(charges + day.later_cost)
    nodes = np.unravel_index(total.argmin(), total.shape)
    return [float(axis.nodes_kw[node]) for axis, node in zip(day.axes, nodes, strict=True)]

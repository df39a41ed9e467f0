"""What went wrong in a period, and what it added to the demand charges. Field names are part of the JSON API."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum

import numpy as np

from controller.status.document import local
from controller.status.metered import Metered
from controller.store.incidents import MissedCap, Outage
from controller.store.schema import Epoch
from policies.arrays import Bools
from policies.billing.layout import Layout
from policies.site import Site


class Lapse(StrEnum):
    GRID_DOWN = "grid_down"
    BLACKOUT = "blackout"  # off grid
    NOT_IN_CONTROL = "not_in_control"  # metered, but the battery was not commanded
    NOT_RECORDED = "not_recorded"


@dataclass(frozen=True)
class MissState:
    start: datetime
    end: datetime
    cap_kw: float
    import_kw: float
    cause: str
    cost: float  # as it stood then; a later peak may have made it harmless


@dataclass(frozen=True)
class OutageState:
    kind: Lapse
    start: datetime
    end: datetime
    cost: float | None = None  # None where nothing was metered
    supplied_kwh: float | None = None  # by the battery, while the grid was down
    inferred: bool = False  # no device said that the grid was down; the readings only looked like it


def miss_states(site: Site, misses: list[MissedCap]) -> tuple[MissState, ...]:
    return tuple(
        MissState(
            local(each.start_s, site), local(each.end_s, site), each.cap_kw, each.import_kw, each.cause, each.cost
        )
        for each in misses
    )


def cost_of_misses(metered: Metered, misses: list[MissedCap]) -> float:
    """How much lower the demand charges would have been if every cap had been held."""
    import_kw = metered.import_kw.copy()
    for miss in misses:
        import_kw[_during(metered, miss.start_s, miss.end_s)] *= miss.cap_kw / max(miss.import_kw, miss.cap_kw, 1e-9)
    return metered.actual.demand - metered.bill(import_kw, metered.export_kw).demand if misses else 0.0


def outage_states(
    site: Site, span_s: tuple[int, int], epochs: list[Epoch], grid_outages: list[Outage], metered: Metered | None
) -> tuple[OutageState, ...]:
    """`metered` is None off grid, where no outage adds to a bill."""
    dark = Lapse.BLACKOUT if site.islanded else Lapse.GRID_DOWN
    found = [
        OutageState(kind, local(start_s, site), local(end_s, site))
        for kind, start_s, end_s in _spells(site, span_s, epochs, grid_outages)
    ]
    for each in grid_outages:
        start, end, inferred = local(each.start_s, site), local(each.end_s, site), not (each.reported or site.islanded)
        found.append(OutageState(dark, start, end, supplied_kwh=each.supplied_kwh, inferred=inferred))
    found.sort(key=lambda each: each.start.timestamp())
    if metered is None:
        return tuple(found)
    costs = _costs(metered, [(int(each.start.timestamp()), int(each.end.timestamp())) for each in found])
    return tuple(
        each if each.kind is Lapse.NOT_RECORDED else replace(each, cost=cost)
        for each, cost in zip(found, costs, strict=True)
    )


def _spells(
    site: Site, span_s: tuple[int, int], epochs: list[Epoch], grid_outages: list[Outage]
) -> Iterator[tuple[Lapse, int, int]]:
    """The runs of intervals that lack a record or a command, apart from those that a grid outage explains."""
    starts_s = np.arange(*span_s, site.hold_s)
    recorded, commanded, explained = np.zeros((3, len(starts_s)), bool)
    for epoch in epochs:
        rows = slice(*np.searchsorted(starts_s, [epoch.start_s, epoch.start_s + epoch.seconds]))
        recorded[rows] = 2 * epoch.metered_s >= epoch.seconds
        commanded[rows] = epoch.setpoint_kw is not None or site.islanded or not site.has_battery
    for outage in grid_outages:
        explained |= (starts_s < outage.end_s) & (starts_s + site.hold_s > outage.start_s)
    for kind, lapsed in ((Lapse.NOT_RECORDED, ~recorded), (Lapse.NOT_IN_CONTROL, recorded & ~commanded)):
        edges = np.flatnonzero(np.diff(lapsed & ~explained, prepend=False, append=False))
        for start_s, end_s in (span_s[0] + site.hold_s * edges).reshape(-1, 2).tolist():
            yield kind, start_s, end_s


def _costs(metered: Metered, spans_s: list[tuple[int, int]]) -> list[float]:
    """What each span added to the demand charges, given those before it.

    With control, its import is taken to have stayed under the peaks of the rest of the period, as far as the battery's
    power reaches.
    """
    site, import_kw = metered.site, metered.import_kw
    in_window = Layout.of(site, metered.start_s, site.hold_s, len(import_kw)).in_window
    lapsed = np.zeros(len(import_kw), bool)
    for span_s in spans_s:
        lapsed |= _during(metered, *span_s)
    steered = in_window & (metered.in_period & ~lapsed)[:, None]
    peaks_kw = (import_kw[:, None] * steered).max(axis=0, initial=0.0)
    allowed_kw = np.where(in_window, peaks_kw, np.inf).min(axis=1, initial=np.inf)
    least_kw = import_kw + metered.battery_kw - site.battery.max_discharge_kw
    held_kw = np.where(lapsed, np.minimum(import_kw, np.maximum(allowed_kw, least_kw)), import_kw)
    costs, demand = [], metered.bill(held_kw, metered.export_kw).demand
    for span_s in spans_s:
        rows, before = _during(metered, *span_s), demand
        if (held_kw[rows] < import_kw[rows]).any():
            held_kw[rows] = import_kw[rows]
            demand = metered.bill(held_kw, metered.export_kw).demand
        costs.append(demand - before)
    return costs


def _during(metered: Metered, start_s: int, end_s: int) -> Bools:
    return np.asarray((metered.starts_s < end_s) & (metered.starts_s + metered.site.hold_s > start_s))

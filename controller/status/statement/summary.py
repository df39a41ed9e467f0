"""The statement of one closed period. Its field names are part of the JSON API."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from controller.status.document import API_VERSION, Period, SiteFacts, local
from controller.status.metered import Metered, day_start_s
from controller.status.statement.mishaps import MissState, OutageState, cost_of_misses, miss_states, outage_states
from controller.status.statement.periods import ClosedPeriod
from controller.status.statement.possible import possible_saving
from controller.store.incidents import MissedCap, Outage
from controller.store.reader import StoreReader
from policies.arrays import Floats
from policies.billing.demand_charges import counted_kw, demand_kw
from policies.billing.layout import Layout
from policies.billing.market import Market
from policies.errors import RunError
from policies.site import Site

_WHOLE = 0.99  # of the period: a record that covers this much needs no caution
_LEAST_POSSIBLE = 0.005  # a share of less than a cent means nothing


@dataclass(frozen=True)
class Line:
    """One line of the bill, as it was and as it would have been with no battery."""

    component: str
    label: str
    unit: str
    quantity: float = 0.0
    amount: float = 0.0
    quantity_without_battery: float = 0.0
    without_battery: float = 0.0


@dataclass(frozen=True)
class Peak:
    window: str
    title: str
    peak_kw: float
    time: datetime  # the start of the demand interval that set it
    billed_kw: float  # after the mean of the top days, the minimum and the ratchet
    without_battery_kw: float
    without_battery_time: datetime


@dataclass(frozen=True, kw_only=True)
class Statement:
    version: int = API_VERSION
    site: SiteFacts
    period: Period
    cautions: tuple[str, ...] = ()
    outages: tuple[OutageState, ...] = ()
    # On the grid.
    lines: tuple[Line, ...] = ()
    peaks: tuple[Peak, ...] = ()
    possible_saving: float | None = None  # with perfect knowledge, after wear
    share_of_possible: float | None = None  # the saving after wear, over that
    misses: tuple[MissState, ...] = ()
    misses_cost: float | None = None  # what they added in the end, all together


def make_statement(store: StoreReader, closed: ClosedPeriod) -> Statement:
    site, period, metered = closed.site, closed.costs.period, closed.costs.metered
    span_s = day_start_s(site, closed.cycle.first_day), day_start_s(site, closed.cycle.end_day)
    epochs, misses = store.epochs(*span_s), store.incidents(MissedCap, *span_s)
    statement = Statement(
        site=SiteFacts.of(site),
        period=period,
        cautions=tuple(_cautions(site, period, metered)),
        outages=outage_states(site, span_s, epochs, store.incidents(Outage, *span_s), metered),
    )
    if metered is None:
        return statement
    statement = replace(
        statement,
        lines=_lines(metered),
        peaks=tuple(_peaks(metered)),
        misses=miss_states(site, misses),
        misses_cost=cost_of_misses(metered, misses),
    )
    if not site.has_battery:
        return statement
    before, achieved = store.last_epoch(span_s[0]), period.saving - period.wear
    try:
        # What was achieved was possible, even where the battery did better than its figures in the site file.
        possible = max(possible_saving(metered, epochs, before.soc if before else None), achieved)
    except RunError as error:
        return replace(statement, cautions=(*statement.cautions, f"The possible saving is unknown: {error}."))
    share = achieved / possible if possible >= _LEAST_POSSIBLE else None
    return replace(statement, possible_saving=possible, share_of_possible=share)


def _cautions(site: Site, period: Period, metered: Metered | None) -> Iterator[str]:
    if site.steers:
        yield (
            "What steering the cars and flexible loads saved is not counted, "
            "because the record does not show what they would have drawn if left alone."
        )
    if period.recorded_share < _WHOLE:
        yield f"The record covers {period.recorded_share:.0%} of the period. The rest counts as nothing here."
    if metered is None:
        yield "Fuel is estimated from the genset's power and its fuel curve, without the fuel for starts."
        return
    starts_s = metered.starts_s[metered.in_period]
    layout = Layout.of(metered.site, int(starts_s[0]), metered.site.hold_s, len(starts_s))
    if guessed := int((~Market.of(layout, metered.feeds).known).sum()):
        yield f"Prices are missing for {guessed * layout.hours:,.0f} hours, and are guessed."


def _lines(metered: Metered) -> tuple[Line, ...]:
    lines: dict[tuple[str, str, str], Line] = {}
    for bill, (quantity, amount) in (
        (metered.actual, ("quantity", "amount")),
        (metered.bare, ("quantity_without_battery", "without_battery")),
    ):
        for item in bill.items:
            key = item.component, item.label, item.unit
            line = lines.get(key, Line(*key))
            sums = {quantity: getattr(line, quantity) + item.quantity, amount: getattr(line, amount) + item.amount}
            lines[key] = replace(line, **sums)
    return tuple(sorted(lines.values(), key=lambda line: ("energy", "demand", "fixed").index(line.component)))


def _peaks(metered: Metered) -> Iterator[Peak]:
    site = metered.site
    layout = Layout.of(site, metered.start_s, site.hold_s, len(metered.import_kw))

    def time_of_peak(column: int, import_kw: Floats) -> datetime:
        counts = layout.in_window[:, column] & metered.in_period
        row = np.where(counts, counted_kw(layout, column, demand_kw(layout, import_kw)), -1).argmax()
        return local(metered.starts_s[row], site)

    for column, window in enumerate(site.tariff.demand):
        if layout.in_window[metered.in_period, column].any():
            yield Peak(
                window=window.name,
                title=window.title,
                peak_kw=metered.actual.peaks_kw[column],
                time=time_of_peak(column, metered.import_kw),
                billed_kw=metered.actual.billed_kw[column],
                without_battery_kw=metered.bare.peaks_kw[column],
                without_battery_time=time_of_peak(column, metered.without_battery_kw[0]),
            )

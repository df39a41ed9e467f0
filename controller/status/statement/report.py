"""The statement as one HTML file, to print or to send. It needs the `reports` extra."""

import numpy as np
from matplotlib.figure import Figure

from controller.status.metered import Metered
from controller.status.statement import text
from controller.status.statement.periods import ClosedPeriod
from controller.status.statement.summary import Statement
from policies.billing.demand_charges import demand_kw
from policies.billing.layout import Layout
from policies.console.tables import money
from policies.plots.chart import GREY, TEAL, chart, grouped_digits, is_narrow
from policies.plots.page import Page, PageSection, Tile, battery_text
from policies.plots.terms import site_terms
from policies.site.calendar import date_of

_MISSES = "A miss is priced as things stood then. A later, higher peak may have made it harmless."
_OUTAGES = "The cost of an outage is what it added to the demand charges. A miss during one appears in both tables."
_METHOD = (
    "The bill is the tariff applied to gridkeel's own record of the meter, so the utility's may differ a little.",
    "The possible saving is that of the best plan for the same battery, with all demand and prices known in advance. "
    "No real controller can reach it.",
)


def statement_report(statement: Statement, closed: ClosedPeriod) -> bytes:
    metered, sections = closed.costs.metered, []
    if metered:
        sections.append(PageSection("With and without the battery", tables=[text.bill_table(statement)]))
    if metered and statement.peaks:
        sections.append(PageSection("Peaks", charts=[_daily_peaks(metered)], tables=[text.peaks_table(statement)]))
    for title, note, table in (("Misses", _MISSES, text.misses_table), ("Outages", _OUTAGES, text.outages_table)):
        if table(statement).rows:
            sections.append(PageSection(title, [note] if metered else [], tables=[table(statement)]))
    sections.append(PageSection("How this was worked out", _METHOD if metered else (), terms=site_terms(closed.site)))
    return Page(
        kind="Statement",
        title=statement.site.name,
        facts=[text.span_text(statement.period), battery_text(closed.site)],
        lead=" ".join(text.headlines(statement)),
        tiles=_tiles(statement),
        sections=sections,
        cautions=statement.cautions,
    ).html()


def _tiles(statement: Statement) -> list[Tile]:
    period, currency = statement.period, statement.site.currency
    if not statement.site.has_battery:
        return [Tile("Bill", money(period.cost, currency), "with no battery")]
    bare = f"{money(period.without_battery, currency)} with no battery"
    tiles = [
        Tile(
            "Saved", money(period.saving, currency), f"before {money(period.wear, currency)} of wear", period.saving < 0
        ),
        Tile("Fuel" if statement.site.islanded else "Bill", money(period.cost, currency), bare),
    ]
    if (share := statement.share_of_possible) is not None:
        tiles.append(Tile("Of the possible saving", f"{share:z.0%}", "after wear", share < 0))
    return tiles


@chart
def _daily_peaks(figure: Figure, metered: Metered) -> str:
    site, rows = metered.site, metered.in_period
    layout = Layout.of(site, metered.start_s, site.hold_s, len(rows))
    days, firsts = np.unique(layout.calendar.day[rows], return_index=True)
    axes = figure.subplots()
    for shift, import_kw, colour, label in (
        (-0.2, metered.without_battery_kw[0], GREY, "No battery"),
        (0.2, metered.import_kw, TEAL, "With the battery"),
    ):
        charged_kw = demand_kw(layout, import_kw) * layout.in_window.any(axis=1)
        axes.bar(days + shift, np.maximum.reduceat(charged_kw[rows], firsts), 0.4, color=colour, label=label)
    ticks = days[:: 7 if is_narrow(figure) else 3].tolist()
    axes.set_xticks(ticks, [f"{date_of(day).day} {date_of(day):%b}" for day in ticks])
    axes.yaxis.set_major_formatter(grouped_digits())
    return "Each day's highest demand in the charged hours, kW"

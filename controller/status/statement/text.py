"""The statement's sentences and tables, for a terminal and for the report."""

from collections.abc import Sequence
from datetime import datetime
from typing import TypeVar

from controller.status.document import Period
from controller.status.sentence import amount
from controller.status.statement.mishaps import Lapse, MissState, OutageState
from controller.status.statement.periods import PastPeriods
from controller.status.statement.summary import Statement
from policies.console.tables import TextTable, in_currency, money, printable

_MOST_ROWS = 20  # of misses or outages; the JSON has them all
_LAPSES = {
    Lapse.GRID_DOWN: "the grid was down",
    Lapse.BLACKOUT: "the site had no power",
    Lapse.NOT_IN_CONTROL: "gridkeel was not in control",
    Lapse.NOT_RECORDED: "nothing was recorded",
}
_Mishap = TypeVar("_Mishap", MissState, OutageState)


def statement_text(statement: Statement) -> str:
    lines = [f"{statement.site.name}: {span_text(statement.period)}", *headlines(statement), *statement.cautions]
    tables = (table(statement) for table in (bill_table, peaks_table, misses_table, outages_table))
    return "\n\n".join(["\n".join(map(printable, lines)), *(str(table) for table in tables if table.rows)])


def periods_text(past: PastPeriods) -> str:
    if not past.periods:
        return "The record holds no closed period yet."
    rows = [
        [span_text(each), *map(_cents, (each.cost, each.without_battery, each.saving)), f"{each.recorded_share:.0%}"]
        for each in past.periods
    ]
    headers = ["Period", "Fuel" if past.site.islanded else "Bill", "No battery", "Saving", "Recorded"]
    return str(TextTable(in_currency(past.site.name, past.site.currency), headers, rows))


def span_text(period: Period) -> str:
    return f"{period.first_day} to {period.last_day}"


def headlines(statement: Statement) -> list[str]:
    period, currency = statement.period, statement.site.currency
    cost, bare, wear = (money(each, currency) for each in (period.cost, period.without_battery, period.wear))
    gain = f"{'saved' if period.saving >= 0 else 'added'} {money(abs(period.saving), currency)}"
    saving = f"The battery {gain}, before {wear} of wear."
    if not statement.site.has_battery:
        lines = [f"The bill was {cost}."]
    elif period.fuel_l is None:
        lines = [f"The bill was {cost}, and would have been {bare} with no battery.", saving]
    else:
        burnt = f"{amount(period.fuel_l, 'litres')} in {amount(period.genset_hours or 0.0, 'h')}"
        lines = [f"The genset burnt {burnt}, for {cost}. With no battery that would have been {bare}.", saving]
    if statement.share_of_possible is not None and statement.possible_saving is not None:
        possible = money(statement.possible_saving, currency)
        lines.append(f"After wear, that is {statement.share_of_possible:z.0%} of the {possible} that was possible.")
    if count := len(statement.misses):
        added = money(statement.misses_cost or 0.0, currency)
        lines.append(
            f"The cap was missed {'once' if count == 1 else f'{count} times'}, which in the end added {added}."
        )
    return lines


def bill_table(statement: Statement) -> TextTable:
    period = statement.period
    rows = [
        [
            line.label,
            f"{line.quantity:z,.1f} {line.unit}",
            _cents(line.amount),
            f"{line.quantity_without_battery:z,.1f} {line.unit}",
            _cents(line.without_battery),
            _cents(line.without_battery - line.amount),
        ]
        for line in statement.lines
    ]
    total = ["total", "", _cents(period.cost), "", _cents(period.without_battery), _cents(period.saving)]
    headers = ["", "Billed", "Amount", "With no battery", "Amount", "Saving"]
    return TextTable(in_currency("The bill", statement.site.currency), headers, rows and [*rows, total], len(rows))


def peaks_table(statement: Statement) -> TextTable:
    rows = [
        [
            peak.title,
            f"{peak.peak_kw:,.1f}",
            _minute(peak.time),
            f"{peak.billed_kw:,.1f}",
            f"{peak.without_battery_kw:,.1f}",
            _minute(peak.without_battery_time),
        ]
        for peak in statement.peaks
    ]
    return TextTable("Peaks (kW)", ["", "Peak", "Set", "Billed", "With no battery", "Set"], rows)


def misses_table(statement: Statement) -> TextTable:
    shown, cut = _costliest(statement.misses)
    rows = [
        [_minute(miss.start), f"{miss.cap_kw:,.1f}", f"{miss.import_kw:,.1f}", _cents(miss.cost), miss.cause]
        for miss in shown
    ]
    headers = ["", "Cap kW", "Import kW", in_currency("Cost then", statement.site.currency), "Because"]
    return TextTable(f"Missed caps{cut}", headers, rows)


def outages_table(statement: Statement) -> TextTable:
    shown, cut = _costliest(statement.outages)
    rows = [
        [
            _minute(each.start),
            amount((each.end.timestamp() - each.start.timestamp()) / 3600, "h"),
            "unknown" if each.cost is None else _cents(each.cost),
            ("the grid seemed to be down" if each.inferred else _LAPSES[each.kind])
            + (f"; the battery gave {amount(each.supplied_kwh, 'kWh')}" if each.supplied_kwh else ""),
        ]
        for each in shown
    ]
    headers = ["", "Length", in_currency("Cost", statement.site.currency), "What happened"]
    return TextTable(f"Outages{cut}", headers, rows)


def _costliest(mishaps: Sequence[_Mishap]) -> tuple[list[_Mishap], str]:
    """Those to show, in the order of time, and what to add to the title."""
    kept = sorted(mishaps, key=lambda each: (each.cost or 0.0, each.end - each.start))[-_MOST_ROWS:]
    cut = f": the {_MOST_ROWS} costliest of {len(mishaps)}" if len(mishaps) > _MOST_ROWS else ""
    return sorted(kept, key=lambda each: each.start), cut


def _cents(amount: float) -> str:
    return f"{amount:z,.2f}"


def _minute(time: datetime) -> str:
    return f"{time:%a %Y-%m-%d %H:%M}"

"""A comparison as tables and as JSON."""

from typing import Any

from policies.site.bill import Bill, PeriodBill
from policies.training.tables import Table, in_currency, percent, printable
from sim.backtest.comparison import Comparison
from sim.backtest.outcome import Outcome

JSON_VERSION = 1


def as_text(comparison: Comparison) -> str:
    case = comparison.case
    heading = printable(f"{case.site.name}, {case.span} ({case.span.days} days)")
    parts = [heading, cost_table(comparison), *peak_tables(comparison), "\n".join(comparison.notes)]
    return "\n\n".join(filter(None, map(str, parts)))


def cost_table(comparison: Comparison) -> Table:
    rows = []
    for outcome in comparison.outcomes:
        assert outcome.bill
        money = [*_components(outcome.bill).values(), outcome.wear, comparison.saving(outcome)]
        capture = percent(comparison.capture(outcome))
        rows.append([outcome.name, *(f"{amount:z,.2f}" for amount in money), capture, f"{outcome.cycles:.1f}"])
    headers = ["", "Energy", "Demand", "Fixed", "Bill", "Wear", "Saving", "Capture", "Cycles"]
    return Table(in_currency("Bill and saving", comparison.case.site.tariff.currency), headers, rows, 1)


def peak_tables(comparison: Comparison) -> list[Table]:
    bills = {outcome.name: outcome.bill for outcome in comparison.outcomes if outcome.bill}
    tables = []
    for column, window in enumerate(comparison.case.site.tariff.demand):
        rows = [
            [str(periods[0].first_day), *(f"{period.peaks_kw[column]:,.1f}" for period in periods)]
            for periods in zip(*(each.periods for each in bills.values()), strict=True)
            if any(period.peaks_kw[column] for period in periods)
        ]
        tables += [Table(f"Peak import, {window.name} (kW)", ["Period from", *bills], rows)] if rows else []
    return tables


def as_json(comparison: Comparison) -> dict[str, Any]:
    case, first = comparison.case, comparison.policies[0]
    return {
        "version": JSON_VERSION,
        "site": case.site.name,
        "currency": case.site.tariff.currency,
        "from": str(case.span.first_day),
        "to": str(case.span.end_day),
        "policy": first.name,
        "saving": comparison.saving(first),
        "capture": comparison.capture(first),
        "results": [_outcome_json(comparison, outcome) for outcome in comparison.outcomes],
        "notes": comparison.notes,
    }


def _outcome_json(comparison: Comparison, outcome: Outcome) -> dict[str, Any]:
    described: dict[str, Any] = {
        "name": outcome.name,
        "cost": outcome.cost,
        "saving": comparison.saving(outcome),
        "capture": comparison.capture(outcome),
        "wear": outcome.wear,
        "cycles": outcome.cycles,
    }
    if outcome.bill:
        windows = [window.name for window in comparison.case.site.tariff.demand]
        described["bill"] = _components(outcome.bill)
        described["periods"] = [
            {"from": str(period.first_day), "to": str(period.end_day), **_components(period)}
            | {"peaks_kw": dict(zip(windows, period.peaks_kw, strict=True))}
            for period in outcome.bill.periods
        ]
    return described


def _components(billed: Bill | PeriodBill) -> dict[str, float]:
    return {"energy": billed.energy, "demand": billed.demand, "fixed": billed.fixed, "total": billed.total}

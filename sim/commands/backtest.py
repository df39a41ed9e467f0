"""`gridkeel-sim backtest`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from policies.files import write_atomically
from policies.history.command_options import HistoryFiles, takes_history
from policies.training.moments import parse_day
from policies.training.outputs import check_outputs
from policies.training.progress import shown_progress


@takes_history
def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    history: HistoryFiles,
    first: Annotated[str | None, typer.Option("--from", metavar="DAY", help="The first day scored.")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="DAY", help="The day after the last one scored.")] = None,
    policy: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeat it to compare several.")] = None,
    trace: Annotated[Path | None, typer.Option(metavar="CSV", help="Write each epoch of the first policy.")] = None,
    in_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
) -> None:
    """Run a policy over measured history, beside no battery and perfect knowledge."""
    from policies.training.inputs import SiteInputs
    from sim.backtest import summary
    from sim.backtest.case import Case
    from sim.backtest.comparison import compare, policy_names
    from sim.backtest.trace import trace_csv

    days = parse_day("--from", first) if first else None, parse_day("--to", end) if end else None
    inputs = SiteInputs.read(site)
    check_outputs({"--trace": trace}, inputs.files(history))
    names = policy_names(inputs.site, policy or [])
    case = Case.of(inputs.site, history.load(inputs.site.zone), *days, inputs.feeds)
    with shown_progress() as progress:
        comparison = compare(case, names, progress)
    if trace:
        write_atomically(trace, trace_csv(case.site, comparison.policies[0].dispatch))
    print(json.dumps(summary.as_json(comparison), indent=2) if in_json else summary.as_text(comparison))

"""`gridkeel-sim backtest`."""

import atexit
import gc
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from policies.console.outputs import check_outputs, require_extra, write_outputs
from policies.console.progress import shown_progress
from policies.console.warnings import collected_warnings
from policies.errors import InputError
from policies.fleet.options import FleetOptions, Jobs, Json, Results, Scheduler, SiteOrFolder
from policies.readers.meters.command_options import HistoryFiles, takes_history
from policies.readers.sessions.options import Sessions, refuse_for_folder
from sim.backtest.options import EndDay, FirstDay, Report, parse_days

if TYPE_CHECKING:
    from sim.backtest.comparison import Comparison

# At Python's default, collecting garbage is a tenth of the time that the libraries take to load.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@takes_history
def command(
    site: SiteOrFolder,
    history: HistoryFiles,
    first: FirstDay = None,
    end: EndDay = None,
    policy: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeat it to compare several.")] = None,
    trace: Annotated[Path | None, typer.Option(metavar="CSV", help="Write each epoch of the first policy.")] = None,
    sessions: Sessions = None,
    charging_trace: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write each car's power in each epoch of the first policy.")
    ] = None,
    report: Report = None,
    in_json: Json = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    results: Results = None,
) -> None:
    """Run a policy over measured history, beside no battery and perfect knowledge."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python spends a quarter of a second collecting the libraries as it exits
    from policies.fleet.command import run_folder
    from policies.readers.inputs import SiteInputs
    from sim.backtest import summary
    from sim.backtest.charging import charging_csv
    from sim.backtest.comparison import compare
    from sim.backtest.job import BacktestJob

    if report:
        require_extra("reports", "--report")
    job = BacktestJob(*parse_days(first, end), tuple(policy or ()), trace, report)
    fleet = FleetOptions(jobs, scheduler, results)
    if site.is_dir():
        refuse_for_folder(site, {"--sessions": sessions, "--charging-trace": charging_trace})
        run_folder(site, history, job.for_fleet(_draw if report else None), fleet, in_json)
        return
    fleet.refuse_for(site)
    with collected_warnings():
        inputs = SiteInputs.read(site, sessions)
        check_outputs({"--trace": trace, "--charging-trace": charging_trace, "--report": report}, inputs.files(history))
        if charging_trace and not inputs.site.charger:
            raise InputError(f"--charging-trace: {site} has no [[charger]]")
        case, names = job.read(inputs, history)
    with shown_progress() as progress:
        comparison = compare(case, names, progress, second_core=True)
    cars = charging_csv(case.site, comparison.policies[0].dispatch) if charging_trace else b""
    write_outputs((trace, job.traced(comparison)), (charging_trace, cars))
    print(json.dumps(summary.as_json(comparison), indent=2) if in_json else summary.as_text(comparison), flush=True)
    if report:
        write_outputs((report, _draw(comparison)))


def _draw(comparison: "Comparison") -> bytes:
    from sim.reports.backtest import backtest_report  # only now, so that its memory does not add to the workers'

    return backtest_report(comparison)

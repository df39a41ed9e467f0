"""What the commands share when they are given a folder: options, the run, and its summary."""

import csv
import io
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from policies.errors import InputError, RunError
from policies.files import write_atomically
from policies.training.progress import shown_progress
from policies.training.tables import Table, printable

if TYPE_CHECKING:
    from policies.fleet.folder import Member
    from policies.fleet.run import Planner, SiteResult

JSON_VERSION = 1

SiteOrFolder = Annotated[Path, typer.Argument(metavar="SITE", help="A site file, or a folder of sites.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", min=1, max=512, help="Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")]
Results = Annotated[
    Path | None, typer.Option(metavar="DIR", help="For a folder: where results are kept. Default: results, inside it.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]


@dataclass(frozen=True)
class FleetJob:
    name: str
    plan: "Planner"
    settings: object  # all that changes a result, apart from the site's own files
    columns: Mapping[str, str]  # the keys of a result that the summary shows, with their formats
    output_folders: Sequence[Path | None] = ()


def refuse_without_folder(site: Path, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name} is for a folder of sites, and {site} is not a folder")


def run_and_summarise(
    job: FleetJob, members: Sequence["Member"], results: Path, jobs: int | None, scheduler: str | None, in_json: bool
) -> None:
    """Raises RunError at the end if any site failed."""
    from policies.fleet.ledger import Ledger
    from policies.fleet.pool import pool_for
    from policies.fleet.run import run_fleet

    workers, ledger = pool_for(jobs, scheduler), Ledger(results / job.name)
    for folder in filter(None, (ledger.folder, *job.output_folders)):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: this cannot be made a folder for results ({error.strerror})") from error
    with workers as pool, shown_progress() as progress:
        sites = run_fleet(members, job.plan, job.settings, pool, ledger, progress)
    write_atomically(results / f"{job.name}.csv", _as_csv(sites, job.columns))
    print(json.dumps(_as_json(sites), indent=2) if in_json else _as_table(sites, job.columns))
    failed = [site for site in sites if site.error is not None]
    for site in failed:
        print(printable(f"{site.name}: {site.error}"), file=sys.stderr)
    if failed:
        raise RunError(f"{len(failed)} of {len(sites)} sites failed. The same command again runs only those")


def _as_table(sites: Sequence["SiteResult"], columns: Mapping[str, str]) -> Table:
    def cell(site: "SiteResult", key: str) -> str:
        return "" if site.result.get(key) is None else format(site.result[key], columns[key])

    rows = [[site.name, site.status, *(cell(site, key) for key in columns)] for site in sites]
    return Table(f"{len(sites):,} sites", ["site", "status", *columns], rows)


def _as_json(sites: Sequence["SiteResult"]) -> dict[str, Any]:
    listed = [{"name": s.name, "status": s.status, "error": s.error, "result": s.result or None} for s in sites]
    return {"version": JSON_VERSION, "sites": listed}


def _as_csv(sites: Sequence["SiteResult"], columns: Mapping[str, str]) -> bytes:
    rows = [[site.name, site.status, *map(site.result.get, columns), site.error] for site in sites]
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in [["site", "status", *columns, "error"], *rows])
    return text.getvalue().encode(errors="backslashreplace")


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

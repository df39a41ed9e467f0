"""`gridkeel-sim reproduce`."""

import json
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import typer

from policies.console.progress import shown_progress
from policies.console.warnings import warn
from policies.errors import InputError
from policies.readers.meters.command_options import HistoryFiles, takes_history


@takes_history
def command(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="cholette, poolla, wang, kuppannagari, alasseur, trondheim, solarhome, forecast or battery.",
        ),
    ],
    history: HistoryFiles,
    site: Annotated[
        Path | None, typer.Argument(metavar="[SITE]", help="With --history: your battery and tariff, not the paper's.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="Of a history without a SITE. [UTC]")] = None,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder of the study's public data.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31, metavar="N", help="Of the synthetic data.")] = 0,
    quick: Annotated[bool, typer.Option("--quick", help="Run at small sizes, only to see it work.")] = False,
    in_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Run a published study, and print our figures beside its own."""
    from dataclasses import replace

    from policies.readers.feeds.loading import load_feeds
    from policies.readers.site_file import SiteFile
    from sim.studies import StudyRequest, find_study
    from sim.studies._frame import as_json, as_text

    found = find_study(study)
    for wrong, message in (
        (history.paths and not found.takes_history, f"study {study!r} runs on its own data, and takes no --history"),
        ((site or timezone) and not history.paths, "SITE and --timezone describe a history: name it with --history"),
        (site and timezone, "the site file names the time zone, so leave --timezone out"),
        (data and found.data == "unused", f"study {study!r} reads nothing from --data"),
        (not data and found.data == "needed", f"study {study!r} needs its public data: name the folder with --data"),
        (data and not data.is_dir(), f"{data}: --data takes a folder, and this is none"),
    ):
        if wrong:
            raise InputError(message)
    request = StudyRequest(data, seed=seed, quick=quick)
    if site:
        site_file = SiteFile.read(site)
        warn(*site_file.warnings)
        request = replace(request, site=site_file.site, feeds=load_feeds(site_file))
        timezone = site_file.site.timezone
    if history.paths:
        zone = _zone(timezone or "UTC")
        request = replace(request, history=history.load(zone), timezone=zone.key)
    with shown_progress() as progress:
        findings = found.run(replace(request, progress=progress))
    print(json.dumps(as_json(study, found, findings), indent=2) if in_json else as_text(found, findings))


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'--timezone: {name!r} is not an IANA time zone; write it like "Europe/Berlin"') from None

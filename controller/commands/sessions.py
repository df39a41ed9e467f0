"""`gridkeel sessions`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

_DAY = ["%Y-%m-%d"]


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    first: Annotated[
        datetime | None, typer.Option("--from", formats=_DAY, metavar="DAY", help="The first day of arrival.")
    ] = None,
    end: Annotated[datetime | None, typer.Option("--to", formats=_DAY, metavar="DAY", help="Exclusive.")] = None,
) -> None:
    """Print the cars' finished sessions as CSV, which --sessions reads."""
    import sys

    from controller.status.export import sessions_csv, span_s
    from policies.readers.site_file import SiteFile

    file = SiteFile.read(site)
    sys.stdout.write(sessions_csv(file, *span_s(file, first, end)))

"""`gridkeel export`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

_DAY = ["%Y-%m-%d"]


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    first: Annotated[
        datetime | None, typer.Option("--from", formats=_DAY, metavar="DAY", help="The first day.")
    ] = None,
    end: Annotated[datetime | None, typer.Option("--to", formats=_DAY, metavar="DAY", help="Exclusive.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")] = None,
    limits: Annotated[bool, typer.Option("--limits", help="Write the log of the grid operator's limits.")] = False,
) -> None:
    """Write the daemon's record as CSV, which train-policy and backtests read as history."""
    import sys

    from controller.status.export import record_csv, span_s
    from controller.status.limits import limit_log_csv
    from policies.errors import InputError
    from policies.files import write_atomically
    from policies.readers.site_file import SiteFile

    file = SiteFile.read(site)
    since_s, until_s = span_s(file, first, end)
    if out and out.resolve() in {path.resolve() for path in (file.path, file.store_path, file.policy_path)}:
        raise InputError(f"{out}: this is one of the site's own files; choose another name for --out")
    lines = (limit_log_csv if limits else record_csv)(file, since_s, until_s)
    if out:
        write_atomically(out, "".join(lines).encode())
    else:
        sys.stdout.writelines(lines)

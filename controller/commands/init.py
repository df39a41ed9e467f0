"""`gridkeel init`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from policies.errors import InputError


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The file to write.")] = Path("site.toml"),
) -> None:
    """Write a commented starter site file. An existing file is never replaced."""
    path = site / "site.toml" if site.is_dir() else site
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as stream:
            stream.write(files("policies.site").joinpath("starter.toml").read_bytes())
    except OSError as error:
        exists = isinstance(error, FileExistsError) and error.filename == str(path)
        raise InputError(f"{path}: {'already exists; name another file' if exists else error.strerror}") from error
    print(f"Wrote {path}. Put in your time zone, battery, tariff and devices, then run: gridkeel check {path}")

"""`gridkeel run`."""

from pathlib import Path
from typing import Annotated

import typer

from policies.footprint import keep_heap_small

# Just above the 256 kB that asyncio takes for each read from a socket, which would otherwise come from the system and
# go back to it every time.
_LARGE_BYTES = 264 * 1024


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    shadow: Annotated[bool, typer.Option("--shadow", help="Decide and record, but never write to a device.")] = False,
) -> None:
    """Control the site until stopped, then hand the battery back."""
    keep_heap_small(_LARGE_BYTES)

    import asyncio

    from controller.assembly import run_site
    from controller.clock import chosen_clock
    from controller.logs import configure_logging
    from policies.readers.site_file import SiteFile

    async def run() -> None:
        site_file = SiteFile.read(site)
        async with chosen_clock() as clock:
            configure_logging(clock)
            await run_site(site_file, clock, shadow)

    asyncio.run(run())

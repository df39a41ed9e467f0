"""The real commands as processes, against stand-ins over real sockets."""

import asyncio
from contextlib import asynccontextmanager

from controller.clock import PORT_VARIABLE
from sim.plant.building import Demand, Hardware, build_plant
from sim.rig.daemons import start_gridkeel
from sim.rig.rig import Hookup, open_rig
from sim.rig.sites import site_of, synthetic_tables, write_fixed_cap
from tests.support.wired import START_S


@asynccontextmanager
async def rigged(folder, *devices, cycle_s=1):
    tables = synthetic_tables() | {"web": {"enabled": False}}
    plant = build_plant(site_of(tables), START_S, Demand(lambda at_s: 110, lambda at_s: 10, 50), Hardware())
    async with open_rig(folder, tables, plant, Hookup(devices, cycle_s=cycle_s)) as rig:
        write_fixed_cap(rig.site_file, 80, START_S)
        yield rig


async def gridkeel_process(rig, command, *options, **variables):
    """Run a command to its end, in simulated time."""
    server = await rig.lead()
    port = str(server.sockets[0].getsockname()[1])
    process = await start_gridkeel([command, rig.site_file.path, *options], {PORT_VARIABLE: port} | variables)
    running = asyncio.create_task(rig.run(86_400))
    output, _ = await process.communicate()
    running.cancel()
    server.close()
    return process.returncode, output.decode()

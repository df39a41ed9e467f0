"""An islanded backtest beside what the plant really did under the daemon."""

from sim.island.plant import IslandPlant
from sim.island.replay import IslandTotals


def describe_island(backtest: IslandTotals, plant: IslandPlant) -> str:
    genset = plant.genset
    rows = (
        ("Fuel, l", backtest.fuel_l, genset.fuel_l),
        ("Starts", backtest.starts, genset.starts),
        ("Run hours", backtest.run_hours, genset.run_s / 3600),
        ("Curtailed, kWh", backtest.curtailed_kwh, plant.curtailed_kwh + plant.spilled_kwh),
        ("Unserved, kWh", backtest.unserved_kwh, plant.unserved_kwh),
    )
    lines = (f"{label:<16}{planned:>12,.1f}{achieved:>12,.1f}" for label, planned, achieved in rows)
    return "\n".join([f"{'':<16}{'backtest':>12}{'daemon':>12}", *lines])

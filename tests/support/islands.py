"""A small islanded site for tests."""

from policies.site import Site

GENSET = {
    "min_kw": 25.0,
    "max_kw": 120.0,
    "fuel_curve": [[30.0, 17.0], [120.0, 39.5]],
    "fuel_price": 1.5,
    "start_cost": 5.0,
    "min_run_minutes": 30,
    "min_rest_minutes": 10,
    "warm_up_s": 60,
}
BATTERY = {
    "capacity_kwh": 200.0,
    "max_charge_kw": 100.0,
    "max_discharge_kw": 160.0,
    "min_soc": 0.1,
    "max_soc": 0.95,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
    "wear_cost_per_kwh": 0.02,
}


def island_tables(genset=None, battery=None, island=None):
    return {"genset": GENSET | (genset or {}), "battery": BATTERY | (battery or {}), "island": island or {}}


def make_island(genset=None, battery=None, island=None, epoch_minutes=60):
    """It suits the synthetic history. Each table overrides single keys."""
    keys = {"timezone": "Europe/Berlin", "epoch_minutes": epoch_minutes}
    return Site.model_validate(keys | island_tables(genset, battery, island))


def island_toml(genset=None, battery=None, island=None, epoch_minutes=60):
    tables = {"site": {"timezone": "Europe/Berlin", "epoch_minutes": epoch_minutes}}
    tables |= island_tables(genset, battery, island)
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in keys.items()) for name, keys in tables.items()
    )

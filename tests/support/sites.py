"""Small sites and histories for tests."""

from policies.site import Site
from sim.synthetic import history_csv

BATTERY = {
    "capacity_kwh": 120.0,
    "max_charge_kw": 60.0,
    "max_discharge_kw": 60.0,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
    "wear_cost_per_kwh": 0.02,
}
FLAT = {"energy": [{"buy": 0.15, "sell": 0.0}], "demand": [{"name": "anytime", "price_per_kw": 20.0}]}
WINDOWS = {
    "energy": [{"buy": 0.08, "sell": 0.04}, {"hours": ["13:00-17:00"], "buy": 0.12, "sell": 0.04}],
    "demand": [
        {"name": "anytime", "price_per_kw": 5.0},
        {"name": "shoulder", "hours": ["08:00-13:00", "17:00-20:00"], "price_per_kw": 4.0},
        {"name": "afternoon", "hours": ["13:00-17:00"], "price_per_kw": 9.0},
    ],
}


def make_site(battery=None, tariff=FLAT, **keys):
    """A 30 minute site in the synthetic history's zone. `battery` overrides single keys."""
    defaults = {"timezone": "Europe/Berlin", "epoch_minutes": 30}
    return Site.model_validate(defaults | {"battery": BATTERY | (battery or {}), "tariff": tariff} | keys)


def write_history(path, history):
    path.write_text(history_csv(history))
    return path

"""The synthetic sites that are timed, and what a timing reports."""

import tomllib
from dataclasses import dataclass

from policies.site import Site
from sim.synthetic import SITE_TOML

_FURTHER_WINDOWS = """
[[tariff.energy]]
hours = ["13:00-17:00"]
buy = 0.28
sell = 0.06

[[tariff.demand]]
name = "shoulder"
hours = ["08:00-13:00", "17:00-20:00"]
price_per_kw = 6.0

[[tariff.demand]]
name = "afternoon"
hours = ["13:00-17:00"]
price_per_kw = 14.0
"""
WINDOW_NAMES = {1: "one window", 3: "three windows"}


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    target: float | None = None  # the most that it should be


def site_toml(windows: int, epoch_minutes: int = 15) -> str:
    text = SITE_TOML.replace("epoch_minutes = 15", f"epoch_minutes = {epoch_minutes}")
    return text + (_FURTHER_WINDOWS if windows == 3 else "")


def bench_site(windows: int) -> Site:
    tables = tomllib.loads(site_toml(windows))
    return Site.model_validate(tables.pop("site") | tables)

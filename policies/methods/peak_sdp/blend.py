"""The cap as a weighted mean of the solver's and of eight simpler ones.

One site shows one peak a month, which is too few to learn when the solver can be trusted. Many sites show enough. So
the weights follow the situation, by numbers that `gridkeel-sim learn` fits to the bills of many sites:

    gap[i] = candidate[i] − solver's cap        weight = softmax(numbers · inputs)
    cap    = solver's cap + variability · Σ weight[i] · gap[i]

The inputs are the gaps and a few traits, all without units, so that the same numbers serve a home and a steelworks. The
cap never leaves the range of the candidates, and where a site's days are all alike it is the solver's. Nor does it
exceed both the solver's and the demand: precedents may be out of date, so they are no reason to set a peak by charging.
"""

import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from policies.arrays import Floats
from policies.errors import InputError
from policies.methods.peak_sdp.storage import Storage

# `demand` is the epoch's own. The next three are `Precedents`, and the last three come from `similar_days`.
CANDIDATES = ("running_peak", "demand", "busy_days", "last_month", "season", "similar_low", "similar", "similar_high")
SITE_TRAITS = ("power_bound", "trading", "wear", "spread")
ROWS = (*CANDIDATES, "solver")
INPUTS = (*CANDIDATES, "outlook", "charge", "days_left", "last_days", *SITE_TRAITS, "constant")
FIRST_SIMILAR = CANDIDATES.index("similar_low")
# Release 0.2.0 had fewer of each. Its numbers still act as they did, as what they lack gets no weight.
_ADDED = {*CANDIDATES[FIRST_SIMILAR:], "wear", "spread"}
_OLD_ROWS, _OLD_INPUTS = ([name for name in names if name not in _ADDED] for names in (ROWS, INPUTS))
_NO_WEIGHT = {"constant": -50.0}

# A cap far below the running peak, or far above what the site could import, acts like any other such cap. So caps are
# held to within these shares of `shave_kw` of those two, where a change of weights still changes the outcome.
BELOW_PEAK, ABOVE_IMPORT = 0.5, 0.25
ALIKE = 0.02  # days whose needed caps differ by this share of `shave_kw` are half way to being all alike
_MOST_TRADING = 4.0  # beyond this the peak hardly matters, and the trait stops rising
_WEAR_RANGE = (0.03, 3.0)  # likewise, wear is next to nothing below this, and all that matters above it

Table = Mapping[str, Mapping[str, float]]  # by row, then by input


@dataclass(frozen=True)
class Precedents:
    """What a site's own past says about its demand windows. The field names are part of the policy file."""

    busy_days_kw: float  # the cap that the busy days of the last weeks needed
    last_month_kw: float  # that the last month needed
    season_kw: float  # that the rare days of this season, or of the whole year, needed
    shave_kw: float  # how far the battery can lower a high day's peak; the unit in which caps are compared
    variability: float  # from 0, where the busy days are all alike, to 1
    monthly_price_per_kw: float
    levels_kw: Sequence[float] = (0.0,)  # each axis's lift: how far its best cap lies above the caps stated here

    def site_traits(self, storage: Storage, buy: Floats) -> tuple[float, ...]:
        """The `SITE_TRAITS` on a day with the prices `buy`.

        `power_bound` is 1 if the battery runs out of power before it runs out of energy. `trading` is what a month of
        such days would pay for moving energy, and `wear` what it would cost, both against what shaving the peak pays.
        `spread` is how far the needed caps of the busy days lie apart.
        """
        per_kw_in, per_kw_out = storage.drain_per_kw[1:3].tolist()
        monthly_kwh = 30 * storage.usable_kwh / max(self.monthly_price_per_kw * self.shave_kw, 1e-9)
        cycle_price = 2 * storage.wear_per_kwh + (per_kw_out / per_kw_in - 1) * float(np.abs(buy).mean())
        spread = ALIKE * self.variability / (1 - self.variability + ALIKE * self.variability)
        return (
            self.shave_kw * per_kw_out / storage.most_out_kwh,
            min(monthly_kwh * float(buy.max() - buy.min()), _MOST_TRADING) / 2,
            1 + 0.7 * math.log(min(max(monthly_kwh * cycle_price, _WEAR_RANGE[0]), _WEAR_RANGE[1])),
            3 * spread - 1,
        )


class Situation(NamedTuple):
    """One epoch. Arrays are by case of demand."""

    net_kw: Floats
    outlook: Floats
    similar_kw: Floats  # [low, middle or high; case]
    peak_kw: float
    lift_kw: float  # the lowest of the open axes'
    charge: float  # the share of the usable energy that is stored
    most_charge_kw: float  # that the battery could take in this epoch
    days_left: float  # until the peak is reset
    site_traits: tuple[float, ...]


def blended_caps_kw(numbers: Floats, solver_kw: Floats, past: Precedents, now: Situation) -> Floats:
    """For each case of demand. `numbers` is [row, input]. The caps may lie below the running peak."""
    lowest_kw = now.peak_kw - BELOW_PEAK * past.shave_kw
    highest_kw = now.net_kw + (now.most_charge_kw + ABOVE_IMPORT * past.shave_kw)
    solver_kw = np.maximum(np.minimum(solver_kw, highest_kw), lowest_kw)
    steady_kw = (now.lift_kw + kw for kw in (past.busy_days_kw, past.last_month_kw, past.season_kw))
    traits = (0.0, 2 * now.charge - 1, *time_traits(now.days_left), *now.site_traits, 1.0)
    inputs = np.repeat(np.array([now.peak_kw, 0, *steady_kw, 0, 0, 0, *traits])[:, None], len(solver_kw), axis=1)
    inputs[INPUTS.index("demand")], inputs[INPUTS.index("outlook")] = now.net_kw, outlook_trait(now.outlook)
    gaps = inputs[: len(CANDIDATES)]
    gaps[FIRST_SIMILAR:] = now.similar_kw
    steps_kw = np.maximum(gaps, lowest_kw) - solver_kw
    gaps -= solver_kw
    gaps /= (past.shave_kw + np.abs(gaps)) / 2  # twice the gap in shaves while that is small, and never beyond 2
    weights = np.exp(numbers @ inputs)
    caps_kw = solver_kw + past.variability * np.vecdot(weights[:-1].T, steps_kw.T) / weights.sum(axis=0)
    return np.asarray(np.minimum(caps_kw, np.maximum(now.net_kw, solver_kw)))


# Each trait is scaled to lie mostly between −1 and 2, so that one step size suits all in fitting.
def time_traits(days_left: float) -> tuple[float, float]:
    """The inputs `days_left`, which tells a month from a year, and `last_days`, which tells the very end."""
    return 0.6 * math.log((days_left + 0.5) / 15), 2 / (days_left + 1.5)


def outlook_trait(outlook: Floats) -> Floats:
    return np.asarray(np.minimum(np.maximum(outlook, -3), 5) / 2)


def numbers_of(table: Table) -> Floats:
    """Raises InputError unless `table` has exactly the rows and inputs of this release, or of 0.2.0."""
    rows, inputs = (_OLD_ROWS, _OLD_INPUTS) if len(table) == len(_OLD_ROWS) else (ROWS, INPUTS)
    if set(table) != set(rows) or any(set(row) != set(inputs) for row in table.values()):
        raise InputError("policy.blend_file does not have the tables and keys that `gridkeel-sim learn` writes")
    return np.array([[table.get(row, _NO_WEIGHT).get(name, 0.0) for name in INPUTS] for row in ROWS])


def stored_numbers(stored: Sequence[Sequence[float]]) -> Floats:
    """From a policy file, which holds them without their names. One of release 0.1.0 has none."""
    if len(stored) != len(_OLD_ROWS):
        return np.array(stored)
    return numbers_of(
        {row: dict(zip(_OLD_INPUTS, own, strict=True)) for row, own in zip(_OLD_ROWS, stored, strict=True)}
    )


def table_of(numbers: Floats) -> Table:
    return {row: dict(zip(INPUTS, own, strict=True)) for row, own in zip(ROWS, numbers.tolist(), strict=True)}


@cache
def shipped() -> Table:
    return tomllib.loads(Path(__file__).with_name("blend.toml").read_text())

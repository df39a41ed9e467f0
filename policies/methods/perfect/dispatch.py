"""Minimise bill + wear − the value of the energy left, over charge c, discharge d, import i and export x ≥ 0:

    i − x − curtailed = net + c − d        e' = retention · e + (η_c · c − d / η_d) · hours

The linear programme could charge and discharge at once (to burn energy when it is paid to import) or import and
export at once (when selling pays more than buying). Where it does, binaries forbid it.
"""

from dataclasses import dataclass

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.errors import RunError
from policies.feeds.feed import NO_FEEDS, Feeds
from policies.history.series import History
from policies.methods.perfect.program import Program, Solution
from policies.site import Schedule, Site

_SEARCH_SECONDS = 60.0
_TOLERANCE_KW = 1e-6


@dataclass(frozen=True)
class Plan:
    """One value an epoch. In a gap of the history the battery is idle and grid power is NaN."""

    battery_kw: Floats
    grid_kw: Floats
    stored_kwh: Floats  # at the end of the epoch
    gap: float  # the most by which another plan could be cheaper; 0 unless the search ran out of time


def perfect(
    site: Site,
    history: History,
    stored_kwh: float | None = None,
    feeds: Feeds = NO_FEEDS,
    final_price: float | None = None,
) -> Plan:
    """Plan `history` (one value an epoch), by default from half full, valuing what is left at the lowest price."""
    battery, hours, count = site.battery, site.epoch_hours, len(history)
    if stored_kwh is None:
        stored_kwh = min(max(battery.capacity_kwh / 2, battery.min_kwh), battery.max_kwh)
    schedule = Schedule.of(site, history.start_s, count, feeds)
    measured, net_kw = np.isfinite(history.net_kw), np.nan_to_num(history.net_kw)
    program, wear = Program(), hours * battery.wear_cost_per_kwh
    charge = program.variables(count, high=battery.max_charge_kw * measured, cost=wear)
    discharge = program.variables(count, high=battery.max_discharge_kw * measured, cost=wear)
    bought = program.variables(count, cost=hours * schedule.buy)
    sold = program.variables(count, high=site.grid.max_export_kw, cost=-hours * schedule.sell)
    stored = program.variables(count + 1, battery.min_kwh, battery.max_kwh)
    program.fix(stored[:1], stored_kwh)
    program.charge((-(schedule.buy.min() if final_price is None else final_price), stored[-1:]))
    program.each((1, bought), (-1, sold), (-1, charge), (1, discharge), low=net_kw, high=net_kw)
    flow = (-hours * battery.charge_efficiency, charge), (hours / battery.discharge_efficiency, discharge)
    program.each((1, stored[1:]), (-battery.retention(hours), stored[:-1]), *flow, low=0, high=0)
    for period in np.unique(schedule.period):
        for window, price in enumerate(schedule.price_per_kw):
            rows = (schedule.period == period) & schedule.in_window[:, window]
            program.each((1, bought[rows]), (-1, program.variables(1, cost=price)), high=0)
    most_kw = np.maximum(net_kw + battery.max_charge_kw, 0), np.maximum(battery.max_discharge_kw - net_kw, 0)
    _either(program, bought, sold, *most_kw, schedule.sell > schedule.buy)
    limits_kw = np.full(count, battery.max_charge_kw), np.full(count, battery.max_discharge_kw)
    _either(program, charge, discharge, *limits_kw, np.minimum(schedule.buy, schedule.sell) < 0)
    found: Solution | None = program.solve(seconds=_SEARCH_SECONDS)
    if found is None:
        raise RunError("no dispatch with perfect knowledge was found")
    battery_kw = found.values[discharge] - found.values[charge]
    grid_kw = np.where(measured, net_kw - battery_kw, np.nan)
    return Plan(battery_kw, grid_kw, found.values[stored[1:]], found.cost - found.bound)


def _either(program: Program, one: Ints, other: Ints, most_one: Floats, most_other: Floats, where: Bools) -> None:
    choice = program.binaries(int(where.sum()))
    program.each((1, one[where]), (-most_one[where], choice), high=0)
    program.each((1, other[where]), (most_other[where], choice), high=most_other[where])

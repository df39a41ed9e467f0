"""Choosing when to import and when to export, and when to charge and when to discharge, if the search could not.

Where exports pay more than imports cost, the battery gains by buying in one epoch and selling in the next. Each day
then has many plans that are nearly as good, and a search drowns in their combinations. Under given caps, though, only
the stored energy links the epochs, so dynamic programming finds a good plan at once. The programme keeps that plan's
directions, and settles its powers and its caps exactly. Nothing here proves the result best.
"""

from dataclasses import dataclass

import numpy as np

from policies.arrays import Floats, Ints
from policies.billing.schedule import Schedule
from policies.perfect.program import Program, Solution
from policies.site import Site

# Settling lowers a cap where that pays, but hardly ever raises one. So the best plan's caps are tried with these shares
# of the charging power added.
_RAISED_CAPS = (0.0, 1.0, 0.2, 0.05, 0.015, 0.0)
_ENERGY_NODES, _POWER_STEPS = 65, 9  # enough to tell directions apart


@dataclass(frozen=True)
class Directions:
    site: Site
    schedule: Schedule
    charge: Ints  # these four are the programme's variables, by epoch
    discharge: Ints
    imported: Ints
    exported: Ints
    most_in_kw: Floats
    most_out_kw: Floats
    start_kwh: float
    overload_price: float  # for a kW above a cap

    def improved(self, program: Program, best: Solution) -> Solution:
        """A solution that costs no more than `best`."""
        if ((self.schedule.sell >= 0) & (self.schedule.sell <= self.schedule.buy)).all():
            return best  # the directions follow from the prices, so some other choice is what is in doubt
        for share in _RAISED_CAPS:
            values = best.values.copy()
            grid_kw = values[self.imported] - values[self.exported]
            demand_kw = grid_kw + values[self.discharge] - values[self.charge]  # with the cars as they were planned
            caps_kw = self._caps_kw(grid_kw) + share * self.site.battery.max_charge_kw
            battery_kw = self._cheapest_kw(demand_kw, caps_kw)
            values[self.discharge], values[self.charge] = battery_kw, -battery_kw
            values[self.imported], values[self.exported] = demand_kw - battery_kw, battery_kw - demand_kw
            if (found := program.settled(values)) and found.cost < best.cost:
                best = found
        return best

    def _caps_kw(self, grid_kw: Floats) -> Floats:
        """For each epoch, the most import that raises none of the peaks of `grid_kw`."""
        caps_kw, schedule = np.full(len(grid_kw), np.inf), self.schedule
        for inside, weight, cycle in zip(schedule.in_window.T, schedule.weight.T, schedule.cycle.T, strict=True):
            for number in np.unique(cycle[inside]):
                own = inside & (cycle == number)
                caps_kw[own] = np.minimum(caps_kw[own], (grid_kw * weight)[own].max(initial=0) / weight[own])
        return caps_kw

    def _cheapest_kw(self, demand_kw: Floats, caps_kw: Floats) -> Floats:
        """The battery's power in each epoch, for the lowest cost of energy and wear under the caps."""
        battery, hours, buy, sell = self.site.battery, self.site.epoch_hours, self.schedule.buy, self.schedule.sell
        nodes_kwh, curve = np.linspace(battery.min_kwh, battery.max_kwh, _ENERGY_NODES), battery.drain_curve()
        lowest_kw, highest_kw = np.clip(demand_kw - caps_kw, -self.most_in_kw, self.most_out_kw), self.most_out_kw
        kinks_kw = np.clip([demand_kw, 0 * demand_kw], lowest_kw, highest_kw)  # an idle grid, and an idle battery
        tried_kw = np.vstack([np.linspace(lowest_kw, highest_kw, _POWER_STEPS), kinks_kw])
        drains_kwh = hours * np.interp(tried_kw, curve.power_kw, curve.drain_kw)
        ahead = np.tile(-buy.min() * nodes_kwh, (len(demand_kw), 1))  # [epoch, node]: the cost after that epoch

        def choices(epoch: int, stored_kwh: Floats) -> tuple[Floats, Floats, Floats]:
            """[power tried, level]: the cost from this epoch on, the power that is reached, and the energy left."""
            kept_kwh = stored_kwh * battery.retention(hours)
            left_kwh = np.clip(kept_kwh - drains_kwh[:, epoch, None], battery.min_kwh, battery.max_kwh)
            power_kw = np.interp((kept_kwh - left_kwh) / hours, curve.drain_kw, curve.power_kw)
            grid_kw = demand_kw[epoch] - power_kw
            paid = np.where(grid_kw > 0, buy[epoch], sell[epoch]) * grid_kw + battery.wear_cost_per_kwh * abs(power_kw)
            breach = self.overload_price * np.maximum(grid_kw - caps_kw[epoch], 0)
            return hours * paid + breach + np.interp(left_kwh, nodes_kwh, ahead[epoch]), power_kw, left_kwh

        for epoch in range(len(demand_kw) - 1, 0, -1):
            ahead[epoch - 1] = choices(epoch, nodes_kwh)[0].min(axis=0)
        battery_kw, stored_kwh = np.empty(len(demand_kw)), np.array([self.start_kwh])
        for epoch in range(len(demand_kw)):
            cost, power_kw, left_kwh = choices(epoch, stored_kwh)
            battery_kw[epoch], stored_kwh = power_kw[cost.argmin(), 0], left_kwh[cost.argmin()]
        return battery_kw

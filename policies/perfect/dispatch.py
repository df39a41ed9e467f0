"""Minimise bill + wear − the value of the energy left, over charge c ≥ 0 and discharge d ≥ 0:

    grid = net + c − d + curtailed        e' = retention · e − drain(d − c) · hours

A linear programme would charge and discharge at once, to burn energy when it is paid to import. Where it could gain
by that, it must choose one of the two.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.billing.bill import annual_minimum, battery_cost, bill, fixed_items, minimum_charge
from policies.billing.energy_charges import ends_year
from policies.billing.layout import Layout
from policies.billing.schedule import Schedule, shortfall_price
from policies.charging.visits import Visits
from policies.contract.limits import LimitTable
from policies.errors import RunError
from policies.perfect.demand_terms import demand_terms
from policies.perfect.directions import Directions
from policies.perfect.energy_terms import EnergyTerms
from policies.perfect.meter import MeterVariables
from policies.perfect.program import Program, Term
from policies.perfect.steered_terms import steered_power
from policies.series import NO_FEEDS, Feeds, History
from policies.site import Site
from policies.site.reserve import required_kwh

_TIE_BREAK = 1e-6  # per kWh moved: of two equal plans, the one that leaves the battery alone
_IMPORT_MARGIN = 0.999  # a plan for a slightly lower peak imports almost the same
_OVERLOAD_FACTOR = 10.0  # a kW above the import limit costs this many times the dearest kW, so that it never pays


@dataclass(frozen=True)
class Plan:
    """One value an epoch. In a gap of the history the battery is idle and grid power is NaN."""

    battery_kw: Floats
    grid_kw: Floats
    stored_kwh: Floats  # at the end of the epoch
    gap: float  # the most by which another plan could be cheaper; about 0 unless the search ran out of time
    turn_kw: Floats | None = None  # for each turn of the cars and flexible loads


def perfect(
    site: Site,
    history: History,
    stored_kwh: float | None = None,
    feeds: Feeds = NO_FEEDS,
    final_price: float | None = None,
    final_kwh: float = 0.0,
    search_s: float = 120.0,
    *,
    by_share: bool = False,
    visits: Visits | None = None,
) -> Plan:
    """Plan `history` (one value an epoch), by default from half full, and to at least `final_kwh`.

    What is left is valued at `final_price`, by default the lowest buying price. Steps, discounts and
    negative prices need a search, which gives up on proving its best plan after `search_s`. `by_share` is as in `bill`.
    """
    start_kwh = site.battery.half_full_kwh if stored_kwh is None else stored_kwh
    plan = partial(_plan, site, history, start_kwh, feeds, final_price, final_kwh, search_s, by_share, visits)
    if not any(window.full_load for window in site.tariff.demand):
        return plan(None)

    def cost(each: Plan) -> float:
        paid = bill(site, history.start_s, each.grid_kw, feeds, by_share=by_share).total
        return paid + battery_cost(site, history.start_s, each.battery_kw, each.stored_kwh[-1] - start_kwh, feeds)

    # One programme that chooses the pair of prices ties all epochs together, and takes minutes for a year. So each pair
    # gets a plan, and the bill chooses. A battery that stores PV lowers the import, and must then aim at a lower peak.
    idle_kw = np.fmax(history.net_kw, 0)
    plans = [plan(None), plan(idle_kw)]
    if (import_kw := np.fmax(plans[-1].grid_kw, 0)).sum() < idle_kw.sum():
        plans.append(plan(_IMPORT_MARGIN * import_kw))
    return min(plans, key=cost)


def _plan(
    site: Site,
    history: History,
    stored_kwh: float,
    feeds: Feeds,
    final_price: float | None,
    final_kwh: float,
    search_s: float,
    by_share: bool,
    visits: Visits | None,
    switching_kw: Floats | None,
) -> Plan:
    battery, hours, count = site.battery, site.epoch_hours, len(history)
    schedule = Schedule.of(site, history.start_s, count, feeds)
    measured, net_kw = np.isfinite(history.net_kw), np.nan_to_num(history.net_kw)
    limits = LimitTable.of(site, history.start_s, count)
    import_limit_kw = limits.import_beside_kw(net_kw)
    most_in_kw = np.clip(import_limit_kw - net_kw, 0, battery.max_charge_kw) * measured
    most_steered_kw = visits.by_epoch(visits.most_kw, count) if visits else 0.0
    most_out_kw = np.clip(limits.export_kw + net_kw + most_steered_kw, 0, battery.max_discharge_kw) * measured

    # The battery, the reserve, and what is left at the end.
    program, wear = Program(), hours * max(battery.wear_cost_per_kwh, _TIE_BREAK)
    charge, discharge = (program.variables(count, high=most_kw, cost=wear) for most_kw in (most_in_kw, most_out_kw))
    pv_kw = np.nan_to_num(history.pv_kw)
    stored = _stored(program, site, stored_kwh, _drain(program, site, charge, discharge, pv_kw), most_in_kw == 0)
    if (due_kwh := required_kwh(site, history.start_s, count)).any():
        short = program.variables(int((due_kwh > 0).sum()), cost=shortfall_price(site, schedule))
        program.each((1, stored[due_kwh > 0]), (1, short), low=due_kwh[due_kwh > 0])
    program.charge((-(schedule.buy.min() if final_price is None else final_price), stored[-1:]))
    program.total((1, stored[-1:]), low=final_kwh)

    # The balance of power at the meter.
    reach_kw = [net_kw, net_kw - most_out_kw, net_kw + most_in_kw + most_steered_kw]
    idle_kw, low_kw, high_kw = np.maximum(reach_kw, -limits.export_kw)
    imported = program.variables(count, np.maximum(low_kw, 0), np.maximum(high_kw, 0))
    exported = program.variables(count, np.maximum(-high_kw, 0), np.maximum(-low_kw, 0))
    at_limit = np.flatnonzero(idle_kw > net_kw)  # PV is curtailed only at the export limit
    curtailed = program.variables(len(at_limit), high=(idle_kw - net_kw)[at_limit])
    flows: list[Term] = [(1, imported), (-1, exported), (-1, charge), (1, discharge)]
    if visits:  # a load must run, at any price short of an overload
        load_price = _overload_price(site, schedule) / hours / 2
        turns, steered = steered_power(program, visits, count, site.charging.undelivered_cost_per_kwh, load_price)
        flows.append((-1, steered))
    balance = ((np.arange(count), *flow) for flow in flows)
    program.rows(count, *balance, (at_limit, -1, curtailed), low=net_kw, high=net_kw)
    at_risk = high_kw > import_limit_kw
    _discourage_overload(program, site, schedule, imported[at_risk], import_limit_kw[at_risk])

    # Wasting energy would pay at a negative price, and also earlier, to make room. So forbid it in every epoch.
    wasteful = np.full(count, min(schedule.buy.min(), schedule.sell.min()) < 0)
    program.either(charge[wasteful], discharge[wasteful])
    spilling = at_limit[wasteful[at_limit]]
    headroom = program.variables(len(spilling), high=(high_kw - low_kw)[spilling])
    program.each(
        (1, imported[spilling]), (-1, exported[spilling]), (-1, headroom), low=low_kw[spilling], high=low_kw[spilling]
    )
    program.either(curtailed[wasteful[at_limit]], headroom)

    layout = replace(Layout.of(site, history.start_s, site.epoch_s, count), by_share=by_share)
    _charge_bill(program, MeterVariables(layout, imported, exported, low_kw, idle_kw, high_kw, switching_kw), feeds)
    variables, overload_price = (charge, discharge, imported, exported), _overload_price(site, schedule)
    directions = Directions(site, schedule, *variables, most_in_kw, most_out_kw, stored_kwh, overload_price)
    found = program.solve(search_s, directions.improved)
    if found is None:
        raise RunError("the solver found no dispatch with perfect knowledge")
    battery_kw, levels_kwh = _carried_out(site, stored_kwh, found.values[discharge] - found.values[charge], pv_kw)
    turn_kw, demand_kw = None, history.net_kw
    if visits:
        turn_kw = np.clip(found.values[turns], 0, visits.most_kw)
        demand_kw = demand_kw + visits.by_epoch(turn_kw, count)
    grid_kw = np.maximum(demand_kw - battery_kw, -limits.export_kw)
    return Plan(battery_kw, grid_kw, levels_kwh, max(found.cost - found.bound, 0.0), turn_kw)


def _drain(program: Program, site: Site, charge: Ints, discharge: Ints, pv_kw: Floats) -> list[Term]:
    """The rate at which stored energy falls. It is convex in power, so the efficient pieces fill first."""
    battery = site.battery
    if battery.is_linear:
        return [(-battery.charge_efficiency, charge), (1 / battery.discharge_efficiency, discharge)]
    curve = battery.drain_curve(pv_kw)
    pieces = [program.variables(len(charge), high=widths_kw) for widths_kw in curve.widths_kw.T]
    for whole, parts in ((charge, pieces[: curve.idle_knot]), (discharge, pieces[curve.idle_knot :])):
        program.each((-1, whole), *((1, part) for part in parts), low=0, high=0)
    signs = np.where(np.arange(len(pieces)) < curve.idle_knot, -1, 1)
    return list(zip((signs * curve.slopes).T, pieces, strict=True))


def _stored(program: Program, site: Site, start_kwh: float, drain: list[Term], stranded: Bools) -> Ints:
    """The energy after each epoch. Where it cannot be topped up, self-discharge may take it below the minimum."""
    battery, hours = site.battery, site.epoch_hours
    low_kwh, retention = min(battery.min_kwh, start_kwh), battery.retention(hours)
    start = program.variables(1, start_kwh, start_kwh)
    stored = program.variables(len(stranded), low_kwh, max(battery.max_kwh, start_kwh))
    program.each(
        (1, stored),
        (-retention, np.append(start, stored[:-1])),
        *((hours * np.asarray(slope), power) for slope, power in drain),
        low=0,
        high=stranded * low_kwh * (1 - retention),
    )
    return stored


def _discourage_overload(program: Program, site: Site, schedule: Schedule, imported: Ints, limit_kw: Floats) -> None:
    """Put a high price on import above the limit. Forbidding it would leave no plan when the load is too high."""
    overload = program.variables(len(imported), cost=_overload_price(site, schedule))
    program.each((1, imported), (-1, overload), high=limit_kw)


def _overload_price(site: Site, schedule: Schedule) -> float:
    dearest = 1 + np.abs([schedule.buy, schedule.sell]).max() + site.battery.wear_cost_per_kwh
    dearest += site.charging.undelivered_cost_per_kwh if site.charger else 0.0
    return float(_OVERLOAD_FACTOR * (dearest + schedule.price_per_kw.sum()))


def _carried_out(site: Site, stored_kwh: float, wanted_kw: Floats, pv_kw: Floats) -> tuple[Floats, Floats]:
    """The plan as the battery's own model runs it, so that no rounding of the solver breaks a limit."""
    battery, hours = site.battery, site.epoch_hours
    battery_kw, levels_kwh = np.zeros((2, len(wanted_kw)))
    for epoch, (power_kw, sun_kw) in enumerate(zip(wanted_kw.tolist(), pv_kw.tolist(), strict=True)):
        lowest_kw, highest_kw = battery.power_range_kw(stored_kwh, hours, sun_kw)
        battery_kw[epoch] = power_kw = min(max(power_kw, lowest_kw), highest_kw)
        levels_kwh[epoch] = stored_kwh = battery.stored_after_kwh(stored_kwh, power_kw, hours, sun_kw)
    return battery_kw, levels_kwh


def _charge_bill(program: Program, meter: MeterVariables, feeds: Feeds) -> None:
    """Make the bill the objective. It is added period by period, so that a minimum charge can apply to each."""
    tariff, stretches = meter.layout.site.tariff, list(meter.layout.stretches())
    energy = EnergyTerms(program, meter, feeds)
    demand = demand_terms(program, meter, energy.bought)
    year: list[Term] = []
    year_minimum = year_fixed = 0.0
    for stretch, following in zip(stretches, [*stretches[1:], None], strict=True):
        terms = [*energy.of(stretch, following), *demand[stretch.period.number]]
        fixed = sum(item.amount for item in fixed_items(tariff, stretch))
        if least := minimum_charge(tariff, stretch):
            terms = _at_least(program, terms, least - fixed)
        year += terms
        year_minimum += annual_minimum(tariff, stretch)
        year_fixed += fixed
        if ends_year(tariff, stretch, following):
            program.charge(*(_at_least(program, year, year_minimum - year_fixed) if year_minimum else year))
            year, year_minimum, year_fixed = [], 0.0, 0.0


def _at_least(program: Program, terms: list[Term], least: float) -> list[Term]:
    paid = program.variables(1, least, np.inf)
    program.total(*terms, (-1, paid), high=0)
    return [(1, paid)]

"""The one gate between any decision and the devices. It has no memory, and trusts nothing that it is given."""

import math
from dataclasses import replace

from controller.control.cycle import Commands, Control, Flows, value_of
from controller.control.outlets import Offer, Why, rooms_for, within
from controller.control.phases import battery_range_within_fuse_kw
from drivers.capabilities import BatteryCommand, GensetCommand, Readings
from policies.contract.limits import Limits
from policies.site import Site


def battery_range_kw(site: Site, readings: Readings, stored_kwh: float, outlives_s: float) -> tuple[float, float]:
    """The strongest charge (≤ 0) and discharge (≥ 0) that are safe even if they stay in force for `outlives_s`."""
    battery = site.battery
    lowest_kw, highest_kw = battery.power_range_kw(stored_kwh, outlives_s / 3600, value_of(readings.pv_kw) or 0.0)
    if readings.soc is None or readings.soc.value >= battery.max_soc:
        lowest_kw = 0.0
    elif battery.max_soc == 1:  # a battery stops by itself when it is full or empty
        lowest_kw = -battery.max_charge_kw
    if readings.soc is None or readings.soc.value <= battery.min_soc:
        highest_kw = 0.0
    elif battery.min_soc == 0:
        highest_kw = battery.max_discharge_kw
    if readings.max_charge_kw:
        lowest_kw = max(lowest_kw, -max(readings.max_charge_kw.value, 0.0))
    if readings.max_discharge_kw:
        highest_kw = min(highest_kw, max(readings.max_discharge_kw.value, 0.0))
    return lowest_kw, highest_kw


def guard(
    commands: Commands, site: Site, readings: Readings, flows: Flows, limits: Limits, outlives_s: float
) -> Commands:
    """Bring `commands` within every limit. What cannot be checked is replaced by the device's own control."""
    pv_kw, battery, net_kw = commands.pv_limit_kw, commands.battery, flows.net_kw
    commands = replace(
        commands,
        pv_limit_kw=max(pv_kw, 0.0) if pv_kw is not None and math.isfinite(pv_kw) else None,
        genset=commands.genset and _guarded_genset(commands.genset, site),
        offers=_guarded_offers(commands, site, readings, flows, limits, outlives_s) if flows.outlets else {},
    )
    if battery is None:
        return commands
    if site.islanded or net_kw is None or flows.stored_kwh is None or not math.isfinite(battery.battery_kw + net_kw):
        return replace(commands, battery=None, reason="the guard refused the command")
    lowest_kw, highest_kw = battery_range_kw(site, readings, flows.stored_kwh, outlives_s)
    fuse_lowest_kw, fuse_highest_kw = battery_range_within_fuse_kw(site, flows.phases)
    range_kw = max(lowest_kw, min(fuse_lowest_kw, 0.0)), min(highest_kw, max(fuse_highest_kw, 0.0))
    limits = limits.beside(net_kw - flows.controlled_kw)
    return replace(commands, battery=_guarded_battery(battery, range_kw, net_kw, limits))


def guarded_safe_state(control: Control, site: Site, reason: str) -> Commands:
    """Nothing is known at such a time, so the guard lets no battery command through."""
    return guard(control.safe_state(reason), site, Readings(0.0), Flows(), Limits.of_connection(site), 0.0)


def _guarded_offers(
    commands: Commands, site: Site, readings: Readings, flows: Flows, limits: Limits, outlives_s: float
) -> dict[str, Offer]:
    """Without the meter only safe currents pass. They are chosen to fit the fuses, but not a limit that comes later."""
    net_kw = flows.net_kw if flows.net_kw is not None and math.isfinite(flows.net_kw) else None
    offers = {} if net_kw is None else dict(commands.offers)
    if offers or limits.on_import.is_operators or limits.on_devices.is_operators:
        answering = (each.outlet for each in flows.outlets if each.answers)
        offers = {outlet.name: Offer(outlet.safe_a, Why.SAFE_STATE) for outlet in answering} | offers
    discharge_kw = 0.0
    if commands.battery and flows.stored_kwh is not None:
        _, discharge_kw = battery_range_kw(site, readings, flows.stored_kwh, outlives_s)
    return within(rooms_for(flows.outlets, net_kw, flows.phases, limits, discharge_kw), flows.outlets, offers)


def _guarded_genset(command: GensetCommand, site: Site) -> GensetCommand:
    genset, power_kw = site.genset, command.power_kw
    if genset is None or power_kw is None or not math.isfinite(power_kw):
        return replace(command, power_kw=None)
    return replace(command, power_kw=min(max(power_kw, genset.min_kw), genset.max_kw))


def _guarded_battery(
    command: BatteryCommand, range_kw: tuple[float, float], net_kw: float, limits: Limits
) -> BatteryCommand:
    lowest_kw, highest_kw = range_kw
    if command.max_charge_kw is not None:
        lowest_kw = max(lowest_kw, -max(0.0, command.max_charge_kw))
    if command.max_discharge_kw is not None:
        highest_kw = min(highest_kw, max(0.0, command.max_discharge_kw))
    # The battery may never be the cause of an overload. Relieving one is the job of the control.
    lowest_kw = max(lowest_kw, min(net_kw - limits.on_import.kw, 0.0))
    highest_kw = min(highest_kw, max(net_kw + limits.on_export.kw, 0.0))
    battery_kw = min(max(command.battery_kw, lowest_kw), highest_kw)

    # Some devices follow the grid setpoint and not the battery's, so it must keep to the same limits.
    grid_kw = command.grid_kw
    if battery_kw != command.battery_kw or not math.isfinite(grid_kw):
        grid_kw = net_kw - battery_kw
    grid_kw = min(max(grid_kw, min(-limits.on_export.kw, net_kw)), max(limits.on_import.kw, net_kw))
    return replace(
        command, battery_kw=battery_kw, grid_kw=grid_kw, max_charge_kw=-lowest_kw, max_discharge_kw=highest_kw
    )

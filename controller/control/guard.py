"""The one gate between any decision and the devices. It has no memory, and trusts nothing that it is given."""

import math
from dataclasses import replace

from controller.control.cycle import Commands, Control, Flows, value_of
from drivers.capabilities import BatteryCommand, Readings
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


def guard(commands: Commands, site: Site, readings: Readings, flows: Flows, outlives_s: float) -> Commands:
    """Bring `commands` within every limit. What cannot be checked is replaced by the device's own control."""
    if (limit_kw := commands.pv_limit_kw) is not None:
        commands = replace(commands, pv_limit_kw=max(limit_kw, 0.0) if math.isfinite(limit_kw) else None)
    if (genset := commands.genset) and genset.power_kw is not None:
        rated, wanted_kw = site.genset, genset.power_kw
        held_kw = min(max(wanted_kw, rated.min_kw), rated.max_kw) if rated and math.isfinite(wanted_kw) else None
        commands = replace(commands, genset=replace(genset, power_kw=held_kw))
    if commands.battery is None:
        return commands
    net_kw, power_kw = flows.net_kw, commands.battery.battery_kw
    if site.islanded or net_kw is None or flows.stored_kwh is None or not math.isfinite(power_kw + net_kw):
        return replace(commands, battery=None, reason="the guard refused the command")
    lowest_kw, highest_kw = battery_range_kw(site, readings, flows.stored_kwh, outlives_s)
    if commands.battery.max_charge_kw is not None:
        lowest_kw = max(lowest_kw, -max(0.0, commands.battery.max_charge_kw))
    if commands.battery.max_discharge_kw is not None:
        highest_kw = min(highest_kw, max(0.0, commands.battery.max_discharge_kw))
    # The battery may never be the cause of an overload; relieving one is the control's business.
    lowest_kw = max(lowest_kw, min(net_kw - site.grid.max_import_kw, 0.0))
    highest_kw = min(highest_kw, max(net_kw + site.grid.max_export_kw, 0.0))
    power_kw = min(max(power_kw, lowest_kw), highest_kw)
    grid_kw = commands.battery.grid_kw
    if power_kw != commands.battery.battery_kw or not math.isfinite(grid_kw):
        grid_kw = net_kw - power_kw
    grid_kw = min(max(grid_kw, min(-site.grid.max_export_kw, net_kw)), max(site.grid.max_import_kw, net_kw))
    battery = BatteryCommand(
        power_kw, grid_kw, commands.battery.lease_s, -lowest_kw, highest_kw, commands.battery.due_in_s
    )
    return Commands(commands.reason, battery, commands.pv_limit_kw, commands.genset, commands.cap_kw)


def guarded_safe_state(control: Control, site: Site, reason: str) -> Commands:
    """Nothing is known at such a time, so the guard lets no battery command through."""
    return guard(control.safe_state(reason), site, Readings(0.0), Flows(), 0.0)

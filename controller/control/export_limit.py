"""Curtailing the PV that neither the load, the battery nor the grid can take."""

import math

from controller.control.cycle import Cycle
from controller.control.guard import battery_range_kw
from policies.site import Site

_LEAD = 0.1  # share of the charge rating; the battery sees a surplus only once it flows
_BINDING = 0.9  # of the limit
_LIFT_AFTER_S = 120.0


def curtails(site: Site, offers: frozenset[str]) -> bool:
    return {"pv_limit", "pv_kw"} <= offers and math.isfinite(site.grid.max_export_kw)


class ExportLimit:
    def __init__(self, site: Site, lease_s: float) -> None:
        self._site, self._lease_s = site, lease_s
        self._load_kw: float | None = None  # smoothed like net demand
        self._bound_at_s = -math.inf

    def pv_limit_kw(self, cycle: Cycle, setpoint_kw: float, gain: float) -> float | None:
        flows, site = cycle.flows, self._site
        if flows.load_kw is None or flows.pv_kw is None or flows.stored_kwh is None:
            self._load_kw = None
            return None
        last_kw = flows.load_kw if self._load_kw is None else self._load_kw
        self._load_kw = last_kw + gain * (flows.load_kw - last_kw)
        lowest_kw, _ = battery_range_kw(site, cycle.readings, flows.stored_kwh, self._lease_s)
        charge_kw = min(-lowest_kw, max(-setpoint_kw, 0.0) + _LEAD * site.battery.max_charge_kw)
        limit_kw = max(self._load_kw, 0.0) + site.grid.max_export_kw + charge_kw
        if flows.pv_kw > _BINDING * limit_kw:
            self._bound_at_s = cycle.readings.at_s
        return limit_kw if cycle.readings.at_s - self._bound_at_s < _LIFT_AFTER_S else None

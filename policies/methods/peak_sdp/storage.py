"""The battery and the grid connection over one epoch, in the form that the solver and the policy share."""

from typing import NamedTuple

import numpy as np

from policies.arrays import Singles
from policies.site import Site

UNLIMITED_KW = 1e9
_KNOTS = (-1.0, -0.4, 0.0, 0.4, 1.0)  # shares of full power at which the loss curve is matched


class Storage(NamedTuple):
    """Energy counts from the battery's lowest allowed level.

    Drain, the energy that an epoch at some power takes out, is the highest of four straight lines. They run from the
    strongest charge to the strongest discharge, and the middle two meet at zero.
    """

    usable_kwh: float
    unusable_kwh: float
    retention: float
    most_in_kwh: float
    most_out_kwh: float
    drain_per_kw: Singles
    drain_offset_kwh: Singles
    hours: float
    wear_per_kwh: float
    max_import_kw: float
    max_export_kw: float
    surplus_gain: float  # how much more a kW of surplus PV stores than one from the grid, with a shared inverter

    @classmethod
    def of(cls, site: Site) -> "Storage":
        battery, hours = site.battery, site.epoch_hours
        powers_kw = np.array([k * (battery.max_charge_kw if k < 0 else battery.max_discharge_kw) for k in _KNOTS])
        drains_kwh = np.array([-battery.stored_after_kwh(0.0, power_kw, hours) for power_kw in powers_kw.tolist()])
        slopes = np.diff(drains_kwh) / np.diff(powers_kw)
        return cls(
            usable_kwh=battery.max_kwh - battery.min_kwh,
            unusable_kwh=battery.min_kwh,
            retention=battery.retention(hours),
            most_in_kwh=float(-drains_kwh[0]),
            most_out_kwh=float(drains_kwh[-1]),
            drain_per_kw=slopes.astype(np.float32),
            drain_offset_kwh=(drains_kwh[1:] - slopes * powers_kw[1:]).astype(np.float32),
            hours=hours,
            wear_per_kwh=battery.wear_cost_per_kwh,
            max_import_kw=min(site.grid.max_import_kw, UNLIMITED_KW),
            max_export_kw=min(site.grid.max_export_kw, UNLIMITED_KW),
            surplus_gain=(battery.shared_inverter_efficiency or 1.0) ** -2,
        )

    def break_even(self, buy: float, sell: float) -> list[float]:
        """What a stored kWh must be worth to pay for: buying it, not using it, not selling surplus, not selling it."""
        per_kwh_in, per_kwh_out = (self.hours / slope for slope in self.drain_per_kw[1:3].tolist())
        # A trace of friction settles ties in favour of leaving a lossless battery alone.
        wear = max(self.wear_per_kwh, 1e-3 * abs(buy))
        worth = []
        for price, gain in ((buy, 1.0), (sell, self.surplus_gain)):
            charging = (price + wear) * per_kwh_in / gain
            # At a negative price losses pay, but the battery cannot charge and discharge at once.
            worth += [charging, min((price - wear) * per_kwh_out, charging)]
        return worth

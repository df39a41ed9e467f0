"""Following the real battery beside its nameplate, and saying when the two part."""

import asyncio
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Self

from controller.alarms import Alarms
from controller.store.writer import Store
from policies.errors import InputError
from policies.real_battery.estimate import BatteryEstimate, estimate_battery
from policies.real_battery.record import read_battery_record
from policies.site import Battery, Site

HEALTH_KEY = "battery_health"
_ALARM = "battery_differs"
# How far the estimate may be from the site file. Each is several times the estimate's own error.
_CAPACITY_SHARE = 0.1
_ROUND_TRIP_POINTS = 0.07
_SOC_POINTS = 0.03
_POWER_SHARE = 0.2
_CLEARING = 0.8  # a standing alarm clears only at this share of those, so that a battery on the edge does not flicker


@dataclass(frozen=True)
class BatteryHistory:
    """What the store keeps. Its field names are saved there."""

    estimate: BatteryEstimate = field(default_factory=BatteryEstimate)
    capacity_kwh_by_month: dict[str, float] = field(default_factory=dict)  # each month's last estimate, by "2026-11"

    @classmethod
    def of_json(cls, saved: dict[str, Any]) -> Self:
        return cls(BatteryEstimate(**saved["estimate"]), dict(saved["capacity_kwh_by_month"]))


class BatteryWatch:
    def __init__(self, site: Site, store: Store, alarms: Alarms) -> None:
        self._site, self._store, self._alarms = site, store, alarms
        self.history = store.restore(HEALTH_KEY, BatteryHistory.of_json) or BatteryHistory()

    async def look(self, wall_s: float) -> None:
        with suppress(InputError):  # the store has raised its own alarm
            estimate = await asyncio.to_thread(self._estimate, wall_s)
            by_month = dict(self.history.capacity_kwh_by_month)
            if estimate.capacity_kwh:
                by_month[f"{datetime.fromtimestamp(wall_s, self._site.zone):%Y-%m}"] = round(estimate.capacity_kwh, 2)
            self.history = BatteryHistory(estimate, by_month)
            self._store.note(HEALTH_KEY, json.dumps(asdict(self.history)))
            found = "; ".join(differences(self._site.battery, estimate, _CLEARING if _ALARM in self._alarms else 1.0))
            self._alarms.set(_ALARM, f"{found}. Have it checked, or correct [battery]" if found else None)

    def _estimate(self, wall_s: float) -> BatteryEstimate:
        return estimate_battery(read_battery_record(self._store.path, wall_s), self._site.battery)


def differences(stated: Battery, real: BatteryEstimate, margin: float = 1.0) -> Iterator[str]:
    """A clause for each way in which the battery is not what the site file says."""
    if real.capacity_kwh and abs(real.capacity_kwh / stated.capacity_kwh - 1) > margin * _CAPACITY_SHARE:
        yield f"the battery holds {real.capacity_kwh:.1f} kWh, not {stated.capacity_kwh:g}"
    stated_trip = stated.charge_efficiency * stated.discharge_efficiency
    # Efficiencies that are left out count as 1, which claims nothing about the battery.
    is_claimed = stated_trip < 1 and stated.is_linear
    if is_claimed and (real.round_trip_efficiency or 1) < stated_trip - margin * _ROUND_TRIP_POINTS:
        yield f"the battery gives back {real.round_trip_efficiency:.0%} of what it takes, not {stated_trip:.0%}"
    if (real.min_soc or 0) > stated.min_soc + margin * _SOC_POINTS:
        yield f"the battery stops discharging at {real.min_soc:.0%}, not {stated.min_soc:.0%}"
    if (real.max_soc or 1) < stated.max_soc - margin * _SOC_POINTS:
        yield f"the battery stops charging at {real.max_soc:.0%}, not {stated.max_soc:.0%}"
    for verb, real_kw, stated_kw in (
        ("charges", real.max_charge_kw, stated.max_charge_kw),
        ("discharges", real.max_discharge_kw, stated.max_discharge_kw),
    ):
        if real_kw and real_kw < (1 - margin * _POWER_SHARE) * stated_kw:
            yield f"the battery {verb} at {real_kw:.1f} kW at most, not {stated_kw:g}"

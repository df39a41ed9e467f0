"""The battery's limits and losses. Power is on the AC side, + is discharge."""

from typing import Self

from pydantic import Field, model_validator

from policies.site.section import Section


class Battery(Section):
    capacity_kwh: float = Field(gt=0)
    max_charge_kw: float = Field(gt=0)
    max_discharge_kw: float = Field(gt=0)
    min_soc: float = Field(default=0.0, ge=0, lt=1)
    max_soc: float = Field(default=1.0, gt=0, le=1)
    charge_efficiency: float = Field(default=1.0, gt=0, le=1)
    discharge_efficiency: float = Field(default=1.0, gt=0, le=1)
    self_discharge_per_hour: float = Field(default=0.0, ge=0, lt=1)  # share of the stored energy
    wear_cost_per_kwh: float = Field(default=0.0, ge=0)  # per kWh moved, either way

    @model_validator(mode="after")
    def _has_usable_range(self) -> Self:
        if self.min_soc >= self.max_soc:
            raise ValueError(f"min_soc ({self.min_soc}) must be below max_soc ({self.max_soc})")
        return self

    @property
    def min_kwh(self) -> float:
        return self.min_soc * self.capacity_kwh

    @property
    def max_kwh(self) -> float:
        return self.max_soc * self.capacity_kwh

    def retention(self, hours: float) -> float:
        """The share of the stored energy that is left after standing idle."""
        return float((1 - self.self_discharge_per_hour) ** hours)

    def stored_after_kwh(self, stored_kwh: float, power_kw: float, hours: float) -> float:
        drain_kw = power_kw / self.discharge_efficiency if power_kw > 0 else power_kw * self.charge_efficiency
        return stored_kwh * self.retention(hours) - drain_kw * hours

    def power_to_reach_kw(self, stored_kwh: float, level_kwh: float, hours: float) -> float:
        """The steady power that ends at `level_kwh`, whatever the limits: the inverse of `stored_after_kwh`."""
        drain_kw = (stored_kwh * self.retention(hours) - level_kwh) / hours
        return drain_kw * self.discharge_efficiency if drain_kw > 0 else drain_kw / self.charge_efficiency

    def power_range_kw(self, stored_kwh: float, hours: float) -> tuple[float, float]:
        """The strongest charge (≤ 0) and discharge (≥ 0) that can be held for `hours`."""
        return (
            min(max(self.power_to_reach_kw(stored_kwh, self.max_kwh, hours), -self.max_charge_kw), 0.0),
            max(min(self.power_to_reach_kw(stored_kwh, self.min_kwh, hours), self.max_discharge_kw), 0.0),
        )

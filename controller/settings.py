"""The site file's `[daemon]` table."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from policies.site.section import Section

_MIN_CYCLES_PER_LEASE = 3


class DaemonSettings(Section):
    state_dir: Path | None = None  # resolved by `SiteFile.state_dir`
    cycle_s: float = Field(default=1.0, ge=0.1, le=300)
    lease_s: float | None = Field(default=None, ge=10, le=1800)
    solve_deadline_s: float = Field(default=60.0, gt=0, le=600)
    history_days: int = Field(default=1830, ge=400, le=7320)
    check_energy_balance: bool = True

    @property
    def command_lease_s(self) -> float:
        return self.lease_s or max(60.0, 4 * self.cycle_s)

    @model_validator(mode="after")
    def _lease_outlasts_cycles(self) -> Self:
        if self.command_lease_s < _MIN_CYCLES_PER_LEASE * self.cycle_s:
            raise ValueError(f"lease_s must be at least {_MIN_CYCLES_PER_LEASE} times cycle_s ({self.cycle_s:g})")
        return self

"""A site: everything that a policy depends on."""

from typing import Literal
from zoneinfo import ZoneInfo

from policies.site.battery import Battery
from policies.site.calendar import utc_offset_s
from policies.site.grid import Grid
from policies.site.section import Section
from policies.site.tariff import Tariff


class Site(Section):
    name: str = "site"
    timezone: str
    epoch_minutes: Literal[15, 30, 60] = 15
    battery: Battery
    grid: Grid = Grid()
    tariff: Tariff = Tariff()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def epoch_s(self) -> int:
        return self.epoch_minutes * 60

    @property
    def epoch_hours(self) -> float:
        return self.epoch_minutes / 60

    @property
    def epochs_per_day(self) -> int:
        return 1440 // self.epoch_minutes

    @property
    def islanded(self) -> bool:
        return False

    def epoch_start_s(self, at_s: float) -> int:
        """Start of the epoch that holds `at_s`. Epochs follow the local clock, which can be 30 minutes off UTC."""
        return int(at_s) - (int(at_s) + utc_offset_s(at_s, self.zone)) % self.epoch_s

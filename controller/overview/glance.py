"""What the overview says of one site. A status comes from the network, so only what is needed is taken from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from pydantic import BaseModel, ConfigDict

from controller.status.document import Health
from controller.status.sentence import amount
from policies.console.tables import money

SILENT = "silent"
MAX_STATUS_BYTES = 1_000_000
# A health that this release does not know is ranked with the silent sites, so that somebody looks.
_WORST_FIRST = (SILENT, Health.STOPPED, Health.STALLED, Health.BLIND, Health.DEGRADED, Health.STARTING, Health.OK)


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Site(_Part):
    name: str
    currency: str
    has_battery: bool = True  # the first release does not say


class _Alarm(_Part):
    name: str
    message: str


class _Peak(_Part):
    window: str
    peak_kw: float
    title: str | None = None  # the first release sends none


class _Period(_Part):
    saving: float | None


class HeardStatus(_Part):
    site: _Site
    health: str
    summary: str
    alarms: tuple[_Alarm, ...]
    peaks: tuple[_Peak, ...]
    period: _Period | None


@dataclass(frozen=True)
class Glance:
    """Its field names are the command's JSON. A silent site has no figures: old ones would pass for current."""

    name: str
    source: str
    health: str
    summary: str
    last_heard: datetime | None
    alarms: tuple[_Alarm, ...] = ()
    peaks: tuple[_Peak, ...] = ()
    saving: float | None = None  # in this billing period so far
    currency: str = ""

    @classmethod
    def of(cls, name: str, source: str, status: HeardStatus, heard: datetime | None) -> "Glance":
        currency = status.site.currency
        saving = status.period.saving if status.period and status.site.has_battery else None
        return cls(name, source, status.health, status.summary, heard, status.alarms, status.peaks, saving, currency)

    @property
    def peak_text(self) -> str:
        named = len(self.peaks) > 1
        return ", ".join(
            amount(peak.peak_kw, "kW") + (f" ({peak.title or peak.window})" if named else "") for peak in self.peaks
        )

    @property
    def saving_text(self) -> str:
        return "" if self.saving is None else money(self.saving, self.currency)

    @property
    def troubles(self) -> list[str]:
        """A sentence for each thing that is wrong."""
        alarms = [f"{alarm.name}: {alarm.message}" for alarm in self.alarms]
        return alarms if self.health in (Health.OK, Health.DEGRADED) else [self.summary, *alarms]


def worst_first(glances: Iterable[Glance]) -> list[Glance]:
    def rank(glance: Glance) -> tuple[int, int, str]:
        place = _WORST_FIRST.index(glance.health) if glance.health in _WORST_FIRST else 0
        return place, -len(glance.alarms), glance.name.casefold()

    return sorted(glances, key=rank)

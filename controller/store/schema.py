"""A row of the store's table of epochs. The tables themselves are defined in `policies.readers.store_format`."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self


@dataclass(frozen=True, slots=True)
class Epoch:
    """A closed epoch or, where demand is averaged over less than an epoch, one such interval.

    Powers are means over the part that was seen, and None if that is under half.
    """

    start_s: int
    seconds: int
    metered_s: float  # how much of it the two energies cover, by readings or by the meter's counters
    import_kwh: float
    export_kwh: float
    load_kw: float | None = None  # without `controlled_kw`
    pv_kw: float | None = None
    battery_kw: float | None = None
    genset_kw: float | None = None
    setpoint_kw: float | None = None  # what the daemon asked of the battery or, in shadow mode, would have
    soc: float | None = None  # at the end
    cap_kw: float | None = None
    genset_s: float | None = None  # for how long the genset delivered power
    controlled_kw: float | None = None  # the load that gridkeel steers
    grid_kvar: float | None = None  # reactive power at the meter, for demand in kVA
    allowed_charge_kw: float | None = None  # what the battery's management system reported as its limits
    allowed_discharge_kw: float | None = None

    @classmethod
    def of_row(cls, row: tuple[Any, ...]) -> Self:
        """From `SELECT *`. A store that another release wrote may have fewer columns at the end, or more."""
        return cls(*row[: len(EPOCH_COLUMNS)])

    def with_whole_load(self) -> Self:
        """With the steered load added back, so that the powers balance as they did at the meter."""
        if self.load_kw is None or not self.controlled_kw:
            return self
        return replace(self, load_kw=self.load_kw + self.controlled_kw, controlled_kw=None)

    @property
    def import_kw(self) -> float:
        """The demand that is billed; a lower bound if not all of the epoch was metered."""
        return self.import_kwh * 3600 / self.seconds

    @property
    def grid_kw(self) -> float | None:
        """The mean of import less export."""
        return (self.import_kwh - self.export_kwh) * 3600 / self.metered_s if self.metered_s else None


EPOCH_COLUMNS = tuple(field.name for field in fields(Epoch))

"""What the daemon has recorded of the battery."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from policies.arrays import Floats
from policies.readers.store_format import epoch_columns, reading_store
from policies.site.calendar import DAY_S, HOUR_S

RECORD_DAYS = 60  # long enough for a battery that seldom cycles, and short enough to follow the seasons and a repair
_COLUMNS = ("start_s", "seconds", "battery_kw", "setpoint_kw", "soc", "allowed_charge_kw", "allowed_discharge_kw")


@dataclass(frozen=True)
class BatteryRecord:
    """One value for each epoch in which the battery was seen from start to end. + is discharge."""

    start_s: Floats
    hours: Floats
    power_kw: Floats
    asked_kw: Floats  # NaN while the battery was under its own control
    soc_before: Floats
    soc_after: Floats
    allowed_charge_kw: Floats  # the limits that its management system reported; NaN if it reports none
    allowed_discharge_kw: Floats

    @classmethod
    def of(cls, rows: Floats) -> "BatteryRecord":
        """From rows of the store's `_COLUMNS`, in order of time."""
        start_s, seconds, power_kw, asked_kw, soc, *allowed_kw = rows.reshape(-1, len(_COLUMNS)).T
        kept = 1 + np.flatnonzero(start_s[:-1] + seconds[:-1] == start_s[1:])  # the epoch before gives the first charge
        columns = start_s, seconds / HOUR_S, power_kw, asked_kw, np.roll(soc, 1), soc, *allowed_kw
        return cls(*(column[kept] for column in columns))

    @property
    def day(self) -> Floats:
        return self.start_s // DAY_S


def read_battery_record(path: Path, until_s: float) -> BatteryRecord:
    """The last `RECORD_DAYS`. Raises InputError if the store cannot be read."""
    query = """SELECT {} FROM epochs WHERE start_s >= ? AND start_s + seconds <= ? AND metered_s >= 0.98 * seconds
               AND battery_kw IS NOT NULL AND soc IS NOT NULL ORDER BY start_s"""
    with reading_store(path) as connection:
        present = epoch_columns(connection)  # a daemon of this release may not have opened the store yet
        columns = ", ".join(name if name in present else "NULL" for name in _COLUMNS)
        rows = connection.execute(query.format(columns), (until_s - RECORD_DAYS * DAY_S, until_s)).fetchall()
    return BatteryRecord.of(np.array(rows, float))

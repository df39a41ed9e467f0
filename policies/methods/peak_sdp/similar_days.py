"""The cap that the rest of today will need, judged from the past days that were most like it up to this hour.

The solver remembers demand as one number. Past days also show shapes: a shift that ends early, or a second peak after a
pause. Each counts by how near it ran to today, and the cap that it went on to need is raised by how much higher today
runs. The constants are rounded from a fit that foretold that cap best at some fifty sites.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.arrays import Floats, Ints, Singles
from policies.methods.peak_sdp.cap_path import tent
from policies.methods.peak_sdp.storage import Storage
from policies.site.calendar import weekdays_of

CHARGES = np.linspace(0, 1, 11)  # the shares of the usable energy at which a needed cap is known
_DEVIATIONS = np.array([[-1.0], [0.0], [1.5]])  # of the low, middle and high cap, from the mean of the days
_SAME_TYPE, _SAME_WEEKDAY = 10.0, 5.0  # such days count this many times more; all count in inverse to their age
_RECENT_HOURS = 4.0  # how long a difference between two days is remembered
_RECENT_WEIGHT = 1.1  # of those differences, against the one in the present epoch
_NOISE = 0.2  # in shaves: smaller differences do not tell days apart
# The share that lasts of a difference now, of one over the recent hours, and of one over a whole day.
_LASTS_NOW, _LASTS_RECENT, _LASTS_DAY = 0.43, 0.22, 0.1


@dataclass(frozen=True)
class DayRecords:
    """The last months' days. The field names are part of the policy file."""

    days: Ints  # since 1970
    day_types: Ints
    net_kw: Singles  # [slot, day], from the start of the day before
    needed_kw: Singles  # [slot, charge, day]: the lowest cap from the start of that slot until the next morning

    def arrays(self, key: str) -> dict[str, NDArray[Any]]:
        return {f"records{key}.{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], key: str) -> "DayRecords | None":
        """None for a file of release 0.2.0."""
        if f"records{key}.days" not in arrays:
            return None
        return cls(**{field.name: arrays[f"records{key}.{field.name}"] for field in fields(cls)})


class SimilarDays:
    """The records, as seen from one day."""

    def __init__(self, records: DayRecords, day: int, day_type: int, shave_kw: float, storage: Storage) -> None:
        self._records, self._noise = records, (_NOISE * shave_kw) ** 2 / 2
        self._net_kw = records.net_kw.astype(float)  # once a day, and not inside each decision's arithmetic
        self._step_kwh = CHARGES[1] * storage.usable_kwh
        self._most_out_kwh, self._per_kw_out = storage.most_out_kwh, float(storage.drain_per_kw[2])
        kinship = np.where(records.day_types == day_type, _SAME_TYPE, 1.0)
        kinship *= np.where(weekdays_of(records.days) == weekdays_of(np.array(day)), _SAME_WEEKDAY, 1.0)
        self._kinship = kinship / np.maximum(day - records.days, 1)

    def caps_kw(self, slot: int, recent_kw: Floats, net_kw: Floats, usable_kwh: Floats, added_kw: float) -> Floats:
        """The low, middle and high cap [3, case] for the epoch in `slot`, after the demand `recent_kw`.

        `net_kw` is the epoch's own demand. It and `usable_kwh` each have one value, or one for each case. `added_kw` is
        what the records leave out: the lift of the open axes, and any change that forecasts foretell.
        """
        records, per_day = self._records, len(self._records.needed_kw)
        recent_kw = recent_kw[-per_day:]
        apart_kw = recent_kw[:, None] - self._net_kw[slot + per_day - len(recent_kw) : slot + per_day]
        apart_kw[np.isnan(recent_kw)] = 0
        remembered, lasting = _memory(per_day)[:, per_day - len(recent_kw) :]
        now_kw = net_kw[:, None] - self._net_kw[slot + per_day]

        distance = now_kw * now_kw + (remembered @ (apart_kw * apart_kw) + self._noise)
        distance += distance.min(axis=1, keepdims=True)  # so that, if no day is near, many count
        weights = self._kinship / (distance * distance)
        weights /= weights.sum(axis=1, keepdims=True)
        charge = tent(np.minimum(np.maximum(usable_kwh / self._step_kwh, 0), len(CHARGES) - 1), len(CHARGES))
        needed_kw = _LASTS_NOW * now_kw + (charge @ records.needed_kw[slot] + (lasting @ apart_kw + added_kw))
        mean_kw = np.vecdot(weights, needed_kw)
        needed_kw -= mean_kw[:, None]
        caps_kw = mean_kw + _DEVIATIONS * np.sqrt(np.vecdot(weights, needed_kw * needed_kw))
        return np.asarray(np.maximum(caps_kw, net_kw - np.minimum(usable_kwh, self._most_out_kwh) / self._per_kw_out))


@cache
def _memory(per_day: int) -> Floats:
    """[2, epoch of the last day]: the weight of its difference in a day's distance, and the share of it that lasts."""
    age_hours = np.arange(per_day)[::-1] * 24 / per_day
    recent = np.exp(-age_hours / _RECENT_HOURS)
    recent /= recent.sum()
    return np.array([_RECENT_WEIGHT * recent, _LASTS_RECENT * recent + _LASTS_DAY / per_day])

"""What a `peak-sdp` policy file stores for each day."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from policies.arrays import Floats, Ints, Singles
from policies.contract.policy import Trained
from policies.errors import InputError

LAYOUT_VERSION = 2  # a file of layout 1 has a smaller blend or none, and no records of past days
_ARRAYS = ("epochs_left", "values", "basis", "prices")


@dataclass(frozen=True)
class StoredAxis:
    windows: list[int]
    nodes_kw: Floats
    stepped: bool


@dataclass(frozen=True)
class DayTable:
    """Epochs count back from the day's end, so that the working hours line up across a clock change."""

    day: int  # local days since 1970
    day_type: int
    whole: bool  # False if training began after the day did
    axes: list[StoredAxis]
    minor_windows: list[int]  # charged on this day, but too cheap to have an axis
    epochs_left: Ints  # [row], rising: how many epochs follow the one that the row is for
    values: Singles  # [row, outlook node, energy node, basis vector]: the cost to go
    basis: Singles  # [combination of peak nodes, basis vector]
    prices: Floats  # [epochs left, buy or sell]


class _Axis(Protocol):
    @property
    def windows(self) -> Sequence[int]: ...


def key_of(axes: Iterable[_Axis]) -> str:
    """The name under which the past of a set of axes is stored."""
    return "+".join(str(axis.windows[0]) for axis in axes)


def pack(tables: list[DayTable]) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    days = [
        {
            "day": table.day,
            "day_type": table.day_type,
            "whole": table.whole,
            "minor_windows": table.minor_windows,
            "axes": [vars(axis) | {"nodes_kw": axis.nodes_kw.tolist()} for axis in table.axes],
        }
        for table in tables
    ]
    arrays = {f"day{number}.{name}": getattr(table, name) for number, table in enumerate(tables) for name in _ARRAYS}
    return {"layout": LAYOUT_VERSION, "days": days}, arrays


def unpack(trained: Trained) -> list[DayTable]:
    if (layout := trained.settings["layout"]) > LAYOUT_VERSION:
        raise InputError(f"this peak-sdp policy has layout {layout}, which needs a newer gridkeel")
    return [_table(day, f"day{number}.", trained.arrays) for number, day in enumerate(trained.settings["days"])]


def _table(day: dict[str, Any], prefix: str, arrays: Mapping[str, Any]) -> DayTable:
    axes = [StoredAxis(axis["windows"], np.array(axis["nodes_kw"]), axis["stepped"]) for axis in day["axes"]]
    parts: dict[str, Any] = {**day, "axes": axes, **{name: arrays[prefix + name] for name in _ARRAYS}}
    return DayTable(**parts)

"""The caps that an epoch could hold, and where each would leave the running peaks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from policies.arrays import Floats, Singles
from policies.methods.peak_sdp.tables import DayTable, StoredAxis

# The cost's slope jumps at a running peak, so a cap is tried on each side of it, this share of the top node away.
_JUST = 1e-5


@dataclass(frozen=True)
class CapPath:
    lowest_kw: float  # the cap that raises no peak
    caps_kw: list[float]  # rising; the first lies just above `lowest_kw`
    edges_kw: list[float]  # the only caps worth holding if every open window has a stepped fee; otherwise empty
    shapes: Singles  # [basis vector, 2 × cap]: turns stored values into the cost at each cap, then its slope per kW

    @classmethod
    def of(
        cls, table: DayTable, peaks_kw: tuple[float, ...], active: tuple[float, ...], also_kw: float = 0.0
    ) -> "CapPath":
        """Both are by axis: the import that raises no peak now, and the share of it that counts (0 if closed).

        `also_kw` is one more cap to try.
        """
        # Where only a share counts, a node stands for so much more import.
        axes = [
            replace(axis, nodes_kw=axis.nodes_kw / (share or 1)) for axis, share in zip(table.axes, active, strict=True)
        ]
        opened = [(axis, kw) for axis, kw, is_open in zip(axes, peaks_kw, active, strict=True) if is_open]
        lowest_kw = min((kw for _, kw in opened), default=math.inf)
        candidates_kw = [also_kw]
        for axis, peak_kw in opened:
            gap_kw = _JUST * max(float(axis.nodes_kw[-1]), peak_kw)
            candidates_kw += [
                peak_kw - gap_kw,
                peak_kw + gap_kw,
                *((axis.nodes_kw[1:] + axis.nodes_kw[:-1]) / 2).tolist(),
            ]
        caps_kw = np.array(sorted({kw for kw in candidates_kw if kw > lowest_kw}) or [math.inf])

        weights, slopes = np.ones((len(caps_kw), 1)), np.zeros((len(caps_kw), 1))
        for axis, peak_kw, is_open in zip(axes, peaks_kw, active, strict=True):
            raised = (caps_kw > peak_kw) & bool(is_open)
            at_peak, slope = _interpolation(axis, np.where(raised, caps_kw, peak_kw))
            slopes = _product(slopes, at_peak) + _product(weights, slope * raised[:, None])
            weights = _product(weights, at_peak)
        stepped = bool(opened) and all(axis.stepped for axis, _ in opened)
        edges_kw = sorted(kw for axis, _ in opened for kw in axis.nodes_kw.tolist()) if stepped else []
        return cls(
            lowest_kw, caps_kw.tolist(), edges_kw, (np.vstack([weights, slopes]).astype(np.float32) @ table.basis).T
        )


def tent(position: Floats, count: int) -> Floats:
    """[position, node]: the weights of linear interpolation between evenly numbered nodes."""
    return np.asarray(np.maximum(1 - np.abs(position[:, None] - np.arange(float(count))), 0.0))


def _interpolation(axis: StoredAxis, peaks_kw: Floats) -> tuple[Floats, Floats]:
    """Weights [peak, node] for the value, and for the slope over a cell's width around the peak."""
    count = len(axis.nodes_kw)
    position = np.interp(peaks_kw, axis.nodes_kw, np.arange(count))
    centre = np.minimum(position // 1, count - 2) + 0.5 if axis.stepped else position
    change = tent(np.minimum(centre + 0.5, count - 1), count) - tent(np.maximum(centre - 0.5, 0), count)
    return tent(position, count), change / (change @ axis.nodes_kw)[:, None]


def _product(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)

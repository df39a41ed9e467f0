"""What every optimising method produces: the continuation value on a grid."""

from dataclasses import dataclass

from policies.arrays import Floats


@dataclass(frozen=True)
class Continuation:
    """A node is a value of the one number that sums up what an epoch leaves known about later demand.

    That signal is the epoch's demand in kW for a mean-reverting process, and the outlook for the empirical model.
    """

    nodes: Floats  # [epoch, node], rising
    values: Floats  # [epoch, node, mode × level]: a row of `planning` for each

    def first(self, epochs: int) -> "Continuation":
        """The part that is furthest from the horizon. Readers repeat it, so `first(1)` is the stationary policy."""
        return Continuation(self.nodes[:epochs], self.values[:epochs])


def locate(nodes: Floats, signal: float) -> tuple[int, int, float]:
    """The nodes on either side of `signal`, and the weight of the upper one. Beyond the ends, the end counts."""
    above = 0
    while above < len(nodes) - 1 and nodes[above] < signal:
        above += 1
    below = max(above - 1, 0)
    width = nodes[above] - nodes[below]
    return below, above, min((signal - nodes[below]) / width, 1.0) if width > 0 else 1.0

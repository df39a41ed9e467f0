"""What every optimising method produces: the continuation value on a grid."""

from dataclasses import dataclass

from policies.arrays import Floats


@dataclass(frozen=True)
class Continuation:
    demand_kw: Floats  # [epoch, node], rising along the nodes
    values: Floats  # [epoch, node, mode × level]: a row of `planning` for each

    def stationary(self, period: int = 1) -> "Continuation":
        """Only the first `period` epochs, which are furthest from the horizon. Readers repeat a table that is short."""
        return Continuation(self.demand_kw[:period], self.values[:period])


def locate(nodes_kw: Floats, net_kw: float) -> tuple[int, int, float]:
    """The nodes on either side of `net_kw`, and the weight of the upper one. Beyond the ends, the end counts."""
    above = 0
    while above < len(nodes_kw) - 1 and nodes_kw[above] < net_kw:
        above += 1
    below = max(above - 1, 0)
    width_kw = nodes_kw[above] - nodes_kw[below]
    return below, above, min((net_kw - nodes_kw[below]) / width_kw, 1.0) if width_kw > 0 else 1.0

"""Grid power as variables of the programme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.billing.layout import Layout
from policies.perfect.program import Program


@dataclass(frozen=True)
class MeterVariables:
    layout: Layout
    imported: Ints  # one variable an epoch; grid power is this less `exported`
    exported: Ints
    low_kw: Floats
    idle_kw: Floats  # with the battery at rest
    high_kw: Floats
    switching_kw: Floats | None = None  # the import to expect, if the plan goes for the switch of full-load hours

    @property
    def most_kw(self) -> float:
        return max(float(self.high_kw.max()), 0.0)

    @cached_property
    def _demand_intervals(self) -> Ints:
        return self.layout.blocks(self.layout.site.demand_s)

    def cap(self, program: Program, rows: Bools | slice, *caps: Ints, window: int | None = None) -> None:
        """Keep each demand interval among `rows` under the sum of `caps`: each one variable, or one for each row.

        Demand counts in full, or by the weights of `window`.
        """
        _, first, interval = np.unique(self._demand_intervals[rows], return_index=True, return_inverse=True)
        counted = 1.0 if window is None else self.layout.weight[rows, window]
        weight = min(self.layout.step_s / self.layout.site.demand_s, 1.0) * counted
        above = ((np.arange(len(first)), -1, cap if len(cap) == 1 else cap[first]) for cap in caps)
        flows = [(interval, weight, self.imported[rows])]
        if len(first) < len(interval):  # within an interval, one epoch's export offsets another's import
            flows.append((interval, -weight, self.exported[rows]))
        program.rows(len(first), *flows, *above, low=-np.inf, high=0)

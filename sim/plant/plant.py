"""One site's load, PV, batteries and meter on one AC bus, stepped through time."""

from collections.abc import Callable, Sequence

from sim.plant.battery import BatteryUnit
from sim.plant.meter import Meter
from sim.plant.pv import PvArray
from sim.plant.truth import Truth


class Plant:
    """Time is Unix seconds and moves only in `advance_to`. Grid + is import, battery + is discharge."""

    def __init__(
        self,
        start_s: float,
        load: Callable[[float], float],
        batteries: Sequence[BatteryUnit],
        arrays: Sequence[PvArray] = (),
        meter: Meter | None = None,
        truth: Truth | None = None,
        step_s: float = 1.0,
    ) -> None:
        """`load` gives kW at a Unix time. `step_s` is the longest step, and must divide the epoch."""
        self.time_s, self.load, self.step_s = float(start_s), load, step_s
        self.batteries, self.arrays = list(batteries), list(arrays)
        self.meter, self.truth = meter or Meter(), truth or Truth()
        self.extra_load_kw = 0.0  # set it to switch a machine on
        self.extra_load: Callable[[float], float] | None = None  # or this, for one that switches itself
        self.load_kw = load(start_s)
        self.pv_kw = sum(array.step(start_s, 0.0) for array in self.arrays) + 0.0
        self.grid_kw = self.meter.power_kw = self.load_kw - self.pv_kw

    @property
    def battery_kw(self) -> float:
        return sum(battery.power_kw for battery in self.batteries)

    def advance(self, seconds: float) -> None:
        self.advance_to(self.time_s + seconds)

    def advance_to(self, time_s: float) -> None:
        while (start_s := self.time_s) < time_s:
            end_s = min(time_s, (start_s // self.step_s + 1.0) * self.step_s)
            step_s = end_s - start_s
            self.load_kw = self.load(start_s) + self.extra_load_kw
            if self.extra_load:
                self.load_kw += self.extra_load(start_s)
            self.pv_kw = 0.0
            for array in self.arrays:
                self.pv_kw += array.step(start_s, step_s)
            for battery in self.batteries:
                battery.pv_kw = self.pv_kw
            self.grid_kw = self.balance(step_s)
            self.time_s = end_s
            self.meter.measure(end_s, step_s, self.grid_kw)
            self.truth.record(end_s, step_s, self.grid_kw, self.batteries)

    def balance(self, step_s: float) -> float:
        """Run the batteries for the step from `time_s`, and return what is left for the grid.

        A site without a grid overrides this.
        """
        unmet_kw = self.load_kw - self.pv_kw
        for battery in self.batteries:
            unmet_kw -= battery.power_kw
        for battery in self.batteries:
            unmet_kw += battery.power_kw
            unmet_kw -= battery.step(step_s, unmet_kw)
        return unmet_kw

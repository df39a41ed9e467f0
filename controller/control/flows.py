"""From readings taken at different times to one consistent picture of the site.

Net demand is grid power plus battery power *at the same instant*. A meter is often seconds late, and adding its
reading to the battery's latest makes every move of the battery look like a move of the load, which the battery then
chases for ever. So the meter's delay is learned: of all candidate delays, the true one is that for which the
battery's own moves leave no trace in net demand.
"""

import math
from collections import deque

import numpy as np

from controller.control.cycle import Flows, value_of
from controller.control.export_limit import curtails
from drivers.capabilities import Readings, Sample
from policies.arrays import Floats
from policies.site import Battery, Site

_DELAYS_S = np.arange(16.0)
_TRAIL_S = 60.0
# These three are in multiples of the battery's power rating.
_TELLING_MOVE = 0.02
_CONVINCING_TRACE = 0.15
_REMEMBERED_MOVES = 10.0
# A slow meter polled fast repeats its value, so a repeat is news only after this long.
_REPEAT_S = 16.0
# A reading this many times the last, and the battery's rating, is believed only if a second one follows.
_WILD_MULTIPLE = 5.0
_SOC_HALF_STEP = 0.005  # devices report whole percent at worst
_SOC_BLEND_S = 300.0


class _Trail:
    """A signal's last minute."""

    def __init__(self) -> None:
        self._at_s: deque[float] = deque()
        self._values: deque[float] = deque()

    def add(self, sample: Sample) -> None:
        if self._at_s and sample.at_s <= self._at_s[-1]:
            return
        self._at_s.append(sample.at_s)
        self._values.append(sample.value)
        while len(self._at_s) > 2 and self._at_s[1] < sample.at_s - _TRAIL_S:
            self._at_s.popleft()
            self._values.popleft()

    def at(self, instants_s: Floats) -> Floats:
        return np.interp(instants_s, self._at_s, self._values)


class MeterDelay:
    def __init__(self, rated_kw: float) -> None:
        self._rated_kw = rated_kw
        self._traces_kw = np.zeros(len(_DELAYS_S))
        self._last: tuple[float, Floats] | None = None
        self._narrow()

    def learn(self, grid_kw: float, steered_kw: Floats) -> None:
        """Take a new meter sample, with the power that we steer as it was each candidate delay before."""
        last, self._last = self._last, (grid_kw, steered_kw)
        if last is None:
            return
        moves_kw = steered_kw - last[1]
        if np.abs(moves_kw).max() > _TELLING_MOVE * self._rated_kw:
            self._traces_kw *= math.exp(-abs(moves_kw[self.index]) / (_REMEMBERED_MOVES * self._rated_kw))
            self._traces_kw += np.abs(grid_kw - last[0] + moves_kw)
            self._narrow()

    def _narrow(self) -> None:
        likely = np.flatnonzero(self._traces_kw <= self._traces_kw.min() + _CONVINCING_TRACE * self._rated_kw)
        self.index: int = int(likely[(len(likely) - 1) // 2])
        self.delay_s = float(_DELAYS_S[self.index])
        self.doubt_s = max(self.delay_s - float(_DELAYS_S[likely[0]]), float(_DELAYS_S[likely[-1]]) - self.delay_s)


class StoredEnergy:
    """Counts energy between the steps of the reported state of charge, and never strays from it by half a step."""

    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self._stored_kwh: float | None = None
        self._at_s = 0.0

    def update(self, readings: Readings) -> float | None:
        elapsed_s, self._at_s = readings.at_s - self._at_s, readings.at_s
        capacity_kwh = self._battery.capacity_kwh
        reported_kwh = readings.soc.value * capacity_kwh if readings.soc else None
        if reported_kwh is None or self._stored_kwh is None or readings.battery_kw is None:
            self._stored_kwh = reported_kwh
            return reported_kwh
        power_kw, pv_kw = readings.battery_kw.value, value_of(readings.pv_kw) or 0.0
        counted_kwh = self._battery.stored_after_kwh(self._stored_kwh, power_kw, elapsed_s / 3600, pv_kw)
        ahead_kwh = (counted_kwh - reported_kwh) * math.exp(-elapsed_s / _SOC_BLEND_S)
        slack_kwh = _SOC_HALF_STEP * capacity_kwh
        self._stored_kwh = min(max(reported_kwh + min(max(ahead_kwh, -slack_kwh), slack_kwh), 0.0), capacity_kwh)
        return self._stored_kwh


class FlowEstimator:
    def __init__(self, site: Site, offers: frozenset[str]) -> None:
        self._rated_kw = site.battery.max_discharge_kw
        self.meter = MeterDelay(self._rated_kw)
        self._wild: Sample | None = None
        self._islanded, self._offers = site.islanded, offers
        self._curtails = curtails(site, offers)
        self._stored = StoredEnergy(site.battery)
        self._battery, self._pv = _Trail(), _Trail()
        self._used: Sample | None = None  # the meter sample behind the next two
        self._net_kw = 0.0
        self._pv_then_kw: float | None = None

    def update(self, readings: Readings) -> Flows:
        grid, battery = readings.grid_kw, readings.battery_kw
        pv_kw = self._optional_kw("pv_kw", readings.pv_kw)
        genset_kw = self._optional_kw("genset_kw", readings.genset_kw)
        battery_kw, stored_kwh = value_of(battery), self._stored.update(readings)
        if self._islanded:
            net_kw = None if battery_kw is None or genset_kw is None else battery_kw + genset_kw
            load_kw = None if net_kw is None or pv_kw is None else net_kw + pv_kw
            return Flows(0.0, battery_kw, pv_kw, genset_kw, net_kw, load_kw, stored_kwh, fresh=True)
        if battery:
            self._battery.add(battery)
        if readings.pv_kw:
            self._pv.add(readings.pv_kw)
        if grid is None or battery is None:
            self._used = None
            return Flows(value_of(grid), battery_kw, pv_kw, genset_kw, stored_kwh=stored_kwh)

        used, earlier_kw = self._used, self._net_kw
        fresh = used is None or self._is_news(grid, used)
        if fresh:
            self._align(grid, pv_kw)
        net_kw, meter = self._net_kw, self.meter
        load_kw = None if self._pv_then_kw is None else net_kw + self._pv_then_kw
        late_kwh = (net_kw - earlier_kw) * meter.delay_s / 3600 if used else 0.0
        grid_kw = net_kw - battery.value
        return Flows(grid_kw, battery_kw, pv_kw, genset_kw, net_kw, load_kw, stored_kwh, fresh, meter.doubt_s, late_kwh)

    def _is_news(self, grid: Sample, used: Sample) -> bool:
        if abs(grid.value) > _WILD_MULTIPLE * (abs(used.value) + self._rated_kw):
            self._wild = self._wild or grid
            return grid.at_s > self._wild.at_s
        self._wild = None
        return grid.at_s > used.at_s and (grid.value != used.value or grid.at_s - used.at_s >= _REPEAT_S)

    def _align(self, grid: Sample, pv_kw: float | None) -> None:
        instants_s = grid.at_s - _DELAYS_S
        battery_kw = self._battery.at(instants_s)
        pvs_kw = self._pv.at(instants_s) if pv_kw is not None and "pv_kw" in self._offers else None
        # Curtailed PV is as much our own doing as the battery is.
        self.meter.learn(grid.value, battery_kw + pvs_kw if self._curtails and pvs_kw is not None else battery_kw)
        self._wild, self._used, self._net_kw = None, grid, grid.value + float(battery_kw[self.meter.index])
        self._pv_then_kw = pv_kw if pvs_kw is None else float(pvs_kw[self.meter.index])

    def _optional_kw(self, name: str, sample: Sample | None) -> float | None:
        return value_of(sample) if name in self._offers else 0.0

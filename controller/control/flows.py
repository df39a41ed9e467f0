"""From readings taken at different times to one consistent picture of the site.

Net demand is grid power plus battery power *at the same instant*. A meter is often seconds late, and adding its
reading to the battery's latest makes every move of the battery look like a move of the load, which the battery then
chases for ever. So the meter's delay is learned: of all candidate delays, the true one is that for which the
battery's own moves leave no trace in net demand. The delay is below zero where the inverter is the later of the two.
"""

import math
from collections import deque

import numpy as np

from controller.control.cycle import Flows, value_of
from controller.control.phases import PhaseEstimator
from drivers.capabilities import Ability, Readings, Sample
from policies.arrays import Floats
from policies.contract.limits import Limits
from policies.site import Battery, Site

_DELAYS_S = np.arange(-10.0, 16.0)  # the candidates; a device later than this is too slow to steer by
_METER_DELAYS_S = _DELAYS_S[_DELAYS_S >= 0]
_TRAIL_S = 60.0  # of past readings kept: the longest delay, plus the age of a slow meter's sample
# These three are in multiples of the battery's power rating.
_SMALLEST_MOVE = 0.02  # a smaller move of the battery is lost in the load's own noise
_CONVINCING_TRACE = 0.15  # a candidate is ruled out once its trace exceeds the best one's by this
_REMEMBERED_MOVES = 10.0  # old evidence fades over this much movement, so that a changed delay is learned again
# A slow meter that is polled fast repeats its value. A repeat counts as a new sample only after the longest delay.
_REPEAT_S = 16.0
# A reading over this many times (the last one + the battery's rating) may be a glitch, so it waits for a second one.
# That is unless demand has lately risen by half as much at once: in a long cycle, a spike may get no second reading.
_WILD_MULTIPLE = 5.0
_PERIOD_GAIN = 0.2  # the meter's period is the mean of about five gaps between its samples
_SOC_HALF_STEP = 0.005  # devices report whole percent at worst
_SOC_BLEND_S = 300.0  # the count is drawn to the reported charge this slowly, so that its steps do not show


def can_curtail(offers: frozenset[str]) -> bool:
    return {Ability.PV_LIMIT, "pv_kw"} <= offers


def optional_kw(readings: Readings, name: str, offers: frozenset[str]) -> float | None:
    """A power that a site need not have: zero if no device measures it, and None if its device is silent."""
    return value_of(getattr(readings, name)) if name in offers else 0.0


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

    def value_at(self, instant_s: float) -> float:
        return (
            self._values[-1] if instant_s >= self._at_s[-1] else float(np.interp(instant_s, self._at_s, self._values))
        )


class MeterDelay:
    """For each candidate delay, sums the trace: how much net demand seemed to move whenever the battery did."""

    def __init__(self, rated_kw: float, candidates_s: Floats) -> None:
        self._rated_kw, self.candidates_s = rated_kw, candidates_s
        # A late inverter is the rarer case, so it is ruled out until the traces speak for it.
        self._traces_kw = np.where(candidates_s < 0, 1.01 * _CONVINCING_TRACE * rated_kw, 0.0)
        self._last: tuple[float, Floats] | None = None
        self._narrow()

    def learn(self, grid_kw: float, steered_kw: Floats) -> None:
        """Take a new meter sample. `steered_kw` is the power that we steer, as it was at each candidate delay ago."""
        last, self._last = self._last, (grid_kw, steered_kw)
        if last is None:
            return
        moves_kw = steered_kw - last[1]
        if np.abs(moves_kw).max() > _SMALLEST_MOVE * self._rated_kw:
            self._traces_kw *= math.exp(-abs(moves_kw[self.index]) / (_REMEMBERED_MOVES * self._rated_kw))
            self._traces_kw += np.abs(grid_kw - last[0] + moves_kw)
            self._narrow()

    def _narrow(self) -> None:
        """Take the middle one of the candidates that are not ruled out. Their spread is the doubt."""
        likely = np.flatnonzero(self._traces_kw <= self._traces_kw.min() + _CONVINCING_TRACE * self._rated_kw)
        self.index: int = int(likely[(len(likely) - 1) // 2])
        self.delay_s = float(self.candidates_s[self.index])
        self.doubt_s = float(np.abs(self.candidates_s[likely] - self.delay_s).max())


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
        ahead_kwh = min(max(ahead_kwh, -slack_kwh), slack_kwh)
        self._stored_kwh = min(max(reported_kwh + ahead_kwh, 0.0), capacity_kwh)
        return self._stored_kwh


class FlowEstimator:
    """The flows of a grid-connected site."""

    def __init__(self, site: Site, offers: frozenset[str], cycle_s: float = 1.0) -> None:
        self._rated_kw, self._offers = site.battery.max_discharge_kw, offers
        self._stored, self._phases = StoredEnergy(site.battery), PhaseEstimator(site)
        # A late meter can be judged at once. A late inverter can only in hindsight, once its reports are in.
        # Without a battery nothing shows the delay, and nothing needs aligning. Nor does a cycle that outlasts it.
        shows_delay = site.has_battery and cycle_s < _DELAYS_S[-1]
        candidates_s = (_METER_DELAYS_S, _DELAYS_S) if shows_delay else (np.zeros(1), np.zeros(1))
        self._prompt, self._hindsight = (MeterDelay(self._rated_kw, each) for each in candidates_s)
        self._battery, self._pv = _Trail(), _Trail()
        self._wild: Sample | None = None  # a meter sample that waits for a second one like it
        self._used: Sample | None = None  # the last meter sample that was believed
        self._period_s = 0.0  # between such samples
        # Believed samples wait here until a late inverter can have reported its power of that time.
        self._unpaired: deque[Sample] = deque()
        self._unlearned: deque[Sample] = deque()
        self._net_kw = 0.0  # at the time that the last paired sample describes
        self._pv_then_kw: float | None = None  # at the same time

    @property
    def _meter(self) -> MeterDelay:
        return self._hindsight if self._hindsight.delay_s < 0 else self._prompt

    def update(self, readings: Readings, limits: Limits, known_rise_kw: float = 0.0) -> Flows:
        """`known_rise_kw` is the steepest rise of demand that the site has lately shown."""
        grid, battery = readings.grid_kw, readings.battery_kw
        pv_kw, genset_kw = (optional_kw(readings, name, self._offers) for name in ("pv_kw", "genset_kw"))
        stored_kwh = self._stored.update(readings)
        if battery:
            self._battery.add(battery)
        if readings.pv_kw:
            self._pv.add(readings.pv_kw)
        if grid is None or battery is None:
            self._used = None
            self._unpaired.clear()
            self._unlearned.clear()
            return Flows(value_of(grid), value_of(battery), pv_kw, genset_kw, stored_kwh=stored_kwh)

        used, earlier_kw, has_pv = self._used, self._net_kw, pv_kw is not None and "pv_kw" in self._offers
        steers_pv = has_pv and can_curtail(self._offers) and limits.on_export.kw < math.inf
        if used is None or self._is_new(grid, used, known_rise_kw):
            self._believe(grid)
            self._teach(self._prompt, grid, steers_pv)
        while self._unlearned and self._unlearned[0].at_s - _DELAYS_S[0] <= readings.at_s:
            self._teach(self._hindsight, self._unlearned.popleft(), steers_pv)
        meter = self._meter
        fresh = False
        while self._unpaired and (used is None or self._unpaired[0].at_s - meter.delay_s <= readings.at_s):
            self._pair(self._unpaired.popleft(), pv_kw, has_pv)
            fresh = True
        net_kw, meter_late_s = self._net_kw, max(meter.delay_s, 0.0)
        assert self._used
        return Flows(
            grid_kw=net_kw - battery.value if meter.delay_s >= 0 else self._used.value,
            battery_kw=battery.value,
            pv_kw=pv_kw,
            genset_kw=genset_kw,
            net_kw=net_kw,
            load_kw=None if self._pv_then_kw is None else net_kw + self._pv_then_kw,
            stored_kwh=stored_kwh,
            fresh=fresh,
            doubt_s=meter.doubt_s,
            late_kwh=(net_kw - earlier_kw) * meter_late_s / 3600 if used else 0.0,
            delay_s=meter_late_s,
            late_s=meter_late_s + self._period_s / 2,
            phases=self._phases.update(
                readings, net_kw, self._battery_then_kw(grid), meter.doubt_s - min(meter.delay_s, 0)
            ),
        )

    def _is_new(self, grid: Sample, used: Sample, known_rise_kw: float) -> bool:
        if abs(grid.value) > max(
            _WILD_MULTIPLE * (abs(used.value) + self._rated_kw), abs(used.value) + 2 * known_rise_kw
        ):
            self._wild = self._wild or grid
            return grid.at_s > self._wild.at_s
        self._wild = None
        return grid.at_s > used.at_s and (grid.value != used.value or grid.at_s - used.at_s >= _REPEAT_S)

    def _believe(self, grid: Sample) -> None:
        if self._used and grid.value != self._used.value:
            self._period_s += _PERIOD_GAIN * (min(grid.at_s - self._used.at_s, _REPEAT_S) - self._period_s)
        self._wild, self._used = None, grid
        self._unpaired.append(grid)
        self._unlearned.append(grid)

    def _teach(self, meter: MeterDelay, grid: Sample, steers_pv: bool) -> None:
        instants_s = grid.at_s - meter.candidates_s
        battery_kw = self._battery.at(instants_s)
        # Curtailed PV is as much our own doing as the battery is.
        meter.learn(grid.value, battery_kw + self._pv.at(instants_s) if steers_pv else battery_kw)

    def _battery_then_kw(self, grid: Sample) -> float:
        return self._battery.value_at(grid.at_s - self._meter.delay_s)

    def _pair(self, grid: Sample, pv_kw: float | None, has_pv: bool) -> None:
        """Pair a meter sample with the battery's and the PV's power at the time that it really describes."""
        self._net_kw = grid.value + self._battery_then_kw(grid)
        self._pv_then_kw = self._pv.value_at(grid.at_s - self._meter.delay_s) if has_pv else pv_kw

"""What is lost inside the epoch: how closely the one-second loop holds a cap through cloud, load steps and meter lag.

The battery is given ample power and energy, and refills under the cap, so every epoch should end on the cap. A miss
becomes the running peak and so the next cap, as it does at a real site.
"""

import random
import tempfile
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from policies.arrays import Floats
from policies.errors import InputError
from policies.history.series import History
from policies.site.calendar import midnight_s
from sim import synthetic
from sim.plant import Signal
from sim.plant.building import Demand, Hardware, build_plant
from sim.rig.rig import Hookup, open_rig
from sim.rig.sites import site_of, synthetic_tables, write_fixed_cap

CAP_KW = 80.0
PV_PEAK_KW = 60.0
_BASE_LOAD_KW = 90.0
_MACHINES_KW = (25.0, 15.0)
_MEAN_DWELL_S = 240.0
_BATTERY = {"capacity_kwh": 10_000.0, "max_charge_kw": 100.0, "max_discharge_kw": 100.0}


@dataclass(frozen=True)
class Tracking:
    meter_lag_s: float
    epochs: int
    peak_over_cap: float  # as a share of the cap, like the next
    mean_over_cap: float  # below zero, it is headroom that the margin left unused
    travel: float  # the sum of the battery's moves over that of net demand; a loop that hunts is far above 1


def cloudiest_minutes_kw(history: History, hours: int) -> Floats:
    """The hours in which PV moved most, end to end, scaled to the test site's array."""
    if history.step_s > 60:
        raise InputError(f"the PV series needs a value each minute, and has one every {history.step_s // 60} minutes")
    pv_kw = history.resampled(60).pv_kw
    by_hour = pv_kw[: len(pv_kw) // 60 * 60].reshape(-1, 60)
    by_hour = by_hour[np.isfinite(by_hour).all(axis=1) & (by_hour.max(axis=1) > 0)]
    if len(by_hour) < hours:
        raise InputError(f"the PV series has {len(by_hour)} whole hours of output, fewer than --hours {hours}")
    chosen = np.sort(np.argsort(np.abs(np.diff(by_hour)).sum(axis=1))[-hours:])
    return np.asarray(np.maximum(by_hour[chosen].ravel(), 0) * PV_PEAK_KW / by_hour.max())


def synthetic_minutes_kw(hours: int, seed: int = 0) -> Floats:
    """Broken cloud: every few minutes the sun comes or goes."""
    rng = np.random.default_rng(seed)
    shaded = np.cumsum(rng.random(60 * hours) < 0.25) % 2
    return np.asarray(PV_PEAK_KW * (1 - shaded * rng.uniform(0.4, 0.8, 60 * hours)))


async def measure_tracking(pv_minutes_kw: Floats, meter_lag_s: float, seed: int = 0) -> Tracking:
    tables, seconds = synthetic_tables(), 60 * len(pv_minutes_kw)
    tables["battery"] |= _BATTERY
    with tempfile.TemporaryDirectory(prefix="gridkeel-tracking-") as folder:
        site = site_of(tables)
        start_s = midnight_s(synthetic.FIRST_DAY, site.zone)
        pv = Signal(start_s, 60, pv_minutes_kw.tolist())
        demand = Demand(Signal(start_s, 1, _stepping_load_kw(seconds, seed)), pv, PV_PEAK_KW)
        plant = build_plant(site, start_s, demand, Hardware(meter_lag_s, seed=seed))
        powers_kw: list[tuple[float, float]] = []
        async with open_rig(Path(folder), tables, plant, Hookup(devices=())) as rig:
            write_fixed_cap(rig.site_file, CAP_KW, start_s)
            rig.observers.append(lambda: powers_kw.append((plant.battery_kw, plant.load_kw - plant.pv_kw)))
            await rig.start()
            await rig.run(seconds)
    battery_travel_kw, demand_travel_kw = (
        sum(abs(b - a) for a, b in pairwise(each)) for each in zip(*powers_kw, strict=True)
    )
    over = np.array([epoch.import_kw for epoch in plant.truth.epochs]) / CAP_KW - 1
    return Tracking(meter_lag_s, len(over), float(over.max()), float(over.mean()), battery_travel_kw / demand_travel_kw)


def _stepping_load_kw(seconds: int, seed: int) -> list[float]:
    """Machines that switch on and off at random instants, the last seconds of an epoch included."""
    rng, running, load_kw = random.Random(seed), dict.fromkeys(_MACHINES_KW, False), []
    for _ in range(seconds):
        running = {power_kw: on ^ (rng.random() < 1 / _MEAN_DWELL_S) for power_kw, on in running.items()}
        load_kw.append(_BASE_LOAD_KW + sum(power_kw for power_kw, on in running.items() if on))
    return load_kw

"""What the solver would have chosen in each epoch of a site's history, from every state of charge.

Demand does not depend on the battery, so one such recording serves to replay any blend, without solving again.
"""

import io
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from policies import methods
from policies.arrays import Bools, Floats, Ints, Singles
from policies.billing.schedule import Schedule
from policies.contract.directive import Directive
from policies.contract.policy import Observation, Policy, Trained
from policies.demand.outlook import DemandModel, OutlookTracker, Prospect
from policies.errors import InputError
from policies.methods.peak_sdp.blend import Precedents, outlook_trait
from policies.methods.peak_sdp.cap_path import CapPath
from policies.methods.peak_sdp.choice import cost_to_go, solver_caps_kw
from policies.methods.peak_sdp.hindsight import suits_blend
from policies.methods.peak_sdp.policy import DEVIATIONS, cases_for_levels
from policies.methods.peak_sdp.similar_days import CHARGES
from policies.methods.peak_sdp.storage import Storage
from policies.methods.peak_sdp.today import Days
from policies.replay.grid import Operator
from policies.series import Feeds, History
from policies.site import Site

# The caps at which its levels are recorded, in shaves above `last_month_kw`. They reach up to where the battery trades.
LOWEST_CAP, CAP_STEP, CAPS = -1.5, 0.25, 19
FEWEST_DAYS = 42  # the longest month that fitting draws, and a week to move it by


class Recording(NamedTuple):
    """Arrays are by epoch. A gap in the history counts as no demand."""

    net_kw: Singles
    buy: Singles
    sell: Singles
    is_open: Bools  # whether the demand window applies
    caps_kw: Singles  # [epoch, cap, charge]: the solver's, and the three from similar days
    levels_kwh: Singles  # [epoch, cap, level]: usable energy, in the order of `Worths`
    outlook: Singles  # as `outlook_trait` gives it
    day: Ints  # the row of `pasts`
    pasts: Singles  # [day]: the three steady caps, `shave_kw`, `variability` and the `site_traits`
    monthly_price_per_kw: float
    storage: Storage

    def to_bytes(self) -> bytes:
        arrays = self._asdict() | {f"storage.{name}": value for name, value in self.storage._asdict().items()}
        del arrays["storage"]
        np.savez_compressed(stream := io.BytesIO(), **arrays)
        return stream.getvalue()

    @classmethod
    def read(cls, path: Path) -> "Recording":
        with np.load(path) as arrays:
            stored = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        storage = Storage(**{name: stored.pop(f"storage.{name}") for name in Storage._fields})
        return cls(**stored, storage=storage)


def check_suits(site: Site, days: int) -> None:
    windows = site.tariff.demand
    if len(windows) != 1 or not suits_blend(windows) or windows[0].top_days > 1 or windows[0].resets == "day":
        raise InputError("to learn from, a site needs one demand window, with a price for each kW of its highest peak")
    if not site.battery.usable_kwh:
        raise InputError("to learn from, a site needs a battery")
    if days < FEWEST_DAYS:
        raise InputError(f"to learn from, a site needs {FEWEST_DAYS} scored days, and this one has {days}")


def record(site: Site, history: History, start_s: int, end_s: int, feeds: Feeds) -> Recording:
    """Retrains on the past alone, as a backtest does."""
    method = replace(methods.find_method("peak-sdp", site), load=lambda site, trained: _Probe(site, trained, tape))
    operator = Operator(site, method, history, start_s, end_s, feeds)
    schedule = Schedule.of(site, start_s, len(operator.scored), feeds, operator.scored)
    tape = blank_recording(site, np.nan_to_num(operator.scored.net_kw), schedule), start_s
    for epoch in range(len(operator.scored)):
        operator.decide(epoch, 0.0, (0.0,))
    if operator.untrained_epochs:
        raise InputError("to learn from, a site needs a week of history before the first scored day")
    return tape[0]


def blank_recording(site: Site, net_kw: Floats, schedule: Schedule) -> Recording:
    """Until it is filled in, the battery stays full and the blend changes nothing."""
    count, storage, day = len(net_kw), Storage.of(site), schedule.calendar.day - schedule.calendar.day[0]
    return Recording(
        net_kw=net_kw.astype(np.float32),
        buy=schedule.buy.astype(np.float32),
        sell=schedule.sell.astype(np.float32),
        is_open=schedule.in_window[:, 0].copy(),
        caps_kw=np.zeros((count, 4, len(CHARGES)), np.float32),
        levels_kwh=np.full((count, CAPS, 4), storage.usable_kwh, np.float32),
        outlook=np.zeros(count, np.float32),
        day=day,
        pasts=np.tile(np.array([0, 0, 0, site.battery.max_discharge_kw, 0, 1, 0, 0, 0], np.float32), (day[-1] + 1, 1)),
        monthly_price_per_kw=schedule.monthly_price_per_kw(0),
        storage=storage,
    )


def past_row(past: Precedents, site_traits: tuple[float, ...]) -> list[float]:
    return [past.busy_days_kw, past.last_month_kw, past.season_kw, past.shave_kw, past.variability, *site_traits]


class _Probe(Policy):
    """Fills in a recording, whose first epoch starts at the time given with it. It reads the demand that came."""

    def __init__(self, site: Site, trained: Trained, tape: tuple[Recording, int]) -> None:
        self._epoch_s, (self._recording, self._start_s) = site.epoch_s, tape
        self._tracker = OutlookTracker(site, DemandModel.from_arrays(trained.arrays))
        self._days = Days(site, trained, self._tracker)
        self._path: CapPath | None = None

    def decide(self, seen: Observation) -> Directive:
        today, recording, storage = self._days.of(seen), self._recording, self._recording.storage
        if today.past is None:
            return Directive()
        epoch, left = (seen.start_s - self._start_s) // self._epoch_s, today.epochs_left(seen.start_s)
        past, (buy, sell), values = today.past.precedents, today.prices[left], today.values(left)
        path = self._path = self._path or CapPath.of(today.table, (float(today.table.axes[0].nodes_kw[0]),), (1.0,))
        recording.pasts[recording.day[epoch]] = past_row(past, today.past.site_traits)

        cases = self._tracker.prospect(seen.start_s, seen.recent, DEVIATIONS)
        net_kw = np.clip(recording.net_kw[epoch], cases.net_kw[0], cases.net_kw[-1])
        came = Prospect(
            np.full(len(CHARGES), net_kw), np.full(len(CHARGES), np.interp(net_kw, cases.net_kw, cases.outlook))
        )
        level_outlooks = cases.outlook[list(cases_for_levels(cases.net_kw.tolist(), peaks_at_stake=True))]
        cost = cost_to_go(values, np.append(level_outlooks, came.outlook), path)
        charges_kwh = storage.usable_kwh * CHARGES
        fullest_first = charges_kwh[::-1].tolist()
        recording.caps_kw[epoch, 0] = solver_caps_kw(values, cost[2:], path, came, fullest_first, buy, storage)[::-1]
        recording.caps_kw[epoch, 1:] = today.past.similar_kw(seen, self._tracker, came.net_kw[:1], charges_kwh, 0.0)
        recording.outlook[epoch] = outlook_trait(came.outlook[0])

        caps_kw = past.last_month_kw + past.shave_kw * (LOWEST_CAP + CAP_STEP * np.arange(CAPS))
        nearest = np.abs(caps_kw[:, None] - path.caps_kw).argmin(axis=1)
        step_kwh = storage.usable_kwh / (cost.shape[1] - 1)
        worths = -np.diff(cost[[0, 0, 1, 1]][:, :, nearest], axis=1) / step_kwh
        worthwhile = worths > np.array(storage.break_even(buy, sell))[:, None, None]
        recording.levels_kwh[epoch] = step_kwh * worthwhile.sum(axis=1).T
        return Directive()

"""Run a method over history as a deployed site would: epoch by epoch, retraining on the past only."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from policies import methods
from policies.arrays import Bools, Floats, Ints
from policies.billing.peaks import PeakTracker
from policies.billing.schedule import Schedule
from policies.charging.visits import Served
from policies.console.warnings import warn
from policies.contract.directive import Directive, battery_power_kw
from policies.contract.limits import LimitsByEpoch
from policies.contract.policy import RECENT_DAYS, GensetStatus, Method, Observation, Policy, Trained, TrainingRequest
from policies.contract.preparation import prepared
from policies.contract.steering import LoadState, PluggedCar
from policies.errors import TooLittleHistoryError
from policies.readers.meters.screening import screened
from policies.replay.ahead import worked_ahead
from policies.series import NO_FEEDS, Feeds, History
from policies.sessions import Session
from policies.site import Site
from policies.site.calendar import DAY_S


@dataclass(frozen=True)
class Dispatch:
    """What happened in each epoch. In a gap of the history the battery is idle and grid power is NaN."""

    history: History
    battery_kw: Floats
    grid_kw: Floats  # surplus beyond the export limit is curtailed
    stored_kwh: Floats  # at the end of the epoch
    directives: list[Directive]  # without their cap curves, which would take more memory than all else
    caps_kw: Floats | None = field(default=None, kw_only=True)  # each curve's cap at the demand that came
    served: Served | None = field(default=None, kw_only=True)  # the cars and flexible loads, which `history` includes


class Operator:
    """Stands in for the daemon and its retraining timer. A method sees history only through this, and only the past."""

    def __init__(
        self, site: Site, method: Method, history: History, start_s: int, end_s: int, feeds: Feeds = NO_FEEDS
    ) -> None:
        history = history.resampled(site.epoch_s, start_s)
        self.scored = history.between(start_s, end_s)
        self.trained: Trained | None = None
        self.untrained_epochs = 0
        self.sessions: list[Session] = []  # those that have ended, which the replay adds as they do
        self._site, self._method, self._feeds = site, method, feeds
        self._history = history.between(min(history.start_s, start_s), end_s)
        self._policy: Policy | None = None
        self._ahead: Iterator[Trained | None] | None = None
        self.limits = LimitsByEpoch(site, start_s, len(self.scored))
        schedule = Schedule.of(site, start_s, len(self.scored))
        self._new_day = _changes(schedule.calendar.day)
        self._due = _retraining_epochs(method, schedule, feeds)

    def decide(
        self,
        epoch: int,
        stored_kwh: float,
        free_kw: tuple[float, ...] = (),
        genset: GensetStatus | None = None,
        billed_kw: tuple[float, ...] = (),
        cars: tuple[PluggedCar, ...] = (),
        loads: tuple[LoadState, ...] = (),
    ) -> Directive:
        now_s = self.scored.start_s + epoch * self._site.epoch_s
        feeds = self._feeds.known_at(now_s)
        if self._due[epoch] or (self.trained is None and self._new_day[epoch]):
            self._retrain(epoch)
        recent = self._history.between(now_s - RECENT_DAYS * DAY_S, now_s)
        limits, ahead = self.limits.at(now_s), self.limits.ahead(now_s)
        seen = Observation(now_s, stored_kwh, free_kw, recent, feeds, genset, billed_kw, limits, cars, loads, ahead)
        if self._policy is None:
            self.untrained_epochs += 1
        directive = self._policy.decide(seen) if self._policy else methods.safe_directive(self._site, seen)
        return prepared(directive, self._site, seen)

    @contextmanager
    def training_ahead(self) -> Iterator[None]:
        """For a replay that decides each epoch once, in turn: a nightly method trains ahead of it on a second core.

        The results are the same, since nothing that a replay does enters a training, except the sessions that end.
        """
        if self._method.retrain != "nightly" or self._method.steers:
            yield
            return
        with worked_ahead(self._each_training()) as self._ahead:
            yield

    def _each_training(self) -> Iterator[Trained | None]:
        trained = None
        for epoch in np.flatnonzero(self._due).tolist():
            result = self._train(epoch, trained)
            trained = result or trained
            yield result

    def _train(self, epoch: int, previous: Trained | None) -> Trained | None:
        """None if there is too little history."""
        now_s = self.scored.start_s + epoch * self._site.epoch_s
        past, feeds = screened(self._history.between(self._history.start_s, now_s)), self._feeds.known_at(now_s)
        today_only = now_s + 2 * DAY_S < self.scored.end_s  # the last result is kept whole, for reports to draw
        sessions = tuple(sorted(self.sessions, key=lambda session: session.arrival_s))
        request = TrainingRequest(self._site, past, now_s, feeds, previous, today_only=today_only, sessions=sessions)
        try:
            return methods.train(self._method, request)
        except TooLittleHistoryError:
            return None

    def _retrain(self, epoch: int) -> None:
        if (trained := next(self._ahead) if self._ahead else self._train(epoch, self.trained)) is None:
            return
        policy = self._method.load(self._site, trained)
        if self._policy:
            methods.hand_over(self._policy.memory(), policy, warn)
        self.trained, self._policy = trained, policy


def replay(
    site: Site, operator: Operator, stored_kwh: float | None = None, progress: Callable[[float], None] | None = None
) -> Dispatch:
    """Dispatch a grid-connected site over the operator's scored epochs, by default starting half full."""
    stored_kwh = site.battery.half_full_kwh if stored_kwh is None else stored_kwh
    peaks, scored = PeakTracker(site), operator.scored
    rows, directives = np.empty((len(scored), 4)), []
    distinct: dict[Directive, Directive] = {}  # most recur, and years of them are then kept only once
    measured = zip(map(int, scored.starts_s), map(float, scored.net_kw), map(float, scored.pv_kw), strict=True)
    for epoch, (start_s, net_kw, pv_kw) in enumerate(measured):
        directive = operator.decide(epoch, stored_kwh, peaks.free_kw(start_s), billed_kw=peaks.billed_kw(start_s))
        battery_kw, grid_kw, limits = 0.0, math.nan, operator.limits.at(start_s)
        if not math.isnan(net_kw):
            battery_kw = battery_power_kw(directive, net_kw, stored_kwh, site, site.epoch_hours, pv_kw, limits)
            grid_kw = max(net_kw - battery_kw, -limits.on_export.kw)
            peaks.record(start_s, grid_kw)
        stored_kwh = site.battery.stored_after_kwh(stored_kwh, battery_kw, site.epoch_hours, pv_kw)
        rows[epoch] = battery_kw, grid_kw, stored_kwh, directive.cap_kw(net_kw)
        flat = directive.with_cap(directive.import_cap_kw) if directive.cap_curve_kw else directive
        directives.append(distinct.setdefault(flat, flat))
        if progress and epoch % site.epochs_per_day == 0:
            progress(epoch / len(scored))
    batteries_kw, grids_kw, levels_kwh, caps_kw = rows.T
    return Dispatch(scored, batteries_kw, grids_kw, levels_kwh, directives, caps_kw=caps_kw)


def _retraining_epochs(method: Method, schedule: Schedule, feeds: Feeds) -> Bools:
    if method.retrain == "never":
        return np.zeros(len(schedule.period), bool)
    if method.retrain == "each period":
        return _changes(schedule.period)
    due = _changes(schedule.calendar.day)
    for feed in feeds.billed:
        due |= _changes(np.searchsorted(feed.known_s, schedule.calendar.start_s, side="right"))
    return due


def _changes(values: Ints) -> Bools:
    return np.asarray(np.diff(values, prepend=values[:1] - 1) != 0)

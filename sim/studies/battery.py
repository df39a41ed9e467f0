"""What learning the real battery is worth: the saving with a battery that is less than its site file states."""

from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from policies import methods
from policies.billing.bill import battery_cost, bill
from policies.contract.directive import Directive
from policies.contract.policy import Observation, Policy, Trained, TrainingRequest
from policies.errors import InputError
from policies.readers.site_file import SiteFile
from policies.real_battery.estimate import estimate_battery
from policies.real_battery.planning import LEARNED_BATTERY, InStatedCapacity, learned_keys, with_learned_battery
from policies.real_battery.record import RECORD_DAYS, BatteryRecord
from policies.replay.grid import Operator, replay
from policies.site import Site
from policies.site.calendar import DAY_S, date_of, day_number
from sim import synthetic
from sim.backtest.case import Case
from sim.backtest.comparison import captured
from sim.studies import Findings, Result, Study, StudyRequest
from sim.studies._buildings import given

_TRAINING_DAYS = 14  # of history, before the battery first runs
_LEARNING_DAYS = 14  # for which it then runs unscored
_LONGEST_PERIOD_DAYS = 31  # scoring waits for a billing period to begin, so that no earlier peak counts
_SCORED_DAYS, _QUICK_SCORED_DAYS = 92, 3
_WORKSHOP_LOAD_KW = 40.0
# The real battery's share of each key that the site file overstates.
_FAULTS = {
    "70% of its capacity": {"capacity_kwh": 0.7},
    "half its power": {"max_charge_kw": 0.5, "max_discharge_kw": 0.5},
}


class _Recorded(InStatedCapacity):
    """Adds each epoch's start and stored energy to a list."""

    def __init__(self, policy: Policy, share: float, levels: list[tuple[int, float]]) -> None:
        super().__init__(policy, share)
        self._levels = levels

    def decide(self, seen: Observation) -> Directive:
        self._levels.append((seen.start_s, seen.stored_kwh))
        return super().decide(seen)


class _Misinformed:
    """The default method of a site whose file describes `stated`, for a replay with the `real` battery."""

    def __init__(self, stated: Site, real: Site, learns: bool) -> None:
        self._stated, self._real, self._learns = stated, real, learns
        self._default = methods.find_method(None, stated)
        self._levels: list[tuple[int, float]] = []
        self.method = replace(self._default, train=self._train, load=self._load)

    def _train(self, request: TrainingRequest) -> Trained:
        stated = self._stated
        keys = learned_keys(stated, estimate_battery(self._record(), stated.battery)) if self._learns else {}
        trained = self._default.train(replace(request, site=with_learned_battery(stated, keys)))
        return replace(trained, settings=trained.settings | {LEARNED_BATTERY: keys})

    def _load(self, real: Site, trained: Trained) -> Policy:
        share = self._stated.battery.capacity_kwh / real.battery.capacity_kwh
        return _Recorded(methods.load_policy(self._stated, trained), share, self._levels)

    def _record(self) -> BatteryRecord:
        """The battery reports its charge in whole percent and its limits on power, and does as it is asked."""
        site, battery, rows = self._real, self._real.battery, []
        for (start_s, before_kwh), (_, after_kwh) in pairwise(self._levels[-RECORD_DAYS * site.epochs_per_day :]):
            power_kw = battery.power_to_reach_kw(before_kwh, after_kwh, site.epoch_hours)
            soc, limits_kw = (
                round(after_kwh / battery.capacity_kwh, 2),
                (battery.max_charge_kw, battery.max_discharge_kw),
            )
            rows.append((start_s, site.epoch_s, power_kw, power_kw, soc, *limits_kw))
        return BatteryRecord.of(np.array(rows))


def _saving(case: Case, stated: Site, learns: bool) -> float:
    """In the span of `case`, which has the real battery."""
    site, (start_s, end_s) = case.site, case.span.seconds(case.site)
    method = _Misinformed(stated, site, learns).method
    dispatch = replay(site, Operator(site, method, case.history, start_s - _LEARNING_DAYS * DAY_S, end_s, case.feeds))
    first = _LEARNING_DAYS * site.epochs_per_day
    idle_kw = np.maximum(dispatch.history.net_kw, -site.grid.max_export_kw)
    idle, billed = (bill(site, start_s, kw[first:], case.feeds, by_share=True) for kw in (idle_kw, dispatch.grid_kw))
    gained_kwh = float(dispatch.stored_kwh[-1] - dispatch.stored_kwh[first - 1])
    return idle.total - billed.total - battery_cost(site, start_s, dispatch.battery_kw[first:], gained_kwh, case.feeds)


def _stated_case(request: StudyRequest) -> tuple[Case, str]:
    """The site as its file describes it, and a note on where the data is from."""
    unscored_days, scored_days = _TRAINING_DAYS + _LEARNING_DAYS, _QUICK_SCORED_DAYS if request.quick else _SCORED_DAYS
    hourly = synthetic.SITE_TOML.replace("epoch_minutes = 15", "epoch_minutes = 60")  # six replays are then quick
    site = SiteFile.of_text(Path("site.toml"), hourly).site
    if own := given(request, site, _WORKSHOP_LOAD_KW, unscored_days + 2 * _LONGEST_PERIOD_DAYS):
        site, history, note = own.site, own.history, own.note
    else:
        history = synthetic.synthetic_history(unscored_days + _LONGEST_PERIOD_DAYS + scored_days, request.seed)
        note = "The site is a synthetic workshop."
    if site.steers or not site.has_battery:
        raise InputError("this study needs a site with a battery, and with no [[charger]] or [[flexible_load]]")
    begun, ended = (datetime.fromtimestamp(at_s, site.zone).date() for at_s in (history.start_s, history.end_s))
    first_day = date_of(site.tariff.cycle(day_number(begun) + unscored_days).end_day)
    return Case.of(site, history, first_day, min(first_day + timedelta(scored_days), ended), request.feeds), note


def _run(request: StudyRequest) -> Findings:
    stated, note = _stated_case(request)
    results = []
    for number, (fault, shares) in enumerate(_FAULTS.items()):
        request.progress(fault, number / len(_FAULTS))
        keys = {key: share * getattr(stated.site.battery, key) for key, share in shares.items()}
        real = replace(stated, site=with_learned_battery(stated.site, keys))
        best = _saving(real, real.site, learns=False)
        for plan, learns in (("planned as stated", False), ("planned as learned", True)):
            share = captured(100 * _saving(real, stated.site, learns), best)
            results.append(Result(f"{fault}, {plan}", share, None, "% of the saving"))
    method = (
        f"Each figure is a share of what the same battery saves with a correct site file, from {stated.span}, after "
        f"running for {_LEARNING_DAYS} days. The battery is simulated. It reports its charge in whole percent, and its "
        "own limits on power."
    )
    return Findings(results, [f"{method} {note}"])


STUDY = Study("The worth of learning the real battery", _run, takes_history=True)

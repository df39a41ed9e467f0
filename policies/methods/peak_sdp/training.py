"""From a site and its history to a week of tables."""

import math
from dataclasses import asdict, replace
from itertools import groupby

import numpy as np

from policies.arrays import Bools, Floats, Ints
from policies.billing.schedule import Schedule, shortfall_price
from policies.contract.policy import Trained, TrainingRequest
from policies.demand import empirical
from policies.demand.outlook import OUTLOOK_NODES
from policies.methods.peak_sdp import blend, tables
from policies.methods.peak_sdp.axes import peak_axes
from policies.methods.peak_sdp.compression import compress
from policies.methods.peak_sdp.hindsight import Hindsight, PastDays, suits_blend
from policies.methods.peak_sdp.minimum import pays_minimum_anyway
from policies.methods.peak_sdp.ratchets import with_ratchets
from policies.methods.peak_sdp.solver import Day, PeakAxis, daily_cost, solve
from policies.methods.peak_sdp.storage import Storage
from policies.methods.peak_sdp.top_days import with_top_days
from policies.series import History
from policies.site import Site
from policies.site.calendar import DAY_S
from policies.site.reserve import required_kwh

# The weight that each midnight gives to "no higher peak comes" (see `solver`). It is a tuning value, not derived.
_DISTRUST = 0.05
_USUAL_NODE = int(np.searchsorted(OUTLOOK_NODES, 0))
# Energy nodes times combinations of peak nodes come to about `_STATES`, which bounds the time that training takes.
_STATES, _FEWEST_ENERGY_NODES, _MOST_ENERGY_NODES = 264, 9, 41
# Every epoch is stored this far ahead, which covers a late nightly training. After that one an hour is stored, and one
# in two hours once the policy is stale, to keep the file small.
_DETAILED_S = 36 * 3600
# Basis vectors kept for a day (see `compression`). Later days get fewer, as they are used only if training fails.
_VECTORS_TODAY, _VECTORS_LATER = 48, 24
_STALE_AFTER_S = 3 * DAY_S  # two nightly trainings may be missed before that is worth an alarm
# Demand can always surprise the model, so a battery that is short of full is charged a little for each kWh and hour:
# this share of a month's price for a kW. That fills it wherever waiting gains nothing, yet leaves room for PV.
_READINESS = 3e-5
_OVERLOAD_FACTOR = 50  # a kWh above the import limit costs this many times the highest price, so that it never pays


def train(request: TrainingRequest) -> Trained:
    site, now_s = request.site, request.now_s
    request.progress("Fitting demand", 0.0)
    model = empirical.fit(site, request.history, now_s, request.feeds)
    # Seven whole days, so that each weekday has a table however long the file stays in use.
    schedule = Schedule.of(site, now_s, 9 * site.epochs_per_day, request.feeds, request.history)
    calendar, storage = schedule.calendar, Storage.of(site)
    whole = bool(calendar.minute[0] == 0)
    spans = split_days(schedule)[: 7 if whole else 8]
    days = lay_out_days(site, schedule, empirical.chain(model, site, calendar), spans)
    if request.today_only:
        days[1:] = [replace(day, kept=day.kept & False) for day in days[1:]]
    hindsights = _hindsights(site, request.history, schedule, days)
    days = [
        with_top_days(day, int(calendar.day[epochs[0]]), hindsights.get(tables.key_of(day.axes)))
        for day, epochs in zip(with_ratchets(days, spans, schedule, hindsights), spans, strict=True)
    ]
    types = model.locate(site, calendar)[0]

    stored: list[tables.DayTable] = []
    request.progress("Solving", 0.0)
    solved = solve(days, storage, final_cost(days, storage))
    for day, epochs, (cost, _) in zip(reversed(days), reversed(spans), solved, strict=True):
        if not day.kept.any():
            continue
        values, basis = compress(cost[::-1], _VECTORS_TODAY if epochs[0] == 0 else _VECTORS_LATER)
        with_axis = [window for axis in day.axes for window in axis.windows]
        table = tables.DayTable(
            day=int(calendar.day[epochs[0]]),
            day_type=int(types[epochs[0]]),
            whole=whole or bool(epochs[0] > 0),
            axes=[tables.StoredAxis(list(axis.windows), axis.nodes_kw, axis.stepped) for axis in day.axes],
            minor_windows=np.setdiff1d(np.flatnonzero(schedule.in_window[epochs].any(axis=0)), with_axis).tolist(),
            epochs_left=np.flatnonzero(day.kept[::-1]),
            values=values,
            basis=basis,
            prices=np.column_stack([day.buy, day.sell])[::-1].copy(),
        )
        stored.insert(0, table)
        request.progress("Solving", len(stored) / len(days))
    settings, arrays = tables.pack(stored)
    precedents = {key: found for key, each in hindsights.items() if (found := each.precedents)}
    for key, found in precedents.items():
        arrays |= hindsights[key].records(found.levels_kw, model.day_types).arrays(key)
    settings |= {
        "blend": blend.numbers_of(site.policy.blend or blend.shipped()).tolist(),
        "precedents": {key: asdict(each) for key, each in precedents.items()},
        "sells_dear": bool((schedule.sell > schedule.buy).any()),
    }
    if pays_minimum_anyway(request, int(calendar.day[0])):
        settings["rests_until_s"] = now_s + _STALE_AFTER_S
        settings["notes"] = ["the bill is the tariff's minimum charge with or without the battery, so it rests"]
    return Trained("peak-sdp", now_s, now_s + _STALE_AFTER_S, settings, arrays | model.arrays())


def _hindsights(site: Site, history: History, schedule: Schedule, days: list[Day]) -> dict[str, Hindsight]:
    """For each set of axes that the blend suits, by `tables.key_of`."""
    axis_sets = {tables.key_of(day.axes): [axis.windows for axis in day.axes] for day in days if day.axes}
    suited = {key: axes for key, axes in axis_sets.items() if suits_blend([site.tariff.demand[own[0]] for own in axes])}
    if not suited:
        return {}
    past = PastDays.of(site, history)
    return {key: Hindsight(site, past, schedule, axes) for key, axes in suited.items()}


def split_days(schedule: Schedule) -> list[Ints]:
    return np.split(np.arange(len(schedule.buy)), np.flatnonzero(np.diff(schedule.calendar.day)) + 1)


def lay_out_days(site: Site, schedule: Schedule, chain: empirical.OutlookChain, spans: list[Ints]) -> list[Day]:
    """The solver's problem for the days whose epochs are `spans`."""
    storage, net_kw, last = Storage.of(site), chain.net_kw[:, 0], int(spans[-1][-1])
    resets = "year" if {window.resets for window in site.tariff.demand} == {"year"} else "month"
    period = (site.tariff.years(schedule.period) if resets == "year" else schedule.period)[: last + 1]
    axes: dict[int, tuple[PeakAxis, ...]] = {
        number: peak_axes(schedule, np.flatnonzero(period == number), net_kw, storage)
        for number in set(period.tolist())
    }
    dearest = max(float(np.abs(schedule.buy).max()), site.battery.wear_cost_per_kwh, 1e-3)
    due_kwh = required_kwh(site, int(schedule.calendar.start_s[0]), last + 1) - storage.unusable_kwh
    kept = _kept_epochs(site, schedule)
    days = []
    for epochs in spans:
        own_axes, end = axes[int(period[epochs[0]])], int(epochs[-1])
        day = Day(
            axes=own_axes,
            active=(schedule.in_window[epochs] * schedule.weight[epochs])[:, [axis.windows[0] for axis in own_axes]],
            net_kw=net_kw[epochs],
            transition=chain.transition,
            slots=chain.slots[epochs],
            buy=schedule.buy[epochs],
            sell=schedule.sell[epochs],
            overload_price=_OVERLOAD_FACTOR * dearest if site.grid.max_import_kw < math.inf else 0.0,
            required_kwh=due_kwh[epochs],
            shortfall_price=shortfall_price(site, schedule),
            readiness_price=_READINESS * site.epoch_hours * _monthly_price(schedule, own_axes),
            distrust=1.0 if end == last or period[end + 1] != period[end] else _DISTRUST,
            kept=kept[epochs],
            sells_dear_next=bool((schedule.sell > schedule.buy)[end : end + site.epochs_per_day].any()),
        )
        days.append(day)
    return _with_later_cost(site, days, [int(schedule.calendar.day[epochs[0]]) for epochs in spans], resets)


def _monthly_price(schedule: Schedule, axes: tuple[PeakAxis, ...]) -> float:
    return sum(schedule.monthly_price_per_kw(window) for axis in axes for window in axis.windows)


def _with_later_cost(site: Site, days: list[Day], numbers: list[int], resets: str) -> list[Day]:
    """Give each day the cost of holding each peak until it is reset."""
    storage, priced = Storage.of(site), []
    by_cycle = groupby(zip(numbers, days, strict=True), lambda each: site.tariff.cycle(each[0], resets).end_day)
    for end_day, group in by_cycle:
        own = dict(group)
        week = list(own.values())[:7]
        cost = daily_cost(week, storage, final_cost(week, storage), _USUAL_NODE) if week[0].axes else 0.0
        priced += [replace(day, later_cost=(end_day - number - 1) * cost) for number, day in own.items()]
    return priced


def final_cost(days: list[Day], storage: Storage) -> Floats:
    """Energy that is left at the end is worth the last day's lowest price."""
    combinations = max(math.prod(len(axis.nodes_kw) for axis in day.axes) for day in days)
    nodes = min(max(_STATES // combinations, _FEWEST_ENERGY_NODES), _MOST_ENERGY_NODES)
    worth = float(days[-1].buy.min())
    if combinations == 1:
        # With no peak to defend, value it just below what using it saves. Otherwise a flat price would keep the
        # battery full, and leave no room for PV.
        worth = storage.break_even(worth, 0.0).keeping - 0.01 * abs(worth)
    return np.linspace(0, -storage.usable_kwh * worth, nodes)


def _kept_epochs(site: Site, schedule: Schedule) -> Bools:
    calendar = schedule.calendar
    ahead_s = calendar.start_s - calendar.start_s[0]
    every_minutes = np.select([ahead_s < _DETAILED_S, ahead_s < _STALE_AFTER_S], [site.epoch_minutes, 60], 120)
    kept = (calendar.minute + site.epoch_minutes) % every_minutes == 0
    return np.asarray(kept | (np.diff(calendar.day, prepend=0) != 0))

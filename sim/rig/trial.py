"""The same days through the backtest and through the real daemon, drivers and sockets."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from policies.arrays import Floats
from policies.policy import RECENT_DAYS, Method, Trained, TrainingRequest
from policies.policy_file import write_policy
from policies.site import Site
from policies.site.bill import Bill, bill
from policies.site.calendar import DAY_S
from policies.training.progress import Progress, no_progress
from sim.backtest.case import Case
from sim.backtest.replay import Operator, replay
from sim.plant import Breach, Truth
from sim.plant.building import Demand, Hardware, build_plant, without_gaps
from sim.rig.rig import Hookup, open_rig
from sim.rig.sites import Tables, record_past

RESTART_S = 10.0  # from a kill to the first cycle of the next daemon


@dataclass(frozen=True)
class Trial:
    no_battery: Bill
    backtest: Bill
    daemon: Bill  # by the plant's own meter
    breaches: list[Breach]
    kills: int


async def run_trial(
    tables: Tables,
    case: Case,
    method: Method,
    hookup: Hookup,
    hardware: Hardware,
    kills_s: Sequence[float] = (),
    progress: Progress = no_progress,
) -> Trial:
    """Both run the same policy files, each trained on the past only. The daemon is killed at each of `kills_s`."""
    site, (start_s, end_s) = case.site, case.span.seconds(case.site)
    history = without_gaps(case.history.between(min(case.history.start_s, start_s), end_s))
    policies: dict[int, Trained] = {}

    def train_and_keep(request: TrainingRequest) -> Trained:
        policies[request.now_s] = method.train(request)
        return policies[request.now_s]

    operator = Operator(site, replace(method, train=train_and_keep), history, start_s, end_s, case.feeds)
    dispatch = replay(site, operator, progress=lambda share: progress("Backtesting", share))
    plant = build_plant(site, start_s, Demand.of(operator.scored, seed=hardware.seed), hookup.fitted(hardware))
    with tempfile.TemporaryDirectory(prefix="gridkeel-trial-") as folder:
        async with open_rig(Path(folder), tables, plant, hookup) as rig:
            record_past(rig.site_file, case.history.between(start_s - RECENT_DAYS * DAY_S, start_s))
            for at_s in sorted({*range(start_s, end_s, 3600), *policies, *kills_s}):
                await rig.run_until(at_s - 1)
                if at_s in policies:
                    write_policy(rig.site_file.policy_path, site, policies[int(at_s)])
                if at_s in kills_s and rig.process:
                    await rig.kill()
                    await rig.run(RESTART_S)
                if not rig.process:
                    await rig.spawn()
                progress("Running the daemon", (at_s - start_s) / (end_s - start_s))
            await rig.run_until(end_s)

    def billed(grid_kw: Floats) -> Bill:
        return bill(site, start_s, np.maximum(grid_kw, -site.grid.max_export_kw), case.feeds)

    by_daemon = bill(site, start_s, true_grid_kw(plant.truth), case.feeds, site.hold_s)
    return Trial(
        billed(operator.scored.net_kw), billed(dispatch.grid_kw), by_daemon, plant.truth.breaches, len(kills_s)
    )


def true_grid_kw(truth: Truth) -> Floats:
    return np.array([epoch.grid_kw for epoch in truth.epochs])


def describe(site: Site, trial: Trial) -> str:
    lines = [f"{'':<34}{'no battery':>12}{'backtest':>12}{'daemon':>12}{'difference':>12}"]

    def row(label: str, without: float, planned: float, achieved: float) -> None:
        difference = f"{achieved / planned - 1:+.2%}" if planned > 0 else ""
        lines.append(f"{label:<34}{without:>12,.2f}{planned:>12,.2f}{achieved:>12,.2f}{difference:>12}")

    bills = (trial.no_battery, trial.backtest, trial.daemon)
    for periods in zip(*(each.periods for each in bills), strict=True):
        for column, window in enumerate(site.tariff.demand):
            row(f"{periods[0].first_day} {window.name[:14]} peak kW", *(each.peaks_kw[column] for each in periods))
    row(f"Bill {site.tariff.currency}", *(each.total for each in bills))
    lines.append(f"Killed {trial.kills} times. Limits broken: {len(trial.breaches) or 'none'}.")
    return "\n".join(lines)

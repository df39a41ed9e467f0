"""`gridkeel-sim bench`."""

import json
import sys
from dataclasses import asdict
from enum import StrEnum
from typing import Annotated

import typer

from policies.console.tables import TextTable


class Part(StrEnum):
    SOLVER = "solver"
    DECISION = "decision"
    SCALING = "scaling"
    TRAINER = "trainer"
    BACKTEST = "backtest"
    SIZING = "sizing"
    DAEMON = "daemon"
    CHARGERS = "chargers"
    GROWTH = "growth"


def command(
    only: Annotated[list[Part] | None, typer.Option(help="Measure just this part; repeat it for several.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Tiny sizes, to see that it runs.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Measure speed and memory on synthetic sites, beside the targets. All parts take about ten minutes."""
    from sim.bench import kernels, processes

    measures = {
        Part.SOLVER: kernels.solver_figures,
        Part.DECISION: kernels.decision_figures,
        Part.SCALING: kernels.scaling_figures,
        Part.TRAINER: processes.trainer_figures,
        Part.BACKTEST: processes.backtest_figures,
        Part.SIZING: processes.sizing_figures,
        Part.DAEMON: processes.daemon_figures,
        Part.CHARGERS: processes.charger_figures,
        Part.GROWTH: processes.growth_figures,
    }
    figures = []
    for part in only or Part:
        print(f"Measuring: {part}", file=sys.stderr, flush=True)
        for figure in measures[part](quick):
            figures.append(figure)
            print(f"  {figure.name}: {figure.value:.3g} {figure.unit}", file=sys.stderr, flush=True)
    if as_json:
        print(json.dumps({"results": [asdict(figure) for figure in figures]}, indent=2))
        return
    rows = [
        [f.name, f"{f.value:.3g}", f.unit, f"{f.target:g}{' (missed)' * (f.value > f.target)}" if f.target else ""]
        for f in figures
    ]
    print(TextTable("Speed and memory", ["", "Measured", "Unit", "Target"], rows))

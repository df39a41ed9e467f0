"""`gridkeel-sim soak`."""

import math
from collections import Counter
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated

import typer

from policies.errors import InputError, RunError
from sim.rig.options import CycleOption, Devices, LinkName, LinkOption, Seed, check_name

if TYPE_CHECKING:
    from sim.rig.soak import Soaked

_TIMEOUT_S = 0.3  # each request to a silent device costs this much real time


def command(
    days: Annotated[int, typer.Option(min=1, max=366, help="Simulated days.")] = 30,
    faults: Annotated[int, typer.Option(min=0, max=100_000, help="How many random faults.")] = 1000,
    kills: Annotated[int, typer.Option(min=0, max=10_000, help="How often to kill -9 the daemon.")] = 100,
    devices: Devices = None,
    link: LinkOption = LinkName.TCP,
    cycle: CycleOption = 20,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="Default: peak-sdp.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Keep the store and the events here.")] = None,
    every_battery: Annotated[
        bool, typer.Option("--every-battery", help="Share the days, faults and kills among all battery profiles.")
    ] = False,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="PROFILE", help="With --every-battery: run only this profile's share. Repeatable."),
    ] = None,
    jobs: Annotated[int, typer.Option(min=1, max=64, help="With --every-battery: how many run at once.")] = 1,
    seed: Seed = 0,
) -> None:
    """Run the daemon on a synthetic site under random faults and kills, and check that nothing is broken or lost."""
    import tempfile
    from concurrent.futures import ProcessPoolExecutor
    from contextlib import nullcontext
    from dataclasses import replace

    from policies.console.progress import shown_progress
    from sim.rig import sites
    from sim.rig.rig import Hookup
    from sim.rig.soak import SoakPlan, devices_for_every_battery, soak

    if out and out.exists():
        raise InputError(f"--out {out}: it exists already; a soak starts from nothing")
    if every_battery and devices:
        raise InputError("--every-battery chooses the devices itself, so it takes no --device")
    if only and not every_battery:
        raise InputError("--only picks from --every-battery; for a whole soak on one profile, use --device")
    site, plan = sites.site_of(sites.synthetic_tables()), SoakPlan(days, faults, kills, seed, policy)
    choices: list[list[str] | None] = [*devices_for_every_battery()] if every_battery else [devices]
    hookups = [replace(Hookup.chosen(site, each, link, cycle), timeout_s=_TIMEOUT_S) for each in choices]
    names = [str(hookup.devices[0]) for hookup in hookups]
    chosen = [check_name("--only", name, names) for name in only or names]
    with nullcontext(out) if out else tempfile.TemporaryDirectory() as folder:
        if every_battery:
            shares, legs = zip(names, plan.legs(len(names)), hookups, strict=True), []
            with ProcessPoolExecutor(jobs) as pool:
                runs = {
                    name: pool.submit(soak, Path(folder) / name, share, hookup)
                    for name, share, hookup in shares
                    if name in chosen
                }
                for name, run in runs.items():
                    leg = run.result()
                    state = f"under command {leg.commanded_share:.0%}, memory {leg.growth_mb:+.1f} MB"
                    print(f"{name}: {state}, {len(leg.violations)} violations", flush=True)
                    legs.append(replace(leg, violations=[f"{name}: {each}" for each in leg.violations]))
        else:
            with shown_progress() as progress:
                legs = [soak(Path(folder), plan, hookups[0], progress)]
    _report(f"{days * len(legs) / len(names):.3g} days in cycles of {cycle} s", legs)


def _report(heading: str, legs: "list[Soaked]") -> None:
    from sim.rig.sight import Reason

    faults = sum((leg.faults for leg in legs), Counter[str]())
    violations = [each for leg in legs for each in leg.violations]
    exact, epochs = sum(leg.exact_epochs for leg in legs), sum(leg.epochs for leg in legs)
    print(f"{heading}: {faults.total()} faults and {sum(leg.kills for leg in legs)} kills.")
    print(", ".join(f"{name} {count}" for name, count in sorted(faults.items())))
    print(f"The battery was under command {fmean(leg.commanded_share for leg in legs):.0%} of the time.")
    print(f"{exact} of {epochs} epochs were recorded to within 2% of the battery's rating.")
    for reason in Reason:
        if errors_kw := [error_kw for leg in legs for error_kw in leg.excused.get(reason, ())]:
            print(f"{len(errors_kw)} were excused, off by at most {max(errors_kw):.2f} kW: {reason}.")
    if growths_mb := [leg.growth_mb for leg in legs if math.isfinite(leg.growth_mb)]:
        print(f"Without kills, the daemon's memory changed by at most {max(growths_mb):+.1f} MB.")
    else:
        print("No daemon lived long enough for its memory to be judged.")
    print("\n".join(violations) or "No limit broken, no closed epoch or peak lost, no lease overrun.")
    if violations:
        raise RunError(f"{len(violations)} violations")

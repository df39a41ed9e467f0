"""Training as a job for a folder of sites."""

from datetime import UTC, datetime
from pathlib import Path

from policies.fleet.command import FleetJob
from policies.fleet.folder import Member
from policies.fleet.run import Finished, Work
from policies.policy import Trained
from policies.training.inputs import SiteInputs
from policies.training.job import Choices, prepare
from policies.training.sources import measured_days

_COLUMNS = {"policy": "", "history_days": ".1f", "policy_file": ""}


def training_job(choices: Choices, out_folder: Path | None) -> FleetJob:
    def plan(member: Member, inputs: SiteInputs) -> Work[Trained]:
        prepared = prepare(inputs, member.history, choices, out_folder and out_folder / f"{member.name}.gkp")

        def finish(results: list[Trained]) -> Finished:
            prepared.store(results[0])
            facts = prepared.job.method, measured_days(prepared.job.history), str(prepared.policy_path)
            return Finished(dict(zip(_COLUMNS, facts, strict=True)), [prepared.policy_path])

        return Work([prepared.job.run], finish)

    # A policy made for "now" is finished work for the rest of the day, and is made again tomorrow.
    settings = choices, out_folder, choices.moment or datetime.now(UTC).date()
    return FleetJob("train", plan, settings, _COLUMNS, [out_folder])

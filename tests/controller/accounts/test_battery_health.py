"""The daemon on a simulated battery that has 70% of its stated capacity, and reports a limit on discharge."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from controller.status.client import read_status
from controller.status.text import status_text
from drivers.capabilities import Sample
from policies.contract.policy import Observation
from policies.contract.policy_file import read_policy
from policies.methods import load_policy
from policies.readers.inputs import SiteInputs
from policies.readers.meters.command_options import HistoryFiles
from policies.training.job import Choices, prepare
from tests.support.wired import Wired

DAY_S = 86_400


def test_it_is_noticed_shown_and_planned_with(tmp_path):
    wired = Wired(tmp_path, lambda at_s: 110 if at_s % DAY_S < 5400 else 50, cap_kw=80, cycle_s=300)
    wired.battery.spec = replace(wired.battery.spec, capacity_kwh=84.0)
    wired.plant.step_s = 30.0
    wired.distort = lambda readings: replace(readings, max_discharge_kw=Sample(57.0, readings.at_s))
    (alarm,) = [alarm for alarm in wired.run(8 * DAY_S).alarms if alarm.name == "battery_differs"]
    assert "not 120" in alarm.message

    status = read_status(wired.site_file)
    assert status["battery_health"]["capacity_kwh"] == {"stated": 120, "measured": pytest.approx(84, rel=0.03)}
    assert [month["month"] for month in status["battery_health"]["capacity_by_month"]] == ["2026-03"]
    assert "kWh (the site file says 120.0 kWh)" in status_text(status)

    file, now = wired.site_file, datetime.fromtimestamp(wired.wall_s(), UTC)
    prepared = prepare(SiteInputs.read(file.path), HistoryFiles(), Choices("peak-sdp", now), None)
    prepared.store(prepared.job.run())
    learned = read_policy(file.policy_path, file.site)
    assert learned.settings["learned_battery"]["capacity_kwh"] == pytest.approx(84, rel=0.03)
    assert learned.settings["learned_battery"]["max_discharge_kw"] == pytest.approx(57)

    def decided(trained):
        """A full battery, just as the daily 110 kW for 90 minutes begins, in a period with a peak of 51 kW."""
        seen = Observation(prepared.job.now_s, 120.0, (51.0,), prepared.job.history)
        return load_policy(file.site, trained).decide(seen)

    # 80 kWh can leave the battery, which shaves 53 kW. The stated one could shave all 59.
    assert decided(learned).cap_kw(110) >= 110 - 80 / 1.5 - 1
    assert decided(replace(prepared.job, learned_battery={}).run()).cap_kw(110) < decided(learned).cap_kw(110) - 2

import asyncio
from dataclasses import replace

import pytest

from controller.commissioning.findings import Verdict, examine
from controller.commissioning.pulse import Pulse
from controller.installation import Installation
from drivers.capabilities import Sample
from sim.plant import Meter
from tests.support.wired import Wired


class Commissioned(Wired):
    def __init__(self, folder, load, pv=None, scales=None, **keys):
        super().__init__(folder, load, pv, meter=Meter(0.3, 8), **keys)
        self.scales = scales or {}

    async def read(self, wait_s):
        readings = replace(await super().read(wait_s), soc=Sample(round(self.battery.soc, 4), self.monotonic_s()))
        scaled = {name: Sample(getattr(readings, name).value * by, readings.at_s) for name, by in self.scales.items()}
        return replace(readings, **scaled)

    async def sleep_until(self, monotonic_s):
        self.plant.advance_to(self.start_s + monotonic_s)

    async def release(self, wait_s):
        return await self.release_battery(wait_s)

    def examined(self):
        self.plant.advance(30)
        seen = [self.plant.advance(1) or asyncio.run(self.read(0)) for _ in range(20)]
        return list(examine(self.site_file.site, seen, check_balance=True))

    def pulsed(self):
        return asyncio.run(Pulse(Installation.of(self.site_file), self, self).run())


def texts(findings, verdict):
    return " | ".join(finding.text for finding in findings if finding.verdict is verdict)


def test_a_sound_site_passes_every_check(tmp_path):
    site = Commissioned(tmp_path, lambda t: 120, lambda t: 20)
    findings = site.examined() + site.pulsed()
    assert [finding.verdict for finding in findings] == [Verdict.OK] * 8
    assert site.battery.command is None


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ({"grid_kw": -1}, "grid power is reversed against the meter's counters"),
        ({"grid_kw": 10}, "times the meter's counters: the scale is wrong"),
        ({"grid_kw": 1000}, "its scale seems to be watts"),
        ({"pv_kw": -1}, "generation is positive"),
        ({"battery_kw": -1}, "battery power is reversed against the state of charge"),
        ({"battery_kw": 0.1}, "times the state of charge"),
        ({"grid_kw": -1, "battery_kw": -1}, "which is impossible"),
    ],
)
def test_reading_alone_catches_a_sign_or_a_scale(tmp_path, scales, message):
    assert message in texts(Commissioned(tmp_path, lambda t: 120, lambda t: 20, scales).examined(), Verdict.FAIL)


def test_unmeasured_pv_is_no_failure(tmp_path):
    findings = Commissioned(tmp_path, lambda t: -90).examined()
    assert "PV that no device measures" in texts(findings, Verdict.NOTE)
    assert not texts(findings, Verdict.FAIL)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ({"grid_kw": -1}, "the meter's change is reversed"),
        ({"grid_kw": 0.2}, "the meter's change is 0.2"),
        ({"grid_kw": 0}, "the meter did not see it"),
        ({"battery_kw": -1}, "battery power is reversed"),
        ({"battery_kw": 0}, "did not follow"),
    ],
)
def test_a_pulse_catches_what_a_balanced_meter_hides(tmp_path, scales, message):
    site = Commissioned(tmp_path, lambda t: 30, scales=scales)
    assert message in texts(site.pulsed(), Verdict.FAIL)
    assert site.battery.command is None


def test_a_full_battery_is_only_discharged(tmp_path):
    findings = Commissioned(tmp_path, lambda t: 0, soc=1.0).pulsed()
    assert texts(findings, Verdict.NOTE).startswith("charge: skipped")
    assert not texts(findings, Verdict.FAIL)


def test_a_load_that_jumps_is_not_blamed_on_the_meter(tmp_path):
    findings = Commissioned(tmp_path, lambda t: 30 if t < 35 else 70).pulsed()
    assert "the load changed" in texts(findings, Verdict.NOTE)
    assert not texts(findings, Verdict.FAIL)

from dataclasses import replace

import pytest

from drivers.capabilities import Sample
from tests.support.wired import EPOCH_S, Wired


def reversing(name):
    return lambda readings: replace(readings, **{name: Sample(-getattr(readings, name).value, readings.at_s)})


def test_a_reversed_meter_breaks_the_balance_and_the_battery_is_handed_back(tmp_path):
    site = Wired(tmp_path, lambda t: 100, lambda t: 5, cap_kw=80, cycle_s=5)
    site.distort = reversing("grid_kw")
    last = site.run(EPOCH_S)
    assert [alarm.name for alarm in last.alarms] == ["energy_balance"]
    assert all(snapshot.commands.battery is None for snapshot in site.snapshots[15:])
    assert site.record.epochs()[0].load_kw is None


def test_a_battery_sign_that_flips_is_caught_by_the_charge_and_forgiven_when_mended(tmp_path):
    site = Wired(tmp_path, lambda t: 40, cap_kw=80, soc=0.3, cycle_s=5)
    site.distort = reversing("battery_kw")
    site.run(EPOCH_S, kill=True)
    assert "battery_sign" in site.alarms_seen()
    assert site.battery.command is None

    def mend(now_s):
        if now_s == EPOCH_S + 600:
            site.lose()

    last = site.run(2 * EPOCH_S, mend)
    assert not last.alarms
    assert last.commands.battery


def test_a_frozen_meter_is_not_chased(tmp_path):
    site = Wired(tmp_path, lambda t: 100, cap_kw=80, cycle_s=5)
    site.distort = lambda readings: replace(readings, grid_kw=Sample(100.0, readings.at_s))
    last = site.run(200)
    assert [alarm.name for alarm in last.alarms] == ["meter_frozen"]
    assert last.commands.battery is None


@pytest.mark.parametrize("name", ["grid_kw", "battery_kw", "soc"])
def test_a_missing_reading_hands_the_battery_back_until_it_returns(tmp_path, name):
    site = Wired(tmp_path, lambda t: 100, cap_kw=80)
    site.run(90, lambda now_s: site.lose(name) if 30 <= now_s < 60 else site.lose())
    assert [snapshot.commands.battery is None for snapshot in site.snapshots] == [30 <= t < 60 for t in range(91)]
    assert site.alarms_seen() == {"readings_missing"}
    assert not site.snapshots[-1].alarms

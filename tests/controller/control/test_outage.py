from dataclasses import replace

import pytest

from controller.control.cycle import Flows
from controller.control.outage import OutageWatch
from controller.store.incidents import Outage
from drivers.capabilities import BatteryCommand, Readings, Sample
from sim.plant import Meter
from tests.support.sites import make_site
from tests.support.wired import COUNTERS, EPOCH_S, Wired

DOWN_S, UP_S = 200, 1000


def through_an_outage(folder, shown, load_kw):
    site = Wired(folder, lambda t: load_kw, cap_kw=80, meter=Meter(0.1, 1), cycle_s=2, battery={"capacity_kwh": 400.0})

    def distort(readings):
        if shown == "flag":
            return replace(readings, grid_lost=Sample(float(site.plant.outage), readings.at_s))
        if shown == "silence" and DOWN_S <= readings.at_s <= UP_S:
            # The drivers keep the last reading for 10 s.
            last = site.snapshots[-1].readings.grid_kw if readings.at_s <= DOWN_S + 10 else None
            return replace(readings, grid_kw=last, **dict.fromkeys(COUNTERS))
        return readings

    site.distort = distort
    site.run(2 * EPOCH_S, lambda now_s: setattr(site.plant, "outage", DOWN_S <= now_s < UP_S))
    return site


@pytest.mark.parametrize(("shown", "within_s"), [("flag", 0), ("zero", 16), ("silence", 12)])
def test_in_an_outage_it_hands_back_says_so_and_resumes_promptly(tmp_path, shown, within_s):
    site = through_an_outage(tmp_path, shown, load_kw=100)
    during = [each for each in site.snapshots if DOWN_S + within_s <= each.readings.at_s < UP_S]
    assert all(each.commands.battery is None and each.flows.outage for each in during)
    assert all(each.commands.battery for each in site.snapshots if each.readings.at_s >= UP_S + 6)
    assert site.alarms_seen() == {"grid_outage"}
    assert ("seems to be" in during[-1].alarms[0].message) == (shown != "flag")
    assert not site.snapshots[-1].alarms

    (outage,) = site.record.incidents(Outage)
    assert (outage.start_s - site.start_s, outage.end_s - site.start_s) == pytest.approx((DOWN_S, UP_S), abs=16)
    assert (outage.reported, outage.ended) == (shown == "flag", True)
    assert outage.supplied_kwh == pytest.approx(100 / 3 * (UP_S - DOWN_S) / 3600, rel=0.03)
    first, second = site.record.epochs()
    assert first.load_kw is None  # the essential circuits alone are not the site's demand
    assert 76 < site.plant.truth.epochs[1].import_kw <= 80.8  # it refills under the cap
    assert second.import_kw == pytest.approx(site.plant.truth.epochs[1].import_kw, rel=0.01)


def test_a_silent_outage_in_which_the_battery_happens_to_fit_its_command_is_found_in_hindsight(tmp_path):
    site = through_an_outage(tmp_path, "silence", load_kw=115)
    assert any("the grid may be down" in alarm.message for alarm in site.snapshots[200].alarms)
    (outage,) = site.record.incidents(Outage)
    assert outage.end_s - outage.start_s == pytest.approx(UP_S - DOWN_S, abs=16)


def test_a_grid_that_is_held_at_zero_is_no_outage(tmp_path):
    site = Wired(tmp_path, lambda t: 20 + 20 * (t % 100 < 50), meter=Meter(0, 10), tariff={"energy": [{"buy": 0.3}]})
    site.run(399)
    assert site.plant.grid_kw == pytest.approx(0, abs=0.5)
    assert not site.alarms_seen()


@pytest.mark.parametrize("signal", ["grid_l2_a", "grid_l1_kw", "grid_kvar"])
@pytest.mark.parametrize(("value", "is_outage"), [(0.05, True), (4.0, False)])
def test_an_inverter_that_ignores_commands_at_zero_is_no_outage_while_current_flows(signal, value, is_outage):
    watch, command = OutageWatch(make_site()), BatteryCommand(battery_kw=-20.0, grid_kw=40.0)
    for now_s in range(60):
        samples = {name: Sample(each, now_s) for name, each in (("grid_kw", 0), ("battery_kw", 20), (signal, value))}
        flows = watch.checked(Readings(at_s=now_s, **samples), Flows(), command)
    assert flows.outage == is_outage

import json
from dataclasses import replace
from datetime import UTC, date, datetime

import pytest

from controller.accounts.odometer import MeteredSpan
from controller.accounts.open_epoch import OpenEpoch
from controller.control.cycle import Flows
from controller.jobs import every
from drivers.capabilities import Readings, Sample
from policies.readers.record import read_record
from tests.support.wired import COUNTERS, EPOCH_S, START_S, Wired

SMALL = {"capacity_kwh": 0.001}


def utc_s(*fields):
    return int(datetime(*fields, tzinfo=UTC).timestamp())


def billed_kw(site):
    return [epoch.import_kw for epoch in site.record.epochs()]


def true_kw(site):
    return [epoch.grid_kw for epoch in site.plant.truth.epochs]


def test_the_record_is_demand_as_it_would_have_been_without_the_battery(tmp_path):
    site = Wired(tmp_path, lambda t: [110, 50, 130][int(t // EPOCH_S) % 3], lambda t: 12, cap_kw=80, cycle_s=5)
    site.run(3 * EPOCH_S)
    record = read_record(site.site_file.store_path)
    assert (record.start_s, record.step_s) == (START_S, EPOCH_S)
    assert record.load_kw == pytest.approx([110, 50, 130], abs=0.3)
    assert record.pv_kw == pytest.approx([12] * 3)
    assert [epoch.battery_kw for epoch in site.record.epochs()] == pytest.approx([18, -42, 38], abs=1)


@pytest.mark.parametrize("counters", [True, False])
def test_a_kill_in_mid_epoch_loses_neither_the_peak_nor_the_cap(tmp_path, counters):
    site = Wired(tmp_path, lambda t: 170 if t < EPOCH_S else 150, cap_kw=80, cycle_s=5, soc=1.0)
    site.offers -= set() if counters else COUNTERS
    site.run(EPOCH_S + 400, kill=True)
    site.plant.advance(10)
    last = site.run(490)
    assert last.peaks_kw == pytest.approx([110], abs=0.5)
    assert true_kw(site) == pytest.approx([110, 110], abs=0.8)
    assert len(billed_kw(site)) == 2


def test_a_peak_set_while_the_daemon_was_down_is_recovered_from_the_counters(tmp_path):
    site = Wired(tmp_path, lambda t: 200 if 300 < t < 800 else 60, cap_kw=80, cycle_s=5, soc=1.0)
    site.run(290, kill=True)
    site.plant.advance(520)
    last = site.run(100)
    assert true_kw(site)[0] > 100
    assert last.peaks_kw == pytest.approx(true_kw(site), abs=0.1)


def test_an_export_counter_that_comes_and_goes_costs_nothing(tmp_path):
    site = Wired(tmp_path, lambda t: 200 if 300 < t < 600 else 60, cycle_s=5, battery=SMALL)
    site.run(290, lambda now_s: site.lose() if now_s % 100 < 50 else site.lose("export_kwh"), kill=True)
    site.plant.advance(400)
    site.run(210, lambda now_s: site.lose())
    assert billed_kw(site) == pytest.approx(true_kw(site), abs=0.1)


def test_an_outage_with_both_import_and_export_is_billed_for_its_import(tmp_path):
    site = Wired(tmp_path, lambda t: 100 if t < 450 else -100, cycle_s=5, battery=SMALL)
    site.run(100, kill=True)
    site.plant.advance(700)
    site.run(100)
    assert billed_kw(site) == pytest.approx([50], abs=0.1)


def test_an_outage_of_several_epochs_gives_their_mean_and_the_policy_sees_it(tmp_path):
    site = Wired(tmp_path, lambda t: 120, cap_kw=80, cycle_s=5, battery=SMALL)
    site.run(100, kill=True)
    site.plant.advance(3 * EPOCH_S)
    last = site.run(0)
    assert billed_kw(site) == pytest.approx([120] * 3, abs=0.1)
    assert last.directive.import_cap_kw == pytest.approx(120, abs=0.1)
    assert len(read_record(site.site_file.store_path)) == 0


@pytest.mark.parametrize("lost", [("grid_kw",), ("grid_kw", *COUNTERS)])
def test_a_meter_outage_is_bridged(tmp_path, lost):
    site = Wired(tmp_path, lambda t: 150 if 200 < t < 500 else 60, cycle_s=5, battery=SMALL)
    site.run(EPOCH_S, lambda now_s: site.lose(*lost) if 100 < now_s < 600 else site.lose())
    assert billed_kw(site) == pytest.approx(true_kw(site), abs=0.1)


def test_without_counters_an_outage_gives_a_lower_bound(tmp_path):
    site = Wired(tmp_path, lambda t: 90, cycle_s=5, battery=SMALL)
    site.offers -= COUNTERS
    site.run(EPOCH_S, lambda now_s: site.lose("grid_kw") if 300 < now_s < 600 else site.lose())
    (epoch,) = site.record.epochs()
    assert (epoch.metered_s, epoch.import_kw, epoch.grid_kw, epoch.load_kw) == pytest.approx((600, 60, 90, 90), abs=0.1)


@pytest.mark.parametrize("running", [True, False])
def test_a_counter_that_jumps_books_no_peak(tmp_path, running):
    site = Wired(tmp_path, lambda t: 70, cycle_s=5, battery=SMALL)

    def jump(now_s):
        site.plant.meter.import_kwh += 5000 * (now_s == 300)

    site.run(300, jump if running else None)
    if not running:
        jump(300)
        site.plant.advance(60)
    assert site.run(600).peaks_kw[0] == pytest.approx(70 if running else 70 * 840 / 900, abs=0.1)


@pytest.mark.parametrize(("seconds", "peak_kw"), [(1, 70), (100, 70 + 900 * 100 / 900)])
def test_one_wild_reading_books_no_peak_but_a_lasting_one_does(tmp_path, seconds, peak_kw):
    site = Wired(tmp_path, lambda t: 970 if 300 <= t < 300 + seconds else 70, battery=SMALL)
    site.offers -= COUNTERS
    assert site.run(EPOCH_S).peaks_kw[0] == pytest.approx(peak_kw, rel=0.007)


def test_peaks_roll_over_at_local_midnight_of_the_billing_day(tmp_path):
    site = Wired(
        tmp_path, lambda t: 90 if t < EPOCH_S else 40, cycle_s=30, battery=SMALL, start_s=utc_s(2026, 3, 31, 21, 45)
    )
    assert site.run(EPOCH_S).peaks_kw == (0,)
    assert billed_kw(site) == pytest.approx([90], abs=0.1)
    assert site.run(EPOCH_S).peaks_kw == pytest.approx([40], abs=0.1)


@pytest.mark.parametrize(("start_s", "hours"), [(utc_s(2026, 3, 28, 23), 23), (utc_s(2026, 10, 24, 22), 25)])
def test_a_day_with_a_clock_change_has_all_its_epochs(tmp_path, start_s, hours):
    site = Wired(tmp_path, lambda t: 90, cap_kw=80, cycle_s=150, start_s=start_s)
    site.run(hours * 3600)
    assert [epoch.start_s for epoch in site.record.epochs()] == list(range(start_s, start_s + hours * 3600, EPOCH_S))
    assert site.alarms_seen() == {"cap_missed"}  # the battery runs empty


def test_a_peak_that_the_site_file_declares_is_not_defended(tmp_path):
    window = {"name": "all", "price_per_kw": 9.0, "known_peaks": [{"day": date(2026, 3, 4), "kw": 112.0}]}
    site = Wired(tmp_path, lambda t: 100, cap_kw=80, tariff={"energy": [{"buy": 0.1}], "demand": [window]})
    assert site.run(0).directive.import_cap_kw == 112


def test_the_meters_own_peak_counts_but_not_last_months(tmp_path):
    site = Wired(tmp_path, lambda t: 50, cap_kw=80, cycle_s=60, start_s=utc_s(2026, 3, 31, 21, 30))
    site.distort = lambda readings: replace(readings, month_peak_kw=Sample(131.0, readings.at_s))
    assert site.run(0).directive.import_cap_kw == 131
    assert site.run(4 * EPOCH_S).peaks_kw[0] < 81


def test_coarse_counters_book_no_energy_of_their_own_when_the_flow_turns(tmp_path):
    site = Wired(tmp_path, lambda t: 4.3 if t % 1400 < 900 else -3.1, cycle_s=5)
    site.plant.meter.import_kwh += 0.08

    def coarse(readings):
        counters = {name: getattr(site.plant.meter, name) // 0.1 / 10 for name in COUNTERS}
        return replace(readings, **{name: Sample(kwh, readings.at_s) for name, kwh in counters.items()})

    site.distort, site.battery.charge_limit_kw, site.battery.discharge_limit_kw = coarse, 0.0, 0.0
    site.run(6 * EPOCH_S + 5, shadow=True)
    true_kw = [epoch.import_kw for epoch in site.plant.truth.epochs]
    assert [epoch.import_kw for epoch in site.record.epochs()] == pytest.approx(true_kw, abs=0.1)


def test_controlled_load_is_recorded_apart_from_demand():
    epoch, flows = OpenEpoch(0, 900), Flows(60.0, 10.0, 5.0, 0.0, net_kw=70.0, load_kw=75.0, controlled_kw=22.0)
    epoch.add(MeteredSpan(0, 900, net_kwh=15.0, seen=True), Readings(0), flows, None, genset_runs=False)
    closed = epoch.closed()
    assert (closed.import_kw, closed.load_kw, closed.controlled_kw) == (60, 53, 22)
    assert OpenEpoch.restored(json.loads(json.dumps(epoch.saved()))) == epoch


def test_an_open_epoch_reads_and_writes_the_first_releases_list_of_sums():
    sums = [[600.0, 600.0], [1200.0, 600.0], [1800.0, 600.0], [2400.0, 600.0], [3000.0, 600.0]]
    epoch = OpenEpoch.restored({"epoch": {"start_s": 0, "seconds": 900, "metered_s": 600.0, "sums": sums}})
    closed = epoch.closed()
    assert (closed.battery_kw, closed.pv_kw, closed.genset_kw, closed.setpoint_kw, closed.load_kw) == (1, 2, 3, 4, 7)
    assert json.loads(json.dumps(epoch.saved()))["epoch"]["sums"] == sums


def test_counters_that_were_reset_while_the_daemon_was_down_book_no_export(tmp_path):
    site = Wired(tmp_path, lambda t: 70, cycle_s=5, battery=SMALL)
    site.run(300, kill=True)
    site.plant.meter.import_kwh -= 15
    site.plant.advance(300)
    site.run(300)
    (epoch,) = site.record.epochs()
    assert (epoch.metered_s, epoch.grid_kw, epoch.export_kwh) == pytest.approx((600, 70, 0), abs=0.1)


def test_the_export_that_brings_an_export_counter_out_is_booked(tmp_path):
    site = Wired(tmp_path, lambda t: -30 if 300 <= t < 360 else 40, cycle_s=60, battery=SMALL)
    site.lose("export_kwh")
    site.run(EPOCH_S, lambda now_s: site.lose() if now_s > 300 else None)
    assert [epoch.grid_kw for epoch in site.record.epochs()] == pytest.approx(true_kw(site), abs=0.1)


def test_a_kill_in_the_cycle_that_closes_an_epoch_does_not_close_it_twice(tmp_path):
    site = Wired(tmp_path, lambda t: 70 if t < EPOCH_S else 200, cycle_s=60, battery=SMALL)
    site.offers -= COUNTERS

    def die_after_an_early_flush(*_):
        site.daemon.store.flush()
        site.daemon.store.flush = lambda durable=True: None

    def each_cycle(now_s):
        if now_s == EPOCH_S:
            site.daemon.jobs.add("kill", die_after_an_early_flush, every(60))

    site.run(EPOCH_S, each_cycle, kill=True)
    (closed,) = site.record.epochs()
    site.plant.advance(10)
    site.run(60)
    assert site.record.epochs() == [closed]


def test_a_spike_like_one_before_a_restart_counts_even_if_only_one_reading_shows_it(tmp_path):
    spikes_kw = {2: 500, 20: 900}  # by minute
    site = Wired(tmp_path, lambda t: spikes_kw.get(t // 60, 70), cap_kw=80, cycle_s=60, battery=SMALL)
    site.offers -= COUNTERS
    site.run(EPOCH_S, kill=True)
    site.run(EPOCH_S)
    assert billed_kw(site) == pytest.approx(true_kw(site), abs=0.1)


def test_a_long_cycle_guesses_no_meter_delay_and_so_moves_no_energy_between_epochs(tmp_path):
    site = Wired(tmp_path, lambda t: 200 if 840 <= t < 900 else 70, cycle_s=60, battery=SMALL)
    site.offers -= COUNTERS
    site.run(2 * EPOCH_S)
    assert billed_kw(site) == pytest.approx(true_kw(site), abs=0.1)


def test_counters_that_stand_still_with_the_meter_do_not_hold_up_a_distrusted_site(tmp_path):
    site = Wired(tmp_path, lambda t: 0 if t < 1000 else 90, lambda t: 0, cycle_s=30, battery=SMALL)
    site.distort = lambda readings: replace(readings, pv_kw=Sample(-200.0, readings.at_s))
    site.run(2 * EPOCH_S)
    assert "energy_balance" in site.alarms_seen()
    assert billed_kw(site) == pytest.approx(true_kw(site), abs=0.05)


def test_a_battery_with_a_reversed_sign_does_not_stop_the_record_of_the_grid(tmp_path):
    site = Wired(tmp_path, lambda t: 90, cap_kw=130, soc=0.3, cycle_s=30)
    site.offers -= COUNTERS
    site.distort = lambda readings: replace(readings, battery_kw=Sample(-readings.battery_kw.value, readings.at_s))
    site.run(2 * EPOCH_S)
    assert "battery_sign" in site.alarms_seen()
    assert billed_kw(site) == pytest.approx(true_kw(site), rel=0.02)


def test_import_that_the_counters_show_while_the_meter_reads_an_export_is_billed():
    epoch = OpenEpoch(0, EPOCH_S)
    epoch.add(MeteredSpan(0, 840, 5.0, 0.0, seen=True), Readings(0), Flows(), None, False)
    epoch.add(MeteredSpan(840, 900, 1.0, -1.0, seen=True), Readings(0), Flows(), None, False)
    assert (epoch.closed().import_kwh, epoch.closed().export_kwh) == (6.0, 0.0)

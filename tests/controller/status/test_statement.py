import json

import pytest

from controller.accounts.past_tariffs import keep_tariff
from controller.alarms import Alarms
from controller.installation import Installation
from controller.store.incidents import Outage
from policies.site.calendar import DAY_S
from sim.rig.sites import write_site
from tests.support.live import GRID, ISLAND, epoch_of, gridkeel, record
from tests.support.statements import FEBRUARY_S, MARCH_S, february, note_incidents


@pytest.fixture
def file(tmp_path):
    file = write_site(tmp_path, GRID)
    record(file, february())
    note_incidents(file)
    return file


def statement_of(capsys, file, *words):
    code, output, error = gridkeel(capsys, "statement", file.path, "--json", *words)
    assert code == 0, error
    return json.loads(output, parse_constant=pytest.fail)


def test_a_month_that_is_worked_out_by_hand(file, capsys):
    statement = statement_of(capsys, file, "--period", "2026-02")
    energy, demand = statement["lines"]
    assert (demand["quantity"], demand["amount"], demand["without_battery"]) == (100, 2000, 2400)
    assert energy["without_battery"] == pytest.approx(0.15 * (40 * (28 * 24 - 2) + 27 * 60 + 80))
    assert statement["period"]["cost"] == pytest.approx(energy["amount"] + 2000)
    (peak,) = statement["peaks"]
    assert (peak["time"], peak["without_battery_time"]) == ("2026-02-20T18:00:00+01:00", "2026-02-10T18:00:00+01:00")

    # The miss cost 400 at the time. The outage then set a higher peak, and so made it harmless.
    assert ([miss["cost"] for miss in statement["misses"]], statement["misses_cost"]) == ([400], 0)
    lapses = [(each["kind"], each["start"][8:16], each["end"][8:16], each["cost"]) for each in statement["outages"]]
    assert lapses == [
        ("not_recorded", "05T02:00", "05T04:00", None),
        ("not_in_control", "20T18:00", "20T19:00", 200),
        ("grid_down", "25T03:00", "25T03:30", 0),
    ]
    # At its full 60 kW the battery holds 60 kW, less its losses and wear on about 1,160 kWh.
    assert statement["possible_saving"] == pytest.approx(1200 - 1140 * (0.15 * 0.108 + 0.02 * 2.108), abs=5)
    achieved = statement["period"]["saving"] - statement["period"]["wear"]
    assert statement["share_of_possible"] == pytest.approx(achieved / statement["possible_saving"], abs=1e-3)


def test_it_keeps_the_tariff_that_the_period_closed_under(file, capsys, tmp_path):
    store = Installation.of(file).store(Alarms(lambda: MARCH_S))
    keep_tariff(store, file.site, FEBRUARY_S // DAY_S + 1)
    store.flush()
    store.close()
    before = statement_of(capsys, file, "--list")
    write_site(tmp_path, GRID | {"tariff": GRID["tariff"] | {"demand": [{"name": "anytime", "price_per_kw": 1.0}]}})
    assert statement_of(capsys, file, "--list") == before
    assert [period["demand"] for period in before["periods"]] == [2000]


def test_the_text_and_the_report_tell_the_same_and_keep_text_as_text(tmp_path, capsys):
    file = write_site(tmp_path, GRID | {"site": GRID["site"] | {"name": "<b>Bakery</b>"}})
    record(file, february())
    note_incidents(file)
    code, text, _ = gridkeel(capsys, "statement", file.path, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert (code, "<b>Bakery" in page) == (0, False)
    for fact in ("2026-02-01 to 2026-02-28", "Fri 2026-02-20 18:00", "the battery was empty", "2,400.00", "possible"):
        assert fact in text
        assert fact in page.replace("\u00a0", " ")


@pytest.mark.parametrize("has_battery", [True, False])
def test_it_says_that_steering_is_not_counted_and_credits_no_battery_that_is_not_there(tmp_path, capsys, has_battery):
    tables = {name: table for name, table in GRID.items() if has_battery or name != "battery"}
    file = write_site(tmp_path, tables | {"charger": [{"name": "bay", "max_kw": 11}]})
    record(file, [epoch_of(at_s, 40) for at_s in range(FEBRUARY_S, FEBRUARY_S + DAY_S, 900)])
    code, text, error = gridkeel(capsys, "statement", file.path, "--period", "2026-02")
    assert code == 0, error
    assert "steering the cars and flexible loads saved is not counted" in text
    assert ("The battery saved" in text) == has_battery


def test_an_outage_that_no_device_reported_is_not_stated_as_a_fact(file, capsys):
    store = Installation.of(file).store(Alarms(lambda: MARCH_S))
    store.add_incident(Outage(MARCH_S - 7200, MARCH_S - 3600, reported=False, ended=True, supplied_kwh=0.0))
    store.flush()
    store.close()
    _, text, _ = gridkeel(capsys, "statement", file.path, "--period", "2026-02")
    assert (text.count("the grid was down"), text.count("the grid seemed to be down")) == (1, 1)


def test_a_period_is_named_by_the_month_in_which_it_began_or_by_a_day(tmp_path, capsys):
    file = write_site(tmp_path, GRID | {"tariff": GRID["tariff"] | {"billing_day": 27}})
    record(file, february()[-4 * 96 :])
    for name, first_day in (("2026-01", "2026-01-27"), ("2026-02", "2026-02-27"), ("2026-02-26", "2026-01-27")):
        statement = statement_of(capsys, file, "--period", name)
        assert statement["period"]["first_day"] == first_day
        assert "The record covers" in statement["cautions"][0]


def test_an_island_is_told_its_fuel(tmp_path, capsys):
    file = write_site(tmp_path, ISLAND)
    record(file, [epoch_of(FEBRUARY_S, 100.0, -20.0, genset_kw=120.0, genset_s=900.0)])
    code, text, _ = gridkeel(capsys, "statement", file.path, "--report", tmp_path / "report.html")
    assert (code, "burnt 9.9 litres" in text, "nothing was recorded" in text) == (0, True, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--period 2026-13", "like 2026-11"),
        ("--period 11/2026", "like 2026-11"),
        ("--period 2025-02", "holds nothing"),
        ("--period 2199-01", "has not closed"),
        ("--list --period 2026-02", "does not go with"),
    ],
)
def test_a_mistake_is_explained(file, capsys, words, message):
    code, _, error = gridkeel(capsys, "statement", file.path, *words.split())
    assert (code, message in error) == (2, True), error

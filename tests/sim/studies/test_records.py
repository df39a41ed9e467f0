from datetime import datetime, timedelta

import numpy as np
import pytest

from policies.errors import InputError
from sim.studies import StudyRequest, find_study


def write(path, header, first, minutes, count, row):
    stamps = (datetime.fromisoformat(first) + timedelta(minutes=minutes * index) for index in range(count))
    path.write_text("\n".join([header, *(f"{stamp},{row(stamp)}" for stamp in stamps)]))


def results(study, folder=None):
    return {each.name: each.ours for each in find_study(study).run(StudyRequest(folder, quick=True)).results}


def write_trondheim(folder, day_price=0.302):
    rng = np.random.default_rng(0)
    for name, header, row in (
        ("loads", "Load (kW)", lambda at: 8 if at.hour == 18 else 3 if at.year == 2022 else 2.5 + rng.random()),
        ("da_prices", "DA Price (NOK/kWh)", lambda at: 1.0),
        ("tou_prices", "TOU Price (NOK/kWh)", lambda at: day_price if 6 <= at.hour < 22 else 0.2145),
    ):
        write(folder / f"{name}.csv", f",{header}", "2021-12-01", 60, 35 * 24, row)


def test_trondheim(tmp_path):
    write_trondheim(tmp_path)
    costs = results("trondheim", tmp_path)
    assert costs["no battery"] == pytest.approx(252 + 3 * (24 * 1.2145 + 53 * 1.302))
    assert max(costs["perfect"], costs["peak-sdp"], costs["5 kW threshold"]) < costs["no battery"] - 50


def test_other_data_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"needs the file loads\.csv"):
        results("trondheim", tmp_path)
    write_trondheim(tmp_path, day_price=0.4)
    with pytest.raises(InputError, match="not the time-of-use prices"):
        results("trondheim", tmp_path)
    write(tmp_path / "data_2011-2012.csv", ",GC,GG", "2011-10-29", 30, 100, lambda at: "1,0")
    with pytest.raises(InputError, match="one GC value each 30 minutes"):
        results("solarhome", tmp_path)


def test_solarhome(tmp_path):
    # 1 kW all day, and four hours in which the array gives 2 kW.
    write(
        tmp_path / "data_2011-2012.csv",
        ",GC,GG",
        "2011-10-29",
        30,
        34 * 48,
        lambda at: f"1,{0.52 * (10 <= at.hour < 14)}",
    )
    costs = results("solarhome", tmp_path)
    assert costs["self-consumption"] == pytest.approx(6 * 0.1 + 10 * 0.2 - 4 * 0.1 / 3)
    assert costs["perfect"] == pytest.approx(14 * 0.1 + 2 * 0.2 - 4 * 0.1 / 3)
    assert costs["perfect"] - 1e-6 <= costs["peak-sdp"] < costs["self-consumption"]


def test_a_good_pv_forecast_raises_the_saving_under_both_tariffs():
    captures = results("forecast")
    for tariff, least_gain in (("time of use", 5), ("with demand charge", 2.5)):  # about half of the gains seen
        blind, informed = (captures[f"{tariff}, {name}"] for name in ("no forecast", "forecast the evening before"))
        assert 0 < blind < informed - least_gain
        assert informed < 100  # the forecast has errors, so it cannot match perfect knowledge


def test_a_battery_that_is_less_than_stated_saves_within_three_points_once_it_is_learned():
    shares = results("battery")
    for fault in ("70% of its capacity", "half its power"):
        assert shares[f"{fault}, planned as learned"] == pytest.approx(100, abs=3)
    # Or else these few days would not tell the two plans apart.
    assert shares["70% of its capacity, planned as stated"] != pytest.approx(100, abs=3)

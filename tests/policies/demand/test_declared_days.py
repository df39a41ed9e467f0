from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from policies import methods
from policies.billing.schedule import Schedule
from policies.charging.forecast import are_days_off
from policies.contract.policy import TrainingRequest
from policies.contract.policy_file import OtherSiteError, read_policy, write_policy
from policies.demand.empirical import fit
from policies.demand.outlook import SCORE_KNOTS
from policies.errors import InputError
from policies.methods.peak_sdp.hindsight import Hindsight, PastDays
from policies.plots.demand_bands import DemandBands
from policies.readers.site_file import SiteFile
from policies.replay.grid import Operator, replay
from policies.site.calendar import Calendar, date_of, day_number, midnight_s
from policies.site.declared_days import CLOSED, HIGH, ORDINARY
from sim.synthetic import synthetic_history
from tests.support.sites import make_site
from tests.support.tariffs import SITE_TOML, write_site

PLAIN = make_site()
USUAL = synthetic_history(125, step_s=1800)
USUAL = replace(USUAL, pv_kw=0 * USUAL.pv_kw)
CALENDAR = Calendar.of(USUAL.starts_s, PLAIN.zone)
SHUT = make_site(closed_days=["2025-04-07..2025-04-30"])  # from a Monday to the month's end
FAIRS = make_site(high_days=["2025-03-19", "2025-04-09", "2025-04-24", "2025-05-14"])


def at_s(day):
    return midnight_s(date.fromisoformat(day), PLAIN.zone)


def history_of(site, until="2025-07-01"):
    """The workshop, with little load on the site's closed days and 120 kW more from 10:00 to 16:00 on its high days."""
    declared, open_hours = site.declared(CALENDAR.day), (CALENDAR.minute >= 600) & (CALENDAR.minute < 960)
    load_kw = np.where(declared == CLOSED, 0.2, 1) * USUAL.load_kw + 120 * (declared == HIGH) * open_hours
    return replace(USUAL, load_kw=load_kw).between(USUAL.start_s, at_s(until))


def expected_noon_kw(site, history):
    model = fit(site, history, history.end_s)
    (day_type,), (slot,) = model.locate(site, Calendar.of(np.array([history.end_s + 43_200]), site.zone))
    return model.net_quantiles_kw[day_type, slot, np.searchsorted(SCORE_KNOTS, 0)]


def last_month_kw(site, history):
    schedule = Schedule.of(site, history.end_s, 9 * site.epochs_per_day)
    return Hindsight(site, PastDays.of(site, history), schedule, [(0,)]).precedents.last_month_kw


def read(folder, keys):
    return SiteFile.read(write_site(folder, base=SITE_TOML.replace("[site]", f"[site]\n{keys}"))).site


def test_days_and_runs_are_read_with_both_ends(tmp_path):
    site = read(tmp_path, 'closed_days = [2025-12-22, "12-30 .. 01-01", "12-24"]\nhigh_days = ["2025-12-31"]')
    days = day_number(date(2025, 12, 21)) + np.arange(14)
    listed = {kind: [date_of(day).day for day in days[site.declared(days) == kind].tolist()] for kind in (CLOSED, HIGH)}
    assert listed == {CLOSED: [22, 24, 30, 1], HIGH: [31]}
    assert site.declared(days[[1, 3]] + 365).tolist() == [ORDINARY, CLOSED]
    assert not site.holiday_flags(days).any()  # so no price changes


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ('"24.12.2026"', "is not a day or a run of days"),
        ('"2026-08-03.."', "is not a day or a run of days"),
        ('"2026-08-03..08-21"', "is not a day or a run of days"),
        ('"24-12"', "write the month first"),
        ('"2026-02-30"', "is no day"),
        ('"2026-08-21..2026-08-03"', "ends before it starts"),
        ('"08-21..08-03"', "lasts 349 days"),
        ('"2026-08-03..2062-08-21"', "check both of its ends"),
        ("2026-08-03T10:00:00", "is not a day or a run of days"),
    ],
)
def test_a_doubtful_entry_is_refused_with_its_place(tmp_path, entry, said):
    with pytest.raises(InputError, match=rf"line 2: site.closed_days\[2\].*{said}"):
        read(tmp_path, f'closed_days = ["12-24", {entry}]')


def test_other_days_disown_the_policy_but_another_spelling_does_not(tmp_path):
    history, path = history_of(FAIRS, "2025-04-01"), tmp_path / "policy.gkp"
    write_policy(
        path, FAIRS, methods.train(methods.find_method(None, FAIRS), TrainingRequest(FAIRS, history, history.end_s))
    )
    assert read_policy(path, make_site(high_days=[date(2025, 3, 19), *FAIRS.high_days[1:]]))
    with pytest.raises(OtherSiteError, match="high_days"):
        read_policy(path, make_site(high_days=FAIRS.high_days[1:]))


def test_a_closure_does_not_drag_down_the_days_after_it():
    usual_kw, history = expected_noon_kw(PLAIN, history_of(PLAIN, "2025-05-01")), history_of(SHUT, "2025-05-01")
    assert expected_noon_kw(SHUT, history) == pytest.approx(usual_kw, rel=0.1)
    assert expected_noon_kw(PLAIN, history) < 0.5 * usual_kw


def test_declared_days_are_expected_to_be_like_the_last_ones():
    usual_kw = expected_noon_kw(PLAIN, history_of(PLAIN, "2025-04-07"))
    assert expected_noon_kw(SHUT, history_of(SHUT, "2025-04-07")) < 0.6 * usual_kw  # the first is like a Sunday
    assert expected_noon_kw(SHUT, history_of(SHUT, "2025-04-16")) < 0.3 * usual_kw
    assert expected_noon_kw(FAIRS, history_of(FAIRS, "2025-05-14")) > usual_kw + 80
    assert expected_noon_kw(FAIRS, history_of(FAIRS, "2025-04-25")) < usual_kw + 20


def test_precedents_are_days_like_those_that_can_still_set_the_peak():
    open_kw, history = last_month_kw(PLAIN, history_of(PLAIN, "2025-04-07")), history_of(SHUT, "2025-04-19")
    assert last_month_kw(SHUT, history) < 0.3 * open_kw
    but_for_a_weekend = make_site(closed_days=["2025-04-07..2025-04-18", "2025-04-21..2025-04-30"])
    assert last_month_kw(but_for_a_weekend, history) < 0.3 * open_kw
    assert last_month_kw(make_site(closed_days=["2025-04-07..2025-04-29"]), history) == open_kw
    before_kw, after_kw = (last_month_kw(FAIRS, history_of(FAIRS, day)) for day in ("2025-04-23", "2025-04-25"))
    assert before_kw > after_kw + 50


def test_declaring_a_high_day_lowers_its_peak():
    def peak_kw(site):
        span = at_s("2025-05-13"), at_s("2025-05-15")
        return replay(site, Operator(site, methods.find_method(None, site), history_of(FAIRS), *span)).grid_kw.max()

    assert peak_kw(FAIRS) < peak_kw(PLAIN) - 2


@pytest.mark.parametrize("key", ["closed_days", "high_days"])
@pytest.mark.parametrize("run", ["2025-01-01..2025-06-30", "2030-01-01"], ids=["every day", "no day yet"])
def test_it_trains_however_many_days_are_declared(key, run):
    site, history = make_site(**{key: [run]}), history_of(PLAIN, "2025-04-01")
    trained = methods.train(methods.find_method(None, site), TrainingRequest(site, history, history.end_s))
    assert all(np.isfinite(values).all() for values in trained.arrays.values())
    assert DemandBands.fitted(site, history, history.end_s).day_names[-1] == key.replace("_", " ")


def test_cars_are_expected_on_high_days_and_not_on_closed_ones():
    site = make_site(closed_days=["2025-04-04"], high_days=["2025-04-05"])
    thursday_to_sunday = day_number(date(2025, 4, 3)) + np.arange(4)
    assert are_days_off(site, thursday_to_sunday).tolist() == [False, True, False, True]

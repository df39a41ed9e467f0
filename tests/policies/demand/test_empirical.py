from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from policies.demand.day_types import AS_ITS_WEEKDAY, HOLIDAY, learn_day_types
from policies.demand.empirical import chain, fit
from policies.demand.outlook import SCORE_KNOTS, OutlookTracker
from policies.site.calendar import DAY_S, Calendar
from sim.synthetic import synthetic_history
from tests.support.sites import make_site

SITE = make_site()
HISTORY = synthetic_history(120, step_s=1800)
NOW_S = HISTORY.start_s + 100 * DAY_S - 3600
PAST = HISTORY.between(HISTORY.start_s, NOW_S)


@pytest.mark.parametrize("closed", [(5, 6), (4, 5), (0,), ()])
@pytest.mark.parametrize("keeps_holidays", [True, False])
def test_closing_days_are_learned(closed, keeps_holidays):
    weekday, holiday = np.arange(70) % 7, np.isin(np.arange(70), [9, 31])
    is_open = ~np.isin(weekday, closed) & ~(holiday & keeps_holidays)
    profiles_kw = 10 + 50 * is_open[:, None] * np.hanning(24) + np.random.default_rng(0).normal(0, 3, (70, 24))
    types = learn_day_types(profiles_kw, weekday, holiday)
    assert np.flatnonzero(types[:7] != types[2]).tolist() == list(closed)
    assert len(set(types[:7])) == 1 + bool(closed)
    if closed:
        assert types[HOLIDAY] == (types[closed[0]] if keeps_holidays else AS_ITS_WEEKDAY)


def test_the_chain_keeps_probability_and_rises_with_the_outlook():
    calendar = Calendar.of(NOW_S + 1800 * np.arange(96), SITE.zone)
    made = chain(fit(SITE, PAST, NOW_S), SITE, calendar)
    assert made.transition.min() >= 0
    assert made.transition.sum(axis=2) == pytest.approx(1, abs=1e-5)
    assert (np.diff(made.net_kw[16:34, 0]) >= 0).all()


def test_the_next_epoch_is_foretold_with_honest_bands():
    tracker = OutlookTracker(SITE, fit(SITE, PAST, NOW_S))
    later = HISTORY.between(NOW_S, NOW_S + 14 * DAY_S)
    prospects = [
        tracker.prospect(at_s, HISTORY.between(at_s - DAY_S, at_s), np.array([-1.645, 0, 1.645]))
        for at_s in later.starts_s.tolist()
    ]
    low_kw, middle_kw, high_kw = np.array([each.net_kw for each in prospects]).T
    assert 0.83 < np.mean((low_kw < later.net_kw) & (later.net_kw < high_kw)) < 0.97
    assert np.abs(middle_kw - later.net_kw).mean() < 0.85 * np.abs(np.diff(later.net_kw)).mean()


def test_a_restart_sees_the_same_outlook():
    model, deviations = fit(SITE, PAST, NOW_S), np.array([0.0, 1.0])
    running = OutlookTracker(SITE, model)
    for at_s in range(NOW_S, NOW_S + DAY_S, 1800):
        recent = HISTORY.between(at_s - 8 * DAY_S, at_s)
        followed = running.prospect(at_s, recent, deviations)
    assert OutlookTracker(SITE, model).prospect(at_s, recent, deviations).outlook.tolist() == followed.outlook.tolist()


def test_a_shift_in_level_is_followed_within_weeks():
    shifted = replace(PAST, load_kw=PAST.load_kw + 40 * (PAST.starts_s > NOW_S - 21 * DAY_S))
    usual, moved = (fit(SITE, each, NOW_S).net_quantiles_kw[0, 4, SCORE_KNOTS == 0] for each in (PAST, shifted))
    assert 28 < moved - usual < 42


def test_old_history_is_read_by_season():
    year = synthetic_history(365, step_s=1800, first_day=date(2021, 1, 1))
    june_s, december_s = (year.start_s + (3 * timedelta(365.25).days + day) * DAY_S for day in (170, 350))
    june_kw, december_kw = (
        fit(SITE, year, at_s).net_quantiles_kw[0, 25, SCORE_KNOTS == 0] for at_s in (june_s, december_s)
    )
    assert june_kw < december_kw - 10

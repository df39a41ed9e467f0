"""What the solver is told that a peak costs, where that depends on other days or other periods."""

import numpy as np
import pytest

from policies.contract.policy import TrainingRequest
from policies.methods.peak_sdp import solver, training
from policies.series import History
from policies.site.calendar import DAY_S
from tests.support.sites import make_site
from tests.support.tariffs import at

PRICE = 12


@pytest.fixture
def price_at(monkeypatch):
    """Trains on days whose afternoons draw `afternoons_kw`, and gives the price of one more kW today at some peaks."""

    def price_at(peaks_kw, terms, today, afternoons_kw):
        solved = []
        monkeypatch.setattr(training, "solve", lambda days, *rest: solved.append(days) or solver.solve(days, *rest))
        tariff = {"energy": [{"buy": 0.15}], "demand": [{"price_per_kw": PRICE, **terms}]}
        site = make_site({"max_discharge_kw": 20}, tariff, epoch_minutes=60)
        load_kw = np.where(np.isin(np.arange(24), [14, 15]), afternoons_kw[:, None], 30.0).ravel()
        history = History(at(today) - len(afternoons_kw) * DAY_S, 3600, load_kw, 0 * load_kw)
        training.train(TrainingRequest(site, history, at(today), today_only=True))
        (axis,) = solved[0][0].axes
        return (np.diff(axis.cost) / np.diff(axis.nodes_kw))[np.searchsorted(axis.nodes_kw, peaks_kw) - 1]

    return price_at


def test_a_top_day_pays_its_share_only_of_what_other_days_will_not_reach(price_at):
    afternoons_kw = np.append(np.random.default_rng(0).uniform(100, 140, 40), np.full(29, 60))
    usual, record = price_at([95, 140], {"top_days": 3}, "2025-06-01", afternoons_kw[:40])
    assert usual < 0.15 * PRICE / 3
    assert record == pytest.approx(PRICE / 3, rel=0.05)
    # On the last day of a quiet month, no other day is left to reach it.
    assert price_at([70], {"top_days": 3}, "2025-06-30", afternoons_kw) == pytest.approx(PRICE / 3, rel=0.05)


def test_a_ratchet_costs_nothing_before_a_season_that_was_higher_last_year(price_at):
    terms, afternoons_kw = {"ratchet": {"share": 0.8}}, np.random.default_rng(0).uniform(60, 140, 380)
    afternoons_kw[-30:] = np.minimum(afternoons_kw[-30:], 110)
    assert price_at([125], terms, "2025-06-01", afternoons_kw[-30:]) == pytest.approx(PRICE * (1 + 11 * 0.8))
    afternoons_kw[45:100] += 100  # July and August
    assert price_at([125], terms, "2025-06-01", afternoons_kw) == pytest.approx(PRICE)

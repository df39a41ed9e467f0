from functools import cache

import numpy as np
import pytest

from policies import methods
from policies.learning import fitting
from policies.learning.episode import add_gradient, replay_cycle
from policies.learning.fitting import fit, monthly_saving, solver_alone
from policies.learning.recording import Recording, record
from policies.learning.sources import folds_of
from policies.methods.peak_sdp import blend
from policies.replay.grid import Operator, replay
from policies.series import NO_FEEDS
from sim.synthetic import synthetic_history
from tests.support.sites import make_site
from tests.support.tariffs import at

SITE, SPAN = make_site(epoch_minutes=60), (at("2025-04-01"), at("2025-05-01"))
SHIPPED = blend.numbers_of(blend.shipped())


@cache
def recorded():
    history = synthetic_history(62, step_s=3600)
    return history, record(SITE, history, *SPAN, NO_FEEDS)


def test_the_quick_replay_follows_a_backtest(tmp_path):
    history, recording = recorded()
    (tmp_path / "kept.npz").write_bytes(recording.to_bytes())
    real, tape = replay(SITE, Operator(SITE, methods.find_method(None, SITE), history, *SPAN)), np.empty((720, 7))
    replay_cycle(Recording.read(tmp_path / "kept.npz"), 0, 720, 60.0, 20.0, SHIPPED, 0.0, tape)
    # After two weeks comes a day that empties the battery, which magnifies the smallest difference.
    stored_kwh, peaks_kw = tape[1:337, :2].T
    assert peaks_kw[23::24] == pytest.approx(np.maximum.accumulate(real.grid_kw)[23:336:24], abs=1)
    assert np.abs(stored_kwh - real.stored_kwh[:336]).mean() < 2


def test_the_gradient_is_the_slope_of_the_bill():
    recording, tape, gradient = recorded()[1], np.empty((720, 7)), np.zeros_like(SHIPPED)

    def cost(numbers):
        total, left_kwh = replay_cycle(recording, 0, 720, 100.0, 20.0, numbers, 0.0, tape)
        return total - 0.15 * left_kwh

    cost(SHIPPED)
    add_gradient(recording, 0, 720, 20.0, SHIPPED, tape, 1.0, gradient)
    for seed in range(3):
        change = 1e-6 * np.random.default_rng(seed).standard_normal(SHIPPED.shape)
        slope = (cost(SHIPPED + change) - cost(SHIPPED - change)) / 2
        assert abs(slope) > 1e-6
        assert (gradient * change).sum() == pytest.approx(slope, rel=0.02)


def test_fitting_corrects_a_solver_whose_caps_are_too_high(monkeypatch):
    monkeypatch.setattr(fitting, "_STEPS", 100)
    recording = recorded()[1]
    timid = recording._replace(caps_kw=recording.caps_kw + np.float32([[25], [0], [0], [0]]))
    assert monthly_saving(timid, fit([timid])) > 1.2 * monthly_saving(timid, solver_alone())


def test_a_source_is_never_split_between_folds():
    names = [f"shop_{number}" for number in range(5)] + ["a-1", "a-2", "b", "c_1", "d_1"]
    assert folds_of(names) == [["shop"], ["a"], ["b", "d"], ["c"]]
    assert folds_of(names[:5]) == []

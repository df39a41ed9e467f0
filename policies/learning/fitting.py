"""Fitting the blend's numbers: gradient descent on the bills of billing cycles drawn at random from the recordings.

A cycle may start on any day and have any length, so a year of one site gives far more than twelve different peaks.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from policies.arrays import Floats, Ints
from policies.console.progress import Progress, no_progress
from policies.learning.episode import add_gradient, replay_cycle
from policies.learning.recording import Recording
from policies.methods.peak_sdp.blend import INPUTS, ROWS

_STEPS, _CYCLES_A_STEP = 500, 192  # more of either fits the given sites better, and others no better
_STEP_SIZE = 0.02
_DECAY = 0.1  # pulls the numbers towards those that they start from
_SOLVER_LEAD = 2.0  # at the start the solver has about half of the weight
_SHORT_DAYS, _LONG_DAYS = (5, 35), (90, 366)  # short cycles show the most peaks, and long ones teach annual peaks
_LONG_SHARE, _LONG_WEIGHT = 0.05, 4.0
_NUDGE = 0.02  # shaves. Each cycle's caps are shifted at random, so that the fit does not rest on narrow escapes
_START_CHARGE = 0.9
_LEAST_SAVING = 0.1  # of shaving the battery's whole power; a site where the solver saves less counts no more
_MOST_SPIKE = 3.0  # a step's gradient is cut to this many times the usual size
_MONTH_DAYS = 30


def solver_alone() -> Floats:
    return _favouring_solver(50.0)


def fit(recordings: Sequence[Recording], progress: Progress = no_progress, seed: int = 0) -> Floats:
    """[row, input]. Each site counts by what the solver alone saves there, so small and large ones count alike."""
    rng, start = np.random.default_rng(seed), _favouring_solver(_SOLVER_LEAD)
    sites = [(each, _midnights(each), _scale(each)) for each in recordings]
    tape = np.empty((max(len(each.net_kw) for each in recordings), 7))
    numbers, averaged, mean, square, usual_size = start.copy(), start.copy(), 0 * start, 0 * start, 0.0
    for step in range(1, _STEPS + 1):
        progress("Fitting", step / _STEPS)
        gradient = np.zeros_like(numbers)
        for site in rng.integers(len(sites), size=_CYCLES_A_STEP).tolist():
            past, midnights, scale = sites[site]
            first, end, months, weight = _draw_cycle(rng, midnights)
            price, stored_kwh = months * past.monthly_price_per_kw, _START_CHARGE * past.storage.usable_kwh
            replay_cycle(past, first, end, stored_kwh, price, numbers, _NUDGE * rng.standard_normal(), tape)
            add_gradient(past, first, end, price, numbers, tape, weight / (months * scale), gradient)
        size = float(np.linalg.norm(gradient)) + 1e-12
        usual_size = 0.9 * usual_size + 0.1 * min(size, 2 * usual_size) if usual_size else size
        gradient *= min(_MOST_SPIKE * usual_size / size, 1.0)

        # Adam (Kingma and Ba, 2015), with a step that shrinks. The result is the mean of the last hundred steps or so.
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        direction = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
        numbers -= _STEP_SIZE * (1 - 0.7 * step / _STEPS) * (direction + _DECAY * (numbers - start))
        averaged += 0.01 * (numbers - averaged)
    return averaged


def monthly_saving(past: Recording, numbers: Floats) -> float:
    """The mean saving in the recording's successive months."""
    midnights, stored_kwh = _midnights(past), past.storage.usable_kwh / 2
    edges = midnights[np.linspace(0, len(midnights) - 1, round(len(midnights) / _MONTH_DAYS) + 1).astype(int)].tolist()
    tape, price = np.empty((len(past.net_kw), 7)), past.monthly_price_per_kw
    saving = past.storage.hours * float(np.where(past.net_kw > 0, past.buy, past.sell) @ past.net_kw.astype(float))
    for first, end in pairwise(edges):
        cost, stored_kwh = replay_cycle(past, first, end, stored_kwh, price, numbers, 0.0, tape)
        saving += price * float((past.net_kw * past.is_open)[first:end].max(initial=0)) - cost
    return (saving + float(past.buy.min()) * (stored_kwh - past.storage.usable_kwh / 2)) / (len(edges) - 1)


def _favouring_solver(lead: float) -> Floats:
    numbers = np.zeros((len(ROWS), len(INPUTS)))
    numbers[ROWS.index("solver"), INPUTS.index("constant")] = lead
    return numbers


def _scale(past: Recording) -> float:
    most = past.monthly_price_per_kw * past.storage.most_out_kwh / past.storage.hours
    return max(monthly_saving(past, solver_alone()), _LEAST_SAVING * most, 1e-9)


def _midnights(past: Recording) -> Ints:
    return np.append(np.flatnonzero(np.diff(past.day, prepend=-1)), len(past.day))


def _draw_cycle(rng: np.random.Generator, midnights: Ints) -> tuple[int, int, float, float]:
    """A cycle's first and end epochs, its length in months, and its weight, which grows with its length."""
    recorded, long = len(midnights) - 1, rng.random() < _LONG_SHARE
    days = min(int(rng.integers(*(_LONG_DAYS if long else _SHORT_DAYS))), recorded)
    first = int(rng.integers(recorded - days + 1))
    months = days / _MONTH_DAYS
    return int(midnights[first]), int(midnights[first + days]), months, _LONG_WEIGHT if long else months**0.5

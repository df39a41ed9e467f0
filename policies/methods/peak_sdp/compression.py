"""Shrinks a day's cost to go, whose dependence on several running peaks is a mix of a few shapes."""

import numpy as np

from policies.arrays import Singles
from policies.demand.outlook import OUTLOOK_NODES

MOST_SHAPES = 32
_SAMPLED_ROWS = 12
_SLOPE_WEIGHT = 3
_LIKELIHOOD = np.exp(-((OUTLOOK_NODES - 1) ** 2) / 8).astype(np.float32)  # accuracy goes to the outlooks that set peaks


def compress(cost: Singles) -> tuple[Singles, Singles]:
    """From [row, energy, peaks, outlook] to values [row, outlook, energy, shape] and an orthonormal [peaks, shape]."""
    combinations = cost.shape[2]
    if combinations <= MOST_SHAPES:
        return np.ascontiguousarray(cost.transpose(0, 3, 1, 2)), np.eye(combinations, dtype=np.float32)
    sample = cost[:: max(len(cost) // _SAMPLED_ROWS, 1)] * _LIKELIHOOD
    sample = np.concatenate([sample[:, -1:], _SLOPE_WEIGHT * np.diff(sample, axis=1)], axis=1)
    sample = sample.transpose(2, 0, 1, 3).reshape(combinations, -1)
    sample -= sample.mean(axis=0)
    # A randomised range finder (Halko, Martinsson and Tropp, 2011) with one power step. The first shape is flat.
    shapes = sample @ np.random.default_rng(0).standard_normal((sample.shape[1], MOST_SHAPES - 1), np.float32)
    shapes = sample @ np.linalg.qr(sample.T @ np.linalg.qr(shapes)[0])[0]
    basis = np.linalg.qr(np.column_stack([np.ones(combinations), shapes]))[0].astype(np.float32)
    return np.ascontiguousarray((basis.T @ cost).transpose(0, 3, 1, 2)), basis

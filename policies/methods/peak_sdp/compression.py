"""Shrinks a day's cost to go, whose dependence on several running peaks is a mix of a few shapes."""

import numpy as np

from policies.arrays import Singles
from policies.demand.outlook import OUTLOOK_NODES

_SAMPLED_ROWS = 6
_SLOPE_WEIGHT = 3
# Accuracy goes to the outlooks that set peaks.
_LIKELIHOOD = np.exp(-((OUTLOOK_NODES - 1) ** 2) / 8).astype(np.float32)[:, None, None]


def compress(cost: Singles, shapes: int) -> tuple[Singles, Singles]:
    """From [row, energy, peaks, outlook] to values [row, outlook, energy, shape] and an orthonormal [peaks, shape]."""
    values, combinations = np.ascontiguousarray(cost.transpose(0, 3, 1, 2)), cost.shape[2]
    if combinations <= shapes:
        return values, np.eye(combinations, dtype=np.float32)
    sample = values[np.linspace(0, len(values) - 1, 2 * _SAMPLED_ROWS + 1).astype(int)[1::2]] * _LIKELIHOOD
    sample = np.concatenate([sample[:, :, -1:], _SLOPE_WEIGHT * np.diff(sample, axis=2)], axis=2).reshape(
        -1, combinations
    )
    sample -= sample.mean(axis=1, keepdims=True)
    # A randomised range finder (Halko, Martinsson and Tropp, 2011) with one power step. The first shape is flat.
    found = sample.T @ np.random.default_rng(0).standard_normal((len(sample), shapes - 1), np.float32)
    found = sample.T @ (sample @ np.linalg.qr(found)[0])
    basis = np.linalg.qr(np.column_stack([np.ones(combinations, np.float32), found]))[0]
    return (values.reshape(-1, combinations) @ basis).reshape(*values.shape[:3], shapes), basis

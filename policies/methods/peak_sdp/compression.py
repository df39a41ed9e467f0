"""Shrinks a day's table so that it fits in a policy file.

With several demand windows, the table has a cost for each of hundreds of combinations of running peaks. Those costs
vary in only a few patterns. So the file stores the patterns once, as basis vectors, and for each state their weights.
"""

import numpy as np

from policies.arrays import Singles
from policies.demand.outlook import OUTLOOK_NODES

_SAMPLED_ROWS = 6  # epochs that the patterns are found from; neighbouring epochs are much alike
_SLOPE_WEIGHT = 3  # decisions rest on differences between energy levels, so those are fitted more closely
# The outlooks that usually set peaks, around 1, are fitted most closely.
_LIKELIHOOD = np.exp(-((OUTLOOK_NODES - 1) ** 2) / 8).astype(np.float32)[:, None, None]


def compress(cost: Singles, vectors: int) -> tuple[Singles, Singles]:
    """From [row, energy, peaks, outlook] to weights [row, outlook, energy, vector] and a basis [peaks, vector]."""
    by_outlook, combinations = cost.transpose(0, 3, 1, 2), cost.shape[2]
    if combinations <= vectors:
        return np.ascontiguousarray(by_outlook), np.eye(combinations, dtype=np.float32)
    basis = _basis(_sample(by_outlook), vectors)
    to_weights, values = basis.T.copy(), np.empty((*by_outlook.shape[:3], vectors), np.float32)
    for row, own in zip(values, cost, strict=True):  # row by row, as copies of the whole would set the peak of memory
        row[:] = (to_weights @ own).transpose(2, 0, 1)
    return values, basis


def _sample(by_outlook: Singles) -> Singles:
    """[state, peaks]: for some rows, the cost with a full battery and the slopes in energy, each less its mean."""
    rows = np.linspace(0, len(by_outlook) - 1, 2 * _SAMPLED_ROWS + 1).astype(int)[1::2]
    sample = np.empty((len(rows), *by_outlook.shape[1:]), np.float32)
    for part, row in zip(sample, rows, strict=True):
        weighted = np.ascontiguousarray(by_outlook[row]) * _LIKELIHOOD
        part[:, 0], part[:, 1:] = weighted[:, -1], _SLOPE_WEIGHT * np.diff(weighted, axis=1)
    sample -= sample.mean(axis=-1, keepdims=True)
    return sample.reshape(-1, sample.shape[-1])


def _basis(sample: Singles, vectors: int) -> Singles:
    """A randomised range finder (Halko, Martinsson and Tropp, 2011) with one power step. The first vector is flat."""
    found = sample.T @ np.random.default_rng(0).standard_normal((len(sample), vectors - 1), np.float32)
    found = sample.T @ (sample @ np.linalg.qr(found)[0])
    return np.asarray(np.linalg.qr(np.column_stack([np.ones(len(found), np.float32), found]))[0])

"""The loops of the empirical demand model."""

import numpy as np

from policies.arrays import Floats, Ints, Singles
from policies.demand.outlook import MEANS
from policies.jit import kernel


@kernel
def weighted_quantiles(rising_kw: Floats, days: Ints, weights: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Quantiles [slot, share], mean and variance. NaN for a slot that was not measured on any day with a weight.

    `rising_kw` [slot, rank] is sorted, with gaps last, and `days` says which day each value is from.
    """
    slots, ranks = rising_kw.shape
    quantiles_kw, mean_kw, variance = np.full((slots, len(shares)), np.nan), np.full(slots, np.nan), np.zeros(slots)
    values_kw, mass, below = np.empty(ranks), np.empty(ranks), np.empty(ranks)
    for slot in range(slots):
        count, total, sum_kw = 0, 0.0, 0.0
        for rank in range(ranks):
            value_kw, weight = rising_kw[slot, rank], weights[days[slot, rank]]
            if not np.isfinite(value_kw):
                break
            values_kw[count], mass[count], below[count] = value_kw, weight, total + weight / 2
            count, total, sum_kw = count + (weight > 0), total + weight, sum_kw + weight * value_kw
        if not count:
            continue
        mean_kw[slot], above = sum_kw / total, 0
        for rank in range(count):
            variance[slot] += mass[rank] / total * (values_kw[rank] - sum_kw / total) ** 2
        for which in range(len(shares)):
            while above < count - 1 and below[above] < shares[which] * total:
                above += 1
            low = max(above - 1, 0)
            part = min((shares[which] * total - below[low]) / (below[above] - below[low]), 1.0) if above else 0.0
            quantiles_kw[slot, which] = values_kw[low] + part * (values_kw[above] - values_kw[low])
    return quantiles_kw, mean_kw, variance


@kernel
def normal_scores(power_kw: Floats, types: Ints, slots: Ints, quantiles_kw: Floats, knots: Floats) -> Floats:
    scores = np.full(len(power_kw), np.nan)
    for epoch in range(len(power_kw)):
        if np.isfinite(power_kw[epoch]):
            row_kw = quantiles_kw[types[epoch], slots[epoch]]
            above, share = _bracket(row_kw, power_kw[epoch])
            scores[epoch] = knots[above - 1] + share * (knots[above] - knots[above - 1])
    return scores


@kernel
def running_means(scores: Floats, types: Ints, slots: Ints, rates: Floats, means: Floats) -> None:
    """Fill `means` [epoch + 1, mean]: row `epoch` is how they stood before it. A gap leaves them as they are."""
    means[0] = 0
    for epoch in range(len(scores)):
        rate, score = rates[types[epoch], slots[epoch]], scores[epoch]
        for which in range(MEANS):
            pull = rate[which] * (score - means[epoch, which]) if np.isfinite(score) else 0.0
            means[epoch + 1, which] = means[epoch, which] + pull


@kernel
def mean_ahead(scores: Floats, relevance: Floats, keep: float) -> Floats:
    """For each epoch, the mean of the later scores, weighted by relevance and by `keep` to the power of the lead."""
    ahead, total, weight = np.zeros(len(scores)), 0.0, 1e-9
    for epoch in range(len(scores) - 1, -1, -1):
        ahead[epoch] = total / weight
        if np.isfinite(scores[epoch]):
            total += relevance[epoch] * scores[epoch]
            weight += relevance[epoch]
        total, weight = total * keep, weight * keep + 1e-9
    return ahead


@kernel
def samples_by_slot(inputs: Floats, outcome: Floats, weights: Floats, slots: Ints, slot_count: int) -> Floats:
    """[slot, sample, column]: one, the inputs and the outcome, each times the root of the weight, and then zeros."""
    samples = np.zeros((slot_count, np.bincount(slots).max(), inputs.shape[1] + 2))
    filled = np.zeros(slot_count, np.int64)
    for epoch in range(len(weights)):
        if weights[epoch] > 0:
            row, root = samples[slots[epoch], filled[slots[epoch]]], np.sqrt(weights[epoch])
            row[0], row[-1] = root, root * outcome[epoch]
            for column in range(inputs.shape[1]):
                row[column + 1] = root * inputs[epoch, column]
            filled[slots[epoch]] += 1
    return samples


@kernel
def transitions(persistence: Floats, spread: Floats, nodes: Floats, shocks: Floats, chances: Floats) -> Singles:
    """[slot, from node, to node]. Sharing an outcome between two nodes adds variance, so the shocks are scaled down."""
    matrices = np.zeros((len(spread), len(nodes), len(nodes)), np.float32)
    for slot in range(len(spread)):
        for origin in range(len(nodes)):
            row, centre, variance = matrices[slot, origin], persistence[slot] * nodes[origin], spread[slot] ** 2
            for _ in range(2):
                row[:], added = 0, 0.0
                for shock in range(len(shocks)):
                    above, share = _bracket(nodes, centre + np.sqrt(variance) * shocks[shock])
                    row[above - 1] += chances[shock] * (1 - share)
                    row[above] += chances[shock] * share
                    added += chances[shock] * share * (1 - share) * (nodes[above] - nodes[above - 1]) ** 2
                variance = max(spread[slot] ** 2 - added, spread[slot] ** 2 / 4)
    return matrices


@kernel
def _bracket(rising: Floats, value: float) -> tuple[int, float]:
    """The index above `value`, and how far `value` lies towards it from the one below, held at the ends."""
    above = 1
    for index in range(1, len(rising) - 1):  # counting has no branch to mispredict, so it beats a search
        above += rising[index] <= value
    return above, min(max((value - rising[above - 1]) / (rising[above] - rising[above - 1]), 0.0), 1.0)

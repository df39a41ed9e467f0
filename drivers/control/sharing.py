"""Dividing one setpoint among several batteries."""

from collections.abc import Sequence


def share_power(total_kw: float, energies_kwh: Sequence[float], limits_kw: Sequence[float]) -> list[float]:
    """Split `total_kw` ≥ 0 in proportion to the energy that each battery can still move, so that all reach their
    limit of charge together. What one cannot carry goes to the others."""
    shares_kw = [0.0] * len(limits_kw)
    able = [index for index, energy_kwh in enumerate(energies_kwh) if energy_kwh > 0]
    able.sort(key=lambda index: limits_kw[index] / energies_kwh[index])
    for position, index in enumerate(able):
        energy_left_kwh = sum(energies_kwh[other] for other in able[position:])
        shares_kw[index] = min(limits_kw[index], total_kw * (energies_kwh[index] / energy_left_kwh))
        total_kw -= shares_kw[index]
    return shares_kw

"""One billing cycle replayed from a recording, and how its bill changes with the blend's numbers.

The replay repeats `blend.blended_caps_kw` and `battery_power_kw` for a battery with straight-line losses, some thousand
times faster than a backtest. The bill is continuous in the numbers, so its gradient follows by the chain rule, going
back through the epochs with what one more kWh stored and one more kW of running peak would have cost from there on.
"""

import numpy as np

from policies.arrays import Floats
from policies.jit import kernel
from policies.learning.recording import CAP_STEP, CAPS, LOWEST_CAP, Recording
from policies.methods.peak_sdp import blend
from policies.methods.peak_sdp.blend import ABOVE_IMPORT, BELOW_PEAK, FIRST_SIMILAR
from policies.methods.peak_sdp.similar_days import CHARGES

_CANDIDATES, _INPUTS, _CELLS = len(blend.CANDIDATES), len(blend.INPUTS), len(CHARGES) - 1
_OUTLOOK, _CHARGE, _DAYS_LEFT, _SITE_TRAITS = map(blend.INPUTS.index, ("outlook", "charge", "days_left", "power_bound"))
_time_traits = kernel(blend.time_traits)
# Times the demand charge. An emptied battery makes the bill so steep that one month could drown the rest.
_STEEPEST = 40
# The tape's columns: the state before an epoch, and how the epoch's battery power follows from it and acts.
_STORED, _PEAK, _BY_STORED, _BY_CAP, _DRAIN, _COST, _SET_PEAK = range(7)


@kernel
def replay_cycle(
    past: Recording, first: int, end: int, stored_kwh: float, price: float, numbers: Floats, nudge: float, tape: Floats
) -> tuple[float, float]:
    """The cost of epochs `first` to `end` at `price` a kW, and the energy left. `nudge` shifts caps, in shaves."""
    storage, hours = past.storage, past.storage.hours
    per_kw_in, per_kw_out = storage.drain_per_kw[1], storage.drain_per_kw[2]
    scratch, cost, peak_kw = np.empty((3, _INPUTS)), 0.0, 0.0
    for epoch in range(first, end):
        net_kw, row = past.net_kw[epoch], tape[epoch - first]
        row[_STORED], row[_PEAK], by_stored, by_cap = stored_kwh, peak_kw, 0.0, 0.0
        solver_kw, _ = _recorded_kw(past, epoch, 0, stored_kwh)
        power_kw, by_stored = _preferred_kw(past, epoch, stored_kwh, max(solver_kw, peak_kw))
        room_kwh = storage.usable_kwh - stored_kwh
        least_kw, most_kw = (
            -min(storage.most_in_kwh, room_kwh) / per_kw_in,
            min(storage.most_out_kwh, stored_kwh) / per_kw_out,
        )
        if past.is_open[epoch] and net_kw - max(power_kw, least_kw) > peak_kw:
            cap_kw = _cap_kw(past, epoch, end, stored_kwh, peak_kw, numbers, scratch)[0]
            cap_kw += nudge * past.pasts[past.day[epoch], 3]
            if net_kw - max(cap_kw, peak_kw) > power_kw:
                power_kw, by_stored, by_cap = net_kw - max(cap_kw, peak_kw), 0.0, -1.0 if cap_kw > peak_kw else 1.0
        if power_kw <= least_kw:
            power_kw, by_stored, by_cap = least_kw, (room_kwh < storage.most_in_kwh) / per_kw_in, 0.0
        elif power_kw >= most_kw:
            power_kw, by_stored, by_cap = most_kw, (stored_kwh < storage.most_out_kwh) / per_kw_out, 0.0

        grid_kw = net_kw - power_kw
        energy_price = past.buy[epoch] if grid_kw > 0 else past.sell[epoch]
        wear = storage.wear_per_kwh if power_kw > 0 else -storage.wear_per_kwh
        cost += hours * (energy_price * grid_kw + wear * power_kw)
        row[_BY_STORED], row[_BY_CAP], row[_COST] = by_stored, by_cap, hours * (wear - energy_price)
        row[_DRAIN] = per_kw_out if power_kw > 0 else per_kw_in
        row[_SET_PEAK] = past.is_open[epoch] and grid_kw > peak_kw * (1 + 1e-9)
        peak_kw = grid_kw if row[_SET_PEAK] else peak_kw
        stored_kwh = min(max(stored_kwh - row[_DRAIN] * power_kw, 0.0), storage.usable_kwh)
    return cost + price * peak_kw, stored_kwh


@kernel
def add_gradient(
    past: Recording, first: int, end: int, price: float, numbers: Floats, tape: Floats, weight: float, gradient: Floats
) -> None:
    """Add `weight` times the gradient of the cycle that `replay_cycle` left on `tape`."""
    scratch = np.empty((3, _INPUTS))
    inputs, weights, steps_kw, by_inputs = scratch[0], scratch[1], scratch[2], np.empty(_INPUTS)
    by_stored, by_peak = -float(past.buy[end - 1]), price  # of the cost from the next epoch on
    for epoch in range(end - 1, first - 1, -1):
        row = tape[epoch - first]
        by_power = row[_COST] - by_stored * row[_DRAIN]
        if row[_SET_PEAK]:
            by_power, by_peak = by_power - by_peak, 0.0
        by_stored += by_power * row[_BY_STORED]
        if row[_BY_CAP] > 0:  # the running peak was the cap
            by_peak -= by_power
        elif row[_BY_CAP] < 0:  # the blend was
            stored_kwh, peak_kw, by_cap = row[_STORED], row[_PEAK], -by_power
            cap_kw, solver_kw, mean_kw = _cap_kw(past, epoch, end, stored_kwh, peak_kw, numbers, scratch)
            shave_kw, variability = past.pasts[past.day[epoch], 3], past.pasts[past.day[epoch], 4]
            by_solver, lowest_kw = by_cap, peak_kw - BELOW_PEAK * shave_kw
            if cap_kw >= max(past.net_kw[epoch], solver_kw):  # it was held down, so the weights did not matter
                variability, by_solver = 0.0, by_cap * (solver_kw > past.net_kw[epoch])
            by_inputs[:] = 0
            for candidate in range(_CANDIDATES + 1):
                by_logit = by_cap * variability * weights[candidate] * (steps_kw[candidate] - mean_kw)
                for each in range(_INPUTS):
                    gradient[candidate, each] += weight * by_logit * inputs[each]
                    by_inputs[each] += by_logit * numbers[candidate, each]
            by_stored += by_inputs[_CHARGE] * 2 / past.storage.usable_kwh
            for candidate in range(_CANDIDATES):  # each acts through its gap, and through its step
                by_own = by_inputs[candidate] * 2 * (1 - abs(inputs[candidate]) / 2) ** 2 / shave_kw
                by_step = by_cap * variability * weights[candidate]
                by_solver -= by_own + by_step
                if solver_kw + steps_kw[candidate] <= lowest_kw + 1e-9 * shave_kw:
                    by_peak += by_step
                else:
                    by_own += by_step
                if candidate == 0:
                    by_peak += by_own
                elif candidate >= FIRST_SIMILAR:
                    by_stored += by_own * _recorded_kw(past, epoch, 1 + candidate - FIRST_SIMILAR, stored_kwh)[1]
            own_kw, per_kwh = _recorded_kw(past, epoch, 0, stored_kwh)
            by_stored += by_solver * per_kwh * (solver_kw == own_kw)
            by_peak += by_solver * (solver_kw == lowest_kw)
        steepest = _STEEPEST * price
        by_stored, by_peak = min(max(by_stored, -steepest), steepest), min(max(by_peak, -steepest), steepest)


@kernel
def _recorded_kw(past: Recording, epoch: int, which: int, stored_kwh: float) -> tuple[float, float]:
    """One of `Recording.caps_kw`, and its change with a kWh stored."""
    per_kwh = _CELLS / past.storage.usable_kwh
    cell = min(int(stored_kwh * per_kwh), _CELLS - 1)
    low_kw, high_kw = past.caps_kw[epoch, which, cell], past.caps_kw[epoch, which, cell + 1]
    return low_kw + (stored_kwh * per_kwh - cell) * (high_kw - low_kw), (high_kw - low_kw) * per_kwh


@kernel
def _preferred_kw(past: Recording, epoch: int, stored_kwh: float, cap_kw: float) -> tuple[float, float]:
    """The battery power that the levels ask for, and its change with a kWh stored."""
    day, net_kw, storage = past.day[epoch], past.net_kw[epoch], past.storage
    position = ((cap_kw - past.pasts[day, 1]) / past.pasts[day, 3] - LOWEST_CAP) / CAP_STEP
    cap = int(min(max(position + 0.5, 0), CAPS - 1))
    for low in (0, 2):  # the levels for importing, then those for exporting
        level_kwh = min(max(stored_kwh, past.levels_kwh[epoch, cap, low]), past.levels_kwh[epoch, cap, low + 1])
        per_kw = storage.drain_per_kw[2 if stored_kwh > level_kwh else 1]
        power_kw = (stored_kwh - level_kwh) / per_kw
        if (power_kw <= net_kw) == (low == 0):
            return power_kw, (level_kwh != stored_kwh) / per_kw
    return net_kw, 0.0


@kernel
def _cap_kw(
    past: Recording, epoch: int, end: int, stored_kwh: float, peak_kw: float, numbers: Floats, scratch: Floats
) -> tuple[float, float, float]:
    """The blended cap, the solver's, and the mean step between. It leaves inputs, weights and steps in `scratch`."""
    storage, net_kw, known = past.storage, past.net_kw[epoch], past.pasts[past.day[epoch]]
    inputs, weights, steps_kw, shave_kw = scratch[0], scratch[1], scratch[2], known[3]
    lowest_kw = peak_kw - BELOW_PEAK * shave_kw
    highest_kw = (
        net_kw + min(storage.most_in_kwh, storage.usable_kwh - stored_kwh) / storage.hours + ABOVE_IMPORT * shave_kw
    )
    solver_kw = max(min(_recorded_kw(past, epoch, 0, stored_kwh)[0], highest_kw), lowest_kw)
    inputs[0], inputs[1], inputs[2], inputs[3], inputs[4] = peak_kw, net_kw, known[0], known[1], known[2]
    for each in range(FIRST_SIMILAR, _CANDIDATES):
        inputs[each] = _recorded_kw(past, epoch, 1 + each - FIRST_SIMILAR, stored_kwh)[0]
    for each in range(_CANDIDATES):
        gap_kw, steps_kw[each] = inputs[each] - solver_kw, max(inputs[each], lowest_kw) - solver_kw
        inputs[each] = 2 * gap_kw / (shave_kw + abs(gap_kw))
    inputs[_OUTLOOK], inputs[_CHARGE] = past.outlook[epoch], 2 * stored_kwh / storage.usable_kwh - 1
    inputs[_DAYS_LEFT], inputs[_DAYS_LEFT + 1] = _time_traits((end - epoch) * storage.hours / 24)
    for each in range(_SITE_TRAITS, _INPUTS - 1):
        inputs[each] = known[5 + each - _SITE_TRAITS]
    inputs[_INPUTS - 1], steps_kw[_CANDIDATES] = 1.0, 0.0
    total, mean_kw = 0.0, 0.0
    for row in range(_CANDIDATES + 1):
        logit = 0.0
        for each in range(_INPUTS):
            logit += numbers[row, each] * inputs[each]
        weights[row] = np.exp(logit)
        total += weights[row]
    for row in range(_CANDIDATES + 1):
        weights[row] /= total
        mean_kw += weights[row] * steps_kw[row]
    return min(solver_kw + known[4] * mean_kw, max(net_kw, solver_kw)), solver_kw, mean_kw

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policies.site import Battery

LIMITS = {"capacity_kwh": 20.0, "max_charge_kw": 8.0, "max_discharge_kw": 10.0}
PV_CONVERTER, STORAGE_CONVERTER, INVERTER = 0.93, 0.95, 0.9
EFFICIENCIES = dict.fromkeys(("charge_efficiency", "discharge_efficiency"), STORAGE_CONVERTER * INVERTER)
PEUKERT = {"peukert": {"charge_exponent": 0.15, "discharge_exponent": 0.2}}
MODES = {"shared_inverter_efficiency": INVERTER}
BATTERIES = [Battery(**LIMITS, **EFFICIENCIES, **options) for options in ({}, PEUKERT, MODES, PEUKERT | MODES)]


@pytest.mark.parametrize(
    ("storage_kw", "supplied_kw"),
    [  # equations 1 to 3 of Wang et al., with 4 kW from the panels
        (3.0, PV_CONVERTER * INVERTER * 4 + STORAGE_CONVERTER * INVERTER * 3),
        (-2.0, PV_CONVERTER * INVERTER * 4 - INVERTER / STORAGE_CONVERTER * 2),
        (-6.0, (PV_CONVERTER * 4 - 6 / STORAGE_CONVERTER) / INVERTER),
    ],
)
def test_a_shared_inverter_has_the_three_published_modes(storage_kw, supplied_kw):
    pv_kw = PV_CONVERTER * INVERTER * 4
    assert BATTERIES[2].drain_kw(supplied_kw - pv_kw, pv_kw) == pytest.approx(storage_kw)


@pytest.mark.parametrize(
    ("drain_kw", "power_kw"), [(5, 5 ** (1 / 1.2)), (0.7, 0.7), (-0.7, -0.7), (-5, -(5 ** (1 / 0.85)))]
)
def test_peukert_losses_follow_equation_7(drain_kw, power_kw):
    assert Battery(**LIMITS, **PEUKERT).power_for_drain_kw(drain_kw) == pytest.approx(power_kw)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(BATTERIES), st.floats(0, 20), st.floats(-8, 10), st.floats(0, 12))
def test_reaching_a_level_inverts_the_step_and_the_range_keeps_the_limits(battery, stored_kwh, power_kw, pv_kw):
    after_kwh = battery.stored_after_kwh(stored_kwh, power_kw, 0.5, pv_kw)
    assert battery.power_to_reach_kw(stored_kwh, after_kwh, 0.5, pv_kw) == pytest.approx(power_kw, abs=1e-9)
    for limit_kw in battery.power_range_kw(stored_kwh, 0.5, pv_kw):
        assert -1e-9 <= battery.stored_after_kwh(stored_kwh, limit_kw, 0.5, pv_kw) <= 20 + 1e-9


@pytest.mark.parametrize("battery", BATTERIES)
def test_the_curve_is_convex_close_and_never_optimistic(battery):
    pvs_kw, powers_kw = [0.0, math.nan, 3.0, 50.0], np.linspace(-8, 10, 91)
    curve = battery.drain_curve(pvs_kw)
    for row, pv_kw in enumerate(pvs_kw):
        exact_kw = np.array([battery.drain_kw(power_kw, pv_kw) for power_kw in powers_kw])
        excess_kw = np.interp(powers_kw, curve.power_kw[row], curve.drain_kw[row]) - exact_kw
        assert (excess_kw > -1e-9).all()
        assert (excess_kw <= 0.01 * np.abs(exact_kw) + 1e-9).all()
        assert (np.diff(curve.slopes[row][curve.widths_kw[row] > 1e-9]) > -1e-9).all()
        assert curve.power_kw[row, curve.idle_knot] == 0


def test_an_unbounded_level_stays_unbounded():
    assert [battery.power_to_reach_kw(5, math.inf, 0.5, 2.0) for battery in BATTERIES] == [-math.inf] * 4


def test_an_efficiency_cannot_beat_the_inverter_in_it():
    with pytest.raises(ValueError, match="include the inverter"):
        Battery(**LIMITS, **MODES)

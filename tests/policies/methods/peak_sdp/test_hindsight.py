from itertools import product

import numpy as np
import pytest

from policies.billing.schedule import Schedule
from policies.methods.peak_sdp.hindsight import Hindsight, PastDays
from policies.methods.peak_sdp.needed_caps import best_lifts_kw, lifts_in_force_kw, rest_of_days_kw, whole_days_kw
from policies.methods.peak_sdp.similar_days import CHARGES, SimilarDays
from policies.methods.peak_sdp.storage import Storage
from policies.series import History
from policies.site.calendar import DAY_S
from tests.support.sites import make_site
from tests.support.tariffs import at

SITE = make_site(epoch_minutes=60)
STORAGE, POWER_KW = Storage.of(SITE), SITE.battery.max_discharge_kw
ONE_TYPE = np.array([0] * 7 + [-1])


def holds(cap_kw, demand_kw, usable_kwh):
    for excess_kw in demand_kw - cap_kw:
        usable_kwh = min(usable_kwh - SITE.battery.drain_kw(max(excess_kw, -POWER_KW)), STORAGE.usable_kwh)
        if excess_kw > POWER_KW or usable_kwh < 0:
            return False
    return True


@pytest.mark.parametrize("seed", range(4))
def test_the_cap_for_the_rest_of_a_day_is_the_lowest_that_can_be_held(seed):
    rng = np.random.default_rng(seed)
    net_kw = (100 + np.repeat(rng.uniform(0, 60, (6, 3)), 4, axis=0) + rng.uniform(0, 15, (24, 3))).astype(np.float32)
    needed_kw, margin_kw = rest_of_days_kw(net_kw, STORAGE), 0.09 * POWER_KW  # one step between the caps tried
    for slot, charge, day in product((0, 9, 17), (0, 3, 10), range(3)):
        rest_kw, usable_kwh = np.append(net_kw[slot:, day], net_kw[:6, day]), CHARGES[charge] * STORAGE.usable_kwh
        assert holds(needed_kw[slot, charge, day] + margin_kw, rest_kw, usable_kwh)
        assert not holds(needed_kw[slot, charge, day] - margin_kw, rest_kw, usable_kwh)


@pytest.mark.parametrize("seed", range(4))
def test_the_levels_of_three_axes_are_as_cheap_as_any_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    net_kw, prices, hour = rng.uniform(90, 150, (3, 24)), rng.uniform(3, 20, 3), np.tile(np.arange(24), (3, 1))
    is_open = np.array([hour >= 0, (hour >= 8) & (hour < 13), (hour >= 13) & (hour < 18)])

    def cost(lifts_kw):
        return prices @ (lifts_kw + whole_days_kw(net_kw - lifts_in_force_kw(lifts_kw, is_open), STORAGE).mean())

    on_grid = min(cost(np.array(each)) for each in product(np.linspace(0, POWER_KW, 9), repeat=3))
    assert cost(best_lifts_kw(net_kw, is_open, prices, STORAGE)) <= 1.001 * on_grid


@pytest.fixture(scope="module")
def two_shapes():
    """Days that start at 4:00 work until 18:00, and those that start at 8:00 stop at 10:00. They come at random."""
    hour = np.arange(24)
    long_kw, short_kw = (np.where((hour >= start) & (hour < end), 150.0, 20.0) for start, end in ((4, 18), (8, 10)))
    long_kw[4:8] = 60
    load_kw = np.concatenate([(long_kw, short_kw)[each] for each in np.random.default_rng(0).integers(2, size=42)])
    history = History(at("2025-05-01"), 3600, load_kw, 0 * load_kw)
    hindsight = Hindsight(SITE, PastDays.of(SITE, history), Schedule.of(SITE, history.end_s, 9 * 24), [(0,)])
    today = history.end_s // DAY_S + 1
    return SimilarDays(hindsight.records([0.0], ONE_TYPE), today, 0, POWER_KW / 2, STORAGE), long_kw, short_kw


def caps_at_eight_kw(similar, morning_kw):
    return similar.caps_kw(8, morning_kw, np.array([150.0]), np.array([STORAGE.usable_kwh]), 0.0)[:, 0]


def test_the_morning_tells_how_long_the_peak_will_last(two_shapes):
    similar, *shapes_kw = two_shapes
    for day_kw in shapes_kw:
        needed_kw = whole_days_kw(day_kw[None], STORAGE)[0]
        assert caps_at_eight_kw(similar, day_kw[:8])[1] == pytest.approx(needed_kw, abs=0.1 * POWER_KW)


@pytest.mark.parametrize("morning_kw", [np.empty(0), np.full(30, np.nan)], ids=["no readings", "a gap"])
def test_without_a_morning_the_caps_span_both_kinds_of_day(two_shapes, morning_kw):
    similar, long_kw, short_kw = two_shapes
    (low_kw, middle_kw, high_kw), needed_kw = (
        caps_at_eight_kw(similar, morning_kw),
        whole_days_kw(np.array([short_kw, long_kw]), STORAGE),
    )
    assert low_kw < middle_kw < high_kw
    assert needed_kw[0] + 3 < middle_kw < needed_kw[1] - 3

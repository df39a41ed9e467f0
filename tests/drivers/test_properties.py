import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.capabilities import Sample, VolatileMemory
from drivers.control.budget import WriteBudget
from drivers.control.steadier import Steadier
from drivers.equipment import share_power
from drivers.errors import RefusedError
from drivers.modbus.registers import Register, plan_blocks
from drivers.profiles.schema import ModbusSettings, Point
from drivers.records import DeviceRecord
from drivers.signals.counters import Counter


@given(st.floats(0, 100), st.lists(st.tuples(st.floats(-5, 50), st.floats(0, 30)), min_size=1, max_size=5))
def test_shares_add_up_as_far_as_the_limits_allow(total_kw, batteries):
    shares_kw = share_power(total_kw, *zip(*batteries, strict=True))
    usable_kw = [limit_kw if energy_kwh > 0 else 0.0 for energy_kwh, limit_kw in batteries]
    assert all(0 <= share_kw <= limit_kw for share_kw, limit_kw in zip(shares_kw, usable_kw, strict=True))
    assert sum(shares_kw) == pytest.approx(min(total_kw, sum(usable_kw)), abs=1e-6)


@given(st.sampled_from(["u16", "i16", "u32", "i32", "u64", "f32"]), st.booleans(), st.floats(-1e7, 1e7))
def test_a_value_reads_back_as_written_or_is_refused_but_never_wraps(kind, lo_first, value):
    point = Point(address=0, type=kind, scale=0.1, word_order="lo-first" if lo_first else "hi-first")
    register = Register("x", point, ModbusSettings(), 1)
    try:
        words = register.encode(value, 0.1)
    except RefusedError:
        assert (kind[0] == "u" and value < 0) or (kind.endswith("16") and abs(value) > 3276)
    else:
        assert register.decode(words, 0) == register.nearest(value, 0.1) == pytest.approx(value, abs=0.051, rel=1e-6)


@given(st.sets(st.integers(0, 300), max_size=40), st.integers(0, 20), st.integers(4, 125))
def test_blocks_cover_every_register_within_the_devices_limits(addresses, max_gap, max_registers):
    settings = ModbusSettings(max_gap=max_gap, max_registers=max_registers)
    registers = [Register(str(each), Point(address=each, type="u32"), settings, 1) for each in addresses]
    blocks = plan_blocks(registers, dict.fromkeys(map(str, addresses), 0.0), settings)
    assert [register.address for block in blocks for register in block.registers] == sorted(addresses)
    for block in blocks:
        assert block.end - block.start <= max_registers
        assert all(block.start <= register.start and register.end <= block.end for register in block.registers)


@given(st.lists(st.tuples(st.floats(1, 400), st.floats(0, 1) | st.floats(-1e4, 1e4)), max_size=40))
def test_a_cleaned_counter_never_falls_and_never_outruns_the_power(steps):
    counter, at_s, raw_kwh = Counter(DeviceRecord(VolatileMemory(), "c")), 0.0, 500.0
    last = counter.clean(Sample(raw_kwh, at_s), 36.0)
    for step_s, change_kwh in steps:
        at_s, raw_kwh = at_s + step_s, max(0.0, raw_kwh + change_kwh)
        if cleaned := counter.clean(Sample(raw_kwh, at_s), 36.0):
            assert -1e-6 <= cleaned.value - last.value <= 0.01 * (at_s - last.at_s + 300) + 0.26
            last = cleaned


def test_a_counter_that_may_have_restarted_and_caught_up_says_so():
    for level_kwh, rebases in ((0.2, 1), (500.0, 0)):
        counter = Counter(DeviceRecord(VolatileMemory(), "c"))
        for minute, raw_kwh in enumerate((level_kwh, 0.0, 0.0, level_kwh + 0.1, level_kwh + 0.2)):
            counter.clean(Sample(raw_kwh, 60.0 * minute), 36.0)
        assert counter.rebases == rebases


@given(st.lists(st.tuples(st.floats(0, 3000), st.booleans()), max_size=28))
def test_no_day_sees_more_writes_than_the_budget(steps):
    record, now_s, writes = DeviceRecord(VolatileMemory(), "b"), 0.0, 0
    budget = WriteBudget(100, 300, 10, record, lambda: now_s)
    for step_s, restart in steps:
        now_s += step_s
        budget = WriteBudget(100, 300, 10, record, lambda: now_s) if restart else budget  # noqa: B023
        while budget.left >= 1:
            budget.spend(1)
            writes += 1
    assert writes <= 100 + 300 * now_s / 86_400 + 1e-6


@pytest.mark.parametrize("closing_limit", [False, True])
def test_a_restless_setpoint_does_not_use_up_the_budget_or_break_a_limit(closing_limit):
    draw, now_s, held_kw, wanted_kw = random.Random(1), 0.0, 0.0, 0.0
    budget = WriteBudget(500, 1500, 10, DeviceRecord(VolatileMemory(), "b"), lambda: now_s)
    steadier = Steadier(10.0, budget, lambda: now_s)
    for now_s in range(43_200):
        highest_kw = 10.0 * 0.997 ** (now_s % 7200) if closing_limit else 10.0
        wanted_kw = highest_kw if closing_limit else min(max(0.98 * wanted_kw + draw.gauss(0, 0.7), -10.0), 10.0)
        before_kw, held_kw = held_kw, steadier.next_kw(held_kw, wanted_kw, -10.0, highest_kw, 900 - now_s % 900)
        budget.spend(2 * (held_kw != before_kw) + (now_s % 150 == 0))
        assert -10.0 <= held_kw <= highest_kw
        assert budget.left > 7


def test_a_restless_setpoint_leaves_enough_of_the_budget_to_hold_a_cap():
    draw, now_s, held_kw, net_kw = random.Random(2), 0, 0.0, 0.0
    budget = WriteBudget(500, 1500, 10, DeviceRecord(VolatileMemory(), "b"), lambda: now_s)
    steadier, over_kws, overs_kw = Steadier(10.0, budget, lambda: now_s), 0.0, []
    for now_s in range(0, 86_400, 4):
        capped, left_s = now_s >= 43_200, 900 - now_s % 900
        net_kw = draw.uniform(-3.0, 3.0) if draw.random() < 0.05 else net_kw  # beyond the cap, if there is one
        wanted_kw = min(max(net_kw + capped * over_kws / max(left_s, 20), -10.0), 10.0)
        before_kw = held_kw
        held_kw = steadier.next_kw(held_kw, wanted_kw, -10.0, 10.0, left_s if capped else math.inf)
        budget.spend(2 * (held_kw != before_kw) + (now_s % 152 == 0))
        over_kws += 4 * (net_kw - held_kw)
        if left_s == 4:
            overs_kw, over_kws = [*overs_kw, over_kws / 900 * capped], 0.0
        assert budget.share_left > (0.05 if capped else 0.4)
    assert max(overs_kw) < 0.15

import pytest

from tests.released.uses import decisions, expected, flattened

RELEASED = expected("policies") | expected("policies-0.2.0")


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_policy_file_decides_as_it_did(tmp_path, name):
    assert flattened(decisions(tmp_path, name)) == pytest.approx(flattened(RELEASED[name]), abs=1e-4)

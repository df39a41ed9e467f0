import pytest

from tests.released.uses import decisions, expected, flattened

RELEASED = expected("policies")


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_policy_file_decides_as_it_did(tmp_path, name):
    assert flattened(decisions(tmp_path, name)) == pytest.approx(flattened(RELEASED[name]), abs=1e-4)


def test_a_policy_file_with_the_first_blend_keeps_its_caps(tmp_path):
    """Not to the watt, as the search for a cap has since been refined. Without its numbers, they move by far more."""
    released = flattened(expected("policies-0.2.0")["flat.peak-sdp"])
    assert flattened(decisions(tmp_path, "flat.peak-sdp")) == pytest.approx(released, abs=0.07)

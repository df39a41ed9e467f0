"""Limit messages as people and programs really write them."""

import pytest

from controller.limits.messages import limits_in
from policies.errors import InputError

MESSAGE = '[\n{"import_kw": 40, "duration_s": 3600}\n]'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_message_reads_the_same_however_it_was_saved(encoding):
    (limit,) = limits_in(MESSAGE.replace("\n", "\r\n").encode(encoding), "operator", 100)
    assert (limit.import_kw, limit.end_s) == (40, 3700)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("3600}", "3600,}", "not valid JSON at line 2, column 3"),
        ("40", '"40"', "import_kw must be a number from 0 to 1,000,000, without quotes"),
        ("40", "NaN", "import_kw must be a number from 0 to 1,000,000$"),
    ],
)
def test_a_mistake_is_named_with_its_place(old, new, words):
    with pytest.raises(InputError, match=words):
        limits_in(MESSAGE.replace(old, new).encode(), "operator", 100)

"""What commit 0b67ffc gave, and the sense in which later code must give the same."""

import json
from pathlib import Path

import pytest

RECORDED = json.loads(Path(__file__).with_name("recorded.json").read_text())


def assert_kept(now, then, place=""):
    """A mapping may gain keys. Nothing else may change, and a number only by rounding."""
    if isinstance(then, dict):
        assert not then.keys() - now.keys(), f"{place} lacks {sorted(then.keys() - now.keys())}"
        for key in then:
            assert_kept(now[key], then[key], f"{place}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), f"{place} is {now}, and was {then}"
        for position, pair in enumerate(zip(now, then, strict=True)):
            assert_kept(*pair, f"{place}/{position}")
    else:
        expected = pytest.approx(then, rel=1e-7, abs=1e-12) if isinstance(then, float) else then
        assert now == expected, f"{place} is {now}, and was {then}"

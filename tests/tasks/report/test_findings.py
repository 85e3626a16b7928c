import pytest

from tasks.report.findings import Tier, findings, moves
from tests.tasks.report.samples import make_result


def test_features_within_noise_of_each_other_form_a_tier():
    found = findings(make_result({"a": 10.0, "b": 5.1, "c": 5.0, "d": 0.1, "e": 0.0, "f": -5.0}, error=0.1))
    assert found.tiers == [Tier(2, 3, ["b", "c"]), Tier(4, 5, ["d", "e"])]
    assert (found.leaders, found.helpful, found.negative) == (["a"], ["a", "b", "c"], ["f"])


def test_a_chain_of_close_neighbours_is_one_tier():
    values = {name: 0.2 * index for index, name in enumerate("abcdef")}
    assert findings(make_result(values, error=0.1)).tiers == [Tier(1, 6, list("fedcba"))]


def test_rounding_noise_does_not_pass_for_a_certain_effect():
    found = findings(make_result({"a": 1.0, "b": 1e-17, "c": -1e-17}, error=0))
    assert (found.helpful, found.negative, found.unused) == (["a"], [], ["b", "c"])
    assert found.width is None


def test_widths_are_shares_of_the_complete_sites_alone():
    found = findings(make_result())
    assert (found.width, found.width_without_partial) == pytest.approx((1 / 4, 2 / 4))


def test_the_site_that_moves_the_answer_most_comes_first():
    found = moves(make_result())
    assert [(site, move.feature, move.outside_interval) for site, move in found.items()] == [
        ("oslo", "age", ["age"]),
        ("turin", "sex", []),
    ]

from itertools import product
from math import comb

import numpy as np
import pytest

from fushap_lib import OptionError
from fushap_lib.scoring.coalitions import kernel_coalitions, least_squares
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import assert_same, build, enumerate_scores, score

TABLE, Y = plain.numbers(40, "abcde")
ROWS, OUTCOMES, BACKGROUND = TABLE[:15], Y[:15], TABLE[15:]
INNER = np.array([z for z in product([False, True], repeat=5) if 0 < sum(z) < 5])
KERNEL = np.array([1 / (comb(5, size) * size * (5 - size)) for size in INNER.sum(axis=1)])
KERNEL /= KERNEL.sum()


def model(t):
    return t["a"] + t["b"] * t["e"] * t["c"] + np.sin(t["d"] * t["a"])


def eta(z):
    return plain.worth(model, ROWS, OUTCOMES, BACKGROUND, plain.squared_error, TABLE.columns[np.array(z) > 0])


def test_least_squares_over_all_coalitions_equals_enumeration():
    gains = np.array([eta(z) - eta([0] * 5) for z in [*INNER, [1] * 5]])
    expected = enumerate_scores(model, ROWS, OUTCOMES, BACKGROUND)
    assert_same((least_squares(INNER, KERNEL) @ gains).T, expected)


def test_the_papers_influence_function_is_the_row_scores_minus_their_mean():
    inverse = np.linalg.inv(sum(mass * np.outer(z, z) for z, mass in zip(INNER, KERNEL, strict=True)))
    g = sum(mass * np.outer(eta(z) - eta(z).mean(), z) for z, mass in zip(INNER, KERNEL, strict=True))
    ones, gain = np.ones(5), eta([1] * 5) - eta([0] * 5)
    lagrange = (gain - gain.mean() - g @ inverse @ ones) / (ones @ inverse @ ones)
    influence = (g + np.outer(lagrange, ones)) @ inverse
    scores, _ = score(model, ROWS, OUTCOMES, BACKGROUND, exact=True)
    assert_same(scores - scores.mean(axis=0), influence)


def test_draws_follow_the_kernel_and_come_with_their_complements():
    drawn = kernel_coalitions(np.random.default_rng(0), 5, 40_000)
    assert (drawn[:40_000] != drawn[40_000:]).all()
    np.testing.assert_allclose([(drawn == z).all(axis=1).mean() for z in INNER], KERNEL, atol=0.003)


def test_sampled_coalitions_approach_enumeration_and_keep_each_rows_gain():
    scores, scorer = score(model, TABLE, Y, TABLE, coalitions=2000)
    expected = enumerate_scores(model, TABLE, Y, TABLE)
    assert scorer.info.path == "coalitions"
    assert "not in the intervals" in scorer.notes[0]
    assert_same(scores.mean(axis=0), expected.mean(), 0.03)
    assert_same(scores.sum(axis=1), expected.sum(axis=1))


def test_all_chunks_and_processes_share_the_coalitions():
    together, _ = score(model, ROWS, OUTCOMES, BACKGROUND, coalitions=12)
    apart, _ = score(model, ROWS[7:], OUTCOMES[7:], BACKGROUND, coalitions=12)
    reseeded, _ = score(model, ROWS, OUTCOMES, BACKGROUND, coalitions=12, seed=1)
    assert_same(apart, together[7:])
    assert not np.allclose(reseeded, together)


def test_each_prediction_takes_thirty_background_rows():
    calls = []
    scorer, _ = build(lambda t: calls.append(len(t)) or model(t), TABLE, coalitions=50)
    calls.clear()
    scorer.split_scores(ROWS, np.random.default_rng(0))
    assert sum(calls) == len(ROWS) * 100 * 30 + len(ROWS) + len(TABLE)


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
def test_one_or_two_players_are_solved_exactly(columns):
    def product_of(t):
        return t.prod(axis=1)

    scores, _ = score(product_of, ROWS[columns], OUTCOMES, BACKGROUND[columns], coalitions=3)
    assert_same(scores, enumerate_scores(product_of, ROWS[columns], OUTCOMES, BACKGROUND[columns]))


def test_too_few_coalitions_are_refused():
    with pytest.raises(OptionError, match="3 coalitions and their complements do not determine"):
        build(model, TABLE, coalitions=3)

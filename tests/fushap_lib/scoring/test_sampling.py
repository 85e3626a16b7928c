import numpy as np
import pandas as pd
import pytest
from scipy import special

from fushap_lib.scoring.game import draw_rows
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import enumerate_scores, score


def margin(t):
    return 2 * t["a"] + 2 * t["b"] * t["c"] - t["d"]


def smooth(t):
    return special.softmax(np.column_stack([0 * t["a"], margin(t), 2 * t["c"] - 2]), axis=1)


def hard(t):
    """Probabilities of exactly 0 and 1, as a single tree gives."""
    return np.column_stack([margin(t) <= 2.5, margin(t) > 2.5]).astype(float)


def quartic(y, mean):
    return (y - mean) ** 4


@pytest.mark.parametrize("size", [40, 300])
@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (margin, "squared_error"),
        (margin, "absolute_error"),
        (margin, quartic),
        (smooth, "log_loss"),
        (smooth, "squared_error"),
        (hard, "log_loss"),
    ],
)
def test_each_rows_scores_are_unbiased(model, loss, size):
    table, y = plain.numbers(size + 3)
    rows, background, y, repeats = table[:3], table[3:], y[:3], 1500 if model is hard else 8000
    expected_y = y
    if model is not margin:
        y = np.array([0, 1, 2 if model is smooth else 0])
        expected_y = plain.one_hot(y, range(model(rows).shape[1]))
    charge = getattr(plain, loss) if isinstance(loss, str) else loss
    expected = enumerate_scores(model, rows, expected_y, background, charge).to_numpy()
    repeated = rows.iloc[np.tile(np.arange(3), repeats)]
    scores, scorer = score(model, repeated, np.tile(y, repeats), background, loss=loss, rows=10**6)
    scores = scores.reshape(repeats, 3, 4)
    error = scores.std(axis=0) / np.sqrt(repeats)
    assert scorer.info.path == "sampling"
    assert error.max() < 0.03 * np.abs(expected).max()
    assert (np.abs(scores.mean(axis=0) - expected) < 4 * error + 1e-9).all()


def test_effort_lowers_the_error_like_independent_repeats():
    table, y = plain.numbers(400)
    exact, _ = score(margin, table, y, table[:100], exact=True)
    errors = [np.mean((score(margin, table, y, table[:100], effort=e)[0] - exact) ** 2) for e in (2, 32)]
    assert 8 < errors[0] / errors[1] < 32


def test_a_player_that_matters_for_one_background_row_only_keeps_the_sum():
    table, y = plain.numbers(3000)
    table["c"] = np.arange(3000) == 1234

    def model(t):
        return 5.0 * t["c"]

    scores, scorer = score(model, table, y, table)
    assert scorer.info.path == "sampling"
    np.testing.assert_allclose(scores[:, 2], (y - 5 / 3000) ** 2 - (y - model(table)) ** 2, atol=1e-12)


def test_the_usual_study_takes_under_half_of_the_papers_model_calls():
    table, _ = plain.numbers(5000, "abcdefghij")
    calls = []
    scorer, _ = plain.build(lambda t: calls.append(len(t)) or margin(t), table)
    rng = np.random.default_rng(0)
    scorer.split_scores(table, rng)
    scorer.split_scores(table[:300], rng, effort=8)
    assert 2e6 < sum(calls) < 2.7e6


def test_a_set_of_draws_has_no_repeats_and_all_rows_are_used_equally():
    draws = draw_rows(np.random.default_rng(0), 48, 300, 16)
    assert (pd.DataFrame(draws).nunique(axis=1) == 16).all()
    assert set(np.bincount(draws.ravel())) == {100}


def test_rows_keep_their_draws_when_another_row_becomes_a_surprise():
    table, _ = plain.numbers(300)
    y = (margin(table) > 2.5).to_numpy().astype(int)
    twins = table.copy()
    twins.loc[0, "a"] = -50 if y[0] else 50
    first, second = (score(hard, rows, y, table, rows=10**6)[0] for rows in (table, twins))
    assert np.abs(first[0] - second[0]).max() > 1
    np.testing.assert_allclose(first[1:], second[1:], atol=1e-12)

"""A weighted background is the background with its rows repeated."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from fushap_lib.scoring.background import Background
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import assert_same, enumerate_scores, score

TABLE, Y = plain.numbers(64)
ROWS, BACKGROUND = TABLE[:4], TABLE[4:]
COUNTS = np.where(BACKGROUND["a"] > 0, 7, 1) + np.arange(60) % 3
REPEATED = BACKGROUND.iloc[np.arange(60).repeat(COUNTS)]


def margin(t):
    return 2 * t["a"] + t["b"] * t["c"] - t["d"]


def risk(t):
    return special.expit(margin(t))


@pytest.mark.parametrize(
    ("path", "model", "loss"),
    [
        ("linear", LinearRegression(), "squared_error"),
        ("trees", GradientBoostingRegressor(n_estimators=10, random_state=0), "squared_error"),
        ("trees", GradientBoostingRegressor(n_estimators=10, random_state=0), "absolute_error"),
        ("enumeration", KNeighborsRegressor(), "squared_error"),
    ],
)
def test_exact_paths_equal_the_repeated_rows_on_any_scale(path, model, loss):
    model.fit(TABLE, Y)
    scores, scorer = score(model, ROWS, Y[:4], BACKGROUND, weights=COUNTS * 0.37, exact=True, loss=loss)
    assert scorer.info.path == path
    assert_same(scores, enumerate_scores(model.predict, ROWS, Y[:4], REPEATED, getattr(plain, loss)))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (margin, {}),
        (risk, {"loss": "log_loss"}),
        (GradientBoostingClassifier(n_estimators=10, random_state=0).fit(TABLE, Y > 0), {"loss": "log_loss"}),
        (margin, {"coalitions": 2000}),
    ],
    ids=["squared error", "log loss", "compiled trees", "coalitions"],
)
def test_sampled_paths_come_to_the_repeated_rows(model, options):
    y, observed, loss, predict = Y[:4], Y[:4], plain.squared_error, model
    if "loss" in options:
        y, observed, loss = y > 0, plain.one_hot(y > 0, [False, True]), plain.log_loss
        predict = getattr(model, "predict_proba", lambda t: np.column_stack([1 - risk(t), risk(t)]))
    right, unweighted = (enumerate_scores(predict, ROWS, observed, b, loss) for b in (REPEATED, BACKGROUND))
    scores, scorer = score(
        model, ROWS, y, BACKGROUND, weights=COUNTS * 0.37, rows=10**6, effort=4000, **options
    )
    assert scorer.info.path in ("sampling", "coalitions")
    assert np.abs(unweighted - right).max(axis=None) > 0.15 * np.abs(right).max(axis=None)
    assert_same(scores, right, 0.03)
    np.testing.assert_allclose(scores.sum(axis=1), right.sum(axis=1), atol=1e-9)


def test_equal_weights_change_nothing():
    found = [
        score(margin, ROWS, Y[:4], BACKGROUND, rows=10**6, weights=w)[0] for w in (None, np.full(60, 0.3))
    ]
    np.testing.assert_array_equal(*found)


def test_conditional_draws_follow_the_weighted_population():
    """Features that go together in the sample, and that the weights make independent."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=6000)
    b = 0.5 * a + 1.3 * rng.normal(size=6000)
    weights = np.exp((b - 0.5 * a) ** 2 / (2 * 1.3**2) - b**2 / 2)
    row, background = pd.DataFrame({"a": [1.0], "b": [2.0]}), pd.DataFrame({"a": a, "b": b})
    weighted, unweighted = (
        score(lambda t: t["a"], row, [1.0], background, weights=w, removal="conditional", exact=True)[0][0]
        for w in (weights, None)
    )
    np.testing.assert_allclose(weighted, [1, 0], atol=0.06)
    assert unweighted[1] > 0.3


def test_a_subsample_keeps_the_weighted_mean_and_a_heavy_row():
    values = np.linspace(0, 1, 20_000)
    weights = np.where(np.arange(20_000) == 7, 2000, values)
    some = Background.of(pd.DataFrame({"x": values}), weights).subsample(2000, np.random.default_rng(0))
    assert len(some) <= 2000
    assert some.weights.max() / some.weights.sum() == pytest.approx(1 / 6, abs=1e-3)
    mean = np.average(some.table["x"], weights=some.weights)
    assert mean == pytest.approx(np.average(values, weights=weights), abs=0.015)

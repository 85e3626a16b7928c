from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression

from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import score


def conditional_values(model, table, y, **settings):
    scores, scorer = score(model, table, y, table, removal="conditional", **settings)
    assert scorer.info.removal == "conditional"
    return pd.Series(scores.mean(axis=0), index=sorted(table))


def two_player_values(y, given_first, given_second, given_both):
    """From the true conditional means."""
    none, first, second, both = (
        np.mean((y - v) ** 2) for v in (y.mean(), given_first, given_second, given_both)
    )
    return [(none - first + second - both) / 2, (none - second + first - both) / 2]


def test_correlated_gaussian_features_meet_the_closed_form():
    rng, slopes = np.random.default_rng(0), np.array([1.0, -0.5, 0.0, 0.7])
    covariance = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    table = pd.DataFrame(rng.multivariate_normal(np.ones(4), covariance, 8000), columns=list("abcd"))
    y, covariance = table.to_numpy() @ slopes, table.cov().to_numpy()

    def explained(known):
        shared = (covariance @ slopes)[known]
        return shared @ np.linalg.solve(covariance[np.ix_(known, known)], shared)

    expected = [
        sum(
            (explained([*others, j]) - explained(list(others))) / (4 * comb(3, size))
            for size in range(4)
            for others in combinations(set(range(4)) - {j}, size)
        )
        for j in range(4)
    ]
    assert expected[2] > 0.15  # under marginal removal it would be zero
    np.testing.assert_allclose(
        conditional_values(LinearRegression().fit(table, y), table, y), expected, atol=0.015
    )


def test_a_category_follows_another():
    rng = np.random.default_rng(0)
    first = rng.integers(3, size=5000)
    second = np.where(rng.random(5000) < 0.7, first, rng.integers(3, size=5000))
    table = pd.DataFrame({"a": np.array(list("xyz"))[first], "b": np.array(list("uvw"))[second]})
    y = (table["b"] == "v").astype(float)
    expected = two_player_values(y, y.groupby(table["a"]).transform("mean"), y, y)
    np.testing.assert_allclose(conditional_values(lambda t: t["b"] == "v", table, y), expected, atol=0.005)


def test_a_category_and_a_number_follow_each_other():
    rng = np.random.default_rng(0)
    tall = rng.random(5000) < 0.5
    table = pd.DataFrame({"a": np.where(tall, "tall", "short"), "b": rng.normal(size=5000) + 2 * tall})

    def model(t):
        return 4.0 * (t["a"] == "tall") - t["b"]

    y, b = model(table), table["b"]
    expected = two_player_values(y, 2.0 * tall, 4 * special.expit(2 * b - 2) - b, y)
    np.testing.assert_allclose(conditional_values(model, table, y), expected, atol=0.04)


def test_a_curved_dependence_is_followed():
    a = np.random.default_rng(0).uniform(-1, 1, 4000)
    table = pd.DataFrame({"a": a, "b": a**2})
    values = conditional_values(lambda t: t["b"], table, table["b"])
    np.testing.assert_allclose(values, table["b"].var() / 2, rtol=0.05)


def test_gaps_are_drawn_where_the_background_has_them():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.choice(["asked", "skipped"], 2000), "b": rng.normal(size=2000)})
    table.loc[table["a"] == "skipped", "b"] = np.nan
    values = conditional_values(lambda t: t["b"].isna(), table, table["b"].isna(), nullable=["b"])
    np.testing.assert_allclose(values, 0.125, atol=0.005)


@pytest.mark.parametrize("exact", [False, True])
def test_a_row_of_the_background_does_not_give_its_own_features_away(exact):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)), columns=list("abcd"))
    values = conditional_values(lambda t: t["a"], table, table["a"], exact=exact, effort=40)
    assert values[["b", "c", "d"]].between(-0.03, 0.005).all()


def test_the_order_of_levels_and_unused_ones_change_nothing():
    table, y = plain.mixed(300)
    other = table.astype({"city": pd.CategoricalDtype(["unused", "york", "leeds", "hull", "ely", "bath"])})

    def model(t):
        return t["a"] * (t["city"] == "ely") + (t["size"] == "L")

    pd.testing.assert_series_equal(conditional_values(model, table, y), conditional_values(model, other, y))

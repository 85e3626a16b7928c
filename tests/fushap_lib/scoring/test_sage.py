import doctest

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import fushap_lib.sage
from fushap_lib import DataError, sage_values
from tests.fushap_lib.scoring import plain


def curved(t):
    return t["a"] + t["b"] * t["f"] + np.tanh(t["c"] * t["d"] + t["a"])


def test_the_table_is_the_mean_of_the_row_scores_in_the_users_order():
    table, y = plain.numbers(80, "dbca")
    model = Ridge().fit(table, y)
    result = sage_values(model, table.assign(y=y, unrelated="text"), outcome="y", background=table[:30])
    expected = plain.enumerate_scores(model.predict, table, y, table[:30])[list("dbca")]
    assert list(result.table.index) == list("dbca")
    np.testing.assert_allclose(result.table["value"], expected.mean())
    np.testing.assert_allclose(result.table["std_error"], expected.sem())
    assert result.gain.value == pytest.approx(expected.sum(axis=1).mean())
    assert (result.scoring.path, result.scoring.background_rows) == ("linear", 30)


def test_sampled_values_come_within_a_percent_or_so_and_follow_the_seed():
    table, y = plain.numbers(140, "abcdef")
    first, again, other = (sage_values(curved, table.assign(y=y), outcome="y", seed=s) for s in (0, 0, 1))
    expected = plain.enumerate_scores(curved, table, y, table).mean()
    assert first.scoring.path == "sampling"
    assert np.linalg.norm(first.table["value"] - expected) < 0.015 * np.linalg.norm(expected)
    assert first.table.equals(again.table)
    assert not first.table.equals(other.table)


def test_intervals_cover_the_closed_form():
    rng, slopes = np.random.default_rng(0), np.array([1.0, 0.5])
    centre = pd.DataFrame({"a": [0.0], "b": [0.0]})
    covered = []
    for _ in range(100):
        table = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
        table["y"] = table.to_numpy() @ slopes + rng.normal(size=400)
        found = sage_values(lambda t: t.to_numpy() @ slopes, table, outcome="y", background=centre).table
        covered += list((found["ci_low"] < slopes**2) & (slopes**2 < found["ci_high"]))
    assert 0.91 < np.mean(covered) < 0.99


def test_it_agrees_with_sage_importance():
    import sage

    table, y = plain.numbers(200, "abc")
    model = RandomForestClassifier(5, min_samples_leaf=30, random_state=0).fit(table.to_numpy(), y > 0)
    imputer = sage.MarginalImputer(model, table.to_numpy()[:20])
    peer = sage.PermutationEstimator(imputer, random_state=0)(table.to_numpy(), (y > 0) * 1, bar=False)
    ours = sage_values(model, table.assign(y=y > 0), outcome="y", background=table[:20]).table["value"]
    assert (np.abs(ours - peer.values) < 4 * peer.std).all()
    assert ours.max() > 20 * peer.std.max()


def test_one_row_has_values_but_no_intervals():
    table, y = plain.numbers(30, "abcdef")
    result = sage_values(curved, table.assign(y=y)[:1], outcome="y", background=table)
    np.testing.assert_allclose(
        result.table["value"], plain.enumerate_scores(curved, table[:1], y[:1], table).iloc[0]
    )
    assert result.table[["std_error", "ci_low", "ci_high"]].isna().all(axis=None)
    assert result.warnings == ("One row gives no standard errors and no intervals.",)


def test_rows_with_gaps_are_dropped_and_counted_unless_nullable():
    table, y = plain.numbers(50, "ab")
    table = table.assign(y=y)
    table.loc[:2, "a"], table.loc[9, "y"] = np.nan, np.nan

    def model(t):
        return t["a"].fillna(0)

    assert sage_values(model, table, outcome="y", background=table).notes == (
        "data: 4 of 50 rows were dropped for gaps.",
        "background: 3 of 50 rows were dropped for gaps.",
    )
    kept = sage_values(model, table, outcome="y", nullable=["a"])
    assert kept.notes == ("data: 1 of 50 rows were dropped for gaps.",)


def test_a_class_that_the_model_rules_out_is_warned_of():
    table, y = plain.numbers(50, "ab")
    result = sage_values(lambda t: t["a"] > 0, table.assign(y=y > 0), outcome="y", loss="log_loss")
    wrong = ((table["a"] > 0) != (y > 0)).sum()
    assert f"probability 0 to the observed class in {wrong} of 50 rows" in result.warnings[0]
    assert np.isfinite(result.table).all(axis=None)


def test_a_level_unseen_in_training_is_warned_of_but_not_quoted():
    table, y = plain.mixed(50)
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge()).fit(table[["city"]], y)
    (warning,) = sage_values(model, table.replace("york", "York").assign(y=y), outcome="y").warnings
    assert warning.startswith("'city' has levels")
    assert "York" not in warning


def test_a_background_without_a_feature_is_refused():
    table, y = plain.numbers(50, "ab")
    with pytest.raises(DataError, match="background: there is no column 'b'"):
        sage_values(Ridge().fit(table, y), table.assign(y=y), outcome="y", background=table[["a"]])


def test_the_example_in_the_docstring_runs():
    assert doctest.testmod(fushap_lib.sage) == (0, 2)

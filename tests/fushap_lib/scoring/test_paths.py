"""What holds for every path: the axioms, absent players, groups, and the same bytes on any cores."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import (
    BaggingRegressor,
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor

from fushap_lib import OptionError
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import assert_same, build, enumerate_scores, score

EXACT = {
    "linear": LinearRegression,
    "trees": lambda: GradientBoostingRegressor(n_estimators=10, random_state=0),
    "enumeration": KNeighborsRegressor,
}


@pytest.mark.parametrize("path", EXACT)
@pytest.mark.parametrize("columns", ["a", "ab", "dbca"])
def test_exact_paths_equal_enumeration_for_any_number_and_order_of_columns(path, columns):
    table, y = plain.numbers(60, columns)
    model = EXACT[path]().fit(table, y)
    backwards = table[list(columns[::-1])]
    scores, scorer = score(
        model, backwards[:10], y[:10], backwards[30:], features=list(backwards), exact=True
    )
    assert scorer.info.path == path
    assert_same(scores, enumerate_scores(model.predict, table[:10], y[:10], table[30:]))


@pytest.mark.parametrize("path", EXACT)
def test_a_group_plays_as_one(path):
    table, y = plain.numbers(60)
    model = EXACT[path]().fit(table, y)
    scores, _ = score(model, table[:10], y[:10], table[30:], groups={"pair": ["d", "a"]}, exact=True)
    players = {"pair": ["a", "d"], "b": ["b"], "c": ["c"]}
    assert_same(scores, enumerate_scores(model.predict, table[:10], y[:10], table[30:], players=players))


@pytest.mark.parametrize(
    ("path", "options", "tolerance"),
    [
        *((path, {"exact": True}, 1e-9) for path in EXACT),
        ("trees", {"exact": True, "loss": "absolute_error"}, 1e-9),
        ("enumeration", {"rows": 10**6}, 0.05),
        ("enumeration", {"coalitions": 300}, 0.05),
    ],
)
def test_an_absent_player_is_in_no_coalition_and_its_column_is_not_needed(path, options, tolerance):
    table, y = plain.numbers(60)
    model = EXACT[path]().fit(table, y)
    scorer, _ = build(model, table[20:], absent=["b"], **options)
    scores = scorer.scores(table[:5].drop(columns="b"), y[:5, None], np.random.default_rng(0), effort=300)
    loss, players = getattr(plain, scorer.info.loss), {name: [name] for name in "acd"}
    expected = enumerate_scores(model.predict, table[:5], y[:5], table[20:], loss, players)
    assert not scores[:, 1].any()
    assert_same(scores[:, [0, 2, 3]], expected, tolerance)


@pytest.mark.parametrize("path", EXACT)
def test_a_constant_feature_scores_zero(path):
    table, y = plain.numbers(60)
    table["c"] = 0.1
    scores, _ = score(EXACT[path]().fit(table, y), table, y, table, exact=True)
    assert scores[:, 0].all()
    assert not scores[:, 2].any()


@pytest.mark.parametrize("options", [{"exact": True}, {"rows": 10**6}, {"coalitions": 20}])
def test_a_constant_model_scores_zero(options):
    table, y = plain.numbers(60)
    scores, _ = score(lambda rows: np.full(len(rows), 0.1), table, y, table, **options)
    np.testing.assert_allclose(scores, 0, atol=1e-15)


@pytest.mark.parametrize("path", ["linear", "enumeration"])
def test_a_large_mean_costs_no_precision(path):
    table, y = plain.numbers(60)
    near, far = (EXACT[path]().fit(table, y + shift) for shift in (0, 1e8))
    expected, _ = score(near, table, y, table, exact=True)
    assert_same(score(far, table, y + 1e8, table, exact=True)[0], expected, 1e-6)


def test_coefficients_behind_a_link_are_no_linear_model():
    table, y = plain.numbers(60)
    model = PoissonRegressor().fit(table, np.exp(y / 3))
    scores, scorer = score(model, table, y, table, exact=True)
    assert scorer.info.path == "enumeration"
    assert_same(scores, enumerate_scores(model.predict, table, y, table))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 90),
    loss=st.sampled_from(["squared_error", "log_loss", "absolute_error"]),
    exact=st.booleans(),
)
def test_scores_are_efficient_symmetric_and_zero_for_a_null_player(seed, size, loss, exact):
    rng = np.random.default_rng(seed)
    table, _ = plain.numbers(size + 6, "abcde", seed)
    table["b"] = table["a"]
    weights, y = rng.normal(size=3), rng.integers(2, size=6)

    def model(t):
        return 1 / (
            1 + np.exp(weights[0] * (t.a + t.b) + weights[1] * t.a * t.b * t.c + weights[2] * t.e) ** 0.3
        )

    scores, _ = score(model, table[:6], y, table[6:], loss=loss, exact=exact, rows=None if exact else 10**7)
    charge = {
        "squared_error": lambda v: (y - v) ** 2,
        "absolute_error": lambda v: abs(y - v),
        "log_loss": lambda v: -np.log(np.where(y, v, 1 - v)),
    }[loss]
    gain = charge(model(table[6:]).mean()) - charge(model(table[:6]).to_numpy())
    np.testing.assert_allclose(scores.sum(axis=1), gain, atol=1e-9)
    assert not scores[:, 3].any()
    if exact:
        np.testing.assert_allclose(scores[:, 0], scores[:, 1], atol=1e-12)


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("model", [LogisticRegression(), RandomForestClassifier(5, random_state=0)])
def test_scores_split_into_a_part_without_the_outcome_and_a_slope(model, classes, loss):
    table, y = plain.numbers(60)
    labels = pd.Series(pd.qcut(y, classes, labels=False))
    scores, scorer = score(model.fit(table, labels), table, labels, table[:20], loss=loss, exact=True)
    a, b = scorer.split_scores(table, np.random.default_rng(0))
    assert b.shape == (60, 4, classes - 1)
    assert_same(a + np.einsum("rpk,rk->rp", b, scorer.encode(labels, "site")), scores)


def test_other_losses_do_not_split():
    table, _ = plain.numbers(20)
    scorer, _ = build(lambda rows: rows["a"], table, loss="absolute_error")
    assert not scorer.splits
    with pytest.raises(OptionError, match="need the outcome"):
        scorer.split_scores(table, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (RandomForestRegressor(8, max_depth=5, random_state=0, n_jobs=2), {}),
        (RandomForestRegressor(8, max_depth=5, random_state=0, n_jobs=2), {"loss": "absolute_error"}),
        (RandomForestRegressor(8, max_depth=5, random_state=0, n_jobs=2), {"coalitions": 12}),
        (RandomForestRegressor(8, max_depth=5, random_state=0, n_jobs=2), {"removal": "conditional"}),
        (BaggingRegressor(KNeighborsRegressor(), 2, random_state=0), {}),
        (PoissonRegressor(), {"loss": "absolute_error"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_number_of_cores_and_callers_changes_no_byte(model, options, monkeypatch):
    table, y = plain.numbers(701)
    model.fit(table, np.exp(y / 3))

    def run(_):
        scores, scorer = score(model, table, y, table, **options)
        return scores.tobytes() + scorer.predict(table).tobytes()

    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    alone = run(0)
    monkeypatch.setattr("joblib.cpu_count", lambda: 5)
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(run, range(2))) == {alone}

"""A model that has seen the complete site's rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

from fushap_lib import OptionError, sage_values
from tests.fushap_lib.consortia import NAMES, consortium, draw, errors_in_standard_errors, run

SITES = consortium(complete=300, partial=300, target=600)
OTHERS = draw(np.random.default_rng(5), 300)


def fitted(model, rows=SITES["complete"]):
    return model.fit(rows[NAMES], rows["y"] > 0 if hasattr(model, "predict_proba") else rows["y"])


def suspicious(result):
    return any("suspiciously well" in warning and "trained_on" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "model",
    [
        GradientBoostingRegressor(random_state=0),
        RandomForestRegressor(15, random_state=0),
        RandomForestClassifier(15, random_state=0),
        DecisionTreeRegressor(random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_it_is_caught_and_one_that_merely_underfits_is_not(model):
    rows = SITES["complete"]
    sites = {"complete": rows.assign(y=rows["y"] > 0) if hasattr(model, "predict_proba") else rows}
    assert suspicious(run(sites, fitted(model)))
    assert not suspicious(run(sites, fitted(model, OTHERS)))


def test_a_smooth_model_with_too_little_curvature_is_not_taken_for_it():
    rows = draw(np.random.default_rng(0), 1000, extra=lambda x: x["a"] ** 2 + np.sin(2 * x["b"]))
    assert not suspicious(
        run({"complete": rows}, lambda x: x["a"] + 0.4 * x["a"] ** 2 + 0.4 * np.sin(2 * x["b"]))
    )


def test_a_model_that_takes_only_the_values_that_occur_is_still_scored():
    rows = SITES["complete"].round(1)
    effects = {value: value**2 for value in rows["a"]}
    assert not suspicious(run({"complete": rows}, lambda x: np.array([effects[value] for value in x["a"]])))


@pytest.mark.parametrize("population", [None, "all"])
def test_trained_on_gives_the_values_of_the_user_s_model_on_fresh_rows(population):
    model, rng = (
        fitted(GradientBoostingRegressor(n_estimators=40, learning_rate=0.5)),
        np.random.default_rng(1),
    )
    sites, fresh = SITES, draw(rng, 10_000)
    if population:
        sites = {
            "complete": SITES["complete"],
            "partial": {"north": draw(rng, 300, mean=0.2, scale=1.05).drop(columns="d")},
        }
        fresh = draw(rng, 10_000, mean=0.2, scale=1.05)
    truth = sage_values(model, fresh, outcome="y")

    naive, corrected = (
        run(sites, model, population=population, trained_on=names) for names in ([], ["complete"])
    )

    assert errors_in_standard_errors(corrected, truth.table["value"]).max() < 2.5
    assert ["overfitted" in warning for warning in corrected.warnings] == [True]
    error = np.sqrt(np.mean((fresh["y"] - model.predict(fresh[NAMES])) ** 2))
    assert naive.performance["value"]["rmse"] < 0.8 * error
    assert corrected.performance["value"]["rmse"] == pytest.approx(error, rel=0.12)


def test_refits_are_seeded_and_know_a_level_that_one_row_has():
    rows = SITES["complete"].assign(
        b=["rare", *["x", "y"] * 149, "x"], y=np.where(SITES["complete"]["y"] > 0, "ill", "well")
    )
    encoder = make_column_transformer((OneHotEncoder(), ["b"]), remainder="passthrough")
    model = make_pipeline(encoder, RandomForestClassifier(5, max_depth=2)).fit(rows[NAMES], rows["y"])
    first, second = (run({"complete": rows}, model, trained_on="complete").table for _ in range(2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_a_model_that_refits_do_not_resemble_draws_a_warning():
    result = run(SITES, fitted(DecisionTreeRegressor(), OTHERS), trained_on=["complete"])
    assert any("does not give the model back" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("model", "names", "words"),
    [
        (lambda x: x["a"], ["complete"], "no `fit` to call. Pass the scikit-learn estimator"),
        (FrozenEstimator(fitted(LinearRegression())), ["complete"], "frozen"),
        (fitted(LogisticRegression()), ["north"], "'north' is a partial site"),
        (None, ["leeds"], "'leeds', which is no labelled site"),
    ],
)
def test_what_cannot_be_refitted_is_refused_with_the_way_out(model, names, words):
    with pytest.raises(OptionError, match=words):
        run(SITES, model, trained_on=names)


@pytest.mark.parametrize(("leaf_rows", "warned"), [(1, True), (60, False)])
def test_a_model_that_knows_a_weighted_population_by_heart_draws_a_warning(leaf_rows, warned):
    rows = SITES["complete"].assign(w=1 + np.arange(len(SITES["complete"])) % 4)
    model = fitted(RandomForestRegressor(10, min_samples_leaf=leaf_rows, random_state=0))

    result = run({"complete": rows}, model, weight="w", trained_on=["complete"])

    assert any("probably too narrow. Train" in warning for warning in result.warnings) == warned

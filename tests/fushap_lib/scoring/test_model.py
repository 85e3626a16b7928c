"""Labels, levels, and what a model is told when it misbehaves."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import special
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import LinearSVC

from fushap_lib import DataError, ModelError, OptionError
from fushap_lib.scoring import encode_outcome, model_features
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import assert_same, build, enumerate_scores, score

TABLE, Y = plain.numbers(60, "abc")


@pytest.mark.parametrize("classes", [["well", "ill"], [False, True], [1, 2, 3], ["c", "a", "b"], [-1.0, 1.0]])
def test_any_labels_work_even_if_a_site_lacks_a_class(classes):
    labels = pd.Series(np.array(classes)[pd.qcut(Y, len(classes), labels=False)])
    model = LogisticRegression().fit(TABLE, labels)
    rows = labels != classes[0]
    scores, scorer = score(model, TABLE[rows], labels[rows], TABLE, exact=True)
    observed = plain.one_hot(labels[rows], model.classes_)
    assert scorer.classes == tuple(sorted(classes))
    assert type(scorer.classes[0]) is type(classes[0])
    assert_same(scores, enumerate_scores(model.predict_proba, TABLE[rows], observed, TABLE, plain.log_loss))


@pytest.mark.parametrize("classes", [(0, 1), (False, True), (0.0, 1.0), ("0", "1")])
@pytest.mark.parametrize("labels", [[1, 0], [1.0, 0.0], ["1", "0"], [True, False]])
@pytest.mark.parametrize("dtype", [None, "category"])
def test_labels_match_whatever_their_type(classes, labels, dtype):
    assert encode_outcome(pd.Series(labels, dtype=dtype), classes, "leeds").tolist() == [[1], [0]]


def test_codes_that_differ_as_text_stay_apart():
    assert encode_outcome(pd.Series(["1", "01"]), ("01", "1"), "leeds").tolist() == [[1], [0]]


@pytest.mark.parametrize(
    ("labels", "classes", "message"),
    [
        (["ill", "secret", None], ("ill", "well"), "none of the model's 2 classes in 2 of 3 rows"),
        ([0, 0.25, 1], (0, 1), "none of the model's 2 classes in 1 of 3 rows"),
        (["1.5", "secret", "2"], None, "not a finite number in 1 of 3 rows"),
        ([0.25, np.inf, np.nan], None, "not a finite number in 2 of 3 rows"),
    ],
)
def test_a_wrong_outcome_is_counted_and_not_quoted(labels, classes, message):
    with pytest.raises(DataError, match=f"leeds: the outcome 'y' is {message}") as caught:
        encode_outcome(pd.Series(labels, name="y"), classes, "leeds")
    assert "secret" not in str(caught.value)
    assert "0.25" not in str(caught.value)


def chance(t):
    return special.expit(t["a"] - t["b"] * t["c"])


def chances(t):
    return np.column_stack([1 - chance(t), chance(t)])


@pytest.mark.parametrize(
    ("model", "labels", "options"),
    [
        (chance, [0, 1], {"loss": "log_loss"}),
        (chance, ["well", "ill"], {"classes": ["well", "ill"]}),
        (chances, [False, True], {}),
        (lambda t: pd.DataFrame(chances(t)[:, ::-1]), [5, 2], {"classes": np.array([2, 5])}),
    ],
)
def test_a_function_may_return_probabilities(model, labels, options):
    scores, scorer = score(model, TABLE, np.where(Y > 0, labels[1], labels[0]), TABLE, exact=True, **options)
    observed = plain.one_hot(Y > 0, [False, True])
    assert scorer.info.loss == "log_loss"
    assert_same(scores, enumerate_scores(chances, TABLE, observed, TABLE, plain.log_loss))


def test_classes_name_a_models_codes_but_cannot_contradict_its_labels():
    coded = xgboost.XGBClassifier(n_estimators=2, n_jobs=1).fit(TABLE, Y > 0)
    assert build(coded, TABLE, classes=["well", "ill"])[0].classes == ("well", "ill")
    worded = LogisticRegression().fit(TABLE, np.where(Y > 0, "ill", "well"))
    assert build(worded, TABLE, classes=["well", "ill"])[0].classes == ("ill", "well")
    with pytest.raises(OptionError, match="the model's own are"):
        build(worded, TABLE, classes=["no", "yes"])


@pytest.mark.parametrize("classes", ["ab", [1], [1, "1"], 2])
def test_classes_must_be_several_different_labels(classes):
    with pytest.raises(OptionError, match="two or more different labels"):
        build(chance, TABLE, classes=classes)


def test_a_loss_function_gets_outcomes_and_predictions():
    def pinball(y, v):
        return np.maximum(0.9 * (y - v), 0.1 * (v - y))

    scores, scorer = score(chance, TABLE, Y, TABLE, loss=pinball, exact=True)
    assert scorer.info.loss == "pinball"
    assert_same(scores, enumerate_scores(chance, TABLE, Y, TABLE, pinball))


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda y, v: np.mean(y - v), "one loss for each row"),
        (lambda y, v: y * np.nan, "NaN or infinity"),
        (lambda y: y, "raised TypeError"),
    ],
)
def test_a_faulty_loss_is_refused(loss, message):
    with pytest.raises(OptionError, match=message):
        score(chance, TABLE, Y, TABLE, loss=loss)


def quoting(t):
    raise ValueError(f"secret {t.iloc[0]}")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (quoting, {}, "raised ValueError while predicting"),
        (lambda t: t["secret"], {}, "asks for a column that it was not given"),
        (lambda t: t["a"].where(t["a"] < 1), {}, "returned NaN or infinity"),
        (lambda t: t["a"] / t["a"].abs().sum(), {}, "changes with the other rows"),
        (lambda t: 1.0, {}, "wrong shape"),
        (lambda t: np.zeros(3), {}, "wrong shape"),
        (lambda t: np.zeros((len(t), 2, 2)), {}, "wrong shape"),
        (lambda t: ["secret"] * len(t), {}, "other than numbers"),
        (lambda t: t["a"], {"loss": "log_loss"}, r"outside \[0, 1\]"),
        (lambda t: chances(t) / 2, {}, "do not add up to 1"),
        (chances, {"classes": [1, 2, 3]}, "3 classes, but the model returns 2"),
        (Ridge(), {}, "not fitted"),
        (xgboost.XGBRegressor(), {}, "not fitted"),
        (lightgbm.LGBMRegressor(), {}, "not fitted"),
        ("model.joblib", {}, "a str, which cannot predict"),
        (LinearSVC().fit(TABLE, Y > 0), {}, "no probabilities"),
        (Ridge().fit(TABLE, np.column_stack([Y, -Y])), {}, "2 outputs"),
        (Ridge().fit(TABLE, Y), {"features": ["a", "b"]}, "the study does not name: 'c'"),
        (Ridge().fit(TABLE.to_numpy()[:, :2], Y), {}, "takes 2 features, but the study names 3"),
    ],
)
def test_a_faulty_model_is_told_what_is_wrong_without_a_rows_value(model, options, message):
    with pytest.raises(ModelError, match=message) as caught:
        score(model, TABLE, Y, TABLE, **options)
    assert "secret" not in str(caught.value)


def test_gaps_that_the_model_refuses_are_named_wherever_they_are():
    table, y = plain.numbers(2000)
    model, gappy = Ridge().fit(table, y), table.copy()
    gappy.loc[1234, "a"] = np.nan
    for rows, background in [(table, gappy), (gappy, table)]:
        with pytest.raises(ModelError, match="'nullable' only if the model takes them"):
            score(model, rows, y, background, nullable=["a"])


def test_a_model_fitted_on_an_array_gets_the_features_in_their_listed_order():
    model = RandomForestRegressor(3, random_state=0).fit(TABLE[["c", "a", "b"]].to_numpy(), Y)
    scores, scorer = score(model, TABLE, Y, TABLE, features=["c", "a", "b"])
    assert scorer.notes[0].endswith("in this order: c, a, b.")
    assert model_features(model) is None
    assert_same(
        scores, enumerate_scores(lambda t: model.predict(t[["c", "a", "b"]].to_numpy()), TABLE, Y, TABLE)
    )


def test_a_feature_that_the_model_does_not_take_scores_zero_with_a_note():
    scores, scorer = score(Ridge().fit(TABLE[["c", "a"]], Y), TABLE, Y, TABLE, features=["a", "b", "c"])
    assert scores.any(axis=0).tolist() == [True, False, True]
    assert scorer.notes == ("The model does not take 'b'.",)


def test_predictions_that_come_back_sorted_are_put_in_the_rows_order():
    scores, _ = score(lambda t: chance(t).sort_values(), TABLE, Y, TABLE, exact=True)
    assert_same(scores, enumerate_scores(chance, TABLE, Y, TABLE))


def test_a_random_model_is_noted():
    rng = np.random.default_rng(0)
    assert "are random" in build(lambda t: t["a"] + rng.normal(size=len(t)), TABLE)[0].notes[0]


def test_lightgbm_features_keep_their_spaces():
    table = TABLE.rename(columns={"a": "a 1"})
    model = lightgbm.LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1, min_child_samples=5).fit(table, Y)
    assert model_features(model, table.columns) == ("a 1", "b", "c")
    assert_same(score(model, table, Y, table)[0], enumerate_scores(model.predict, table, Y, table))


def test_a_function_gets_the_backgrounds_types_and_may_change_its_table():
    table = TABLE.assign(b=pd.Categorical(np.where(Y > 0, 3, 1), [3, 2, 1], ordered=True), c=Y > 1)

    def model(t):
        t["a"] *= 2
        t.loc[t["c"], "a"] = 0
        return t["a"] + (t["b"] > 2) + ~t["c"]

    scorer, _ = build(model, table, exact=True)
    arrived = table.assign(b=table["b"].astype(str), c=table["c"].astype(int))
    scores = scorer.scores(arrived, Y[:, None], np.random.default_rng(0))
    assert_same(scores, enumerate_scores(model, table, Y, table))

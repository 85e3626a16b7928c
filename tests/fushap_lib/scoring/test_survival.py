"""Survival models, read at the horizon, against plain enumeration with their libraries' own curves."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv import ensemble, linear_model, meta, preprocessing, svm, tree
from sksurv.util import Surv

from fushap_lib import ModelError
from fushap_lib.scoring.libraries.coefficients import Coefficients
from fushap_lib.scoring.libraries.sksurv import ScikitSurvival
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.cohort import NUMBERS, SCORE, X, both

_rng = np.random.default_rng(1)
_death, _lost = _rng.exponential(np.exp(-0.6 * SCORE)), _rng.exponential(2, len(X))
TIMES = {"days": np.minimum(_death, _lost), "died": _death <= _lost}
Y, HORIZON = Surv.from_arrays(TIMES["died"], TIMES["days"]), 0.7
EVENT = (_death <= HORIZON) * 1
CATEGORIES = X.astype({"sex": "category"})
Cox, Coxnet = linear_model.CoxPHSurvivalAnalysis, linear_model.CoxnetSurvivalAnalysis
Boosted = ensemble.GradientBoostingSurvivalAnalysis


class OwnCox(Cox):
    def predict_survival_function(self, X, return_array=False):
        return super().predict_survival_function(X / 2, return_array)


def scores(model, table, horizon=HORIZON, **options):
    rows = table[:12]
    return plain.score(model, rows, EVENT[:12], rows, horizon=horizon, **options)


def assert_right(model, table, risk):
    found, scorer = scores(model, table, exact=True)
    rows, y = table[:12], plain.one_hot(EVENT[:12], (0, 1))
    right = plain.enumerate_scores(lambda mixed: both(risk(mixed)), rows, y, rows, plain.log_loss)
    plain.assert_same(found, right, 1e-6)
    assert not [note for note in scorer.notes if "not" in note]
    return scorer


def encoder():
    return make_column_transformer((OneHotEncoder(drop="first"), ["sex", "stage"]), remainder="passthrough")


@pytest.mark.parametrize(
    ("model", "table", "fast"),
    [
        (Cox(), NUMBERS, "direct"),
        (Coxnet(fit_baseline_model=True, n_alphas=5), NUMBERS, "direct"),
        (make_pipeline(encoder(), StandardScaler(), Cox()), X, "direct"),
        (make_pipeline(preprocessing.OneHotEncoder(), Cox()), CATEGORIES, "direct"),
        (GridSearchCV(Cox(), {"alpha": [0.1, 1]}, cv=2), NUMBERS, "direct"),
        (make_pipeline(PCA(2), Cox()), NUMBERS, None),
        (tree.SurvivalTree(min_samples_leaf=40), NUMBERS, "trees"),
        (ensemble.RandomSurvivalForest(5, min_samples_leaf=20, random_state=0), NUMBERS, "trees"),
        (make_pipeline(encoder(), ensemble.ExtraSurvivalTrees(5, max_depth=3, random_state=0)), X, "trees"),
        (Boosted(n_estimators=10), NUMBERS, None),
        (Boosted(n_estimators=10, dropout_rate=0.2, random_state=0), NUMBERS, None),
        (ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=30), NUMBERS, None),
        (meta.Stacking(Cox(), [("tree", tree.SurvivalTree(max_depth=3)), ("cox", Cox())]), NUMBERS, None),
        (OwnCox(), NUMBERS, None),
    ],
    ids=lambda value: type(value).__name__,
)
def test_scikit_survival_is_read_at_the_horizon(model, table, fast):
    model.fit(table, Y)
    curves = getattr(model, "best_estimator_", model).predict_survival_function

    scorer = assert_right(model, table, lambda rows: [1 - curve(HORIZON) for curve in curves(rows)])

    assert (scorer.info.path == "trees") == (fast == "trees")
    assert fast == "trees" or scorer.path._game.threads == (fast == "direct")


def test_a_booster_is_sampled_on_its_trees_with_the_same_draws_as_its_curves():
    model = Boosted(n_estimators=10).fit(NUMBERS, Y)
    settings = {"horizon": HORIZON, "loss": "log_loss", "features": list(X)}

    def risk(rows):
        return 1 - model.predict_survival_function(rows.iloc[:1])[0](HORIZON) ** np.exp(
            model.predict(rows) - model.predict(rows.iloc[:1])
        )

    (found, scorer), (right, _) = (
        plain.score(each, NUMBERS[:20], EVENT[:20], NUMBERS, **settings) for each in (model, risk)
    )

    assert scorer.path._mixtures is not None
    plain.assert_same(found, right, 1e-4)


def test_a_shortcut_that_the_curves_do_not_bear_out_is_not_used(monkeypatch):
    model = Cox().fit(NUMBERS, Y)
    right = scores(model, NUMBERS, exact=True)[0]
    monkeypatch.setattr(ScikitSurvival, "_baseline", 0.5)

    found, scorer = scores(model, NUMBERS, exact=True)

    plain.assert_same(found, right)
    assert any("not used" in note for note in scorer.notes)


DOTTED = X.rename(columns={"age": "ph.age", "sex": "sex at birth"})
FITTERS = [
    (lifelines.CoxPHFitter(), NUMBERS, {}, True),
    (lifelines.CoxPHFitter(penalizer=0.1), X, {"formula": "bs(age, df=4) + C(stage) + sex"}, True),
    (lifelines.CoxPHFitter(), DOTTED, {"formula": "ph.age + `sex at birth` + np.log(stage)"}, True),
    (lifelines.CoxPHFitter(), X, {"formula": "age * sex + stage"}, False),
    (lifelines.CoxPHFitter(), X, {"strata": "sex"}, True),
    (lifelines.CoxPHFitter(), X, {"strata": ["sex", "stage"]}, False),
    (lifelines.CoxPHFitter("spline", n_baseline_knots=3), NUMBERS, {}, False),
    (lifelines.CoxPHFitter("piecewise", breakpoints=[0.5]), X, {"strata": ["sex"]}, False),
    (lifelines.WeibullAFTFitter(), NUMBERS, {}, True),
    (lifelines.LogNormalAFTFitter(), NUMBERS, {"ancillary": True}, True),
    (lifelines.LogLogisticAFTFitter(), CATEGORIES, {"formula": "age + sex", "ancillary": "stage"}, True),
]


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ApproximationWarning")
@pytest.mark.parametrize(
    ("model", "table", "settings", "fast"),
    [*FITTERS, (lifelines.PiecewiseExponentialRegressionFitter([0.5]), NUMBERS, {}, False)],
)
def test_lifelines_is_read_at_the_horizon(model, table, settings, fast):
    model.fit(table.assign(**TIMES), "days", "died", **settings)

    scorer = assert_right(
        model, table, lambda rows: 1 - model.predict_survival_function(rows, [HORIZON]).iloc[0][rows.index]
    )

    assert scorer.path._game.threads == fast


def test_an_additive_model_is_read_at_the_horizon_though_it_ignores_the_time_asked_for():
    model = lifelines.AalenAdditiveFitter().fit(NUMBERS.assign(**TIMES), "days", "died")
    assert_right(
        model,
        NUMBERS,
        lambda rows: (1 - model.predict_survival_function(rows).loc[:HORIZON].iloc[-1]).clip(0),
    )


def cox():
    return lifelines.CoxPHFitter().fit(NUMBERS.assign(**TIMES), "days", "died")


def varying():
    rows = NUMBERS.assign(**TIMES, start=0, id=range(len(X)))
    return lifelines.CoxTimeVaryingFitter().fit(rows, "died", "start", "days", id_col="id")


@pytest.mark.parametrize(
    ("model", "horizon", "words"),
    [
        (cox, None, "Give 'outcome' as a time to event"),
        (lambda: make_pipeline(StandardScaler(), Cox()).fit(NUMBERS, Y), None, "as a time to event"),
        (cox, 365, "ends before the horizon of 365.*same units"),
        (lambda: Cox().fit(NUMBERS, Y), 365, "ends before the horizon of 365"),
        (lambda: Cox().fit(NUMBERS, Y), 1e-9, "starts after the horizon"),
        (lambda: Coxnet().fit(NUMBERS, Y), 1, "again with fit_baseline_model=True"),
        (lambda: tree.SurvivalTree(low_memory=True).fit(NUMBERS, Y), 1, "again with low_memory=False"),
        (lambda: Boosted(loss="squared", n_estimators=2).fit(NUMBERS, Y), 1, "no survival curve"),
        (lambda: svm.FastSurvivalSVM().fit(NUMBERS, Y), 1, "hazard ratios or risk scores.*Pass a function"),
        (varying, 1, "hazard ratios"),
        (lambda: cox().predict_partial_hazard, 1, "must give a risk.*hazard ratios"),
        (lambda: Cox().fit(NUMBERS, Y).predict, 1, "must give a risk"),
        (lambda: Coefficients({"age": 0.5}, "log"), 1, "hazard ratios.*link: cloglog"),
        (lambda: LogisticRegression().fit(NUMBERS, X["stage"]), 1, "classes must be 0 and 1"),
        (lambda: LogisticRegression().fit(NUMBERS, X["sex"]), 1, "classes must be 0 and 1"),
        (lambda: lifelines.KaplanMeierFitter().fit(TIMES["days"]), 1, "every row the same curve"),
        (lifelines.CoxPHFitter, 1, "not fitted"),
        (lifelines.WeibullAFTFitter, 1, "not fitted"),
        (Cox, 1, "not fitted"),
    ],
)
def test_a_model_that_gives_no_risk_by_the_horizon_is_refused_with_the_way_out(model, horizon, words):
    with pytest.raises(ModelError, match=words):
        plain.build(model(), NUMBERS, horizon=horizon)


def test_the_way_out_for_a_table_of_cox_s_coefficients_gives_the_model_back():
    model = Cox().fit(NUMBERS, Y)
    intercept = np.log(-np.log(model.baseline_survival_(HORIZON)))
    table = Coefficients({"Intercept": intercept, **dict(zip(NUMBERS, model.coef_, strict=True))}, "cloglog")
    plain.assert_same(scores(table, NUMBERS, exact=True)[0], scores(model, NUMBERS, exact=True)[0])


def test_a_curve_that_is_carried_beyond_its_training_draws_a_warning():
    rows = X.assign(**TIMES)
    rows = rows[(rows["sex"] == "f") | (rows["days"] < 0.5)]
    for model, horizon, words in [
        (lifelines.WeibullAFTFitter().fit(NUMBERS.assign(**TIMES), "days", "died"), 50, "later than every"),
        (lifelines.CoxPHFitter().fit(rows, "days", "died", strata="sex"), 1, "In 1 of the model's 2 strata"),
    ]:
        table = X if model.strata else NUMBERS
        scorer, prepare = plain.build(model, table, horizon=horizon)
        assert words in scorer.doubts(prepare(table), scorer.encode(pd.Series(EVENT), ""), "leeds")[0]

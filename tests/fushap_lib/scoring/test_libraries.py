"""Names, levels and scales, for each library and through wrappers."""

import json

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import special
from sklearn import ensemble
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from fushap_lib import ModelError, sage_values
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.trees import splits
from tests.fushap_lib.scoring.cohort import DIED, NUMBERS, SCORE, X, assert_right, both, expected, values

XGB = {"n_estimators": 5, "max_depth": 3, "n_jobs": 1, "enable_categorical": True}
LGBM = {"n_estimators": 5, "verbose": -1, "n_jobs": 1, "min_data_per_group": 5}
CAT = {"iterations": 8, "depth": 3, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
SPACED = X.rename(columns={"age": "age at entry", "stage": "T stage"})
TYPED = SPACED.astype({"T stage": pd.CategoricalDtype([4, 2, 3, 1]), "sex": "category"})


def encoded():
    encoder = make_column_transformer((OneHotEncoder(), ["T stage", "sex"]), remainder="passthrough")
    return make_pipeline(encoder, LogisticRegression())


CLASSIFIERS = {
    "xgboost": lambda: xgboost.XGBClassifier(**XGB),
    "lightgbm": lambda: lightgbm.LGBMClassifier(**LGBM),
    "catboost": lambda: catboost.CatBoostClassifier(cat_features=("T stage", "sex"), **CAT),
    "histogram": lambda: ensemble.HistGradientBoostingClassifier(max_iter=5),
    "pipeline": encoded,
}
WRAPPERS = {
    "calibrated": lambda model: CalibratedClassifierCV(model, cv=2),
    "frozen": lambda model: CalibratedClassifierCV(FrozenEstimator(model.fit(TYPED, DIED)), cv=2),
    "nested": lambda model: GridSearchCV(
        FixedThresholdClassifier(ensemble.VotingClassifier([("a", encoded()), ("b", model)], voting="soft")),
        {},
        cv=2,
    ),
    "stacked": lambda model: ensemble.StackingClassifier([("a", OneVsRestClassifier(model))], cv=2),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("library", CLASSIFIERS)
def test_names_order_and_levels_are_found_through_wrappers(library, wrapper):
    model = WRAPPERS[wrapper](CLASSIFIERS[library]()).fit(TYPED, DIED)
    as_from_a_file = SPACED.iloc[:, ::-1].assign(extra=1.0)
    result = values(model, as_from_a_file, DIED)
    assert_right(result, expected(model.predict_proba, TYPED, DIED, [0, 1]))
    assert not result.warnings


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: TransformedTargetRegressor(model, transformer=StandardScaler()),
        lambda model: make_pipeline(
            FunctionTransformer(lambda d: d.assign(new=d["age at entry"] ** 2)), model
        ),
        lambda model: make_pipeline(
            make_column_transformer((StandardScaler(), ["age at entry"]), remainder="passthrough").set_output(
                transform="pandas"
            ),
            model,
        ),
    ],
)
@pytest.mark.parametrize("inner", [xgboost.XGBRegressor(**XGB), lightgbm.LGBMRegressor(**LGBM)])
def test_a_regressor_gets_its_categories_behind_transformers(inner, wrap):
    model = wrap(inner).fit(TYPED, SCORE)
    assert_right(values(model, SPACED, SCORE), expected(model.predict, TYPED, SCORE))


@pytest.mark.parametrize("labels", [None, [5, 0, 3], [0, 1, 2]])
@pytest.mark.parametrize(
    "make",
    [
        lambda: catboost.CatBoostRegressor(**CAT),
        lambda: xgboost.XGBRegressor(**XGB),
        lambda: TransformedTargetRegressor(lightgbm.LGBMRegressor(**LGBM)),
        Ridge,
    ],
)
def test_placeholders_are_no_names_and_numbers_are(make, labels):
    table = NUMBERS if labels is None else NUMBERS.set_axis(labels, axis=1)
    given = (lambda rows: rows.to_numpy()) if labels is None else (lambda rows: rows)
    model = make().fit(given(table), SCORE)
    assert_right(values(model, table, SCORE), expected(lambda rows: model.predict(given(rows)), table, SCORE))


def test_the_placeholders_of_an_old_xgboost_are_no_names():
    model = xgboost.train({}, xgboost.DMatrix(NUMBERS.to_numpy(), SCORE, feature_names=["f0", "f1", "f2"]), 3)
    right = expected(lambda rows: model.inplace_predict(rows.to_numpy()), NUMBERS, SCORE)
    assert_right(values(model, NUMBERS, SCORE), right)


def test_a_column_that_the_model_drops_need_not_be_there():
    inner = make_pipeline(make_column_transformer((StandardScaler(), list(NUMBERS))), LogisticRegression())
    model = CalibratedClassifierCV(inner, cv=2).fit(NUMBERS.assign(id=range(300)), DIED)
    right = expected(lambda rows: model.predict_proba(rows.assign(id=0)), NUMBERS, DIED, [0, 1])
    assert_right(values(model, NUMBERS, DIED), right)


@pytest.mark.parametrize("as_categories", [True, False])
@pytest.mark.parametrize("order", [["code", "stage", "age"], ["stage", "age", "code"]])
@pytest.mark.parametrize("codes", [3, 4, 6])
def test_lightgbm_gives_each_list_of_levels_to_its_own_column(codes, order, as_categories):
    plain = X.assign(code=np.arange(300) % codes)[order]
    table = plain.astype({"stage": pd.CategoricalDtype([1, 2, 3, 4], ordered=True)})
    y = SCORE + plain["code"] % 2
    model = lightgbm.LGBMRegressor(**LGBM).fit(table, y, categorical_feature=["code"])
    assert_right(values(model, table if as_categories else plain, y), expected(model.predict, table, y))


def test_an_xgboost_without_its_levels_takes_a_categorys_codes_or_is_refused():
    table = NUMBERS.astype({"stage": "category"})
    trained = xgboost.XGBRegressor(**XGB).fit(table, SCORE)
    saved = json.loads(trained.get_booster().save_raw("json"))
    del saved["learner"]["gradient_booster"]["model"]["cats"]
    old = xgboost.Booster(model_file=bytearray(json.dumps(saved).encode()))
    right = expected(trained.predict, table, SCORE)
    assert_right(values(old, table, SCORE), right)
    assert_right(values(old, NUMBERS.assign(stage=X["stage"] - 1), SCORE), right)
    with pytest.raises(ModelError, match=r"takes 'stage' as the codes 0, 1, \.\.\. of a category"):
        values(old, NUMBERS, SCORE)


@pytest.mark.parametrize(
    "settings",
    [
        {"one_hot_max_size": 4},
        {"one_hot_max_size": 2, "max_ctr_complexity": 1},
        {"nan_mode": "Max"},
        {"grow_policy": "Lossguide", "cat_features": None},
        {"loss_function": "Quantile:alpha=0.3", "boost_from_average": True},
    ],
)
def test_catboosts_trees_are_read(settings):
    table = NUMBERS.assign(age=X["age"].mask(X.index % 7 == 0))
    model = catboost.CatBoostRegressor(**{"cat_features": ["stage", "sex"]} | CAT | settings).fit(
        table, SCORE
    )
    result = values(model, table.astype(float), SCORE, nullable=["age"])
    assert result.scoring.path == "trees"
    assert_right(result, expected(model.predict, table, SCORE))


@pytest.mark.parametrize(
    ("loss", "y"), [("Logloss", DIED), ("MultiClass", DIED + (SCORE > 1)), ("Poisson", DIED)]
)
@pytest.mark.parametrize("policy", ["SymmetricTree", "Depthwise"])
def test_catboosts_trees_are_read_with_their_link(loss, y, policy):
    settings = CAT | {"loss_function": loss, "grow_policy": policy, "max_ctr_complexity": 1}
    kind = catboost.CatBoostRegressor if loss == "Poisson" else catboost.CatBoostClassifier
    model = kind(cat_features=["stage", "sex"] if policy == "SymmetricTree" else None, **settings).fit(
        NUMBERS, y
    )
    forest = adapt(model).forest(np.arange(3))
    right = model.predict(NUMBERS)[:, None] if loss == "Poisson" else model.predict_proba(NUMBERS)[:, 1:]
    np.testing.assert_allclose(splits.predict(forest, forest.encode(NUMBERS)), right, atol=1e-9)


def test_catboost_warns_of_a_category_whose_levels_it_does_not_know():
    model = catboost.CatBoostRegressor(cat_features=["stage", "sex"], **CAT).fit(
        X, SCORE + 3 * NUMBERS["sex"]
    )
    assert not values(model, X, SCORE).warnings
    (warning,) = values(model, X.assign(sex=X["sex"].str.upper()), SCORE).warnings
    assert "trained to use 'sex'" in warning


def test_catboosts_statistics_of_two_categories_take_the_general_path():
    y = SCORE + 3 * (X["stage"] % 2 == NUMBERS["sex"])
    settings = CAT | {"iterations": 40, "max_ctr_complexity": 2, "one_hot_max_size": 1}
    model = catboost.CatBoostRegressor(cat_features=["stage", "sex"], **settings).fit(X, y)
    result = values(model, X, y)
    assert (result.scoring.path, result.notes) == ("enumeration", ())
    assert_right(result, expected(model.predict, X, y))


def logistic_objective(y, margin):
    chance = special.expit(margin)
    return chance - y, chance * (1 - chance)


def margins(model):
    return lambda rows: both(special.expit(model.predict(rows, output_margin=True)))


@pytest.mark.parametrize("objective", ["binary:logitraw", "binary:logistic", "reg:logistic"])
@pytest.mark.parametrize("form", ["classifier", "regressor", "booster", "pipeline"])
def test_log_odds_and_probabilities_are_scored_as_probabilities(form, objective):
    kind = xgboost.XGBRegressor if form == "regressor" else xgboost.XGBClassifier
    trained = kind(objective=objective, **XGB).fit(NUMBERS, DIED)
    model = {"booster": trained.get_booster(), "pipeline": make_pipeline(trained)}.get(form, trained)
    result = values(model, NUMBERS, DIED)
    assert_right(result, expected(margins(trained), NUMBERS, DIED, [0, 1]))
    assert any("log odds" in note for note in result.notes) == (objective == "binary:logitraw")
    forest = adapt(trained).forest(np.arange(3))
    np.testing.assert_allclose(
        splits.predict(forest, forest.encode(NUMBERS)), margins(trained)(NUMBERS)[:, 1:], atol=1e-6
    )


def test_probabilities_of_a_share_stay_a_regression():
    share = special.expit(SCORE)
    model = lightgbm.LGBMRegressor(objective="cross_entropy", **LGBM).fit(NUMBERS, share)
    assert_right(values(model, NUMBERS, share), expected(model.predict, NUMBERS, share))


def cox():
    return xgboost.XGBRegressor(objective="survival:cox", **XGB)


@pytest.mark.filterwarnings("ignore:Cannot compute class probabilities")
@pytest.mark.parametrize(
    ("make", "y", "message"),
    [
        (cox, np.exp(-SCORE), "hazard ratios"),
        (lambda: make_pipeline(StandardScaler(), cox()), np.exp(-SCORE), "hazard ratios"),
        (lambda: ensemble.VotingRegressor([("a", cox())]), np.exp(-SCORE), "hazard ratios"),
        (lambda: catboost.CatBoostRegressor(loss_function="Cox", **CAT), np.exp(-SCORE), "hazard ratios"),
        (lambda: xgboost.XGBClassifier(objective="binary:hinge", **XGB), DIED, "no probabilities"),
        (lambda: xgboost.XGBRegressor(objective="rank:pairwise", **XGB), DIED, "no probabilities"),
        (lambda: lightgbm.LGBMClassifier(objective=logistic_objective, **LGBM), DIED, "gives raw scores"),
        (lambda: ensemble.VotingClassifier([("a", LogisticRegression())]), DIED, "vote softly"),
    ],
)
def test_outputs_that_cannot_be_compared_with_an_outcome_are_refused(make, y, message):
    with pytest.raises(ModelError, match=message):
        values(make().fit(NUMBERS, y), NUMBERS, DIED)


def test_a_loss_of_ones_own_may_take_hazard_ratios():
    model = cox().fit(NUMBERS, np.exp(-SCORE))
    result = values(model, NUMBERS, DIED, loss=lambda y, ratio: np.square(y - ratio))
    assert_right(result, expected(model.predict, NUMBERS, DIED))


def warnings_of(model, y):
    return " ".join(sage_values(model, NUMBERS.assign(y=y), outcome="y", background=NUMBERS[:5]).warnings)


@pytest.mark.parametrize(("kind", "settings"), [(xgboost.XGBRegressor, XGB), (lightgbm.LGBMRegressor, LGBM)])
def test_a_custom_objective_warns_of_its_scale(kind, settings):
    assert "custom objective" in warnings_of(
        kind(objective=logistic_objective, **settings).fit(NUMBERS, DIED), DIED
    )


def test_log_odds_that_nothing_records_are_told_by_the_outcome():
    data = xgboost.DMatrix(NUMBERS, DIED)
    booster = xgboost.train({}, data, 10, obj=lambda margin, _: logistic_objective(DIED.to_numpy(), margin))
    assert "may be log odds" in warnings_of(booster, DIED)
    assert not warnings_of(Ridge().fit(NUMBERS, DIED), DIED)


@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "catboost", "sklearn"])
def test_counts_warn_only_if_they_were_fitted_with_an_exposure(library):
    rng = np.random.default_rng(1)
    days = rng.integers(1, 30, 300)
    counts = rng.poisson(days * np.exp(0.3 * X["age"] - 1))

    def fit(days):
        offset = None if days is None else np.log(days)
        if library == "xgboost":
            return xgboost.XGBRegressor(objective="count:poisson", **XGB).fit(
                NUMBERS, counts, base_margin=offset
            )
        if library == "lightgbm":
            return lightgbm.LGBMRegressor(objective="poisson", **LGBM).fit(NUMBERS, counts, init_score=offset)
        if library == "catboost":
            settings = CAT | {"iterations": 40, "learning_rate": 0.2}
            return catboost.CatBoostRegressor(loss_function="Poisson", **settings).fit(
                NUMBERS, counts, baseline=offset
            )
        return PoissonRegressor().fit(NUMBERS, counts if days is None else counts / days, sample_weight=days)

    assert "offset" in warnings_of(fit(days), counts)
    assert not warnings_of(fit(None), counts)

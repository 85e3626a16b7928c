import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import preprocessing as pre
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR

from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import assert_same, build, enumerate_scores, score

WORDS = ["size", "city"]
LAST_STEPS = {
    "linear": Ridge,
    "trees": lambda: RandomForestRegressor(4, max_depth=5, random_state=0),
    "enumeration": SVR,
}


def columns(encoder, numbers="passthrough", **settings):
    return make_column_transformer((encoder, WORDS), (numbers, ["b", "a"]), **settings)


def one_hot(**settings):
    return pre.OneHotEncoder(handle_unknown="ignore", **settings)


def check(model, table, y, path, *, given=None, tolerance=1e-9, **settings):
    given = table if given is None else given
    scores, scorer = score(model, given[:10], y[:10], given[10:35], exact=True, **settings)
    assert scorer.info.path == path
    assert_same(scores, enumerate_scores(model.predict, table[:10], y[:10], table[10:35]), tolerance)


@pytest.mark.parametrize("path", LAST_STEPS)
def test_a_category_is_one_player_with_reordered_and_unseen_levels(path):
    table, y = plain.mixed(120)
    model = make_pipeline(columns(one_hot(), pre.StandardScaler()), LAST_STEPS[path]()).fit(table, y)
    table.loc[[2, 20], "city"] = ["rome", "oslo"]
    levels = ["york", "unused", "rome", "oslo", "leeds", "hull", "ely", "bath"]
    check(
        model, table, y, path, given=table[table.columns[::-1]].astype({"city": pd.CategoricalDtype(levels)})
    )


@pytest.mark.parametrize(
    "head",
    [
        lambda: [columns(one_hot(max_categories=3), pre.SplineTransformer())],
        lambda: [columns(pre.OneHotEncoder(drop="first"), pre.KBinsDiscretizer(3, strategy="uniform"))],
        lambda: [columns(one_hot(), sparse_threshold=1), pre.MaxAbsScaler(), SelectKBest(f_regression, k=7)],
        lambda: [columns(pre.TargetEncoder(), pre.FunctionTransformer(np.tanh))],
        lambda: [columns(pre.OrdinalEncoder(), pre.PowerTransformer()).set_output(transform="pandas"), None],
        lambda: [
            make_column_transformer((pre.PolynomialFeatures(3), ["a"]), ("drop", ["b"]), remainder=one_hot())
        ],
    ],
)
def test_per_column_transforms_keep_the_closed_form(head):
    table, y = plain.mixed(120)
    check(make_pipeline(*head(), Ridge()).fit(table, y), table, y, "linear")


class Product(TransformerMixin, BaseEstimator):
    def fit(self, table, y=None):
        return self

    def transform(self, table):
        return np.asarray(table) * np.asarray(table)[:, :1]


@pytest.mark.parametrize(
    "step", [pre.PolynomialFeatures(), pre.Normalizer(), PCA(2), Product(), KNNImputer()]
)
def test_transforms_that_mix_columns_run_for_each_coalition(step):
    table, y = plain.numbers(60)
    check(make_pipeline(pre.StandardScaler(), step, Ridge()).fit(table, y), table, y, "enumeration")


@pytest.mark.filterwarnings("ignore:Skipping features without any observed values")
@pytest.mark.parametrize("path", LAST_STEPS)
@pytest.mark.parametrize("indicator", [False, True])
def test_an_imputer_may_drop_an_empty_column(path, indicator):
    table, y = plain.numbers(80)
    table["c"] = table["c"].mask(y > 0.5)
    model = make_pipeline(SimpleImputer(add_indicator=indicator), LAST_STEPS[path]())
    check(model.fit(table.assign(b=np.nan), y), table, y, path, nullable=["c"])


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_categorys_gaps_reach_the_encoder_as_in_training(gap):
    table, y = plain.mixed(120)
    table["city"] = pd.Series(np.where(y > 2, gap, table["city"]), dtype=object)
    model = make_pipeline(columns(one_hot()), Ridge()).fit(table, y)
    check(model, table, y, "linear", given=table.astype({"city": "str"}), nullable=["city"])


@pytest.mark.parametrize(
    ("trained", "given"), [(int, str), (str, int), (str, float), (int, float), (float, "category")]
)
def test_codes_reach_the_encoder_in_the_type_that_it_learned(trained, given):
    table, y = plain.mixed(120)
    codes = pd.Series(pd.factorize(table["city"])[0] + 8)
    table["city"] = codes.astype(trained)
    encoder = make_pipeline(SimpleImputer(strategy="most_frequent"), one_hot())
    head = make_column_transformer((encoder, ["city"]), (one_hot(), ["size"]), remainder="passthrough")
    model = make_pipeline(head, Ridge()).fit(table, y)
    check(model, table, y, "linear", given=table.assign(city=codes.astype(given)))


def test_xgboost_reads_a_sparse_zero_as_a_gap():
    table, y = plain.mixed(120)
    model = make_pipeline(
        columns(one_hot(), sparse_threshold=1), xgboost.XGBRegressor(n_estimators=5, n_jobs=1)
    )
    check(model.fit(table, y), table, y, "trees", tolerance=2e-5)


def test_a_histogram_booster_may_split_on_an_encoders_codes():
    table, y = plain.mixed(200)
    last = HistGradientBoostingRegressor(max_iter=5, categorical_features=[1])
    check(make_pipeline(columns(pre.OrdinalEncoder()), last).fit(table, y), table, y, "trees")


@pytest.mark.parametrize(
    "last",
    [
        xgboost.XGBRegressor(n_estimators=5, n_jobs=1, enable_categorical=True),
        lightgbm.LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1, min_data_per_group=5),
    ],
)
def test_categories_may_pass_through_to_a_booster(last):
    table, y = plain.mixed(200)
    text, table = table, table.astype(dict.fromkeys(WORDS, "category"))
    head = columns("passthrough", pre.StandardScaler()).set_output(transform="pandas")
    check(make_pipeline(head, last).fit(table, y), table, y, "enumeration", given=text, tolerance=2e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("activation", "classes"), [("relu", 0), ("identity", 0), ("tanh", 2), ("logistic", 3)]
)
def test_a_networks_own_forward_pass_is_reproduced(activation, classes):
    table, y = plain.numbers(60)
    kind = MLPClassifier if classes else MLPRegressor
    network = kind(hidden_layer_sizes=(40, 3), activation=activation, max_iter=20, random_state=0)
    y = pd.qcut(y, classes, labels=False) if classes else y
    model = make_pipeline(pre.StandardScaler(), network).fit(table, y)
    scores, scorer = score(model, table[:9], y[:9], table, exact=True)
    if classes:
        observed = plain.one_hot(y[:9], range(classes))
        expected = enumerate_scores(model.predict_proba, table[:9], observed, table, plain.log_loss)
    else:
        expected = enumerate_scores(model.predict, table[:9], y[:9], table)
    assert scorer.notes == ()
    assert_same(scores, expected)


def test_a_search_is_scored_as_its_best_estimator_and_a_transformed_target_is_not_linear():
    table, y = plain.numbers(60)
    search = GridSearchCV(make_pipeline(pre.StandardScaler(), Ridge()), {"ridge__alpha": [1, 9]}, cv=2)
    check(search.fit(table, y), table, y, "linear")
    bent = TransformedTargetRegressor(Ridge(), func=np.arcsinh, inverse_func=np.sinh)
    check(bent.fit(table, y), table, y, "enumeration")


def test_a_column_that_the_pipeline_drops_need_not_be_a_feature():
    table, y = plain.mixed(120)
    model = make_pipeline(columns(one_hot()), Ridge()).fit(
        table.assign(patient=range(120))[["patient", *table]], y
    )
    check(model, table, y, "linear", features=list(table))


def test_per_column_transforms_run_once_per_row(monkeypatch):
    table, y = plain.numbers(500, "abcdefgh")
    model = make_pipeline(pre.StandardScaler(), pre.Normalizer(), Ridge()).fit(table, y)
    scorer, _ = build(model, table)
    transform, seen = pre.StandardScaler.transform, []
    monkeypatch.setattr(pre.StandardScaler, "transform", lambda s, t: seen.append(len(t)) or transform(s, t))
    scorer.split_scores(table, np.random.default_rng(0))
    assert scorer.info.path == "sampling"
    assert sum(seen) == len(table)

"""Sampling on the trees themselves, held to sampling through the model's `predict` with the same draws."""

import os
import subprocess
import sys

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import ensemble, tree
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.sampling import Sampling
from fushap_lib.scoring.trees import mixtures
from tests.fushap_lib.scoring import plain

FEW = {"n_estimators": 6, "random_state": 0}
LIGHT = {**FEW, "verbose": -1, "n_jobs": 1, "min_child_samples": 2}
CAT = {**FEW, "verbose": 0, "thread_count": 1, "allow_writing_files": False}
EXTREME = {**FEW, "n_jobs": 1}
NATIVE = {
    "histogram": lambda: ensemble.HistGradientBoostingClassifier(max_iter=6, min_samples_leaf=3),
    "xgboost": lambda: xgboost.XGBClassifier(**EXTREME, enable_categorical=True),
    "lightgbm": lambda: lightgbm.LGBMClassifier(**LIGHT, min_data_per_group=5, cat_smooth=1),
}
WITH_GAPS = {
    **NATIVE,
    "xgboost zero is a gap": lambda: xgboost.XGBClassifier(**EXTREME, missing=0, base_score=0.2),
    "xgboost dart": lambda: xgboost.XGBClassifier(**EXTREME, booster="dart", rate_drop=0.5),
    "xgboost forest": lambda: xgboost.XGBRFClassifier(**EXTREME),
    "xgboost pruned": lambda: xgboost.XGBClassifier(**EXTREME, tree_method="exact", gamma=2),
    "xgboost one tree": lambda: xgboost.XGBClassifier(**EXTREME, multi_strategy="multi_output_tree"),
    "lightgbm zero is a gap": lambda: lightgbm.LGBMClassifier(**LIGHT, zero_as_missing=True, sigmoid=0.6),
    "lightgbm forest": lambda: lightgbm.LGBMClassifier(**LIGHT, boosting_type="rf", colsample_bytree=0.7),
    "lightgbm many leaves": lambda: lightgbm.LGBMClassifier(**LIGHT, num_leaves=100),
    "catboost": lambda: catboost.CatBoostClassifier(**CAT),
    "catboost gaps last": lambda: catboost.CatBoostClassifier(**CAT, nan_mode="Max", grow_policy="Lossguide"),
    "forest": lambda: ensemble.RandomForestClassifier(**FEW),
    "tree": lambda: tree.DecisionTreeClassifier(random_state=0),
}
CLASSIFIERS = {
    **WITH_GAPS,
    "boosting": lambda: ensemble.GradientBoostingClassifier(**FEW),
    "many trees": lambda: ensemble.GradientBoostingClassifier(n_estimators=140, max_depth=2, init="zero"),
    "adaboost": lambda: ensemble.AdaBoostClassifier(tree.DecisionTreeClassifier(max_depth=3), **FEW),
    "bagging": lambda: ensemble.BaggingClassifier(**FEW, max_features=4),
}
REGRESSORS = {
    "forest": lambda: ensemble.ExtraTreesRegressor(**FEW),
    "histogram gamma": lambda: ensemble.HistGradientBoostingRegressor(max_iter=6, loss="gamma"),
    "xgboost poisson": lambda: xgboost.XGBRegressor(**EXTREME, objective="count:poisson"),
    "xgboost tweedie": lambda: xgboost.XGBRegressor(**EXTREME, objective="reg:tweedie"),
    "xgboost logistic": lambda: xgboost.XGBRegressor(**EXTREME, objective="reg:logistic"),
    "lightgbm poisson": lambda: lightgbm.LGBMRegressor(**LIGHT, objective="poisson"),
    "lightgbm root": lambda: lightgbm.LGBMRegressor(**LIGHT, reg_sqrt=True),
    "lightgbm entropy": lambda: lightgbm.LGBMRegressor(**LIGHT, objective="cross_entropy"),
    "lightgbm intensity": lambda: lightgbm.LGBMRegressor(**LIGHT, objective="cross_entropy_lambda"),
}


@pytest.fixture(autouse=True)
def sampled(monkeypatch):
    """These tables are so small that the exact path would be chosen."""
    monkeypatch.setattr("fushap_lib.scoring.choice._Choice._trees", lambda self: None)


def labelled(classes, rows=400):
    table, y = plain.numbers(rows, "abcde")
    return table, pd.qcut(y, classes, labels=False)


def score(model, table, y, **settings):
    return plain.score(model, table[:40], y[:40], table[40:140], rows=10**6, **settings)


def check(model, table, y, **settings):
    """Both kernels give the same bytes, without calling the model for any mixture, and what it would give."""
    results = []
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Sampling, "_predict")
        for cost in (0, np.inf):
            patch.setattr(mixtures, "_LEAF_NANOSECONDS", cost)
            results.append(score(model, table, y, **settings)[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mixtures, "_MOST_SPLITS", -1)
        expected, _ = score(model, table, y, **settings)
    np.testing.assert_array_equal(*results)
    plain.assert_same(results[0], expected, 2e-5)
    if "absent" not in settings:
        plain.assert_same(results[0].sum(axis=1), expected.sum(axis=1), 1e-12)
    return results[0]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_classifiers_score_as_through_predict(name, classes):
    table, y = labelled(classes)
    check(CLASSIFIERS[name]().fit(table[20:], y[20:]), table, y)


@pytest.mark.parametrize("name", REGRESSORS)
def test_regressors_score_as_through_predict(name):
    table, y = plain.numbers(400, "abcde")
    y = 1 / (1 + np.exp(-y))
    check(REGRESSORS[name]().fit(table, y), table, y)


def test_the_exponential_loss_doubles_the_log_odds():
    table, y = labelled(2)
    check(ensemble.GradientBoostingClassifier(**FEW, loss="exponential").fit(table, y), table, y)


@pytest.mark.parametrize("name", WITH_GAPS)
def test_gaps_and_zeros_take_the_models_own_branches(name):
    table, y = labelled(2)
    table = table.round(0).assign(a=lambda t: t["a"].mask((y == 1) & (t["c"] > 0)))
    model = WITH_GAPS[name]().fit(table, y)
    table.loc[::3, "b"] = np.nan  # no gap in training
    check(model, table, y, nullable=["a", "b"])


@pytest.mark.parametrize("name", NATIVE)
def test_categories_of_many_levels_with_gaps(name):
    table, y = plain.mixed(600)
    table["ward"] = [f"ward {code}" for code in np.random.default_rng(1).integers(0, 40, len(y))]
    table.loc[::7, "city"] = None
    labels = pd.qcut(y + 3 * table["ward"].str.endswith(("1", "4", "7")), 3, labels=False)
    model = NATIVE[name]().fit(table.astype(dict.fromkeys(["city", "size", "ward"], "category")), labels)
    check(model, table, labels, nullable=["city"])


@pytest.mark.parametrize(
    "settings",
    [{"groups": {"place": ["a", "city"]}}, {"absent": ["city"]}, {"loss": "absolute_error"}],
    ids=str,
)
def test_a_pipeline_with_groups_absent_players_or_another_loss(settings):
    table, y = plain.mixed(400)
    encoder = make_column_transformer((StandardScaler(), ["a", "b"]), remainder=OneHotEncoder())
    check(make_pipeline(encoder, NATIVE["xgboost"]()).fit(table, y > 0), table, y > 0, **settings)


def combining(classes, **settings):
    """A CatBoost model whose splits read statistics of several features, numbers with gaps among them."""
    table, y = plain.mixed(600)
    table["sex"] = np.random.default_rng(1).choice(["f", "m"], len(y))
    labels = pd.qcut(y * np.where(table["sex"] == "f", table["a"], 1), classes, labels=False)
    table.loc[::9, "a"] = np.nan
    settings |= CAT | {"n_estimators": 30, "max_ctr_complexity": 4, "cat_features": ["city", "size", "sex"]}
    model = catboost.CatBoostClassifier(**settings).fit(table, labels)
    assert adapt(model).forest(np.arange(5)) is None
    return model, table, labels


@pytest.mark.parametrize(("classes", "gaps"), [(2, "Min"), (3, "Max")])
def test_catboosts_statistics_of_several_features(classes, gaps):
    check(*combining(classes, nan_mode=gaps), nullable=["a"])


def test_a_level_that_catboost_was_not_asked_about_is_scored_by_the_model(monkeypatch):
    model, table, y = combining(2)
    table.loc[:139, "city"] = table["city"].mask((table.index >= 40) & (table["city"] == "york"), "ely")
    scores, _ = score(model, table, y, nullable=["a"])
    monkeypatch.setattr(mixtures, "_MOST_SPLITS", -1)
    plain.assert_same(scores, score(model, table, y, nullable=["a"])[0], 1e-12)


def test_boosters_stop_where_their_own_predict_does():
    table, y = labelled(3)
    model = xgboost.XGBClassifier(n_estimators=60, learning_rate=0.9, early_stopping_rounds=3, n_jobs=1)
    model.fit(table[:200], y[:200], eval_set=[(table[200:], y[200:])], verbose=False)
    assert model.best_iteration + 1 < model.get_booster().num_boosted_rounds()
    check(model, table, y)
    check(model.get_booster(), table, y)


def test_a_few_enormous_leaves_do_not_blur_the_others():
    table, y = labelled(2)
    model = CLASSIFIERS["boosting"]().fit(table, y)
    first = model.estimators_[0, 0].tree_
    first.value[np.flatnonzero(first.children_left < 0)[0]] = -1e9
    check(model, table, y)


def test_a_feature_that_the_trees_ignore_scores_exactly_zero():
    table, y = labelled(2)
    scores = check(NATIVE["xgboost"]().fit(table.assign(c=0.0), y), table, y)
    assert not scores[:, 2].any()


@pytest.mark.parametrize("cost", [0, np.inf])
def test_trees_without_a_split_score_zero(cost, monkeypatch):
    monkeypatch.setattr(mixtures, "_LEAF_NANOSECONDS", cost)
    table, y = labelled(2)
    scores, _ = score(NATIVE["lightgbm"]().fit(table * 0, y), table, y)
    assert not scores.any()


def test_rows_on_which_the_trees_part_from_the_model_are_scored_by_the_model():
    table, y = labelled(2)
    model = CLASSIFIERS["boosting"]().fit(table, y)
    honest = model.predict_proba
    model.predict_proba = lambda rows: np.where(rows[["a"]] > 50, 0.5, honest(rows))
    table.loc[7, "a"] = 99
    plain.assert_same(score(model, table, y)[0], score(model.predict_proba, table, y)[0])


def test_the_bytes_do_not_depend_on_the_number_of_cores(monkeypatch):
    table, y = labelled(3)
    model, results = NATIVE["lightgbm"]().fit(table, y), []
    for cores in (1, 5):
        monkeypatch.setattr("fushap_lib.scoring.work.cores", lambda cores=cores: cores)
        results.append(score(model, table, y, effort=100)[0].tobytes())
    assert results[0] == results[1]


@pytest.mark.slow
def test_a_processor_without_wide_vectors_gives_the_same_scores(tmp_path):
    test = f"{__file__}::test_classifiers_score_as_through_predict[lightgbm many leaves-3]"
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", test], env=os.environ | settings, check=True)

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import ensemble, tree
from sklearn.linear_model import LinearRegression

from fushap_lib import ModelError
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring.plain import assert_same, enumerate_scores, score

SINGLE = 2e-5  # XGBoost adds its trees up in single precision
FEW = {"n_estimators": 6, "random_state": 0}
LIGHT = {**FEW, "verbose": -1, "n_jobs": 1, "min_child_samples": 5}
EXTREME = {**FEW, "n_jobs": 1, "max_depth": 4}
NATIVE = {
    "histogram": lambda: ensemble.HistGradientBoostingRegressor(max_iter=6),
    "xgboost": lambda: xgboost.XGBRegressor(**EXTREME, enable_categorical=True),
    "xgboost one-hot": lambda: xgboost.XGBRegressor(**EXTREME, enable_categorical=True, max_cat_to_onehot=9),
    "lightgbm": lambda: lightgbm.LGBMRegressor(**LIGHT, min_data_per_group=5, cat_smooth=1),
}
WITH_GAPS = {
    "tree": lambda: tree.DecisionTreeRegressor(random_state=0),
    "forest": lambda: ensemble.RandomForestRegressor(**FEW, n_jobs=2),
    "extra": lambda: ensemble.ExtraTreesRegressor(**FEW, max_depth=6),
    "histogram": NATIVE["histogram"],
    "xgboost": lambda: xgboost.XGBRegressor(**EXTREME, base_score=7.5),
    "xgboost zero is a gap": lambda: xgboost.XGBRegressor(**EXTREME, missing=0),
    "xgboost dart": lambda: xgboost.XGBRegressor(**EXTREME, booster="dart", rate_drop=0.5),
    "xgboost forest": lambda: xgboost.XGBRFRegressor(**EXTREME),
    "xgboost pruned": lambda: xgboost.XGBRegressor(**EXTREME, tree_method="exact", gamma=8),
    "lightgbm": lambda: lightgbm.LGBMRegressor(**LIGHT),
    "lightgbm zero is a gap": lambda: lightgbm.LGBMRegressor(**LIGHT, zero_as_missing=True),
    "lightgbm forest": lambda: lightgbm.LGBMRegressor(**LIGHT, boosting_type="rf", colsample_bytree=0.7),
}
SUMS = {
    **WITH_GAPS,
    "boosting": lambda: ensemble.GradientBoostingRegressor(**FEW),
    "boosting from zero": lambda: ensemble.GradientBoostingRegressor(**FEW, init="zero", loss="huber"),
    "bagging": lambda: ensemble.BaggingRegressor(**FEW, max_features=3),
}
NO_SUMS = {
    "median": lambda: ensemble.AdaBoostRegressor(**FEW),
    "linear start": lambda: ensemble.GradientBoostingRegressor(**FEW, init=LinearRegression()),
    "histogram link": lambda: ensemble.HistGradientBoostingRegressor(max_iter=6, loss="poisson"),
    "xgboost link": lambda: xgboost.XGBRegressor(**EXTREME, objective="count:poisson"),
    "lightgbm link": lambda: lightgbm.LGBMRegressor(**LIGHT, objective="gamma"),
    "lightgbm root": lambda: lightgbm.LGBMRegressor(**LIGHT, reg_sqrt=True),
    "lightgbm linear leaves": lambda: lightgbm.LGBMRegressor(**LIGHT, linear_tree=True),
}


def check(model, table, y, *, path="trees", predict=None, **settings):
    rows, background = table[:12], table[12:40]
    scores, scorer = score(model, rows, y[:12], background, **settings)
    assert scorer.info.path == path
    single = isinstance(model, xgboost.XGBModel | xgboost.Booster)
    expected = enumerate_scores(predict or model.predict, rows, y[:12], background)
    assert_same(scores, expected, SINGLE if single else 1e-9)


@pytest.mark.parametrize("name", SUMS)
def test_trees_that_add_up_equal_enumeration(name):
    table, y = plain.numbers(200)
    check(SUMS[name]().fit(table, y), table, y)


@pytest.mark.parametrize("name", WITH_GAPS)
def test_gaps_and_zeros_take_the_models_own_branches(name):
    table, y = plain.numbers(200)
    table = table.round(0).assign(a=lambda t: t["a"].mask(y > 1))
    model = WITH_GAPS[name]().fit(table, y)
    table.loc[::3, "b"] = np.nan  # no gap in training
    check(model, table, y, nullable=["a", "b"])


def thresholds(model):
    if isinstance(model, xgboost.XGBModel):
        return model.get_booster().trees_to_dataframe()["Split"].dropna().to_numpy()
    if isinstance(model, lightgbm.LGBMModel):
        return model.booster_.trees_to_dataframe()["threshold"].dropna().to_numpy()
    if isinstance(model, ensemble.HistGradientBoostingRegressor):
        return model._predictors[0][0].nodes["num_threshold"]
    return np.ravel(model.estimators_)[0].tree_.threshold


@pytest.mark.parametrize("name", ["forest", "boosting", "histogram", "xgboost", "lightgbm"])
def test_values_on_and_beside_a_threshold_fall_as_in_the_model(name):
    table, y = plain.numbers(200, "a")
    model = SUMS[name]().fit(table, y)
    cuts = thresholds(model)[:8].astype(float)
    near = [cuts, np.nextafter(cuts, 9), np.nextafter(cuts, -9), cuts * (1 + 2e-8), cuts * (1 - 2e-8)]
    rows = pd.DataFrame({"a": np.concatenate([*near, cuts.astype(np.float32)])})
    scores, scorer = score(model, rows, y[: len(rows)], rows)
    assert scorer.info.path == "trees"
    assert_same(scores, enumerate_scores(model.predict, rows, y[: len(rows)], rows), SINGLE)


@pytest.mark.parametrize("name", NO_SUMS)
def test_a_median_or_a_link_takes_the_general_path(name):
    table, y = plain.numbers(200)
    check(NO_SUMS[name]().fit(table, np.exp(y / 3)), table, np.exp(y / 3), path="enumeration", exact=True)


@pytest.mark.parametrize("name", NATIVE)
@pytest.mark.parametrize("path", ["trees", "enumeration"])
@pytest.mark.parametrize("given_as", ["text", "other order"])
def test_native_categories_keep_their_training_codes(name, path, given_as):
    table, y = plain.mixed(300)
    table.loc[::7, "city"] = None
    types = {"city": pd.CategoricalDtype(["york", "ely", "bath", "hull", "leeds"]), "size": "category"}
    trained_on = table.astype(types)
    model = NATIVE[name]().fit(trained_on, y)
    other = pd.CategoricalDtype(["unused", "leeds", "hull", "bath", "ely", "york"])
    given = table if given_as == "text" else table.astype({"city": other})
    if path == "enumeration":
        model.__class__ = type("Custom", (type(model),), {})

    def predict(rows):
        return model.predict(rows.astype(object).astype(trained_on.dtypes))

    check(model, given, y, path=path, predict=predict, nullable=["city"], exact=True)


@pytest.mark.parametrize("name", NATIVE)
def test_native_categories_may_arrive_as_numbers(name):
    table, y = plain.mixed(300)
    table = table.drop(columns="size").assign(city=10 * pd.factorize(table["city"])[0] + 3)
    trained_on = table.astype({"city": "category"})
    model = NATIVE[name]().fit(trained_on, y)
    check(model, table, y, predict=lambda rows: model.predict(rows.astype(trained_on.dtypes)))


@pytest.mark.parametrize("name", NATIVE)
def test_an_unseen_level_goes_where_the_model_sends_it(name):
    table, y = plain.mixed(300)
    types = {"city": "category", "size": "category"}
    model = NATIVE[name]().fit(table.astype(types), y)
    table.loc[[1, 20], "city"] = ["rome", "derby"]
    check(model, table, y, predict=lambda rows: model.predict(rows.astype(types)))


def test_an_unseen_level_that_xgboost_refuses_is_named_by_its_column():
    table, y = plain.mixed(300)
    model = NATIVE["xgboost"]().fit(table.astype({"city": "category", "size": "category"}), y)
    with pytest.raises(ModelError, match="'city' has levels that were not seen in training") as caught:
        score(model, table[:5].assign(city="zurich"), y[:5], table)
    assert "zurich" not in str(caught.value)


def test_xgboost_stops_early_exactly_where_its_own_predict_does(tmp_path):
    table, y = plain.numbers(200)
    model = xgboost.XGBRegressor(n_estimators=60, learning_rate=0.9, early_stopping_rounds=4, n_jobs=1)
    model.fit(table[:100], y[:100], eval_set=[(table[100:], y[100:])], verbose=False)
    assert model.best_iteration + 1 < model.get_booster().num_boosted_rounds()
    check(model, table, y)
    model.save_model(tmp_path / "model.json")
    check(xgboost.Booster(model_file=tmp_path / "model.json"), table, y, predict=model.predict)
    bare = model.get_booster()
    check(bare, table, y, predict=lambda rows: bare.predict(xgboost.DMatrix(rows)))
    assert "all its rounds" in plain.build(bare, table)[0].notes[0]


def test_a_lone_prediction_near_zero_passes_the_check_of_single_precision():
    table, y = plain.numbers(400)
    model = xgboost.XGBRegressor(n_estimators=40, base_score=300, n_jobs=1).fit(table, y)
    row = table.iloc[[np.abs(model.predict(table)).argmin()]]
    scores, scorer = score(model, row, [1.0], table[:20], rows=1000)
    assert scorer.info.path == "trees"
    assert_same(scores, enumerate_scores(model.predict, row, [1.0], table[:20]), 1e-3)


def test_lightgbm_stops_at_its_best_round():
    table, y = plain.numbers(200)
    settings = {"learning_rate": 0.9, "verbose": -1, "num_threads": 1, "early_stopping_round": 4}
    parts = lightgbm.Dataset(table[:100], y[:100]), lightgbm.Dataset(table[100:], y[100:])
    model = lightgbm.train(settings, parts[0], 60, [parts[1]], keep_training_booster=True)
    assert model.best_iteration < model.num_trees()
    check(model, table, y)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("loss", ["log_loss", "squared_error", "absolute_error"])
@pytest.mark.parametrize("kind", [ensemble.RandomForestClassifier, ensemble.BaggingClassifier])
def test_a_forests_probabilities_are_exact_under_any_loss(kind, loss, classes):
    table, y = plain.numbers(200)
    labels = pd.qcut(y, classes, labels=False)
    model = kind(**FEW).fit(table[8:], labels[8:])
    assert (model.predict_proba(table[:12]) == 0).any()
    scores, scorer = score(model, table[:12], labels[:12], table[12:40], loss=loss)
    shown = slice(1, 2) if classes == 2 and loss != "log_loss" else slice(None)
    observed = plain.one_hot(labels[:12], model.classes_)[:, shown]
    expected = enumerate_scores(
        lambda rows: model.predict_proba(rows)[:, shown],
        table[:12],
        observed,
        table[12:40],
        getattr(plain, loss),
    )
    assert scorer.info.path == "trees"
    assert_same(scores, expected)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ensemble.GradientBoostingClassifier(**FEW),
        lambda: xgboost.XGBClassifier(**EXTREME),
        lambda: lightgbm.LGBMClassifier(**LIGHT),
    ],
)
def test_a_boosted_classifier_averages_probabilities_and_not_margins(make, classes):
    table, y = plain.numbers(200)
    labels = pd.qcut(y, classes, labels=False)
    model = make().fit(table, labels)
    observed = plain.one_hot(labels[:12], model.classes_)
    expected = enumerate_scores(model.predict_proba, table[:12], observed, table[12:40], plain.log_loss)
    bare = model.get_booster() if hasattr(model, "get_booster") else getattr(model, "booster_", model)
    for given in (model, bare):
        assert_same(score(given, table[:12], labels[:12], table[12:40], exact=True)[0], expected, SINGLE)


def test_many_features_need_no_table_of_all_coalitions():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 120))).add_prefix("x").sort_index(axis=1)
    y = table.sum(axis=1).to_numpy()
    model = ensemble.GradientBoostingRegressor(n_estimators=150, max_depth=1, max_features=2, random_state=0)
    scores, scorer = score(model.fit(table, y), table, y, table, exact=True)
    # Stumps are additive, so the closed form of a linear model holds for their effects.
    effects = np.zeros(table.shape)
    for (stump,) in model.estimators_:
        effect = model.learning_rate * stump.predict(table.to_numpy())
        effects[:, stump.tree_.feature[0]] += effect - effect.mean()
    predicted = model.predict(table)
    assert scorer.info.path == "trees"
    assert effects.any(axis=0).sum() > 64
    assert_same(scores, effects * (2 * y - predicted - predicted.mean())[:, None])


@pytest.mark.parametrize("depth", [2, 3, None])
def test_shallow_and_deep_trees_of_more_features_equal_enumeration(depth):
    table, y = plain.numbers(200, "abcdefg")
    check(
        ensemble.ExtraTreesRegressor(3, max_depth=depth, max_features=2, random_state=0).fit(table, y),
        table,
        y,
    )


@pytest.mark.parametrize("name", ["forest", "histogram", "xgboost", "lightgbm"])
@pytest.mark.parametrize("loss", ["squared_error", "absolute_error"])
def test_trees_without_a_split_score_zero(name, loss):
    table, y = plain.numbers(60)
    scores, _ = score(SUMS[name]().fit(table, np.full(60, 7.5)), table, y, table, loss=loss)
    assert not scores.any()


def test_trees_that_do_not_reproduce_the_model_are_not_used():
    table, y = plain.numbers(200)
    model = SUMS["boosting"]().fit(table, y)
    honest = model.predict
    model.predict = lambda rows: np.tanh(honest(rows))
    check(model, table, y, path="enumeration", exact=True)
    assert "trees do not add up" in plain.build(model, table)[0].notes[0]


def test_rows_on_which_the_trees_part_from_the_model_are_refused():
    table, y = plain.numbers(200)
    model = SUMS["boosting"]().fit(table, y)
    honest = model.predict
    model.predict = lambda rows: honest(rows) + (rows["a"] > 50)
    with pytest.raises(ModelError, match="not on the rows to be scored"):
        score(model, table.assign(a=99.0), y, table)

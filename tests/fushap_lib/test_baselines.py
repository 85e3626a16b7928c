"""Each baseline, and Algorithm 1, against a plain implementation that shares none of the library's steps."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.preprocessing import PolynomialFeatures

from fushap_lib import DataError, estimate
from fushap_lib.learners.folds import Folds
from fushap_lib.mean import Sample
from fushap_lib.seeds import generator

FEATURES = ["a", "b", "c", "d"]
BLOCKS = {"north": ["a"], "south": ["b", "c"]}


def model(rows):
    return np.asarray(rows["a"] + 0.5 * rows["b"] * rows["d"] + np.abs(rows["c"]) - rows["d"])


def draw(seed, rows, shift):
    """Correlated features, so that chained equations know more than the mean does."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(shift, 1, (rows, 4)) + rng.normal(0, 1.5, (rows, 1)), columns=FEATURES)
    return table.assign(y=model(table) + rng.normal(0, 0.5, rows))


COMPLETE, TARGET = draw(0, 90, 0.3), draw(1, 100, 0)[FEATURES]
PARTIAL = {
    "north": draw(2, 120, -0.2).drop(columns=BLOCKS["north"]),
    "south": draw(3, 70, 0.1).drop(columns=BLOCKS["south"]),
}


def ours(method, partial=PARTIAL, **options):
    return estimate(model, COMPLETE, partial, TARGET, outcome="y", method=method, exact=True, **options)


def values(method, **options):
    return ours(method, **options).table["value"].to_numpy()


def row_scores(rows, players=FEATURES):
    """What each player takes off each row's loss on joining, averaged over every order of joining."""
    pairs, losses = TARGET.iloc[np.tile(np.arange(len(TARGET)), len(rows))], {}

    def loss(known):
        if (key := frozenset(known)) not in losses:
            mixed = pairs.assign(**{name: rows[name].to_numpy().repeat(len(TARGET)) for name in known})
            losses[key] = (model(mixed).reshape(len(rows), -1).mean(axis=1) - rows["y"].to_numpy()) ** 2
        return losses[key]

    orders, scores = list(permutations(players)), np.zeros((len(rows), len(FEATURES)))
    for order in orders:
        for place, name in enumerate(order):
            scores[:, FEATURES.index(name)] += (loss(order[:place]) - loss(order[: place + 1])) / len(orders)
    return scores


def weights(site):
    own = site.drop(columns="y")
    booster = HistGradientBoostingClassifier(max_depth=3)
    booster.fit(pd.concat([own, TARGET[own.columns]]), [0] * len(own) + [1] * len(TARGET))
    site_chance, target_chance = booster.predict_proba(own).T
    ratio = np.clip(target_chance / site_chance * len(own) / len(TARGET), 0.1, 10)
    return ratio / ratio.mean()


def with_means():
    return [COMPLETE, *(PARTIAL[name].assign(**COMPLETE[block].mean()) for name, block in BLOCKS.items())]


def test_single_site_is_the_complete_sites_mean_score_with_its_standard_error():
    scores, table = row_scores(COMPLETE), ours("single_site").table
    assert np.abs(scores.mean(axis=0)).min() > 0.1
    np.testing.assert_allclose(table["value"], scores.mean(axis=0))
    np.testing.assert_allclose(table["std_error"], scores.std(axis=0, ddof=1) / np.sqrt(len(scores)))


def test_weighted_tilts_that_mean_by_a_boosted_classifiers_odds():
    w = weights(COMPLETE)
    assert w.std() > 0.3
    np.testing.assert_allclose(values("weighted"), np.average(row_scores(COMPLETE), axis=0, weights=w))


def test_weighted_with_an_empty_alignment_set_is_the_single_site():
    np.testing.assert_allclose(
        values("weighted", align_on={"complete": []}), row_scores(COMPLETE).mean(axis=0)
    )


def test_impute_mean_pools_all_rows_filled_with_the_complete_sites_means():
    np.testing.assert_allclose(values("impute_mean"), row_scores(pd.concat(with_means())).mean(axis=0))


def test_per_site_averages_the_sites_own_estimates_by_their_size():
    scores = [row_scores(site) for site in with_means()]
    shares = np.array([len(s) for s in scores]) / sum(map(len, scores))
    table = ours("per_site").table
    np.testing.assert_allclose(table["value"], shares @ [s.mean(axis=0) for s in scores])
    variance = shares**2 @ [s.var(axis=0, ddof=1) / len(s) for s in scores]
    np.testing.assert_allclose(table["std_error"], np.sqrt(variance), rtol=0.01)


def test_impute_mice_pools_all_rows_filled_with_their_conditional_means():
    """With whole blocks missing, chained least squares settle at the regression on the recorded features."""
    sites = [COMPLETE]
    for name, block in BLOCKS.items():
        recorded = [feature for feature in FEATURES if feature not in block]
        filled = LinearRegression().fit(COMPLETE[recorded], COMPLETE[block]).predict(PARTIAL[name][recorded])
        sites.append(PARTIAL[name].assign(**dict(zip(block, filled.T, strict=True))))
    expected = row_scores(pd.concat(sites)).mean(axis=0)
    assert np.abs(expected - values("impute_mean")).max() > 0.5
    # The library's regressions are Bayesian ridges, which shrink a little.
    np.testing.assert_allclose(values("impute_mice"), expected, atol=0.03)


@pytest.mark.parametrize("method", ["impute_mean", "impute_mice"])
def test_a_missing_category_is_filled_with_a_level_and_never_with_an_average(method):
    """The outcome is 1 throughout and the background's mean 0.5, so a row scores 0.25 if high, else −0.75."""
    high = np.arange(60) >= 20
    complete = pd.DataFrame({"level": np.where(high, "high", "low"), "size": 3.0 * high, "y": 1.0})
    partial = complete[10:40].drop(columns="level")
    result = estimate(
        lambda rows: 1.0 * (rows["level"] == "high"),
        complete,
        {"site": partial},
        complete[:40].sample(80, replace=True, random_state=0).assign(level=["high", "low"] * 40),
        outcome="y",
        method=method,
        exact=True,
    )
    low = {"impute_mean": 20, "impute_mice": 30}[method]
    assert result.table.loc["level", "value"] == pytest.approx(0.25 - low / 90)


def test_complete_case_plays_only_the_features_common_to_all_sites():
    partial = {"north": PARTIAL["north"], "east": draw(4, 40, 0).drop(columns="c")}
    expected = row_scores(pd.concat([COMPLETE, *partial.values()]), players=["b", "d"]).mean(axis=0)
    assert (expected != 0).tolist() == [False, True, False, True]
    np.testing.assert_allclose(values("complete_case", partial=partial), expected)


def test_complete_case_explains_itself_when_no_feature_is_common():
    with pytest.raises(DataError, match=r"no feature is common to all sites\. Use a method"):
        ours("complete_case", PARTIAL | {"west": draw(4, 40, 0).drop(columns="d")})


def control_variate(name, influence, w):
    """w·τ on the complete rows, cross-fitted and from the fit on all, and w_r·τ on the site's."""
    site, known = PARTIAL[name], COMPLETE[PARTIAL[name].columns]
    expand = PolynomialFeatures(2, include_bias=False).fit_transform
    own, theirs = (expand((rows - known.mean()) / known.std(ddof=0)) for rows in (known, site))

    def ridge(rows):
        learner = RidgeCV(np.logspace(-3, 3, 20), alpha_per_target=True)
        return learner.fit(own[rows], influence[rows], sample_weight=w[rows])

    folds, held_out = (
        Folds(Sample.of("complete", len(w)), generator(0, "control_variates", name)).training,
        influence.copy(),
    )
    for fold in range(5):
        held_out[folds == fold] = ridge(folds != fold).predict(own[folds == fold])
    refit = ridge(slice(None))
    return (
        w[:, None] * held_out,
        w[:, None] * refit.predict(own),
        weights(site)[:, None] * refit.predict(theirs),
    )


@pytest.mark.parametrize("calibration", ["per_site", "per_feature"])
def test_paper_is_algorithm_1_with_the_variance_of_its_appendix(calibration):
    w, n = weights(COMPLETE), len(COMPLETE)
    weighted = w[:, None] * row_scores(COMPLETE)
    influence = weighted - weighted.mean(axis=0)
    held_out, fitted, at_sites = zip(*(control_variate(name, influence, w) for name in PARTIAL), strict=True)
    noise = np.array([tau.var(axis=0, ddof=1) / len(tau) for tau in at_sites]).T
    joint = np.array([np.cov([influence[:, j], *(tau[:, j] for tau in fitted)]) for j in range(4)])
    a, b = joint[:, 1:, 1:] + n * noise[:, :, None] * np.eye(2), joint[:, 1:, :1]
    a += 0.1 * np.trace(a, axis1=1, axis2=2)[:, None, None] / 2 * np.eye(2)
    if calibration == "per_site":
        a, b = a.sum(axis=0, keepdims=True), b.sum(axis=0, keepdims=True)
    delta = np.linalg.solve(a, b)[:, :, 0]
    differences = np.transpose([tau.mean(axis=0) for tau in at_sites]) - np.mean(held_out, axis=1).T
    correction = (delta * differences).sum(axis=1)
    residual = influence - (delta * np.stack(held_out, axis=2)).sum(axis=2)

    table = ours("paper", screen=False, calibration=calibration).table
    assert np.abs(correction).max() > 0.1
    np.testing.assert_allclose(table["value"], weighted.mean(axis=0) + correction, rtol=1e-6)
    variance = residual.var(axis=0, ddof=1) / n + (delta**2 * noise).sum(axis=1)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variance), rtol=1e-6)


def test_papers_p_values_are_those_of_a_plain_permutation_test():
    def statistic(first, second):
        variance = first.var(axis=0, ddof=1) / len(first) + second.var(axis=0, ddof=1) / len(second)
        return ((first.mean(axis=0) - second.mean(axis=0)) ** 2 / variance).sum()

    w, rng, sites = weights(COMPLETE), np.random.default_rng(0), ours("paper", permutations=4000).sites
    weighted = w[:, None] * row_scores(COMPLETE)
    for name in PARTIAL:
        own, _, theirs = control_variate(name, weighted - weighted.mean(axis=0), w)
        shuffles = (np.split(rng.permutation(np.vstack([own, theirs])), [len(own)]) for _ in range(4000))
        expected = np.mean([statistic(*groups) for groups in shuffles] >= statistic(own, theirs))
        assert sites.loc[name, "p_value"] == pytest.approx(expected, abs=0.035)

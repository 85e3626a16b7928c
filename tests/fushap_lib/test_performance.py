"""`result.performance`, against scikit-learn, and what is said of a model that is off."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.fushap_lib.consortia import NAMES, SLOPES, consortium, draw, linear_model, run


def classified(rows, cuts):
    return rows.assign(
        y=np.digitize(rows["y"] + np.random.default_rng(len(rows)).logistic(size=len(rows)), cuts)
    )


def classifier(cuts):
    rows = classified(draw(np.random.default_rng(9), 150), cuts)
    return LogisticRegression().fit(rows[NAMES], rows["y"])


def peer(model, rows):
    y = rows["y"]
    if not hasattr(model, "predict_proba"):
        f = model.predict(rows[NAMES])
        slope = LinearRegression().fit(f[:, None], y).coef_[0]
        return [metrics.r2_score(y, f), metrics.root_mean_squared_error(y, f), slope]
    p = model.predict_proba(rows[NAMES])
    labels = [1] if p.shape[1] == 2 else range(p.shape[1])
    fits = [LogisticRegression(C=np.inf, tol=1e-10).fit(special.logit(p[:, [k]]), y == k) for k in labels]
    p = p[:, 1] if p.shape[1] == 2 else p
    line = np.mean([[fit.coef_.item(), fit.intercept_.item()] for fit in fits], axis=0)
    return [metrics.roc_auc_score(y, p, multi_class="ovr"), metrics.brier_score_loss(y, p), *line]


@pytest.mark.parametrize("cuts", [None, [0.5], [-1, 1]])
@pytest.mark.parametrize("population", [None, "all"])
def test_where_every_outcome_is_known_it_is_scikit_learn_s(cuts, population):
    rows = draw(np.random.default_rng(0), 500).round(1)
    model, rows = (
        (linear_model(0.8 * SLOPES), rows) if cuts is None else (classifier(cuts), classified(rows, cuts))
    )

    result = run({"complete": {"leeds": rows[:150], "york": rows[150:]}}, model, population=population)

    names = (
        ["auc", "brier", "calibration_slope", "calibration_intercept"]
        if cuts
        else ["r2", "rmse", "calibration_slope"]
    )
    assert list(result.performance.index) == names and list(result.performance) == [
        "value",
        "ci_low",
        "ci_high",
    ]
    np.testing.assert_allclose(result.performance["value"], peer(model, rows), atol=1e-5)
    assert result.calibration_curve.index.nunique() == {None: 0, 1: 1, 2: 3}[cuts and len(cuts)]


@pytest.mark.parametrize("cuts", [None, [0.5]])
@pytest.mark.slow
def test_the_intervals_cover_a_shifted_target_s_measures(cuts):
    model, rng = linear_model(0.9 * SLOPES) if cuts is None else classifier(cuts), np.random.default_rng(0)

    def site(rows, **shift):
        table = draw(rng, rows, **shift)
        return table if cuts is None else table.assign(y=1 * (table["y"] + rng.logistic(size=rows) > cuts[0]))

    truth = peer(model, site(100_000, scale=0.8))
    tables = [
        run({"complete": site(300, mean=0.2), "target": site(400, scale=0.8)[NAMES]}, model).performance
        for _ in range(25)
    ]

    assert 0.89 < np.mean([(table["ci_low"] < truth) & (truth < table["ci_high"]) for table in tables]) < 1


@pytest.mark.parametrize(
    ("slopes", "offset", "words"),
    [
        (SLOPES, 0, None),
        (1.6 * SLOPES, 0, "overfitted"),
        (0.6 * SLOPES, 0, "too cautious"),
        (SLOPES, 1, "too high"),
        (SLOPES[::-1], 0, "out of date"),
    ],
)
def test_a_model_that_is_off_is_told_apart(slopes, offset, words):
    model = linear_model(slopes)
    model.intercept_ = offset
    warnings = [warning for warning in run(consortium(), model).warnings if "The model" in warning]
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_a_constant_prediction_has_no_slope():
    rows = classified(draw(np.random.default_rng(0), 200), [0.5])
    table = run({"complete": rows}, lambda x: np.tile([0.6, 0.4], (len(x), 1))).performance
    assert table["value"]["auc"] == pytest.approx(0.5) and pd.isna(table.loc["calibration_slope"]).all()

"""Shares of the gain, and the gain as a share of the error."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics

import fushap_lib
from fushap_lib.inference import attribution_table, total_gain
from fushap_lib.result import SageResult
from tests.fushap_lib.consortia import NAMES, SLOPES, consortium, draw, linear_model, run

COVARIANCE = np.array([[0.09, 0.02, -0.01], [0.02, 0.04, 0.0], [-0.01, 0.0, 0.01]])


def shares_of(values, covariance=COVARIANCE, freedom=np.inf):
    values, covariance = pd.Series(values), pd.DataFrame(covariance)
    table = attribution_table(values, covariance, freedom)
    gain = total_gain(values, covariance)
    return SageResult(table=table, covariance=covariance, gain=gain, simultaneous=None, scoring=None).shares


def test_an_interval_ends_where_a_test_of_that_share_begins_to_reject():
    values = np.array([2.0, 1.0, -0.1])
    shares = shares_of(values, freedom=12)
    np.testing.assert_allclose(shares["value"], values / 2.9)
    for end, sign in (("ci_low", 1), ("ci_high", -1)):
        for contrast in np.eye(3) - shares[[end]].to_numpy():
            t = contrast @ values / np.sqrt(contrast @ COVARIANCE @ contrast)
            assert t == pytest.approx(sign * stats.t.ppf(0.975, 12))


def test_the_only_feature_in_use_has_all_of_the_gain_for_certain():
    shares = shares_of([2.0, 0.0], np.diag([0.3, 0.0]))
    np.testing.assert_allclose(shares, [[1, 1, 1], [0, 0, 0]], atol=1e-7)


@pytest.mark.parametrize("values", [[0.5, 0.2, 0.0], [0.0, 0.0, 0.0], [-3.0, 0.5, 0.0]])
def test_shares_are_withheld_unless_the_gain_is_clearly_positive(values):
    assert shares_of(values).isna().all(axis=None)


def test_an_interval_with_no_ends_is_not_given_any():
    shares = shares_of([0.6, 0.3, 0.0], freedom=3)
    assert shares["value"].notna().all() and shares[["ci_low", "ci_high"]].isna().all(axis=None)


def test_the_intervals_cover_when_the_gain_is_barely_known():
    truth = np.array([1.2, 0.6, 0.0])
    draws = np.random.default_rng(0).multivariate_normal(truth, COVARIANCE, 200)
    found = pd.concat([shares_of(values).assign(truth=truth / truth.sum()) for values in draws]).dropna()
    assert 0.92 < found["truth"].between(found["ci_low"], found["ci_high"]).mean() < 0.98


def test_a_consortium_s_shares_hold_the_true_ones():
    result, truth = run(consortium()), SLOPES**2
    assert (
        pd.Series(truth / truth.sum(), NAMES).between(result.shares["ci_low"], result.shares["ci_high"]).all()
    )
    assert result.relative_gain.ci_low < truth.sum() / (truth.sum() + 0.25) < result.relative_gain.ci_high < 1


def probabilities(rows, classes):
    return special.softmax(np.outer(rows[NAMES] @ SLOPES + 0.4, np.arange(classes)), axis=1)


def absolute(y, p):
    return np.abs(np.eye(p.shape[1])[y] - p).sum(axis=1).mean() / (2 if p.shape[1] == 2 else 1)


@pytest.mark.parametrize(
    ("classes", "loss", "peer"),
    [
        (0, "squared_error", metrics.mean_squared_error),
        (0, "absolute_error", metrics.mean_absolute_error),
        *((k, "log_loss", metrics.log_loss) for k in (2, 3)),
        *((k, "squared_error", metrics.brier_score_loss) for k in (2, 3)),
        *((k, "absolute_error", absolute) for k in (2, 3)),
    ],
)
def test_the_relative_gain_is_what_the_model_removes_of_its_average_prediction_s_error(classes, loss, peer):
    rows = draw(np.random.default_rng(0), 80, extra=lambda x: 0.3)
    model = (lambda x: probabilities(x, classes)) if classes else linear_model().predict
    if classes:
        rows["y"] = np.digitize(rows["y"], [0, 1][: classes - 1])
    predictions = model(rows[NAMES])
    average = np.broadcast_to(predictions.mean(axis=0), predictions.shape)
    result = run({"complete": rows}, model, loss=loss, exact=True)
    assert result.relative_gain.value == pytest.approx(
        1 - peer(rows["y"], predictions) / peer(rows["y"], average)
    )


def test_a_loss_of_one_s_own_has_shares_but_no_relative_gain_whatever_its_name():
    def squared_error(y, predictions):
        return (y - predictions) ** 2 - 5

    result = run({"complete": consortium(complete=60)["complete"]}, loss=squared_error)
    assert result.relative_gain is None
    assert result.shares["value"].sum() == pytest.approx(1)


def test_one_table_s_values_have_shares_too():
    data = pd.DataFrame({"x": [-1.0, 1.0] * 20, "z": [-1.0, -1.0, 1.0, 1.0] * 10}).eval("y = 2 * x + z")
    result = fushap_lib.sage_values(lambda rows: 2 * rows["x"] + rows["z"], data, outcome="y")
    assert result.shares["value"].to_dict() == pytest.approx({"x": 0.8, "z": 0.2})

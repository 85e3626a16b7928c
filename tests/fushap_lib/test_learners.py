import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from fushap_lib.inputs import infer_schema
from fushap_lib.learners.filling import Filler
from fushap_lib.learners.outcome import outcome_noise
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.learners.weights import balancing_weights
from fushap_lib.methods.between_sites import Pooling
from fushap_lib.methods.spread import likeliest_spread
from fushap_lib.sampling_weights import effective_rows


def test_each_response_gets_its_own_columns_and_never_sees_its_own_fold():
    rng = np.random.default_rng(0)
    design, folds = rng.standard_normal((200, 30)), np.arange(200) % 5
    responses = np.column_stack([5 + design[:, :2] @ [1, 2], design.sum(axis=1), rng.standard_normal(200)])
    responses[:, 0] += rng.normal(0, 0.01, 200)
    fitted = cross_fit(design, responses, folds, (2, 30)).predict(design, folds)
    peer = LinearRegression().fit(design[folds != 0, :2], responses[folds != 0, 0])
    np.testing.assert_allclose(fitted[folds == 0, 0], peer.predict(design[folds == 0, :2]), atol=2e-3)
    np.testing.assert_allclose(fitted[:, 1], responses[:, 1], atol=1e-4)
    assert fitted[:, 2].std() < 0.2


def test_balancing_finds_the_ratio_of_two_normal_densities():
    rng = np.random.default_rng(1)
    site, target = rng.normal(0.5, 1, (20_000, 1)), rng.normal(0, 1, (20_000, 1))
    np.testing.assert_allclose(balancing_weights(site, target), np.exp(0.125 - 0.5 * site[:, 0]), rtol=0.06)


def test_a_target_out_of_reach_does_not_put_all_weight_on_a_few_rows():
    rng = np.random.default_rng(2)
    assert effective_rows(balancing_weights(rng.normal(8, 1, (500, 3)), rng.normal(0, 1, (500, 3)))) >= 50


def test_the_noise_of_classes_has_the_multinomial_covariance():
    noise = outcome_noise(np.tile([0.3, 0.5], (100_000, 1)), np.random.default_rng(3))
    np.testing.assert_allclose(noise.T @ noise / len(noise), [[0.21, -0.15], [-0.15, 0.25]], atol=0.003)


def test_sites_that_record_a_feature_differ_as_exchangeable_effects_do():
    expected = [[1 + 1 / 8, -1, -1], [-1, 2, 1], [-1, 1, 2]]
    np.testing.assert_allclose(Pooling(complete=1, target=1 / 8).unit_covariance(np.ones((3, 3))), expected)


def test_the_spread_between_sites_is_recovered():
    unit, sampling = np.eye(3) + 1, np.diag([1.0, 2, 3])
    d = np.random.default_rng(4).multivariate_normal(np.zeros(3), sampling + 2.5 * unit, 2000)
    spread = likeliest_spread(d, np.tile(sampling, (2000, 1, 1)), np.tile(unit, (2000, 1, 1)))
    assert spread == pytest.approx(2.5, rel=0.1)


def test_rows_that_tie_are_filled_from_all_the_donors_like_them():
    rng = np.random.default_rng(0)
    flag, folds = np.arange(6000) % 2 * 1.0, np.arange(6000) % 5
    whole = pd.DataFrame({"flag": flag, "lab": rng.exponential(1 + 4 * flag)})
    table = whole.assign(lab=whole["lab"].where(whole.index < 2000))
    schema, lacking = infer_schema(list(whole), whole.assign(y=0), outcome="y"), table.isna().to_numpy()
    filler = Filler(table, lacking, folds, schema, rng)
    filled = filler.fill(table, lacking, folds, rng.random(table.shape))[2000:]
    for value, drawn in filled.groupby("flag")["lab"]:
        assert stats.kstest(drawn, stats.expon(scale=1 + 4 * value).cdf).statistic < 0.06
        assert drawn.nunique() > 500  # of 1,000 donors

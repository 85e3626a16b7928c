import numpy as np
import pandas as pd
import pytest

from fushap_lib.mean import Sample

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 60, 3))
DAYS = pd.Series([f"day {row % 12}" for row in range(60)])


def rows(name, clusters=None):
    return Sample.of(name, 60, clusters)


def test_a_difference_over_the_same_rows_is_paired_and_over_others_is_not():
    paired, apart = (rows("a").mean(X) - rows(name).mean(Y) for name in "ab")
    np.testing.assert_allclose(paired.value, (X - Y).mean(axis=0))
    np.testing.assert_allclose(paired.covariance(), np.cov((X - Y).T) / 60)
    np.testing.assert_allclose(apart.covariance(), (np.cov(X.T) + np.cov(Y.T)) / 60)


def test_a_cluster_spans_samples_unless_they_are_kept_apart():
    total = rows("a", DAYS).mean(X) + rows("b", DAYS).mean(Y) * 2
    x, y = (pd.DataFrame(values).groupby(DAYS).mean() for values in (X, 2 * Y))
    np.testing.assert_allclose(total.covariance(), (x + y).cov() / 12)
    np.testing.assert_allclose(total.covariance(apart=True), (x.cov() + y.cov()) / 12)


@pytest.mark.parametrize("clusters", [None, DAYS])
def test_condensing_rows_keeps_the_covariance(clusters):
    weights = RNG.uniform(size=60)
    mean = rows("a", clusters).weighted(weights).mean(X * [1e6, 1e-6, 0])
    assert mean.value[0] == pytest.approx(np.average(X[:, 0], weights=weights) * 1e6)
    for other in (mean.condensed(), mean.keeping("a", np.arange(0, 60, 5))):
        assert sum(len(part.values) for part in other.errors.values()) < 30
        np.testing.assert_allclose(other.covariance(), mean.covariance())

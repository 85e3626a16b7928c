"""The paper's steps against its equations, written out plainly."""

import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier

from fushap_lib.methods.base import estimator
from fushap_lib.options import Options
from fushap_lib.schema import Schema
from fushap_lib.site import make_site
from fushap_lib.steps.control_variates import control_variates
from fushap_lib.steps.density_ratio import density_ratio
from fushap_lib.steps.preliminary import preliminary
from fushap_lib.steps.row_scores import row_scores
from fushap_lib.steps.screen import screen
from tests.fushap_lib.consortia import NAMES, a_and_b, consortium, linear_model, run

TABLES = consortium(3, partial=400, target=1000)


@pytest.fixture(scope="module")
def chain():
    schema, options = Schema(tuple(NAMES)), Options(method="paper")
    complete, target = (
        make_site(role, role, TABLES[role], schema, outcome="y") for role in ("complete", "target")
    )
    partial = [
        make_site(name, "partial", rows, schema, outcome="y") for name, rows in TABLES["partial"].items()
    ]
    method, whole = estimator(schema, options), [complete, target]
    weights = {site.name: density_ratio(method, site, [target]) for site in [complete, *partial]}
    first = preliminary(method, whole, [weights["complete"]], row_scores(method, linear_model(), whole))
    variates = [control_variates(method, site, weights[site.name], first) for site in partial]
    return weights["complete"].weights, first, variates


def test_weights_are_a_boosted_classifiers_clipped_odds(chain):
    x = np.vstack([TABLES["complete"][NAMES], TABLES["target"]])
    classifier = HistGradientBoostingClassifier(max_depth=3).fit(x, np.repeat([0, 1], [200, 1000]))
    chance = classifier.predict_proba(x[:200])[:, 1]
    ratio = np.clip(chance / (1 - chance) * 200 / 1000, 0.1, 10)
    np.testing.assert_allclose(chain[0], ratio / ratio.mean(), rtol=1e-4)


def test_the_influence_function_is_the_weighted_row_scores_minus_their_mean(chain):
    w, first, _ = chain
    a, b = a_and_b(TABLES["complete"], TABLES["target"])
    weighted = w[:, None] * (a + TABLES["complete"][["y"]].to_numpy() * b)
    np.testing.assert_allclose(first.estimates.value, weighted.mean(axis=0))
    np.testing.assert_allclose(first.influence, weighted - weighted.mean(axis=0), atol=1e-10)


@pytest.mark.parametrize("calibration", ["per_site", "per_feature"])
def test_calibration_and_standard_errors_follow_the_appendix(chain, calibration):
    _, first, variates = chain
    n, psi = 200, first.influence
    fitted = [-v.refitted.errors["complete"].values * np.sqrt(n * (n - 1)) for v in variates]
    at_complete, at_site = (
        [getattr(v, name) for v in variates] for name in ("complete_values", "site_values")
    )
    systems = []
    for j in range(4):
        covariance = np.cov([psi[:, j], *(tau[:, j] for tau in fitted)])
        a = covariance[1:, 1:] + np.diag([n / len(tau) * tau[:, j].var(ddof=1) for tau in at_site])
        systems.append((a + 0.1 * np.diag(a).mean() * np.eye(2), covariance[0, 1:]))
    if calibration == "per_site":
        systems = [tuple(map(sum, zip(*systems, strict=True)))] * 4
    delta = np.array([np.linalg.solve(a, b) for a, b in systems]).T
    terms = list(zip(delta, at_site, at_complete, strict=True))
    value = first.estimates.value + sum(
        d * (own.mean(axis=0) - shared.mean(axis=0)) for d, own, shared in terms
    )
    variance = (psi - sum(d * shared for d, _, shared in terms)).var(axis=0, ddof=1) / n
    variance += sum(d**2 * own.var(axis=0, ddof=1) / len(own) for d, own, _ in terms)

    table = run(TABLES, method="paper", calibration=calibration, screen=False).table
    assert delta.max() > 0.2
    np.testing.assert_allclose(table["value"], value)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variance))
    np.testing.assert_allclose(table["ci_low"], value - 1.959964 * np.sqrt(variance), atol=1e-6)


def test_the_screen_agrees_with_scipys_permutation_test(chain):
    variate = chain[2][0]
    pooled = np.vstack([variate.complete_values, variate.site_values])

    def studentized(one, other):
        groups = pooled[one], pooled[other]
        variance = sum(group.var(axis=0, ddof=1) / len(group) for group in groups)
        return ((groups[0].mean(axis=0) - groups[1].mean(axis=0)) ** 2 / variance).sum()

    rows = np.arange(200), np.arange(200, 600)
    peer = stats.permutation_test(rows, studentized, n_resamples=3000, alternative="greater", rng=0).pvalue
    assert 0.01 < peer < 0.99
    method = estimator(Schema(tuple(NAMES)), Options(method="paper", permutations=3000))
    assert screen(method, variate).p_value == pytest.approx(peer, abs=0.04)


def test_an_empty_alignment_set_means_no_reweighting():
    result = run(TABLES, method="paper", align_on={"north": [], "complete": []})
    assert result.sites["effective_rows"].eq(result.sites["rows"]).tolist() == [True, True, False, True]
    np.testing.assert_allclose(result.without_partial["value"], result.single_site["value"])

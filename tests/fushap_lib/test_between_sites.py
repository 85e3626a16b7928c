import numpy as np
import pandas as pd
import pytest
from scipy import special

from fushap_lib.methods.spread import Likelihood
from tests.fushap_lib.consortia import NAMES, SLOPES, draw, run


def apart(changes, seed=0, rows=3000):
    """Partial sites that lack d, each with its own change to the slopes of a, b and c."""
    rng = np.random.default_rng(seed)
    complete, target = draw(rng, rows), draw(rng, rows)[NAMES]
    partial = {
        f"site{r}": draw(rng, rows, missing=["d"], extra=lambda x, change=change: x[NAMES[:3]] @ change)
        for r, change in enumerate(np.array(changes, dtype=float))
    }
    return {"complete": complete, "partial": partial, "target": target}


def in_b(*changes):
    return apart([[0, change, 0] for change in changes])


def warned(result, words):
    return any(words in warning for warning in result.warnings)


ALIKE = run(in_b(0, 0, 0))


def test_a_spread_is_recovered_for_the_player_that_has_it_and_for_the_others():
    sites, truth = 150, np.array([40.0] + [1.0] * 9)
    d = np.random.default_rng(0).normal(size=(10, sites)) * np.sqrt(1 + truth)[:, None]
    identity = np.tile(np.eye(sites), (10, 1, 1))
    common, spread = Likelihood(d, identity, identity).by_player(1)
    np.testing.assert_allclose([common, *spread.size], [1, *truth], rtol=0.3)
    assert spread.looks[0] == pytest.approx(sites)


def test_sites_that_differ_in_one_effect_are_used_and_widen_that_feature_most():
    result = run(in_b(0.25, -0.25, 0.3))
    assert result.sites["included"].all()
    assert (result.sites["p_value"].dropna() < 0.001).all()
    widening = result.table["std_error"] / ALIKE.table["std_error"]
    assert widening["b"] > 5
    assert widening["b"] > 2 * widening[["a", "c"]].max()


def test_sites_that_differ_are_weighted_down():
    changes = np.array([[0.1, -0.1, 0.1], [-0.1, 0.1, 0.1], [0.1, 0.1, -0.1]])
    weights = []
    for size in (0, 1):
        sites = apart(size * changes, rows=10_000)
        weights.append(run(sites | {"complete": sites["complete"][:1000]}).sites["weight"].sum())
    # Alike, the partial sites have 30 of 31 rows. Far apart, they are three of four sites.
    np.testing.assert_allclose(weights, [30 / 31, 3 / 4], atol=0.05)


def test_a_slight_difference_is_used_however_sure():
    site = run(apart([[0, 0.06, 0], [0, 0, 0]], rows=20_000)).sites.loc["site0"]
    assert site["p_value"] < 0.001
    assert site["included"]


def test_a_site_that_stands_out_moderately_is_left_out_but_still_widens_the_intervals():
    result = run(in_b(0.25, 0, 0))
    assert result.sites["included"].drop("site0").all()
    assert (result.sites.loc["site0", "included"], result.sites.loc["site0", "weight"]) == (False, 0)
    assert result.table.loc["b", "std_error"] > 3 * ALIKE.table.loc["b", "std_error"]
    assert abs(result.table.loc["b", "value"] - SLOPES[1] ** 2) < 3 * ALIKE.table.loc["b", "std_error"]


@pytest.mark.parametrize(("column", "factor"), [("y", 10), ("y", 0.1), ("a", 10), ("a", 0.1), ("y", -1)])
def test_a_site_in_other_units_counts_for_nothing_among_sites_that_differ(column, factor):
    sites = in_b(0, 0.15, -0.15)
    others = sites["partial"].copy()
    rows = others.pop("site0")
    result = run(sites | {"partial": others | {"site0": rows.assign(**{column: factor * rows[column]})}})
    assert not result.sites.loc["site0", "included"]
    np.testing.assert_array_equal(result.table, run(sites | {"partial": others}).table)


@pytest.mark.slow
def test_the_intervals_cover_a_target_that_differs_as_the_sites_do():
    covered = []
    for seed in range(40):
        rng = np.random.default_rng([seed, 1])
        own, target, *changes = rng.normal(0, 0.12, (6, 3))
        sites = apart(changes, seed, rows=800)
        sites["complete"]["y"] += sites["complete"][NAMES[:3]] @ own
        table = run(sites, seed=seed).table[:3]
        truth = SLOPES[:3] * (SLOPES[:3] + 2 * target)
        covered.append((table["ci_low"] < truth) & (truth < table["ci_high"]))
    assert 0.88 <= np.mean(covered) <= 0.99


def test_one_partial_site_or_none_draws_a_warning_if_there_is_a_target():
    assert warned(run(apart([])), "cannot allow for differences between sites")
    assert warned(run(in_b(0)), "can hardly be estimated")
    assert warned(run(in_b(0, 2)), "can hardly be estimated")
    assert run(in_b(0, 0)).warnings == run(in_b(0) | {"target": None}).warnings == ()


def chances(rows, classes, offset=0.0):
    scores = np.column_stack([0 * rows["a"], 0.5 * rows["b"], rows["a"] + 0.5 * rows["c"] - 2 + offset])
    return special.softmax(scores[:, -classes:], axis=1)


def classified(offsets, classes=2, shift=0.0):
    """The last class is rare, and at each partial site its log odds are off."""
    rng = np.random.default_rng(3)

    def site(offset, mean=0.0):
        rows = pd.DataFrame(rng.normal(mean, 1, (1500, 3)), columns=NAMES[:3])
        return rows.assign(
            y=(rng.random((1500, 1)) > chances(rows, classes, offset).cumsum(axis=1)).sum(axis=1)
        )

    partial = {f"site{r}": site(offset, shift).drop(columns="c") for r, offset in enumerate(offsets)}
    sites = {"complete": site(0), "partial": partial, "target": site(0).drop(columns="y")}
    return run(sites, lambda rows: chances(rows, classes), classes=list(range(classes)))


@pytest.mark.parametrize("classes", [2, 3])
def test_base_rates_that_differ_widen_the_gain_and_draw_a_warning(classes):
    alike, differing = classified([0, 0, 0], classes), classified([0.7, -0.7, 0], classes)
    assert not warned(alike, "base rate")
    (warning,) = (text for text in differing.warnings if "base rate" in text)
    assert f"class '{classes - 1}'" in warning
    assert warning.index("site1") < warning.index("site0")
    # An offset α in the target moves the gain by α·Cov(last class, log f(y | x) − log T[f](y)).
    f = chances(pd.DataFrame(np.random.default_rng(4).normal(size=(50_000, 3)), columns=NAMES[:3]), classes)
    surprise = np.log(f / f.mean(axis=0))
    slope = np.mean(f[:, -1] * (surprise[:, -1] - (f * surprise).sum(axis=1)))
    assert 0.7 < differing.gain.std_error / (slope * np.std([0, 0.7, -0.7, 0], ddof=1)) < 1.5


def test_a_base_rate_that_the_features_explain_draws_no_warning():
    assert not warned(classified([0, 0], shift=0.6), "base rate")

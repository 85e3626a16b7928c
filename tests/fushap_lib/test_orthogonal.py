import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression, LogisticRegression

import fushap_lib
from tests.fushap_lib.consortia import (
    NAMES,
    SLOPES,
    a_and_b,
    consortium,
    draw,
    errors_in_standard_errors,
    linear_model,
    run,
    with_site,
)

STALE = np.array([0.5, 1.0, 0.4, -0.2])
# For independent standard features, φ_j = β'_j·(2β_j − β'_j).
STALE_TRUTH = STALE * (2 * SLOPES - STALE)


def plain_estimate(sites, slopes):
    """The method written straight down, with scikit-learn's learners and no allowance between sites."""
    complete, target = sites["complete"], sites["target"]

    def weights(rows, names):
        x = pd.concat([rows[names], target[names]]).to_numpy()
        x, label = np.hstack([x, x**2]), np.repeat([0, 1], [len(rows), len(target)])
        odds = np.exp(LogisticRegression().fit(x, label).decision_function(x[: len(rows)]))
        return odds / odds.mean()

    outcome = LinearRegression().fit(complete[NAMES], complete["y"])
    m_c, m_t = outcome.predict(complete[NAMES]), outcome.predict(target)
    (_, b_c), (a_t, b_t) = a_and_b(complete, target, slopes), a_and_b(target, target, slopes)
    residual = (weights(complete, NAMES) * (complete["y"].to_numpy() - m_c))[:, None]
    on_complete, on_target, on_sites = [residual * b_c], [a_t + m_t[:, None] * b_t], []
    for rows in sites["partial"].values():
        names = list(rows.columns.drop("y"))
        g, m_r = (LinearRegression().fit(target[names], values) for values in (b_t, m_t))
        own = weights(rows, names) * (rows["y"].to_numpy() - m_r.predict(rows[names]))
        on_sites.append(own[:, None] * g.predict(rows[names]))
        on_target.append(g.predict(target[names]) * (m_r.predict(target[names]) - m_t)[:, None])
        on_complete.append(-residual * g.predict(complete[names]))
    values, errors = [], []
    for j in range(len(NAMES)):
        c, t = (np.array([term[:, j] for term in terms]) for terms in (on_complete, on_target))
        means = c.mean(axis=1) + t.mean(axis=1) + [0, *(term[:, j].mean() for term in on_sites)]
        v = np.cov(c) / len(complete) + np.cov(t) / len(target)
        v += np.diag([0, *(term[:, j].var() / len(term) for term in on_sites)])
        delta = np.append(1, -np.linalg.solve(v[1:, 1:], v[1:, 0]))
        values.append(delta @ means)
        errors.append(np.sqrt(delta @ v @ delta))
    return np.array(values), np.array(errors)


def test_it_agrees_with_a_plain_implementation():
    sites = consortium(1, complete=600, partial=3000, target=8000)
    values, errors = plain_estimate(sites, STALE)
    result = run(sites, linear_model(STALE))
    assert (np.abs(result.single_site["value"] - values) / errors).max() > 3
    assert (np.abs(result.table["value"] - values) / errors).max() < 0.5
    sampling_error = result.table["std_error"] * (1 - result.between_sites)
    np.testing.assert_allclose(sampling_error, errors, rtol=0.1)


@pytest.mark.slow
def test_intervals_cover_an_out_of_date_model_neither_too_seldom_nor_too_often():
    covered, fused, single = [], 0, 0
    for seed in range(60):
        result = run(consortium(seed, complete=150, partial=500, target=1000), linear_model(STALE), seed=seed)
        covered.append((result.table["ci_low"] < STALE_TRUTH) & (result.table["ci_high"] > STALE_TRUTH))
        fused += np.square(result.table["value"] - STALE_TRUTH).sum()
        single += np.square(result.single_site["value"] - STALE_TRUTH).sum()
    assert 0.92 <= np.mean(covered) <= 0.985
    assert single > 5 * fused


@pytest.mark.parametrize(
    ("wrong_weights", "wrong_outcome_model"), [(True, False), (False, True), (True, True)]
)
def test_only_wrong_weights_and_a_wrong_outcome_model_together_leave_a_bias(
    wrong_weights, wrong_outcome_model
):
    # A square is beyond the linear correction, and is uncorrelated with the features in the target.
    def extra(x):
        return wrong_outcome_model * (x["a"] ** 2 - 1)

    rng = np.random.default_rng(2)
    sites = {
        "complete": draw(rng, 20_000, mean=0.3, scale=1.2, extra=extra),
        "target": draw(rng, 20_000)[NAMES],
    }
    result = run(sites, align_on={"complete": []} if wrong_weights else None)
    assert (errors_in_standard_errors(result).max() < 3) != (wrong_weights and wrong_outcome_model)
    assert (result.single_site["value"] - SLOPES**2).abs().max() > 0.3


def test_attributions_add_up_to_the_gain_in_loss():
    result = run(consortium())
    assert result.gain.value == pytest.approx(result.table["value"].sum())
    assert result.gain.std_error == pytest.approx(np.sqrt(result.covariance.to_numpy().sum()))
    assert result.gain.ci_low < np.square(SLOPES).sum() < result.gain.ci_high
    np.testing.assert_allclose(np.diag(result.covariance), result.table["std_error"] ** 2)


def test_the_answers_without_sites_are_those_of_smaller_studies():
    sites = consortium()
    result = run(sites)
    alone = run(sites | {"partial": None})
    np.testing.assert_allclose(result.without_partial["value"], alone.table["value"])
    assert (result.table["std_error"] < alone.table["std_error"]).all()
    north = run(sites | {"partial": {"north": sites["partial"]["north"]}})
    np.testing.assert_allclose(result.leave_one_out.loc["south"], north.table["value"])


def test_sites_that_differ_a_little_widen_the_intervals():
    sites = consortium(3, complete=1000, partial=4000, target=20_000)
    alike = run(sites)
    for name, change in (("north", [0.04, -0.04, 0.04]), ("south", [-0.04, 0.04, -0.04])):
        rows = sites["partial"][name]
        sites = with_site(sites, name, rows.assign(y=rows["y"] + rows.drop(columns="y") @ change))
    apart = run(sites, screen=False)
    assert alike.between_sites.max() < 0.3 < apart.between_sites.min()
    assert (apart.table["std_error"] > 1.4 * alike.table["std_error"]).all()


def test_a_feature_the_model_ignores_scores_zero():
    table = run(consortium(), linear_model([1, 0.7, 0, 0.2])).table
    assert table.loc["c", ["value", "std_error", "ci_low", "ci_high"]].tolist() == [0, 0, 0, 0]
    assert table["std_error"].drop("c").gt(0).all()


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
def test_a_constant_model_scores_zero_everywhere(method):
    result = run(consortium(), linear_model([0, 0, 0, 0]), method=method)
    assert not result.table[["value", "std_error"]].to_numpy().any()
    assert result.sites["included"].all()


def test_overlapping_blocks_that_leave_no_common_feature_still_help():
    rng = np.random.default_rng(4)
    blocks = {"one": ["a", "d"], "two": ["b", "d"], "three": ["c", "d"]}
    partial = {name: draw(rng, 3000, mean=0.1, missing=block) for name, block in blocks.items()}
    result = run(consortium(complete=60, target=20_000) | {"partial": partial})
    assert errors_in_standard_errors(result).max() < 3
    narrowing = result.table["std_error"] / result.without_partial["std_error"]
    assert narrowing.drop("d").max() < 0.7 < 0.95 < narrowing["d"]


def test_thirty_small_sites_help_without_extreme_weights():
    rng = np.random.default_rng(5)
    partial = {f"site {r}": draw(rng, 40, mean=rng.normal(0, 0.1), missing=[NAMES[r % 4]]) for r in range(30)}
    result = run(consortium(complete=80) | {"partial": partial})
    small = result.sites.loc[list(partial)]
    assert small["included"].all()
    assert small["weight"].between(0, 0.1).all()
    assert small["effective_rows"].median() > 30
    assert errors_in_standard_errors(result).max() < 3


def test_with_no_target_the_answer_is_about_the_complete_site():
    rng = np.random.default_rng(6)
    sites = {"complete": draw(rng, 300), "partial": {"far": draw(rng, 4000, mean=0.3, missing=["d"])}}
    result = run(sites)
    a, b = a_and_b(sites["complete"], sites["complete"])
    np.testing.assert_allclose(
        result.without_partial["value"], (a + sites["complete"][["y"]].to_numpy() * b).mean(0)
    )
    assert result.sites.loc["complete", "effective_rows"] == 300
    assert errors_in_standard_errors(result).max() < 3


def test_with_no_target_a_site_declared_unshifted_narrows_the_intervals_further():
    rng = np.random.default_rng(7)
    sites = {"complete": draw(rng, 300), "partial": {"same": draw(rng, 5000, missing=["d"])}}
    weighted, declared = run(sites), run(sites, align_on={"same": []})
    assert declared.table.loc["a", "std_error"] < 0.6 * weighted.table.loc["a", "std_error"]
    assert errors_in_standard_errors(declared).max() < 3


def test_several_complete_sites_and_targets_are_pooled():
    sites = consortium(8, complete=400)
    complete, target = sites["complete"], sites["target"]
    split = {
        "complete": {"c1": complete[:360], "c2": complete[360:]},
        "target": {"t1": target[:900], "t2": target[900:]},
    }
    whole, parts = run(sites), run(sites | split)
    assert parts.sites["rows"].to_dict() == {
        "c1": 360,
        "c2": 40,
        "north": 800,
        "south": 800,
        "t1": 900,
        "t2": 1100,
    }
    np.testing.assert_allclose(parts.single_site["value"], whole.single_site["value"])
    assert ((parts.table["value"] - whole.table["value"]).abs() < 0.5 * whole.table["std_error"]).all()


def test_a_large_target_is_scored_whole_and_the_sampling_is_reported():
    result = run(consortium(9, complete=5000, partial=20_000, target=60_000))
    assert any("25,000 of its 60,000" in note for note in result.notes)
    assert errors_in_standard_errors(result).max() < 3
    # The target's own sampling error, Var(a + f·b)/N, is a floor.
    assert (result.table["std_error"] ** 2 > 0.95 * SLOPES**2 * (SLOPES @ SLOPES + SLOPES**2) / 60_000).all()


def test_a_loss_that_does_not_split_uses_the_papers_control_variates_and_says_so():
    result = run(consortium(10, complete=400, partial=2000), loss="absolute_error")
    assert any("does not split" in note for note in result.notes)
    assert (result.table["std_error"] < result.without_partial["std_error"]).all()
    # E|N(0, v)| = √(2v/π), and each absent feature adds its β² to v.
    gain = np.sqrt(2 / np.pi) * (np.sqrt(0.25 + SLOPES @ SLOPES) - 0.5)
    assert abs(result.gain.value - gain) < 3 * result.gain.std_error


@pytest.mark.parametrize("classes", [["no", "yes"], [1, 2, 3]])
def test_a_classifier_of_skewed_and_category_features_matches_the_labelled_population(classes):
    rng = np.random.default_rng(11)

    def people(rows, older=0.0):
        age = rng.lognormal(older, 0.5, rows)
        table = pd.DataFrame(
            {"age": age, "sbp": age + rng.normal(size=rows), "ward": rng.choice(list("xyz"), rows)}
        )
        chance = probabilities(table, 1.3).cumsum(axis=1)
        return table.assign(y=np.array(classes)[(rng.random((rows, 1)) > chance[:, :-1]).sum(axis=1)])

    def probabilities(rows, sharpness=1.0):
        scores = np.column_stack([rows["age"], 0.5 * rows["sbp"], 1.0 * (rows["ward"] == "x")])
        return special.softmax(sharpness * scores[:, : len(classes)] + [0, 0.5, 0.2][: len(classes)], axis=1)

    population = people(6000)
    sites = {
        "complete": people(200, 0.15),
        "partial": {"one": people(1500, -0.1).drop(columns="ward"), "two": people(1500).drop(columns="sbp")},
        "target": population[:2000].drop(columns="y"),
    }
    result = run(sites, probabilities, classes=classes)
    truth = fushap_lib.sage_values(probabilities, population, outcome="y", classes=classes).table
    assert truth.loc["age", "value"] > 4 * truth.loc["age", "std_error"]
    gap = (result.table["value"] - truth["value"]).abs()
    assert (gap <= 3 * np.hypot(result.table["std_error"], truth["std_error"])).all()
    assert result.table.loc["age", "std_error"] < 0.6 * result.single_site.loc["age", "std_error"]

"""`sage_values` on samples that are weighted, clustered or censored."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.ensemble import GradientBoostingClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression

from fushap_lib import DataError, sage_values
from fushap_lib.scoring import choice
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.test_censoring import NAMES, OUTCOME, cohort, model

X, Y = plain.numbers(120)
DATA = X.assign(y=(Y > 0) * 1, w=np.random.default_rng(0).integers(0, 6, len(X)))
SLOPES = np.array([0.3, 0.1, 0.0, -0.2])


def curved(rows):
    return np.tanh(rows["a"] + rows["b"] * rows["d"]) / 2 + 0.5


def repeated(table):
    return table.loc[table.index.repeat(table["w"])].drop(columns="w")


@pytest.mark.parametrize(
    ("fitted", "options", "path"),
    [
        (LinearRegression().fit(X, DATA["y"]), {}, "linear"),
        (LinearRegression().fit(X, DATA["y"]), {"exact": True}, "linear"),
        (RandomForestRegressor(5, max_depth=3).fit(X, DATA["y"]), {"exact": True}, "trees"),
        (GradientBoostingClassifier(n_estimators=5).fit(X, DATA["y"]), {}, "sampling"),
        (curved, {"exact": True, "loss": "absolute_error"}, "enumeration"),
        (curved, {"loss": "log_loss"}, "sampling"),
        (curved, {"coalitions": 20}, "coalitions"),
    ],
)
@pytest.mark.parametrize("own_background", [True, False])
def test_whole_weights_on_any_scale_give_the_values_of_repeating_the_rows(
    fitted, options, path, own_background
):
    def run(prepare, **settings):
        background = None if own_background else prepare(DATA[::-1][:90])
        return sage_values(fitted, prepare(DATA), outcome="y", background=background, **options, **settings)

    right = run(repeated)

    for scale in (1, 0.037):
        found = run(lambda table, scale=scale: table.assign(w=scale * table["w"]), weight="w")
        plain.assert_same(found.table["value"], right.table["value"])
        assert found.scoring.path == path
        assert found.gain.std_error > 1.5 * right.gain.std_error


def test_they_do_so_when_the_background_is_subsampled(monkeypatch):
    monkeypatch.setattr(choice, "_POOL_ROWS", 50)
    found = sage_values(curved, DATA, outcome="y", weight="w")
    assert found.scoring.background_rows == 50
    plain.assert_same(found.table["value"], sage_values(curved, repeated(DATA), outcome="y").table["value"])


def test_sampling_with_other_weights_comes_near_the_exact_values():
    rows, y = plain.numbers(400)
    data = rows.assign(y=y > 0, w=np.exp(rows["a"]))
    found, right = (sage_values(curved, data, outcome="y", weight="w", exact=e) for e in (False, True))
    assert found.scoring.path == "sampling"
    plain.assert_same(found.table["value"], right.table["value"], 0.02)


@pytest.mark.parametrize("cluster", [None, "school"])
@pytest.mark.parametrize("whole", [True, False])
def test_intervals_are_those_of_a_survey_s_mean(cluster, whole):
    data = X.assign(y=Y, w=DATA["w"] + 1 if whole else np.exp(X["a"]), school=X["a"].rank() // 4)
    centre = np.average(X, axis=0, weights=data["w"])
    effects = (X - centre) * SLOPES
    scores = effects.mul(2 * (Y - centre @ SLOPES) - effects.sum(axis=1), axis=0)

    found = sage_values(
        LinearRegression().fit(X, X @ SLOPES), data, outcome="y", weight="w", cluster=cluster
    ).table

    for name in "abd":
        groups = np.arange(len(X)) if cluster is None else data[cluster].astype(int)
        peer = sm.WLS(scores[name].to_numpy(), np.ones(len(X)), data["w"]).fit(
            cov_type="cluster", cov_kwds={"groups": groups}, use_t=True
        )
        right = [*peer.params, *peer.bse, *peer.conf_int()[0]]
        assert list(found.loc[name, "value":"ci_high"]) == pytest.approx(right)


def test_rows_of_weight_zero_are_counted_and_a_background_without_weights_is_noted():
    notes = sage_values(curved, DATA, outcome="y", weight="w", background=X[:9]).notes
    assert notes == (
        f"data: {(DATA['w'] == 0).sum()} of 120 rows have weight zero, and were left out.",
        "background has no column 'w', so its rows count as unweighted.",
    )


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_a_bad_weight_is_refused_with_its_row(bad):
    data = DATA.assign(w=np.where(DATA.index == 7, bad, 1))
    with pytest.raises(
        DataError, match=r"data: the weight 'w' is missing, negative .* 1 of 120 rows.*\b[78]\b"
    ):
        sage_values(curved, data, outcome="y", weight="w")


def test_a_misspelled_weight_is_refused():
    with pytest.raises(DataError, match=r"No site has weights in the column 'wt'.*Did you mean 'w'"):
        sage_values(curved, DATA, outcome="y", weight="wt")


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"w": [900, *[1] * 119], "school": range(120)}, "data: a few rows carry most of the weight"),
        ({"w": 1, "school": np.arange(120) % 5}, "With only 5 clusters"),
        ({"w": 1, "school": 1}, "One cluster gives no standard errors"),
    ],
)
def test_a_sample_with_little_information_draws_a_warning(columns, words):
    result = sage_values(
        curved, DATA.assign(**columns), outcome="y", weight="w", cluster="school", exact=True
    )
    assert [words in warning for warning in result.warnings] == [True]


def test_with_no_censoring_a_time_to_event_is_the_plain_outcome():
    rows = cohort(np.random.default_rng(0), 80, losing=1e-9)
    found, right = (sage_values(model, rows, outcome=each, features=NAMES) for each in (OUTCOME, "y"))
    pd.testing.assert_frame_equal(found.table, right.table)


def test_a_loss_that_needs_both_outcomes_scored_agrees_with_one_that_does_not():
    rows = cohort(np.random.default_rng(0), 150).drop(columns="y")
    found, right = (
        sage_values(
            model, rows.assign(w=np.exp(rows["b"] / 2)), outcome=OUTCOME, weight="w", loss=loss, exact=True
        )
        for loss in (lambda y, f: (y - f) ** 2, "squared_error")
    )
    pd.testing.assert_frame_equal(found.table, right.table)
    assert "rows are censored before the horizon" in found.notes[0]


def test_intervals_cover_the_uncensored_population_from_a_censored_sample_drawn_by_its_outcome():
    rng = np.random.default_rng(0)
    population = cohort(rng, 200_000, losing=0.6)
    line = LinearRegression().fit(population[NAMES], population["y"])
    fixed = {"background": population[:100]}
    truth = sage_values(line, population, outcome="y", **fixed).table["value"]
    chance = 1 + 2 * population["died"] + (population["b"] > 0)

    covered = []
    for _ in range(100):
        rows = population.assign(w=1 / chance).iloc[rng.choice(len(chance), 600, p=chance / chance.sum())]
        table = sage_values(line, rows, outcome=OUTCOME, weight="w", **fixed).table
        covered.append(truth.between(table["ci_low"], table["ci_high"]))

    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("competing", [True, False])
def test_one_survival_curve_beside_competing_events_draws_a_warning(competing):
    rows = cohort(np.random.default_rng(0), 200).drop(columns="y")
    cox = lifelines.CoxPHFitter().fit(rows, "days", "died")
    rows.loc[(rows["died"] == 0) & (rows.index % 2 == 0), "died"] = 2 * competing

    for fitted, warns in ((cox, competing), (model, False)):
        result = sage_values(fitted, rows, outcome=OUTCOME | {"competing": [2]})
        assert any("cumulative incidence" in warning for warning in result.warnings) == warns

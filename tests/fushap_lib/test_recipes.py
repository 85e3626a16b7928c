"""`trained_on`, for a model that was trained on weighted or censored rows."""

import lifelines
import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import CensoringDistributionEstimator
from sksurv.util import Surv

from fushap_lib import OptionError, estimate, sage_values
from fushap_lib.inputs import infer_schema
from fushap_lib.options import Options, as_outcome, horizon_of
from fushap_lib.refits import Refits, values_by_refit, with_folds
from fushap_lib.scoring import make_scorer, model_features
from fushap_lib.site import make_site
from fushap_lib.steps.censoring import with_censoring
from tests.fushap_lib.consortia import errors_in_standard_errors
from tests.fushap_lib.scoring import plain
from tests.fushap_lib.scoring import test_survival as survival
from tests.fushap_lib.test_censoring import NAMES, OUTCOME, cohort

ROWS = cohort(np.random.default_rng(0), 400)
ROWS["w"] = 30.0 + 120 * (ROWS["y"] == 0)
X, TIMED = ROWS[NAMES], Surv.from_arrays(ROWS["died"], ROWS["days"])
SEEN, KNOWN = (ROWS["died"] == 1) & (ROWS["days"] <= 1), (ROWS["died"] == 1) | (ROWS["days"] > 1)
FOLLOWED = CensoringDistributionEstimator().fit(TIMED).predict_proba(ROWS["days"].clip(upper=1))


def refits(model, rows=ROWS, outcome=OUTCOME, weight=None):
    options = Options(trained_on=["leeds"], horizon=horizon_of(as_outcome(outcome)))
    schema = infer_schema(model_features(model), rows, outcome=outcome)
    site = with_censoring(
        make_site("leeds", "complete", rows, schema, outcome=outcome, weight=weight), schema
    )
    scorer = make_scorer(model, site.features, schema, options, outcome=site.outcome)
    return Refits(model, scorer, with_folds([site], options), schema, options)


def assert_given_back(found, words):
    assert words in found.notes[0]
    assert not list(found.doubts())
    np.testing.assert_allclose(found._clone, found._own, atol=1e-4)
    assert 0 < np.abs(found._predict(found.without(3)) - found._own).mean() < 0.05


def logistic():
    return LogisticRegression(C=0.02)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (logistic(), {}, "without the sampling weights"),
        (KNeighborsClassifier(30), {}, "without the sampling weights"),
        (logistic(), {"sample_weight": ROWS["w"]}, "with the sampling weights, which"),
        (logistic(), {"sample_weight": ROWS["w"] / ROWS["w"].mean()}, "scaled to a mean of 1"),
        (
            GridSearchCV(make_pipeline(StandardScaler(), logistic()), {}, cv=2),
            {"logisticregression__sample_weight": ROWS["w"]},
            "with the sampling weights, which",
        ),
    ],
)
def test_refits_take_the_weights_as_the_model_did(model, settings, words):
    assert_given_back(refits(model.fit(X, ROWS["y"], **settings), outcome="y", weight="w"), words)


def test_a_model_that_was_trained_with_other_weights_draws_a_warning():
    model = logistic().fit(X, ROWS["y"], sample_weight=np.exp(X["c"]) + ROWS["y"])
    assert "does not give the model back" in next(refits(model, outcome="y", weight="w").doubts())


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (
            lambda: logistic().fit(X[KNOWN], SEEN[KNOWN]),
            "without the rows censored before the horizon, which",
        ),
        (lambda: LinearRegression().fit(X, SEEN), "censored rows as having no event"),
        (lambda: logistic().fit(X, SEEN * 1, sample_weight=KNOWN / FOLLOWED), "inverse chance"),
        (lambda: make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()).fit(X, TIMED), "whole follow-up"),
        (
            lambda: CoxPHSurvivalAnalysis().fit(X, Surv.from_arrays(SEEN, ROWS["days"].clip(upper=1))),
            "until the horizon",
        ),
    ],
)
def test_refits_take_censored_rows_as_the_model_did(fit, words):
    assert_given_back(refits(fit()), words)


@pytest.mark.parametrize(("model", "table", "settings"), [case[:3] for case in survival.FITTERS])
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ApproximationWarning")
def test_lifelines_is_refitted_with_its_settings_and_weights(model, table, settings):
    rows = table.assign(**survival.TIMES, w=1 + np.arange(len(table)) % 3)
    model.fit(rows, "days", "died", weights_col="w", **settings)
    found = refits(model, rows, OUTCOME | {"horizon": survival.HORIZON}, weight="w")
    assert_given_back(found, "on the whole follow-up, with the sampling weights")


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda: logistic().fit(X, ROWS["died"]), "cannot tell how it was trained on censored rows"),
        (lambda: lifelines.AalenAdditiveFitter().fit(X.join(ROWS[["days", "died"]]), "days", "died"), "Cox"),
    ],
)
def test_what_cannot_be_given_back_is_refused_by_name(fit, words):
    with pytest.raises(OptionError, match=f"'trained_on' .*{words}"):
        refits(fit())


def test_a_survival_forest_gets_its_values_on_fresh_uncensored_rows():
    forest = (
        RandomSurvivalForest(10, min_samples_leaf=3, max_depth=8).set_params(random_state=0).fit(X, TIMED)
    )
    fresh, loss = cohort(np.random.default_rng(1), 5000, losing=1e-9), {"loss": "squared_error"}
    truth = sage_values(forest, fresh, outcome=OUTCOME, **loss)

    naive, corrected = (
        estimate(forest, ROWS, outcome=OUTCOME, trained_on=n, **loss) for n in ([], "complete")
    )

    assert naive.gain.ci_low > truth.gain.value
    assert any("suspiciously well" in warning for warning in naive.warnings)
    assert errors_in_standard_errors(corrected, truth.table["value"]).max() < 2.5
    assert any("The refits were trained on the whole follow-up" in note for note in corrected.notes)


def cases_and_some_controls(rng, rows):
    drawn = cohort(rng, rows)
    drawn = drawn[(drawn["y"] == 1) | (rng.random(rows) < 0.25)]
    return drawn.assign(w=np.where(drawn["y"] == 1, 1, 4))


@pytest.mark.slow
def test_refits_remove_most_of_the_bias_of_a_booster_trained_with_weights():
    """Its intervals are known to be too narrow, so this is no test of them."""
    errors, loss = [], {"outcome": "y", "loss": "squared_error"}
    for rng in map(np.random.default_rng, range(4)):
        rows, fresh = cases_and_some_controls(rng, 900), cohort(rng, 8000)
        model = GradientBoostingClassifier(n_estimators=30, learning_rate=0.4, random_state=0)
        model.fit(rows[NAMES], rows["y"], sample_weight=rows["w"])
        truth = sage_values(model, fresh, **loss).table["value"]
        settings = {"target": fresh[NAMES][:1500], "weight": "w", **loss}
        results = (estimate(model, rows, trained_on=names, **settings) for names in ([], "complete"))
        errors.append([result.table["value"] - truth for result in results])

    naive, corrected = np.linalg.norm(np.mean(errors, axis=0), axis=1)

    assert corrected < naive / 4


def test_a_sample_drawn_by_its_outcome_raises_no_suspicion_of_a_sound_model():
    rng = np.random.default_rng(3)
    training, drawn = cohort(rng, 3000), cohort(rng, 12_000)
    model = RandomForestClassifier(20, min_samples_leaf=60, random_state=0).fit(
        training[NAMES], training["y"]
    )
    chance = np.where((drawn["y"] == 1) == (drawn["c"] > 0), 0.5, 0.05)
    rows = drawn.assign(w=1 / chance)[rng.random(len(drawn)) < chance]

    weighted, plainly = (estimate(model, rows, outcome="y", weight=w).warnings for w in ("w", None))

    assert any("refitted one" in warning for warning in plainly)
    assert not [warning for warning in weighted if "refitted one" in warning or "suspiciously" in warning]


def test_the_refits_are_compared_on_rows_that_stand_for_the_weighted_background():
    weights, slopes = np.exp(X["a"].to_numpy()), np.linspace(0.5, 1.5, 10)
    lines = {fold: LinearRegression().fit(X, k * X["a"]) for fold, k in [(-1, 1), *enumerate(slopes)]}

    def scorer(fold):
        return plain.build(lines[fold], X, weights=weights)[0]

    found = values_by_refit(scorer, X, weights, Options(trained_on=["leeds"]))

    variance = np.cov(X["a"], aweights=weights, ddof=0)
    plain.assert_same(found[:, 0], (1 - (1 - slopes) ** 2) * variance, 0.1)

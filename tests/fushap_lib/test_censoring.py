"""A time to event, against lifelines and against the outcomes that censoring hid."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, CoxPHFitter, KaplanMeierFitter
from scipy import special

from fushap_lib import DataError, OptionError, estimate, sage_values
from fushap_lib.follow_up import read_follow_up
from fushap_lib.learners.hazards import fit_hazard
from fushap_lib.mean import Versions
from fushap_lib.options import TimeToEvent
from fushap_lib.steps.censoring import expected_outcomes

NAMES = ["a", "b", "c"]
OUTCOME = {"time": "days", "event": "died", "horizon": 1}


def model(x):
    risk = special.expit(-0.6 + 0.9 * x["a"] + 0.5 * x["b"] + 0.2 * x["c"]).to_numpy()
    return np.column_stack([1 - risk, risk])


def cohort(rng, rows, losing=0.5, by_a=0.7):
    x = pd.DataFrame(rng.standard_normal((rows, 3)), columns=NAMES)
    death = rng.exponential(size=rows) / np.exp(-0.8 + 0.8 * x["a"] + 0.4 * x["b"])
    lost = rng.exponential(size=rows) / (losing * np.exp(by_a * x["a"]))
    return x.assign(days=np.minimum(death, lost), died=(death <= lost) * 1, y=(death <= 1) * 1)


def without_features(days, codes, weights, horizon):
    outcome = TimeToEvent("days", "died", horizon, competing=(2,))
    follow_up = read_follow_up("site", pd.Series(days), pd.Series(codes), outcome)
    return expected_outcomes(np.empty((len(days), 0)), follow_up, Versions.weighing(weights))[0]


@pytest.mark.filterwarnings("ignore:It looks like your weights")
@pytest.mark.parametrize("weighted", [False, True])
def test_with_no_features_the_mean_outcome_is_kaplan_and_meiers(weighted):
    rng = np.random.default_rng(0)
    days, died = rng.integers(1, 30, 400), rng.integers(2, size=400)
    weights = rng.uniform(0.5, 3, 400) if weighted else np.ones(400)

    found = np.average(without_features(days, died, weights, 20), weights=weights)

    assert found == pytest.approx(1 - KaplanMeierFitter().fit(days, died, weights=weights).predict(20))


def test_the_outcomes_spread_gives_greenwoods_standard_error():
    rng = np.random.default_rng(1)
    days, died = rng.integers(1, 60, 3000), rng.integers(2, size=3000)
    table = KaplanMeierFitter().fit(days, died).event_table.loc[:40]
    survival = (1 - table["observed"] / table["at_risk"]).prod()
    terms = table["observed"] / (table["at_risk"] * (table["at_risk"] - table["observed"]))

    found = without_features(days, died, np.ones(3000), 40).std() / np.sqrt(3000)

    assert found == pytest.approx(survival * np.sqrt(terms.sum()), rel=0.01)


def test_with_competing_events_it_is_the_cumulative_incidence():
    rng = np.random.default_rng(2)
    days, codes = rng.exponential(size=120), rng.integers(3, size=120)
    incidence = AalenJohansenFitter(calculate_variance=False).fit(days, codes, 1).cumulative_density_

    found = without_features(days, codes, np.ones(120), 1).mean()

    assert found == pytest.approx(incidence.loc[:1].iloc[-1, 0])


def test_the_hazards_slopes_are_coxs():
    table = cohort(np.random.default_rng(3), 4000)
    stage = pd.qcut(table["days"], 200, labels=False).to_numpy()
    cox = CoxPHFitter().fit(table[[*NAMES, "days", "died"]], "days", "died").params_
    stage, fails = np.minimum(stage, 199), (table["died"] == 1).to_numpy() & (stage < 199)

    hazard = fit_hazard(table[NAMES].to_numpy(), stage, fails, np.ones(4000), 199)

    assert hazard.slopes == pytest.approx(cox.to_numpy(), abs=0.02)


@pytest.fixture(scope="module")
def truth():
    rows = cohort(np.random.default_rng(4), 60_000)
    return rows, sage_values(model, rows, outcome="y", features=NAMES).table["value"]


def test_censoring_by_a_feature_leaves_no_bias_where_dropping_rows_does(truth):
    rng, (rows, values) = np.random.default_rng(5), truth
    complete = cohort(rng, 20_000, losing=1)
    sites = {"target": rows[NAMES][:20_000], "features": NAMES}

    result = estimate(model, complete, outcome=OUTCOME, **sites)

    known = complete[(complete["died"] == 1) | (complete["days"] > 1)]
    dropped, error = estimate(model, known, outcome="y", **sites), result.table["std_error"]
    assert ((result.table["value"] - values) / error).abs().max() < 3
    assert ((dropped.table["value"] - values) / error).abs().max() > 4
    brier = result.performance.loc["brier"]
    assert brier["ci_low"] < np.mean((rows["y"] - model(rows)[:, 1]) ** 2) < brier["ci_high"]


def test_the_result_counts_each_sites_rows_at_the_horizon():
    rng = np.random.default_rng(5)
    north = cohort(rng, 500).drop(columns="c")

    result = estimate(model, cohort(rng, 200), {"north": north}, outcome=OUTCOME, features=NAMES)

    assert result.follow_up.loc["north"].to_dict() == {
        "events": ((north["died"] == 1) & (north["days"] <= 1)).sum(),
        "competing": 0,
        "censored": ((north["died"] == 0) & (north["days"] < 1)).sum(),
        "at_risk": (north["days"] > 1).sum(),
    }


def test_with_nobody_censored_it_is_the_plain_outcome():
    rows = cohort(np.random.default_rng(6), 300, losing=1e-9)

    timed, plain = (estimate(model, rows, outcome=outcome, features=NAMES) for outcome in (OUTCOME, "y"))

    pd.testing.assert_frame_equal(timed.table, plain.table)


def test_follow_up_that_ends_early_is_refused_with_the_counts():
    rows = cohort(np.random.default_rng(7), 300)
    rows = rows.assign(days=rows["days"].clip(upper=0.5), died=rows["died"] * (rows["days"] <= 0.5))

    with pytest.raises(DataError, match=rf"follow-up ends before.* {rows['died'].sum()} have an event"):
        estimate(model, rows, outcome=OUTCOME, features=NAMES)


def test_times_in_other_units_draw_a_warning():
    rng = np.random.default_rng(8)
    south = cohort(rng, 400).drop(columns="c")
    partial = {"north": cohort(rng, 400).drop(columns="b"), "south": south.assign(days=south["days"] * 30)}

    result = estimate(model, cohort(rng, 300), partial, outcome=OUTCOME, features=NAMES)

    assert [text.split(":")[0] for text in result.warnings if "other units" in text] == ["south"]


def test_a_method_that_cannot_allow_for_censoring_is_refused_by_name():
    with pytest.raises(OptionError, match="'paper' cannot serve a time to event"):
        estimate(model, cohort(np.random.default_rng(9), 100), outcome=OUTCOME, method="paper")

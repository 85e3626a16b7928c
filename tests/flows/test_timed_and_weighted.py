"""A time to event and sampling weights go through the same steps, keys and commands."""

import joblib
import lifelines
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import fushap_lib
from data_contracts.study import load_study
from flows.comparison import compare_methods
from tasks.audit import recompute
from tasks.status import status
from tasks.store.folder import Store
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.fixtures.studies import InProcess, steps_with
from tests.flows.runs import assert_same, attributions

pytestmark = pytest.mark.slow

OUTCOME = {"time": "days", "event": "y", "horizon": 365, "competing": [2]}
OPTIONS = ("outcome", "weight", "gaps", "population", "trained_on")
LABELLED = ("complete", "site1", "site2")


@pytest.fixture
def weighted(study_folder):
    """All sites but site2 have weights. Some are zero, and some rows have a gap."""
    rng = np.random.default_rng(0)
    for site in ("complete", "site1", "target"):
        table = study_folder.table(site)
        table["wt"] = rng.integers(0, 9, len(table)) * 12.5
        table.loc[:3, "x4"] = np.nan
        study_folder.deliver(site, table)
    study_folder.edit(weight="wt")
    return study_folder


@pytest.fixture
def timed(weighted):
    rng = np.random.default_rng(1)
    for site in LABELLED:
        table = weighted.table(site)
        scales = np.broadcast_arrays(1200, 900 * np.exp(-table["y"] / table["y"].std()), 4000)
        times = rng.exponential(scales)
        weighted.deliver(site, table.assign(days=times.min(axis=0).round(), y=times.argmin(axis=0)))
    rows = weighted.table("complete").dropna()
    model = LogisticRegression().fit(rows[["x1", "x2", "x3", "x4"]], rows.eval("y == 1 and days <= 365") * 1)
    joblib.dump(model, weighted.root / "model.joblib")
    weighted.edit(outcome=OUTCOME)
    return weighted


def estimate(folder):
    tables = [
        {site: folder.table(site) for site in some} for some in (LABELLED[:1], LABELLED[1:], ["target"])
    ]
    options = {key: folder.settings()[key] for key in OPTIONS if key in folder.settings()}
    return fushap_lib.estimate(joblib.load(folder.root / "model.joblib"), *tables, **options)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("weighted", {}), ("timed", {}), ("timed", {"gaps": "use", "trained_on": ["complete"]})],
)
def test_a_run_gives_the_numbers_and_notes_of_estimate_and_audits(request, command, kind, settings):
    folder = request.getfixturevalue(kind)
    folder.edit(**settings)

    run, expected = folder.run(runner=InProcess(spread=bool(settings))), estimate(folder)

    assert_same(run, expected.table)
    assert run.manifest.notes == expected.notes
    audit = command("audit", "--out", folder.out, "--recompute", "--trust", "--json")
    assert {step["recomputed"] for step in audit.json["steps"]} == {None, "identical"}
    assert folder.run().manifest.status == "unchanged"


def test_an_audit_with_other_code_redoes_censoring_before_the_steps_that_read_it(timed, command, monkeypatch):
    timed.run()
    order, compute = [], recompute.compute
    monkeypatch.setattr(recompute, "hash_code", lambda step: "other")
    monkeypatch.setattr(
        recompute, "compute", lambda job, known: order.append(job.step) or compute(job, known)
    )
    assert command("audit", "--out", timed.out, "--recompute", "--trust").status == 0
    assert order.index("censoring") < order.index("row_scores") < order.index("density_ratio")


def test_a_new_file_computes_only_its_own_sites_steps(timed):
    timed.run()
    timed.deliver("site1", timed.table("site1")[:-5])
    computed = steps_with("computed", timed.run())
    assert ("censoring", "site1") in computed
    assert {step for step in computed if step[1] != "site1"} == {("calibrate", None), ("publish", None)}


@pytest.mark.parametrize(
    ("sites", "change"),
    [
        (["site1"], {"y": 0}),
        (LABELLED, {"y": 0}),
        (["complete"], {"y": 1}),
        (LABELLED, {"days": 365}),
        (["site1"], {"y": 1, "days": 0}),
        (["complete", "target"], {"wt": 1e-200}),
        (["complete", "site1"], {"wt": 1e200}),
    ],
)
def test_odd_deliveries_that_check_passes_are_published(timed, command, sites, change):
    for site in sites:
        timed.deliver(site, timed.table(site).assign(**change))
    assert command("check", timed.path).status == 0
    run = timed.run()
    assert run.manifest.problems == ()
    assert np.isfinite(attributions(run)[["value", "std_error"]]).all(axis=None)


def test_weighted_sites_pool_as_the_population_and_one_can_withdraw(timed, command):
    sites = {name: site for name, site in timed.settings()["sites"].items() if name in LABELLED}
    timed.edit(sites=sites, population="all")
    run = timed.run()
    assert sum("put the sites' weights on one scale" in warning for warning in run.manifest.warnings) == 1
    assert command("prune", "--site", "site1", "--out", timed.out).status == 0
    assert len(list((timed.out / "artifacts" / "censoring").iterdir())) == 2
    assert command("audit", "--out", timed.out, "--recompute", "--trust").status == 0


def test_a_run_refuses_weights_that_no_site_has(study_folder):
    study_folder.edit(weight="wt")
    (problem,) = study_folder.run().manifest.problems
    assert "No site has weights in the column 'wt'" in problem.message


def test_the_commands_follow_a_change_of_horizon(timed, command):
    assert command("check", timed.path).status == 0
    first = timed.run()
    timed.edit(outcome=OUTCOME | {"horizon": 300})
    stale = {(state.step, state.site) for state in status(load_study(timed.path), Store(timed.out)).stale}
    assert ("row_scores", None) in stale
    assert ("validate", "target") not in stale

    second = timed.run()

    assert_same(second, estimate(timed).table)
    assert steps_with("computed", second) <= stale
    changes = command("diff", first.manifest.run_id, second.manifest.run_id, "--out", timed.out, "--json")
    assert changes.json["settings"] == [{"name": "outcome.horizon", "before": 365, "after": 300}]
    for step in dict.fromkeys(record.step for record in second.manifest.steps):
        assert command("show", second.manifest.run_id, step, "--out", timed.out).status == 0
    assert command("prune", "--site", "site1", "--out", timed.out).status == 0
    own = [r for r in second.manifest.steps if r.site == "site1" and r.step != "screen"]
    assert "censoring" in {record.step for record in own}
    assert not any((timed.out / "artifacts" / r.step / r.key).exists() for r in own)


def test_compare_gives_the_runs_numbers_and_names_the_methods_that_cannot_serve(timed):
    ours, paper = compare_methods(load_study(timed.path), ["orthogonal", "paper"], print).attempts
    values = pd.Series({row.feature: row.value for row in ours.attributions})
    assert values.to_dict() == attributions(timed.run())["value"].to_dict()
    assert (paper.status, "cannot serve" in paper.reason) == ("refused", True)


def test_check_and_run_warn_once_of_other_units_and_of_dominant_weights(timed, command):
    table = timed.table("site1")
    table.loc[10, "wt"] = 1e5
    timed.deliver("site1", table.assign(days=table["days"] * 24))
    for warnings in (command("check", timed.path, "--json").json["warnings"], timed.run().manifest.warnings):
        for fact in ("site1: its times look to be in other units", "site1: a few rows carry most"):
            assert sum(fact in warning for warning in warnings) == 1


@pytest.mark.parametrize("library", ["lifelines", "sksurv"])
def test_a_saved_survival_model_is_read_at_the_study_s_horizon(timed, command, library):
    rows = timed.table("complete").dropna().eval("died = y == 1")
    if library == "lifelines":
        model = lifelines.CoxPHFitter().fit(rows, "days", "died", formula="x1 + x2 + x3 + I(x4 ** 2)")
    else:
        model = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())
        model.fit(rows[["x1", "x2", "x3", "x4"]], Surv.from_dataframe("died", "days", rows))
    joblib.dump(model, timed.root / "model.joblib")

    for horizon in (365, 200):
        timed.edit(outcome=OUTCOME | {"horizon": horizon})
        assert command("check", timed.path).status == 0
        run = timed.run()
        assert_same(run, estimate(timed).table)
        assert f"The model's risk is one minus its survival curve at time {horizon}." in run.manifest.notes
    (ours,) = compare_methods(load_study(timed.path), ["orthogonal"], print).attempts
    assert {row.feature: row.value for row in ours.attributions} == attributions(run)["value"].to_dict()


def test_check_refuses_a_curve_that_ends_before_the_horizon(timed, command):
    rows = timed.table("complete").dropna().eval("died = y == 1").eval("years = days / 365")
    model = lifelines.CoxPHFitter().fit(rows, "years", "died", formula="x1 + x2 + x3 + x4")
    joblib.dump(model, timed.root / "model.joblib")
    (problem,) = command("check", timed.path, "--json").json["problems"]
    assert "ends before the horizon of 365" in problem["message"]


def test_a_loss_of_ones_own_takes_censored_rows(timed):
    (timed.root / "losses.py").write_text("def brier(y, risk): return (y - risk) ** 2")
    timed.edit(loss={"function": "losses:brier", "trusted": True})
    assert timed.run().manifest.problems == ()

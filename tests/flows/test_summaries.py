"""A summary is validated, cached, audited, compared and erased like any delivery."""

import json
import os

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import fushap_lib
from data_contracts.errors import StudyError
from data_contracts.study import load_study
from tasks import job
from tests.fixtures.exchange import brief, forge, fushap, send_summary, summarize
from tests.fixtures.studies import steps_with
from tests.flows.runs import LAST_TWO, assert_same, attributions, steps_of
from tests.tasks.audit.folders import artifact_of, command, snapshot

pytestmark = pytest.mark.slow

FEATURES = ["x1", "x2", "x3", "x4"]
SITES = ("complete", "site1", "site2", "target")


@pytest.fixture(scope="module")
def _mixed(_written_study, tmp_path_factory):
    folder = _written_study.copy_to(tmp_path_factory.mktemp("mixed") / "study")
    folder.edit(features=FEATURES)
    send_summary(folder)
    assert folder.run().manifest.status == "published"
    return folder


@pytest.fixture
def mixed(_mixed, tmp_path):
    """site1 has sent a summary, site2 its rows, and a run is published."""
    return _mixed.copy_to(tmp_path / "mixed")


def inbox(folder):
    return folder.root / "inbox" / "site1.json"


def everywhere(folder, change):
    for site in SITES:
        folder.deliver(site, change(folder.table(site)))


def retrain(folder, model, outcome="y"):
    rows = folder.table("complete").dropna()
    joblib.dump(model.fit(rows[FEATURES], rows[outcome]), folder.root / "model.joblib")


def refusal(folder):
    """What `check` and `run` both say of site1."""
    checked, run = fushap("check", folder.path, "--json"), folder.run().manifest
    assert (checked.status, run.status) == (3, "failed")
    assert {problem["site"] for problem in checked.json["problems"]} == {"site1"}
    assert [p["message"] for p in checked.json["problems"]] == [p.message for p in run.problems]
    return run.problems[0].message


def test_a_run_without_the_rows_gives_the_numbers_of_estimate(mixed):
    summary = fushap_lib.summarize(
        mixed.table("site1"), outcome="y", brief=fushap_lib.brief(mixed.table("target"))
    )
    expected = fushap_lib.estimate(
        joblib.load(mixed.root / "model.joblib"),
        {"complete": mixed.table("complete")},
        {"site1": summary, "site2": mixed.table("site2")},
        {"target": mixed.table("target")},
        outcome="y",
    )
    mixed.file("site1").unlink()

    run = mixed.run("validate", "control_variates")

    assert_same(mixed.run("publish"), expected.table)
    assert steps_of("site1") <= steps_with("computed", run) | steps_with("cached", run)
    assert "(sent a summary)" in (run.directory / "report.html").read_text(encoding="utf-8")
    assert fushap("check", mixed.path).status == fushap("check", mixed.path, "--site", "site1").status == 0


def with_classes(folder, labels):
    cuts = np.quantile(folder.table("complete")["y"], np.linspace(0, 1, len(labels) + 1)[1:-1])
    everywhere(folder, lambda t: t.assign(y=np.array(labels)[np.digitize(t["y"], cuts)]) if "y" in t else t)
    retrain(folder, LogisticRegression())


def with_design(folder):
    def change(table):
        rng = np.random.default_rng(len(table))
        table.iloc[::6, 0] = np.nan
        return table.assign(
            pid=rng.integers(10**6) + np.arange(len(table)) // 2, w=rng.uniform(1, 3, len(table))
        )

    everywhere(folder, change)
    folder.edit(gaps="use", cluster="pid", weight="w", groups={"first": ["x1", "x2"]})


def with_time(folder):
    def change(table):
        rng = np.random.default_rng(len(table))
        if "y" not in table:
            return table
        event, lost = rng.exponential(np.exp(-table["y"] / 4)), rng.exponential(4, len(table))
        return table.assign(t=np.minimum(event, lost), e=(event < lost) * 1, y=(event < 0.7) * 1)

    everywhere(folder, change)
    retrain(folder, LogisticRegression())
    folder.edit(outcome={"time": "t", "event": "e", "horizon": 0.7})


def with_counts(folder):
    """Three declared numbers, which the model takes as a number."""
    with_classes(folder, [0, 1, 2])
    retrain(folder, LinearRegression())
    folder.edit(outcome={"name": "y", "values": [0, 1, 2]})


def without_target(folder):
    folder.edit(sites={name: site for name, site in folder.settings()["sites"].items() if name != "target"})
    folder.edit_site("site1", align_on=[])


@pytest.mark.parametrize(
    "prepare",
    [
        lambda folder: with_classes(folder, [1, 2, 3]),
        lambda folder: with_classes(folder, ["no", "yes"]),
        lambda folder: with_classes(folder, [False, True]),
        with_counts,
        with_design,
        with_time,
        without_target,
    ],
)
def test_rows_and_their_summary_give_the_same_answer(study_folder, prepare):
    prepare(study_folder)
    by_rows = attributions(study_folder.run())
    send_summary(study_folder)
    study_folder.file("site1").unlink()

    run = study_folder.run()

    assert fushap("check", study_folder.path).status == 0
    assert run.manifest.problems == ()
    assert {verdict.site: verdict.included for verdict in run.manifest.sites}["site1"]
    assert ((attributions(run) - by_rows)["value"].abs() < 0.1 * by_rows["std_error"]).all()
    np.testing.assert_allclose(attributions(run)["std_error"], by_rows["std_error"], rtol=0.05)


def test_only_a_new_summary_makes_its_steps_stale(mixed):
    assert mixed.run().manifest.status == "unchanged"
    inbox(mixed).write_bytes(b"\xef\xbb\xbf" + inbox(mixed).read_bytes().replace(b"\n", b"\r\n"))
    assert steps_with("computed", mixed.run()) == {("validate", "site1"), ("publish", None)}

    mixed.deliver("site1", mixed.table("site1")[20:])
    assert summarize(mixed).status == 0

    stale = {
        (s["step"], s["site"]): s for s in command(mixed.out, "status", mixed.path, "--json").json["steps"]
    }
    assert stale["validate", "site1"]["reason"] == "file changed"
    assert {step for step in stale if stale[step]["status"] == "stale"} == steps_of("site1") | LAST_TWO
    assert steps_with("computed", mixed.run()) == steps_of("site1") | LAST_TWO
    assert "rows: 300, now 280" in command(mixed.out, "diff").out


def test_the_other_sites_keys_stay_when_one_turns_to_a_summary(published):
    send_summary(published)
    assert steps_with("computed", published.run()) == steps_of("site1") | LAST_TWO
    settings = {change["name"] for change in command(published.out, "diff", "--json").json["settings"]}
    assert settings == {"sites.site1.path", "sites.site1.summary"}


def test_it_serves_a_new_model_and_a_refreshed_target_until_its_brief_is_too_old(mixed):
    retrain(mixed, LinearRegression(fit_intercept=False))
    mixed.deliver("target", mixed.table("target")[50:])
    run = mixed.run()
    assert ("validate", "site1") in steps_with("cached", run) and run.manifest.status == "published"
    assert "too old" not in str(run.manifest.warnings)

    mixed.deliver("target", mixed.table("target").eval("x3 = x3 + 1"))

    (warning,) = [text for text in mixed.run().manifest.warnings if "too old" in text]
    assert warning in fushap("check", mixed.path, "--json").json["warnings"]


def test_it_is_shown_audited_and_erased(mixed):
    stored = artifact_of(mixed.out, "validate", "site1") / "summary.json"
    assert stored.read_bytes() == inbox(mixed).read_bytes()
    assert "summary.json: 300 rows" in command(mixed.out, "show", "--site", "site1").out
    inbox(mixed).unlink()
    audit = command(mixed.out, "audit", "--recompute", "--trust", "--json")
    assert {step["recomputed"] for step in audit.json["steps"]} == {None, "identical"}
    content = stored.read_bytes()
    stored.write_bytes(content + b" ")
    assert "summary.json, of validate (site1), has changed" in command(mixed.out, "audit").err
    stored.write_bytes(content)

    assert command(mixed.out, "prune", "--site", "site1").status == 0

    assert not [name for name, data in snapshot(mixed.out).items() if b"covariance_root" in data]
    assert command(mixed.out, "audit", "--recompute", "--trust").status == 0


def test_compare_refuses_the_methods_that_need_rows_by_name(mixed):
    methods = {each["method"]: each for each in fushap("compare", mixed.path, "--json").json["methods"]}

    refused = {name for name, each in methods.items() if each["status"] != "computed"}
    assert {"paper", "impute_mean", "impute_mice"} <= refused and "single_site" not in refused
    assert all(f"summary, and the method '{name}' needs" in methods[name]["reason"] for name in refused)
    published = command(mixed.out, "show", "--json").json["attributions"]
    assert methods["orthogonal"]["attributions"] == published


def test_spec_says_that_only_the_summary_leaves(mixed):
    text = fushap("spec", mixed.path, "--site", "site1").out
    assert "keeps its rows" in text and "inbox/site1.json" in text and "fushap summarize" in text


@pytest.mark.parametrize(
    ("site", "own", "study", "fact"),
    [
        ("site1", {"path": "data/site1.csv"}, {}, "either 'path' or 'summary'"),
        ("complete", {"path": None, "summary": "c.json"}, {}, "only a partial site"),
        ("target", {"path": None, "summary": "c.json"}, {}, "only a partial site"),
        ("site2", {"path": None, "summary": "./inbox/site1.json"}, {}, "also the file of 'site1'"),
        ("site1", {"summary": ["a.json", "b.json"]}, {}, "sites.site1.summary: must be"),
        ("site1", {"summary": "https://example.org/a.json"}, {}, "not an address"),
        ("site1", {}, {"method": "paper"}, "the method 'paper' needs its rows"),
        ("site1", {}, {"loss": "absolute_error"}, "this 'loss' needs its rows"),
        ("site1", {}, {"population": "all"}, "must see the rows of every site"),
    ],
)
def test_the_study_file_refuses(mixed, site, own, study, fact):
    mixed.edit(**study)
    mixed.edit_site(site, **own)
    with pytest.raises(StudyError, match=fact):
        load_study(mixed.path)


def test_an_absolute_path_does_not_reach_the_manifest(mixed):
    mixed.edit_site("site1", summary=str(inbox(mixed)))
    assert load_study(mixed.path).sites["site1"].summary == "inbox/site1.json"


@pytest.mark.parametrize(
    ("own", "study", "fact"),
    [
        ({"missing": ["x1"]}, {}, "does not record 'x2', which is not declared missing"),
        ({"missing": ["x1", "x2", "x3"]}, {}, "records 'x3', which is declared missing"),
        ({"align_on": ["x3"]}, {}, "another `align_on`"),
        ({"scale": {"x3": 10}}, {}, "'x3' had another `scale`"),
        ({"missing_codes": {"y": [-9]}}, {}, "'y' had another `missing_codes`"),
        ({"recode": {"x4": "> 0"}}, {}, "'x4' had another `recode`"),
        ({"rename": {"other": "x4"}}, {}, "'x4' had another `rename`"),
        ({"where": {"ward": "A"}}, {}, "another `where`"),
        ({"min_rows": 301}, {}, "too few usable rows: 300"),
        ({}, {"features": dict.fromkeys(FEATURES) | {"x3": {"max": 50}}}, "'x3' had another `max`"),
        ({"summary": "inbox/none.json"}, {}, "there is no such file"),
        ({"summary": "site1-brief.json"}, {}, "not a fushap summary, but a fushap brief"),
        ({"summary": "data/site1.csv"}, {}, "`path` a file of rows"),
    ],
)
def test_a_summary_that_no_longer_fits_is_refused_with_the_cause(mixed, own, study, fact):
    mixed.edit(**study)
    mixed.edit_site("site1", **own)
    assert fact in refusal(mixed)


def test_another_outcome_is_refused(mixed):
    everywhere(mixed, lambda table: table.rename(columns={"y": "z"}))
    mixed.edit(outcome="z")
    assert "made for another outcome: 'y', not 'z'" in refusal(mixed)


def with_levels(folder, low, high, **spec):
    for site in ("complete", "target"):
        table = folder.table(site)
        folder.deliver(site, table.assign(x4=np.where(np.arange(len(table)) % 2, low, high)))
    folder.edit(features=dict.fromkeys(FEATURES) | {"x4": {"type": "category", **spec}})


def test_other_levels_are_refused_and_more_levels_are_not(study_folder):
    study_folder.deliver("site1", study_folder.table("site1").assign(x4=np.arange(300) % 2))
    with_levels(study_folder, 0, 1, values=[0, 1])
    send_summary(study_folder)
    with_levels(study_folder, 0, 1, values=[0, 1, 2])
    assert fushap("check", study_folder.path).status == 0

    with_levels(study_folder, 1, 2, values=[1, 2])
    assert "other levels: 'x4' has '0' there" in refusal(study_folder)

    with_levels(study_folder, 1, 2)  # only the population's rows can tell
    checked, run = fushap("check", study_folder.path), study_folder.run().manifest
    assert checked.status == 3 and "the population has none" in checked.err
    assert "the population has none" in run.problems[0].message


def test_check_finds_classes_that_the_model_has_not(mixed):
    with_classes(mixed, [1, 2, 3])
    checked = fushap("check", mixed.path)
    assert checked.status == 3 and "takes 'y' as a number, and the model has classes" in checked.err


@pytest.mark.parametrize(
    ("damage", "fact"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "is damaged"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_text(path.read_text().replace('"rows": 300', '"rows": 900')), "was changed"),
        (lambda path: forge(path, lambda content: content.update(effective_rows=1e6)), "is impossible"),
        (lambda path: forge(path, lambda c: c["brief"]["contract"].update(path="x")), "is impossible"),
    ],
)
def test_a_damaged_summary_fails_the_run_or_is_left_out(mixed, damage, fact):
    damage(inbox(mixed))
    assert fact in refusal(mixed)

    mixed.edit(on_contract_failure="exclude")
    run = mixed.run()

    assert run.manifest.status == "published" and fact in run.manifest.excluded["site1"]
    assert "sent a summary" not in (run.directory / "report.html").read_text(encoding="utf-8")
    assert command(mixed.out, "status", mixed.path, "--json").json["status"] == "current"
    assert fushap("compare", mixed.path, "--method", "orthogonal").status == 0


def test_a_huge_file_is_neither_read_nor_hashed(mixed, monkeypatch):
    os.truncate(inbox(mixed), 2**38)  # sparse, and larger than any memory
    hash_file = job.hash_file
    monkeypatch.setattr(
        job, "hash_file", lambda f: pytest.fail(f.name) if f == inbox(mixed) else hash_file(f)
    )
    try:
        assert "is oversized" in refusal(mixed)
    finally:
        inbox(mixed).unlink()


def test_a_summary_from_the_library_serves_and_two_copies_draw_a_warning(mixed):
    made = fushap_lib.summarize(
        mixed.table("site1"), outcome="y", brief=fushap_lib.brief(mixed.table("target"))
    )
    for name in ("site1.json", "copy.json"):
        inbox(mixed).with_name(name).write_text(made.to_json())
    mixed.edit_site("copy", **mixed.settings()["sites"]["site1"] | {"summary": "inbox/copy.json"})
    mixed.edit_site("site1", missing_codes=[-9])

    warnings = "\n".join(mixed.run().manifest.warnings)

    assert "copy and site1 sent the same summary" in warnings
    assert "site1: its summary was not made by `fushap summarize`" in warnings


def test_weights_at_the_summarys_site_alone_count(study_folder):
    study_folder.deliver("site1", study_folder.table("site1").assign(w=1 + np.arange(300) % 3))
    study_folder.edit(weight="w")
    send_summary(study_folder)
    assert fushap("check", study_folder.path).status == 0
    assert study_folder.run().manifest.status == "published"
    study_folder.edit(weight=None)
    assert "weighted by 'w', and the study is not" in refusal(study_folder)


def test_a_site_of_a_pooled_file_gets_its_rows_and_settings(study_folder):
    tables = [study_folder.table(site).assign(centre=site) for site in SITES]
    pooled = pd.concat(tables).rename(columns={"x3": "X"})
    study_folder.deliver("site1", pooled)
    sites = {name: site | {"path": None} for name, site in study_folder.settings()["sites"].items()}
    reading = {"path": "data/site1.csv", "site_column": "centre", "rename": {"X": "x3"}}
    study_folder.edit(sites=sites, pooled=reading, features=FEATURES)

    assert summarize(study_folder).status == 0

    assert json.loads(inbox(study_folder).read_text())["rows"] == 300
    assert "site2" not in brief(study_folder).read_text()


def test_undeclared_levels_in_another_spelling_draw_a_warning_at_both_ends(study_folder):
    study_folder.deliver("site1", study_folder.table("site1").assign(x4=1 + np.arange(300) % 2))
    with_levels(study_folder, 0, 1)
    fact = "'x4' seems to be coded in another way than in the population: hardly any row has '0'"
    assert fact in summarize(study_folder).err
    send_summary(study_folder)
    assert fact in fushap("check", study_folder.path).err

"""What a run computes and publishes, with no Prefect."""

import errno
import json
import os
import shutil
import stat
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import fushap_lib
from data_contracts.errors import StudyError
from fushap_lib.options import METHODS
from tasks import STEPS
from tasks.errors import UsageError
from tasks.hashes import hash_file
from tasks.manifest import FormatError, read_manifest
from tasks.store import Store
from tests.fixtures.studies import SITES, InProcess, steps_with

LAST_TWO = {("calibrate", None), ("publish", None)}
DAY = 86_400


def steps_of(site):
    return {(step, site) for step in ("validate", "density_ratio", "control_variates", "screen")}


def attributions(run):
    return pd.read_parquet(run.directory / "attributions.parquet").set_index("feature")


def estimate(folder, model=None, partial=("site1", "site2"), **options):
    tables = {
        "complete": {"complete": folder.table("complete")},
        "partial": {site: folder.table(site) for site in partial},
        "target": {"target": folder.table("target")},
    }
    model = model or joblib.load(folder.root / "model.joblib")
    return fushap_lib.estimate(model, outcome="y", **tables | options).table


def assert_same(run, expected):
    assert run.manifest.problems == ()
    pd.testing.assert_frame_equal(attributions(run), expected, check_exact=True)


def latest(folder):
    return Store(folder.out).latest()


def use_function(folder, source):
    (folder.root / "tasks.py").write_text(source)  # the name of one of fushap's own packages
    folder.edit(model={"function": "tasks:predict", "trusted": True})


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_numbers_of_estimate(published, method):
    published.deliver("site2", published.table("site2").drop(columns="x2"))
    published.deliver("site2", published.table("site2").assign(x3=np.linspace(-2, 2, 300)))
    published.edit_site("site2", missing=["x2", "x4"])
    published.edit(method=method, seed=3)

    assert_same(published.run(), estimate(published, method=method, seed=3))


def test_a_classifier_with_categories_gaps_groups_and_clusters_gives_the_numbers_of_estimate(study_folder):
    for site in SITES:
        table = study_folder.table(site)
        table["ward"] = [f"w{row % 40}" for row in range(len(table))]
        if "x4" in table:
            table["x4"] = np.where(table["x4"] > 0, "high", "low")
        if "y" in table:
            table["y"] = np.where(table["y"] > 0, "died", "lived")
            table.loc[5, "y"] = None
        study_folder.deliver(site, table)
    rows = study_folder.table("complete").dropna()
    encoder = make_column_transformer((OneHotEncoder(), ["x4"]), remainder="passthrough")
    model = make_pipeline(encoder, LogisticRegression()).fit(rows[["x1", "x2", "x3", "x4"]], rows["y"])
    joblib.dump(model, study_folder.root / "model.joblib")
    options = {"groups": {"pair": ["x1", "x2"]}, "cluster": "ward"}
    study_folder.edit(features=None, **options)
    study_folder.edit_site("site1", align_on=[])

    run = study_folder.run()

    assert_same(run, estimate(study_folder, align_on={"site1": []}, **options))
    assert run.manifest.contracts["site1"]["dropped_rows"] == 1
    assert study_folder.run().manifest.status == "unchanged"


def test_with_no_target_the_complete_site_is_the_population(published):
    published.edit(
        sites={name: site for name, site in published.settings()["sites"].items() if name != "target"}
    )

    assert_same(published.run(), estimate(published, target=None))


def test_several_complete_sites_and_targets_are_pooled(published):
    halves = {}
    for site in ("complete", "target"):
        table = published.table(site)
        halves[site] = {site: table[::2], f"another {site}": table[1::2]}
        for name, half in halves[site].items():
            published.deliver(name, half)
            published.edit_site(name, role=site, path=f"data/{name}.csv")

    assert_same(published.run(), estimate(published, **halves))


def test_a_loss_function_is_used_and_its_source_is_in_the_key(published):
    source = published.root / "losses.py"
    source.write_text("def loss(y, p):\n    return abs(y - p) ** 1.5\n")
    published.edit(loss={"function": "losses:loss", "trusted": True})
    published.run()
    source.write_text("def loss(y, p):\n    return abs(y - p) ** 1.2\n")

    assert_same(published.run(), estimate(published, loss=lambda y, p: abs(y - p) ** 1.2))


def test_a_second_run_computes_nothing_and_publishes_nothing(published):
    first = latest(published)

    second = published.run()

    assert (second.manifest.status, second.manifest.run_id) == ("unchanged", first.run_id)
    assert {record.status for record in second.manifest.steps} == {"cached"}
    assert second.manifest.attributions == first.attributions
    assert [run.name for run in (published.out / "runs").iterdir()] == [first.run_id]


def test_a_new_file_recomputes_only_that_site_s_steps_and_the_last_two(published):
    published.deliver("site1", published.table("site1")[:250])

    run = published.run()

    assert steps_with("computed", run) == steps_of("site1") | LAST_TWO
    assert_same(run, estimate(published))


def test_a_file_saved_again_with_the_same_table_is_only_validated(published):
    table = published.table("site1")
    table[table.columns[::-1]].assign(note="resent").to_parquet(published.root / "data/site1.parquet")
    published.edit_site("site1", path="data/site1.parquet")

    assert steps_with("computed", published.run()) == {("validate", "site1"), ("publish", None)}


def test_going_back_to_an_earlier_delivery_only_publishes(published):
    first, original = latest(published), published.file("site1").read_bytes()
    published.deliver("site1", published.table("site1")[:250])
    published.run()
    published.file("site1").write_bytes(original)

    run = published.run()

    assert steps_with("computed", run) == {("publish", None)}
    assert latest(published).attributions == first.attributions


def test_the_order_of_sites_changes_no_step_s_key(published):
    published.edit(sites=dict(reversed(published.settings()["sites"].items())))

    assert steps_with("computed", published.run()) == {("publish", None)}


def test_a_setting_recomputes_only_the_steps_that_read_it(published):
    published.edit(screen=False)

    assert steps_with("computed", published.run()) == {("screen", "site1"), ("screen", "site2")} | LAST_TWO


def test_a_function_is_keyed_by_its_source_and_by_its_predictions(published):
    slope = published.root / "slope.txt"
    slope.write_text("1")
    source = f"def predict(rows):\n    return float(open({str(slope)!r}).read()) * rows.x1 + rows.x3\n"
    use_function(published, source)
    published.run()
    assert published.run().manifest.status == "unchanged"

    slope.write_text("2")
    assert_same(published.run(), estimate(published, lambda rows: 2.0 * rows.x1 + rows.x3))

    use_function(published, source + "# edited\n")
    assert steps_with("computed", published.run()) == {("row_scores", None), ("publish", None)}


@pytest.mark.parametrize("compress", [0, 3])
def test_a_pickle_that_calls_a_module_beside_the_study_is_keyed_by_its_predictions(published, compress):
    module = published.root / "own_steps.py"
    module.write_text("def predict(rows):\n    return rows.x1\n")
    pickled = b"\x80\x02cown_steps\npredict\n."
    (published.root / "model.joblib").write_bytes(zlib.compress(pickled, compress) if compress else pickled)
    published.run()

    module.write_text("def predict(rows):\n    return rows.x3\n")

    assert_same(published.run(), estimate(published, lambda rows: rows.x3))


def test_a_run_whose_latest_json_cannot_be_written_is_recorded_as_failed(published, monkeypatch):
    first = latest(published)

    def refuse(path, target):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.replace", refuse)
    run = published.run("publish")

    assert "The disk is full" in run.manifest.problems[0].message
    assert read_manifest(run.directory).status == "failed"
    assert latest(published) == first


def test_new_code_recomputes_its_steps(published, monkeypatch):
    from tasks import hashes

    monkeypatch.setattr(
        hashes, "_version", lambda name, real=hashes._version: "99" if name == "skops" else real(name)
    )
    hashes.hash_code.cache_clear()
    try:
        assert steps_with("computed", published.run()) == {("row_scores", None), ("publish", None)}
    finally:
        hashes.hash_code.cache_clear()


def test_every_recomputed_artifact_is_the_same_to_the_byte(published):
    first = latest(published)
    shutil.rmtree(published.out / "artifacts")

    run = published.run()

    assert steps_with("cached", run) == {("publish", None)}
    assert [record.files for record in run.manifest.steps] == [record.files for record in first.steps]


def test_chunks_give_the_same_bytes_as_one_task(published):
    first, runner = latest(published), InProcess(spread=True)

    run = published.run("row_scores", runner=runner)

    assert "row_scores (chunk 2 of 2)" in runner.names
    assert run.manifest.step("row_scores").files == first.step("row_scores").files
    assert not (published.out / "artifacts/chunks").exists()


@pytest.mark.parametrize("step", STEPS)
def test_force_recomputes_that_step_alone(published, step):
    run = published.run(step)

    assert {name for name, _ in steps_with("computed", run)} == {step}
    assert run.manifest.status == ("published" if step == "publish" else "unchanged")


def test_an_unknown_step_cannot_be_forced(published):
    with pytest.raises(UsageError, match="no step 'scores'"):
        published.run("scores")


@pytest.mark.parametrize("step", STEPS[:-1])
def test_a_damaged_artifact_is_computed_anew(published, step):
    record = next(record for record in latest(published).steps if record.step == step)
    file = published.out / "artifacts" / step / record.key / min(n for n in record.files if "parquet" in n)
    sound = file.read_bytes()
    file.write_bytes(sound[:40] + bytes([sound[40] ^ 1]) + sound[41:])

    assert steps_with("computed", published.run()) == {(step, record.site)}
    assert file.read_bytes() == sound


@pytest.mark.parametrize(
    "file", ["attributions.csv", "report.html", "manifest.json", "checksums.txt", "../../latest.json"]
)
def test_a_damaged_published_file_is_published_anew(published, file):
    first = latest(published)
    (published.out / "runs" / first.run_id / file).write_text("{")

    run = published.run()

    assert steps_with("computed", run) == {("publish", None)}
    assert latest(published).run_id == run.manifest.run_id != first.run_id


def test_the_manifest_ties_every_file_to_the_steps_that_read_it(published):
    manifest, store = latest(published), Store(published.out)

    for record in manifest.steps:
        folder = (
            store.runs / manifest.run_id
            if record.step == "publish"
            else store.folder(record.step, record.key)
        )
        assert {name: hash_file(folder / name) for name in record.files} == {
            name: file.sha256 for name, file in record.files.items()
        }
        assert any(name.endswith(".parquet") for name in record.files)
        assert all(manifest.step(read.step, read.site).digest == read.digest for read in record.upstream)
    assert {"suite.json", "results.json"} < set(manifest.step("validate", "site1").files)
    assert manifest.step("validate", "site1").rows == 300
    stored = store.artifacts / "model" / manifest.model.sha256 / "model.joblib"
    assert stored.read_bytes() == (published.root / "model.joblib").read_bytes()


def test_rows_are_private_and_a_run_s_folder_has_no_absolute_path(study_folder):
    study_folder.edit_site("site1", path=str(study_folder.file("site1")))
    study_folder.edit(model={"path": str(study_folder.root / "model.joblib"), "trusted": True})

    run = study_folder.run()

    assert stat.S_IMODE((study_folder.out / "artifacts").stat().st_mode) == 0o700
    for file in (*run.directory.iterdir(), study_folder.out / "latest.json"):
        assert str(study_folder.root.parent).encode() not in file.read_bytes()


def test_a_failed_run_has_its_own_folder_and_the_last_result_stands(published):
    first = latest(published)
    published.file("site2").unlink()

    run = published.run()

    assert run.broke_contract
    assert steps_with("failed", run) == {("validate", "site2")}
    assert ("publish", None) in steps_with("skipped", run)
    assert read_manifest(run.directory) == run.manifest
    assert "site2" in (run.directory / "report.html").read_text()
    assert latest(published) == first


def test_after_a_failure_a_rerun_computes_only_what_is_missing(study_folder, monkeypatch):
    from fushap_lib import steps

    def fail_at_site2(site, *arguments, real=steps.control_variates):
        if site.name == "site2":
            raise KeyError("a row's value")
        return real(site, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(steps, "control_variates", fail_at_site2)
        failed = study_folder.run()

    (problem,) = failed.manifest.problems
    assert problem.message.startswith("control_variates (site2) failed: Unexpected KeyError at tasks/")
    assert "a row's value" not in problem.message
    assert not failed.broke_contract
    missing = {("control_variates", "site2"), ("screen", "site2")} | LAST_TWO
    assert steps_with("computed", study_folder.run()) == missing


@pytest.mark.parametrize("absent", [True, False])
def test_an_excluded_site_is_left_out_prominently_and_comes_back_when_mended(published, absent):
    first, original = latest(published), published.file("site2").read_bytes()
    published.edit(on_contract_failure="exclude")
    published.deliver("site2", published.table("site2").drop(columns="y"))
    if absent:
        published.file("site2").unlink()

    run = published.run()

    assert_same(run, estimate(published, partial=["site1"]))
    assert run.manifest.warnings[0].startswith("site2 is left out")
    assert [site.site for site in run.manifest.sites if not site.included] == ["site2"]
    again = published.run().manifest
    assert (again.status, again.warnings) == ("unchanged", run.manifest.warnings)
    published.file("site2").write_bytes(original)
    assert published.run().manifest.attributions == first.attributions


def test_only_a_partial_site_can_be_excluded(published):
    published.edit(on_contract_failure="exclude")
    published.file("target").unlink()

    assert published.run().broke_contract


def test_a_file_that_changes_while_it_is_read_is_noticed(study_folder, monkeypatch):
    from data_contracts import validation

    def read_and_get_overwritten(study, site, real=validation.validate_site):
        if site == "site1":
            study_folder.deliver(site, study_folder.table(site)[:-1])
        return real(study, site)

    monkeypatch.setattr(validation, "validate_site", read_and_get_overwritten)
    run = study_folder.run()

    assert "validate (site1) failed: its file changed while it was read" in run.manifest.problems[0].message
    assert len(list((study_folder.out / "artifacts/validate").iterdir())) == 3


def test_an_overdue_site_draws_a_warning_even_if_nothing_changed(published):
    published.edit(max_age="30d")
    assert not [warning for warning in published.run().manifest.warnings if "max_age" in warning]

    os.utime(published.file("site1"), (time.time() - 31 * DAY,) * 2)
    manifest = published.run().manifest

    assert manifest.status == "unchanged"
    assert [warning.split(":")[0] for warning in manifest.warnings if "max_age" in warning] == ["site1"]


def test_sending_the_same_table_again_does_not_make_it_fresh(published):
    os.utime(published.file("site1"), (time.time() - 31 * DAY,) * 2)
    published.edit(max_age="30d")
    published.run()
    published.deliver("site1", published.table("site1").assign(note="resent"))
    assert any("max_age" in warning for warning in published.run().manifest.warnings)

    published.deliver("site1", published.table("site1")[:-1])
    assert not any("max_age" in warning for warning in published.run().manifest.warnings)


def test_a_second_run_waits_for_the_first(published):
    runner, released = InProcess(), threading.Event()
    runner.waiting = lambda text: released.set()
    with ThreadPoolExecutor() as pool:
        with Store(published.out).lock(on_busy=pytest.fail):
            second = pool.submit(published.run, runner=runner)
            assert released.wait(60)
            assert runner.names == []
        assert second.result(60).manifest.status == "unchanged"


def test_a_folder_of_a_later_format_is_refused_and_left_alone(published):
    later = json.dumps({"format": 2, "run": "?"})
    (published.out / "latest.json").write_text(later)

    with pytest.raises(FormatError, match="has format 2"):
        published.run()
    assert (published.out / "latest.json").read_text() == later


@pytest.mark.parametrize("model", [{"path": "absent.joblib"}, {"function": "absent:predict"}])
def test_a_model_that_is_not_there_is_a_fault_of_the_study(study_folder, model):
    study_folder.edit(model=model | {"trusted": True})

    with pytest.raises(StudyError, match="absent"):
        study_folder.run()

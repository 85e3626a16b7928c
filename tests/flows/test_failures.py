"""Runs that fail, leave out a site, warn of an old delivery or must wait."""

import errno
import json
import os
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import joblib
import pytest
import sklearn

from data_contracts.errors import StudyError
from tasks.errors import PipelineError
from tasks.store.folder import Store
from tasks.store.manifest import FormatError, read_manifest
from tests.fixtures.studies import InProcess, steps_with
from tests.flows.runs import DAY, LAST_TWO, assert_same, estimate, latest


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
    from fushap_lib.steps import control_variates as steps

    @wraps(steps.control_variates)
    def fail_at_site2(method, site, real=steps.control_variates, **inputs):
        if site.name == "site2":
            raise KeyError("a row's value")
        return real(method, site, **inputs)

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


def test_excluded_sites_are_listed_in_the_order_of_the_study_whichever_task_ends_first(published):
    class LastFirst(InProcess):
        width = 99

        def next_done(self):
            return self._run(*self._queue.pop())

    published.edit(on_contract_failure="exclude")
    for site in ("site1", "site2"):
        published.file(site).unlink()

    manifest = published.run(runner=LastFirst()).manifest

    assert (manifest.status, list(manifest.excluded)) == ("published", ["site1", "site2"])


@pytest.mark.parametrize("failing", [{"complete"}, {"target"}, {"complete", "target"}])
def test_row_scores_fails_once_with_its_first_failed_chunk_and_keeps_the_others(
    published, monkeypatch, failing
):
    from fushap_lib.steps import row_scores

    def fail(scoring, chunk, real=row_scores.Scoring.score):
        if (site := chunk.batch.site.name) in failing:
            raise PipelineError(site)
        return real(scoring, chunk)

    monkeypatch.setattr(row_scores.Scoring, "score", fail)
    runner, told = InProcess(spread=True), []
    runner.finished = lambda *news: told.append(news)

    run = published.run("row_scores", runner=runner)

    assert [problem.message for problem in run.manifest.problems] == [f"row_scores failed: {min(failing)}"]
    assert [status for step, _, status in told if step == "row_scores"] == ["failed"]
    assert len(list(published.out.glob("artifacts/chunks/*"))) == 2 - len(failing)


def test_a_model_of_another_version_is_refused_even_if_a_step_starts_while_it_loads(
    study_folder, monkeypatch
):
    path = study_folder.root / "model.joblib"
    model = joblib.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("sklearn.base.__version__", "1.2.2")
        joblib.dump(model, path)

    def load(file, real=joblib.load):
        warnings.simplefilter("ignore")  # as each step does, on whatever thread
        return real(file)

    monkeypatch.setattr(joblib, "load", load)

    (problem,) = study_folder.run().manifest.problems
    assert "another version of scikit-learn, 1.2.2" in problem.message


def test_only_a_partial_site_can_be_excluded(published):
    published.edit(on_contract_failure="exclude")
    published.file("target").unlink()

    assert published.run().broke_contract


def test_a_file_that_changes_while_it_is_read_is_noticed(study_folder, monkeypatch):
    from data_contracts.checks import validation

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


def test_a_run_whose_latest_json_cannot_be_written_is_recorded_as_failed(published, monkeypatch):
    first = latest(published)

    def refuse(path, target):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.replace", refuse)
    run = published.run("publish")

    assert "The disk is full" in run.manifest.problems[0].message
    assert read_manifest(run.directory).status == "failed"
    assert latest(published) == first


@pytest.mark.parametrize("spread", [False, True])
def test_a_model_of_another_patch_version_publishes_with_a_warning(study_folder, monkeypatch, spread):
    path = study_folder.root / "model.joblib"
    model = joblib.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("sklearn.base.__version__", ".".join([*sklearn.__version__.split(".")[:2], "99"]))
        joblib.dump(model, path)

    run = study_folder.run(runner=InProcess(spread))

    assert run.manifest.status == "published"
    assert any("another version of scikit-learn" in warning for warning in run.manifest.warnings)

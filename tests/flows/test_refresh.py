"""The flow on a real Prefect server."""

import json
import sqlite3
import threading
from contextlib import closing
from functools import wraps

import joblib
import pandas as pd
import pytest

import fushap_lib
from tasks.outcome import label
from tasks.store.folder import Store
from tests.fixtures.processes import post

MARKER = "987654.321"


def last_flow_run(prefect_api):
    return post(prefect_api, "/flow_runs/filter", {"sort": "START_TIME_DESC", "limit": 1})[0]


def task_runs(prefect_api, count):
    """The last flow run's tasks by name, once the server has recorded how they ended."""
    from flows.server import wait_for_records

    flow_run = last_flow_run(prefect_api)["id"]
    wait_for_records(flow_run, count)
    runs = post(prefect_api, "/task_runs/filter", {"task_runs": {"flow_run_id": {"any_": [flow_run]}}})
    return {run["name"]: run for run in runs}


def test_the_flow_and_estimate_give_the_same_numbers(fushap, study_folder):
    finished = fushap("run", study_folder.path, "--out", study_folder.out, "--json")

    expected = fushap_lib.estimate(
        joblib.load(study_folder.root / "model.joblib"),
        complete=study_folder.table("complete"),
        partial={site: study_folder.table(site) for site in ("site1", "site2")},
        target=study_folder.table("target"),
        outcome="y",
    )
    assert (finished.status, finished.json["status"]) == (0, "published")
    printed = pd.DataFrame(finished.json["attributions"]).set_index("feature")
    pd.testing.assert_frame_equal(printed, expected.table, check_exact=True)
    assert {site["site"]: site["rows"] for site in finished.json["sites"]} == expected.sites["rows"].to_dict()
    latest = json.loads((study_folder.out / "latest.json").read_text())
    assert str(study_folder.out / latest["directory"]) == finished.json["directory"]


def test_prefect_shows_readable_tasks_and_the_attributions(fushap, published, prefect_api):
    sites = published.settings()["sites"]
    sites["../Città <b> {x} 100%"] = sites.pop("site2")
    published.edit(name="a/b & <c> {d}", sites=sites)

    finished = fushap("run", published.path, "--out", published.out, "--json")

    tasks, flow_run = task_runs(prefect_api, 15), last_flow_run(prefect_api)
    assert flow_run["name"].startswith("a-b - -c- {d} ")
    assert flow_run["state_type"] == "COMPLETED"
    assert len(tasks) == len(finished.json["steps"]) == 15
    assert tasks["validate (site1)"]["state_name"] == "Cached"
    assert tasks["screen (../Città <b> {x} 100%)"]["state_name"] == "Completed"
    (table,) = post(
        prefect_api, "/artifacts/filter", {"artifacts": {"flow_run_id": {"any_": [flow_run["id"]]}}}
    )
    assert json.loads(table["data"]) == finished.json["attributions"]


@pytest.mark.parametrize("runner", [(), pytest.param(("--dask", "local"), marks=pytest.mark.slow)])
def test_each_task_names_the_tasks_that_it_reads(fushap, published, prefect_api, runner):
    fushap("run", published.path, "--out", published.out, *runner)

    tasks = task_runs(prefect_api, 15)
    names = {run["id"]: name for name, run in tasks.items()}
    reads = {
        name: {names[read["id"]] for inputs in run["task_inputs"].values() for read in inputs}
        for name, run in tasks.items()
    }
    assert reads["row_scores"] == {"validate (complete)", "validate (target)"}
    assert reads["screen (site2)"] == {"control_variates (site2)"}
    for record in Store(published.out).latest().steps:
        assert reads[label(record.step, record.site)] == {label(r.step, r.site) for r in record.upstream}


def test_rows_are_scored_while_weights_are_still_being_fitted(fushap, published, monkeypatch):
    from fushap_lib.steps import density_ratio, row_scores

    weighing, scoring = threading.Event(), threading.Event()

    def meet(module, name, own, other):
        @wraps(real := getattr(module, name))
        def step(*arguments, **inputs):
            own.set()
            assert other.wait(60)
            return real(*arguments, **inputs)

        monkeypatch.setattr(module, name, step)

    meet(density_ratio, "density_ratio", weighing, scoring)
    meet(row_scores, "row_scores", scoring, weighing)
    forced = ("--force", "row_scores", "--force", "density_ratio")

    assert fushap("run", published.path, "--out", published.out, *forced).status == 0


def test_a_broken_contract_exits_with_3_and_is_not_retried(fushap, published, prefect_api):
    before = (published.out / "latest.json").read_bytes()
    published.deliver("site1", published.table("site1").assign(x1=1.0))
    published.deliver("site2", published.table("site2").drop(columns="y"))

    finished = fushap("run", published.path, "--out", published.out, "--json")

    assert (finished.status, finished.json["status"]) == (3, "failed")
    assert [(p["site"], p["column"]) for p in finished.json["problems"]] == [("site1", "x1"), ("site2", "y")]
    assert all(problem["message"] in finished.err for problem in finished.json["problems"])
    assert "Traceback" not in finished.err
    assert (published.out / "latest.json").read_bytes() == before
    assert task_runs(prefect_api, 4)["validate (site1)"]["run_count"] == 1
    state = last_flow_run(prefect_api)["state"]
    assert state["type"] == "FAILED"
    assert "'x1' is declared missing" in state["message"]


def test_a_passing_io_error_is_retried(fushap, published, prefect_api, monkeypatch):
    import errno

    put, errors = Store.put, [OSError(errno.ESTALE, "Stale file handle")]

    def flaky_put(*arguments):
        if errors:
            raise errors.pop()
        return put(*arguments)

    monkeypatch.setattr(Store, "put", flaky_put)
    finished = fushap("run", published.path, "--out", published.out, "--force", "calibrate", "--json")

    assert (finished.status, finished.steps("computed")) == (0, {("calibrate", None)})
    assert task_runs(prefect_api, 15)["calibrate"]["run_count"] == 2


@pytest.mark.parametrize("how", ["raise ValueError(text)", "sys.exit(text)"])
def test_no_row_s_value_reaches_a_log_a_run_s_folder_or_prefect(
    fushap, study_folder, prefect_api, prefect_home, caplog, recwarn, how
):
    from flows.server import send_what_is_queued

    for site in ("complete", "site2", "target"):
        table = study_folder.table(site)
        table.loc[0, "x1"] = float(MARKER)
        study_folder.deliver(site, table)
    (study_folder.root / "leaky.py").write_text(
        "import sys, warnings\n"
        "def predict(rows):\n"
        "    text = f'bad value {rows.x1.max()}'\n"
        "    warnings.warn(text)\n"
        f"    {how}\n"
    )
    arguments = ("run", study_folder.path, "--out", study_folder.out, "--json")
    endings = [fushap(*arguments)]
    study_folder.edit(model={"function": "leaky:predict", "trusted": True})
    endings.append(fushap(*arguments))
    study_folder.edit(features={"x1": {"max": 10}, "x2": None, "x3": None, "x4": None})
    endings.append(fushap(*arguments))
    task_runs(prefect_api, 4)
    send_what_is_queued()

    assert [finished.status for finished in endings] == [0, 1, 3]
    with closing(sqlite3.connect(prefect_home / "fushap.db", timeout=60)) as database:
        recorded = "\n".join(database.iterdump())
    assert "row_scores failed" in recorded
    files = [*(study_folder.out / "runs").rglob("*.*"), *(prefect_home / "storage").rglob("*")]
    texts = [recorded, caplog.text, *(str(warning.message) for warning in recwarn)]
    texts += [finished.out + finished.err for finished in endings]
    texts += [file.read_bytes().decode("latin-1") for file in files]
    assert not [text[:80] for text in texts if MARKER in text]


@pytest.mark.slow
def test_prefect_can_retry_a_run_that_the_command_started(fushap, start, published, prefect_api, tmp_path):
    late = published.file("site2").rename(tmp_path / "late.csv")
    assert fushap("run", published.path, "--out", published.out).status == 3
    late.rename(published.file("site2"))

    words = ("flow-run", "retry", last_flow_run(prefect_api)["id"], "--entrypoint", "flows.refresh.refresh")
    retried = start("prefect", *words, PREFECT_API_URL=prefect_api, DO_NOT_TRACK=1).finish()

    assert retried.status == 0, retried.out + retried.err
    assert "unchanged" in retried.err
    assert last_flow_run(prefect_api)["state_type"] == "COMPLETED"


def test_what_a_model_prints_does_not_spoil_the_json(fushap, published):
    (published.root / "talkative.py").write_text(
        "def predict(rows):\n    print('hello')\n    return rows.x1\n"
    )
    published.edit(model={"function": "talkative:predict", "trusted": True})

    finished = fushap("run", published.path, "--out", published.out, "--json")

    assert finished.json["status"] == "published"
    assert "hello" in finished.err


def test_an_untrusted_pickle_is_refused_as_a_fault_of_the_study(fushap, published):
    published.edit(model="model.joblib")

    finished = fushap("run", published.path, "--out", published.out)

    assert finished.status == 2
    assert "trusted: true" in finished.err


def test_the_demo_prints_the_attributions_beside_the_true_values(fushap, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    first, second = fushap("demo"), fushap("demo", "--json")

    assert first.status == 0
    assert "true value" in first.out
    assert second.json["status"] == "unchanged"
    for row in second.json["attributions"]:
        slope = (11 - int(row["feature"][1:])) / 10
        assert second.json["truth"][row["feature"]] == pytest.approx(slope**2)
        assert abs(row["value"] - slope**2) < 4 * row["std_error"]

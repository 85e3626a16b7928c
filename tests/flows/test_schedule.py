"""Scheduled refreshes, against a real server."""

import re
import shlex
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import httpx
import pytest

from flows.cli import _parser
from tasks.store.folder import Store
from tests.fixtures.exchange import send_summary, summarize
from tests.fixtures.processes import free_port, latest_run_id, post, wait_until_gone

DEPLOYMENTS = Path(__file__).parents[2] / "deployments"
NEVER_SOON = "0 0 29 2 *"
QUICK = {"PREFECT_RUNNER_POLL_FREQUENCY": 1, "PREFECT_WORKER_QUERY_SECONDS": 1, "DO_NOT_TRACK": 1}


def serve(start, folder, cron):
    """The process and its server's address. It runs beside modules of the user's that have our names."""
    (folder.root / "flows").mkdir(exist_ok=True)
    for module in ("flows/__init__.py", "tasks.py"):
        (folder.root / module).write_text("raise SystemExit('not this one')")
    arguments = ("study.yaml", "--out", "out", "--cron", cron, "--timezone", "Europe/Rome", "--port", 0)
    process = start("fushap", "serve", *arguments, cwd=folder.root, **QUICK)
    process.wait_for(lambda: "Serving" in process.err, "it was serving")
    return process, re.search(r"PREFECT_API_URL=(http://127\.0\.0\.1:\d+/api)", process.err)[1]


def deployment_for(api, folder):
    deployments = post(api, "/deployments/filter")
    return next(found for found in deployments if found["parameters"]["out"] == str(folder.out))


def runs_of(api, deployment, *states):
    wanted = {"deployment_id": {"any_": [deployment["id"]]}, "state": {"type": {"any_": states}}}
    return post(api, "/flow_runs/filter", {"flow_runs": wanted, "sort": "START_TIME_ASC"})


def trigger(api, deployment):
    return post(api, f"/deployments/{deployment['id']}/create_flow_run", {"state": {"type": "SCHEDULED"}})


@pytest.mark.slow
def test_a_schedule_publishes_a_new_delivery_and_shows_a_failure_with_its_reason(start, published):
    first = latest_run_id(published.out)
    published.edit(name="Città a/b 100%")
    process, api = serve(start, published, "* * * * * */10")
    deployment = deployment_for(api, published)
    process.wait_for(lambda: latest_run_id(published.out) != first, "the first refresh")

    published.deliver("site1", published.table("site1")[:250])
    process.wait_for(lambda: Store(published.out).latest().contracts["site1"]["rows"] == 250, "the new file")
    published.deliver("site2", published.table("site2").assign(x3=1.0))
    process.wait_for(lambda: runs_of(api, deployment, "FAILED"), "a failure")

    runs, children = runs_of(api, deployment, "COMPLETED", "FAILED"), process.descendants()
    assert "site2 (data/site2.csv): 'x3' is declared missing" in runs[-1]["state"]["message"]
    assert all(run["auto_scheduled"] for run in runs)
    assert all(one["end_time"] <= later["start_time"] for one, later in pairwise(runs))
    process.popen.terminate()
    finished = process.finish()
    assert finished.status == 0
    assert "'x3' is declared missing" in finished.err
    assert "Traceback" not in finished.err
    wait_until_gone(children)


@pytest.mark.slow
def test_serve_goes_on_after_a_power_cut_during_a_refresh_on_the_users_server(start, published, tmp_path):
    port = free_port()
    api = f"http://127.0.0.1:{port}/api"

    def healthy():
        with suppress(httpx.TransportError):
            return httpx.get(f"{api}/health", trust_env=False).is_success

    def switch_on():
        words = ("server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui")
        server = start("prefect", *words, PREFECT_HOME=tmp_path / "theirs", **QUICK)
        server.wait_for(healthy, "it answered")
        words = ("serve", published.path, "--out", published.out, "--cron", NEVER_SOON)
        process = start("fushap", *words, PREFECT_API_URL=api, **QUICK)
        process.wait_for(lambda: "Serving" in process.err, "it was serving")
        return server, process

    published.edit(name="killed")
    server, process = switch_on()
    deployment = deployment_for(api, published)
    with Store(published.out).lock(on_busy=pytest.fail):  # so that the refresh cannot finish
        trigger(api, deployment)
        process.wait_for(lambda: runs_of(api, deployment, "RUNNING"), "a refresh")
        server.end()
        process.end()

    _, process = switch_on()
    trigger(api, deployment)

    process.wait_for(lambda: runs_of(api, deployment, "COMPLETED"), "the next refresh")
    assert len(runs_of(api, deployment, "CRASHED")) == 1
    assert Store(published.out).latest().name == "killed"
    assert (process.err.count("is held back"), process.err.count("slot is free again")) == (1, 1)
    children = process.descendants()
    process.press_ctrl_c()
    assert process.finish().status == 0
    assert "Traceback" not in process.err
    wait_until_gone(children)


@pytest.mark.slow
def test_a_worker_runs_the_prefect_yaml_and_a_retry_computes_only_what_is_missing(start, published, tmp_path):
    _, api = serve(start, published.copy_to(tmp_path / "another"), NEVER_SOON)
    settings = {"PREFECT_API_URL": api, "FUSHAP_STUDY": published.path, "FUSHAP_OUT": published.out, **QUICK}
    worker = start("prefect", "worker", "start", "--pool", "fushap", "--type", "process", **settings)
    worker.wait_for(lambda: post(api, "/work_pools/filter"), "its pool")
    # The deployment as a power cut left that of an earlier prefect.yaml, which had a slot.
    earlier = {"name": "refresh", "flow_id": post(api, "/flows/", {"name": "fushap"})["id"]}
    limit = post(api, "/deployments/", earlier | {"concurrency_limit": 1})["global_concurrency_limit"]
    take = partial(httpx.patch, f"{api}/v2/concurrency_limits/{limit['id']}", json={"active_slots": 1})
    worker.wait_for(lambda: take(trust_env=False).is_success, "the slot was taken")  # 503 while it is busy
    words = ("--no-prompt", "deploy", "--all", "--prefect-file", DEPLOYMENTS / "prefect.yaml")
    deployed = start("prefect", *words, **settings).finish()
    assert deployed.status == 0, deployed.out + deployed.err
    deployment, site2 = deployment_for(api, published), published.file("site2")
    assert deployment["global_concurrency_limit"] is None
    published.deliver("site1", published.table("site1")[:250])
    late = site2.rename(tmp_path / "late.csv")

    run = trigger(api, deployment)
    worker.wait_for(lambda: runs_of(api, deployment, "FAILED"), "the refresh failed")
    late.rename(site2)
    assert start("prefect", "flow-run", "retry", run["id"], **settings).finish().status == 0
    worker.wait_for(lambda: runs_of(api, deployment, "COMPLETED"), "the retry")

    computed = [record.step for record in Store(published.out).latest().steps if record.status == "computed"]
    assert computed == ["density_ratio", "control_variates", "screen", "calibrate", "publish"]


def test_the_systemd_unit_s_command_is_one_that_fushap_takes():
    line = re.search(r"^ExecStart=(.*)$", (DEPLOYMENTS / "fushap.service").read_text(), re.MULTILINE)[1]

    assert _parser().parse_args(shlex.split(line)[1:]).cron == "0 6 * * *"


@pytest.mark.slow
def test_a_schedule_publishes_a_sites_new_summary(start, study_folder):
    send_summary(study_folder)
    process, _ = serve(start, study_folder, "* * * * * */10")

    def has_published(rows):
        latest = Store(study_folder.out).latest()
        return latest is not None and latest.contracts["site1"]["rows"] == rows

    process.wait_for(lambda: has_published(300), "the first refresh")
    study_folder.deliver("site1", study_folder.table("site1")[:250])
    assert summarize(study_folder).status == 0
    process.wait_for(lambda: has_published(250), "the new summary")
    process.popen.terminate()
    assert process.finish().status == 0

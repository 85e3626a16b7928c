"""The same numbers on Dask."""

import pytest

from tasks.store.folder import Store
from tests.fixtures.processes import free_port, wait_until_gone

pytestmark = pytest.mark.slow

LOCAL = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
# The first worker to call the model says who it is, and waits to be killed.
MODEL = """\
import os, time

def predict(rows):
    if "VICTIM" in os.environ:
        try:
            os.symlink(str(os.getpid()), os.environ["VICTIM"])
            time.sleep(600)
        except FileExistsError:
            pass
    return rows.x1 * rows.x2 + rows.x3
"""


def files(manifest):
    return {(record.step, record.site): record.files for record in manifest.steps if record.step != "publish"}


@pytest.fixture
def address(start):
    """That of a scheduler, which has no worker yet."""
    start("dask", "scheduler", "--port", port := free_port(), "--no-dashboard", *LOCAL)
    return f"tcp://127.0.0.1:{port}"


@pytest.fixture
def victim(study_folder, tmp_path):
    (study_folder.root / "risk.py").write_text(MODEL)
    study_folder.edit(model={"function": "risk:predict", "trusted": True})
    return tmp_path / "victim"


def start_worker(start, address, victim):
    words = ("--nthreads", 1, "--no-nanny", "--no-dashboard", *LOCAL)
    worker = start("dask", "worker", address, *words, VICTIM=victim)
    worker.wait_for(lambda: "Registered to" in worker.err, "it had joined")
    return worker


def test_two_workers_give_identical_artifacts_even_if_one_is_killed(
    start, study_folder, address, victim, tmp_path
):
    on_threads = study_folder.copy_to(tmp_path / "threads").run().manifest
    workers = [start_worker(start, address, victim) for _ in range(2)]

    run = start("fushap", "run", study_folder.path, "--out", study_folder.out, "--dask", address, "--json")
    run.wait_for(victim.is_symlink, "a worker scored a chunk")
    (doomed,) = [worker for worker in workers if str(worker.popen.pid) == str(victim.readlink())]
    doomed.popen.kill()

    finished = run.finish()
    assert finished.status == 0, finished.err
    assert "Traceback" not in finished.err
    workers.remove(doomed)
    assert workers[0].descendants() == []  # it started no Prefect server of its own
    on_dask = Store(study_folder.out).latest()
    assert files(on_dask) == files(on_threads)
    assert on_dask.attributions == on_threads.attributions


def test_a_finished_step_is_not_redone_on_a_newer_delivery_when_its_worker_dies(
    start, study_folder, address, victim, tmp_path
):
    on_threads = study_folder.copy_to(tmp_path / "threads").run().manifest
    worker = start_worker(start, address, victim)
    run = start("fushap", "run", study_folder.path, "--out", study_folder.out, "--dask", address)
    run.wait_for(victim.is_symlink, "the worker scored a chunk")

    study_folder.deliver("complete", study_folder.table("complete")[::-1])
    worker.popen.kill()
    start_worker(start, address, victim)

    finished = run.finish()
    assert finished.status == 0, finished.err
    assert Store(study_folder.out).latest().attributions == on_threads.attributions


def test_ctrl_c_does_not_wait_for_a_chunk(start, study_folder, address, victim):
    start_worker(start, address, victim)
    run = start("fushap", "run", study_folder.path, "--out", study_folder.out, "--dask", address)
    run.wait_for(victim.is_symlink, "the worker scored a chunk")
    family = run.descendants()

    run.press_ctrl_c()

    finished = run.finish()
    assert finished.status == 130
    assert "Traceback" not in finished.err
    assert Store(study_folder.out).latest() is None
    wait_until_gone(family)


def test_a_local_cluster_gives_identical_artifacts_even_if_its_workers_near_their_share_of_memory(
    start, published, prefect_api
):
    on_threads = Store(published.out).latest()
    out = published.root / "on dask"

    words = ("run", published.path, "--out", out, "--dask", "local", "--json")
    tight = {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": 0.0001}  # of the share; 0.8 by default
    finished = start("fushap", *words, PREFECT_API_URL=prefect_api, **tight).finish()

    assert finished.json["status"] == "published"
    assert "Traceback" not in finished.err
    assert files(Store(out).latest()) == files(on_threads)


def test_an_unreachable_scheduler_says_what_to_do(fushap, published, monkeypatch):
    monkeypatch.setattr("flows.dask_cluster._SECONDS_TO_CONNECT", 1)

    finished = fushap("run", published.path, "--out", published.out, "--dask", f"127.0.0.1:{free_port()}")

    assert finished.status == 1
    assert "or run without --dask" in finished.err

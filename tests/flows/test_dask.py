"""The same numbers on Dask."""

import pytest

from tasks.store.folder import Store
from tests.fixtures.processes import free_port

pytestmark = pytest.mark.slow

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


def test_two_workers_give_identical_artifacts_even_if_one_is_killed(start, study_folder, tmp_path):
    (study_folder.root / "risk.py").write_text(MODEL)
    study_folder.edit(model={"function": "risk:predict", "trusted": True})
    on_threads = study_folder.copy_to(tmp_path / "threads").run().manifest
    port, victim = free_port(), tmp_path / "victim"
    address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
    start("dask", "scheduler", "--port", port, "--no-dashboard", *local)
    workers = [
        start(
            "dask", "worker", address, "--nthreads", 1, "--no-nanny", "--no-dashboard", *local, VICTIM=victim
        )
        for _ in range(2)
    ]
    for worker in workers:
        worker.wait_for(lambda worker=worker: "Registered to" in worker.err, "it had joined")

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

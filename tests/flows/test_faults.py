"""Faults, in real processes. After each, latest.json names a whole run, and the next run is undisturbed."""

import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tasks.outcome import label
from tasks.store.folder import Store, unsound_files
from tests.fixtures.processes import free_port, wait_until_gone
from tests.fixtures.studies import STEPS, steps_with

pytestmark = pytest.mark.slow


@pytest.fixture
def stale(published):
    """A published study in which every step is stale."""
    published.deliver("complete", published.table("complete")[:-1])
    published.deliver("site1", published.table("site1")[:-1])
    return published


@pytest.fixture
def undisturbed(stale, tmp_path):
    return stale.copy_to(tmp_path / "undisturbed").run().manifest


@pytest.fixture
def paused_in(start, stale, tmp_path):
    def run_until(step, **settings):
        flag, script = tmp_path / "paused", Path(__file__).with_name("pausing.py")
        process = start("python", script, step, flag, *run_arguments(stale), **settings)
        process.wait_for(flag.exists, step)
        return process

    return run_until


def run_arguments(folder):
    return "run", folder.path, "--out", folder.out, "--json"


def whole_latest_run(folder):
    store = Store(folder.out)
    manifest = store.latest()
    assert unsound_files(store.runs / manifest.run_id, manifest.step("publish").files) == []
    return manifest


def assert_recovers(folder, undisturbed):
    assert whole_latest_run(folder).run_id == undisturbed.previous
    run = folder.run()
    assert whole_latest_run(folder).attributions == undisturbed.attributions
    assert list((folder.out / "artifacts/.staging").iterdir()) == []
    return run


@pytest.mark.parametrize("step", [*STEPS, "latest"])
def test_kill_9_loses_only_the_unfinished_steps_and_leaves_no_server(paused_in, stale, undisturbed, step):
    unfinished = {"publish" if step == "latest" else step}
    for record in undisturbed.steps:
        if any(upstream.step in unfinished for upstream in record.upstream):
            unfinished.add(record.step)
    others = [
        label(record.step, record.site) for record in undisturbed.steps if record.step not in unfinished
    ]
    process = paused_in(step)
    process.wait_for(lambda: all(f"{name}: c" in process.err for name in others), "the other steps had ended")
    server = process.descendants()

    process.popen.kill()

    assert process.finish().status == -signal.SIGKILL
    assert server
    wait_until_gone(server)
    computed = {name for name, _ in steps_with("computed", assert_recovers(stale, undisturbed))}
    assert computed == unfinished


def test_a_kill_while_a_new_server_starts_does_not_spoil_its_home(start, published, tmp_path):
    home = tmp_path / "new home"
    first = start("fushap", *run_arguments(published), PREFECT_HOME=home)
    first.wait_for(lambda: list(home.glob("*.db")), "its database")
    server = first.descendants()
    first.popen.kill()
    wait_until_gone(server)

    pair = [start("fushap", *run_arguments(published), PREFECT_HOME=home) for _ in range(2)]

    assert [process.finish().json["status"] for process in pair] == ["unchanged", "unchanged"]


@pytest.mark.parametrize(("step", "number"), [("row_scores", signal.SIGINT), ("screen", signal.SIGTERM)])
def test_an_interrupt_ends_the_run_without_waiting_for_the_step(paused_in, stale, undisturbed, step, number):
    process = paused_in(step)
    server = process.descendants()

    process.press_ctrl_c() if number == signal.SIGINT else process.popen.terminate()

    finished = process.finish()
    assert (finished.status, finished.json["status"]) == (128 + number, "failed")
    assert "run the command again" in finished.err
    assert "Traceback" not in finished.err
    wait_until_gone(server)
    assert_recovers(stale, undisturbed)


def test_two_runs_at_once_take_turns(paused_in, start, stale, undisturbed, tmp_path):
    first = paused_in("preliminary")
    second = start("fushap", *run_arguments(stale))
    second.wait_for(lambda: "Another fushap command is using" in second.err, "it found the folder in use")

    (tmp_path / "paused").unlink()

    assert [first.finish().json["status"], second.finish().json["status"]] == ["published", "unchanged"]
    assert whole_latest_run(stale).attributions == undisturbed.attributions


def test_a_full_disk_says_so(start, stale, undisturbed, prefect_api):
    # No file can grow past the limit, which needs no privilege and fails a write as a full disk does.
    script = (
        "import resource, sys; from flows.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)); sys.exit(main())"
    )

    finished = start("python", "-c", script, *run_arguments(stale), PREFECT_API_URL=prefect_api).finish()

    assert finished.status == 1
    assert "The disk is full" in finished.err
    assert "Traceback" not in finished.err
    assert_recovers(stale, undisturbed)


def test_damaged_artifacts_in_a_moved_folder_are_mended_beside_a_user_s_own_modules(
    start, published, tmp_path
):
    first = whole_latest_run(published)
    moved = Store(shutil.move(published.out, tmp_path / "moved é"))

    def folder(step, site=None):
        return moved.folder(step, first.step(step, site).key)

    (folder("validate", "site1") / "table.parquet").write_bytes(b"PAR1")
    (folder("row_scores") / "b.parquet").unlink()
    shutil.rmtree(folder("screen", "site2"))
    shutil.rmtree(moved.artifacts / "model")
    for module in ("flows/__init__.py", "tasks.py", "uvicorn.py"):
        (published.root / module).parent.mkdir(exist_ok=True)
        (published.root / module).write_text("raise SystemExit('not this one')")

    finished = start(
        "fushap", "run", "study.yaml", "--out", moved.root, "--json", cwd=published.root
    ).finish()

    assert finished.steps("computed") == {("validate", "site1"), ("row_scores", None), ("screen", "site2")}
    assert (finished.json["status"], finished.json["run_id"]) == ("unchanged", first.run_id)
    assert (moved.artifacts / "model" / first.model.sha256 / "model.joblib").exists()


def test_an_unreachable_server_says_what_to_do(start, stale, undisturbed):
    address = f"127.0.0.1:{free_port()}/api"

    finished = start("fushap", *run_arguments(stale), PREFECT_API_URL=f"http://me:secret@{address}").finish()

    assert finished.status == 1
    assert f"http://{address} cannot be reached" in finished.json["problems"][0]["message"]
    assert "unset PREFECT_API_URL" in finished.err
    assert "secret" not in finished.err
    assert_recovers(stale, undisturbed)


def test_a_server_that_dies_during_the_run_loses_no_work(paused_in, stale, undisturbed, tmp_path):
    process = paused_in("calibrate", PREFECT_CLIENT_MAX_RETRIES=1)
    for server in process.descendants():
        server.kill()

    (tmp_path / "paused").unlink()

    finished = process.finish()
    assert finished.status == 1
    assert "stopped answering" in finished.err
    assert "Traceback" not in finished.err
    assert steps_with("computed", stale.run()) <= {("publish", None)}
    assert whole_latest_run(stale).attributions == undisturbed.attributions


def test_the_temporary_server_records_every_task_before_it_stops(start, stale, _home_of_processes):
    finished = start("fushap", *run_arguments(stale)).finish()

    with closing(sqlite3.connect(_home_of_processes / "fushap.db")) as database:
        states = database.execute(
            "SELECT state_type FROM task_run "
            "WHERE flow_run_id = (SELECT id FROM flow_run ORDER BY created DESC)"
        ).fetchall()
    assert states == [("COMPLETED",)] * len(finished.json["steps"])
    assert len(finished.err.splitlines()) == 1 + len(states) + len(finished.json["warnings"])

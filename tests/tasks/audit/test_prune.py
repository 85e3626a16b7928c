import shutil
import threading

import pytest

from tasks.audit.prune import prune_runs
from tasks.store.folder import Content, Store
from tests.fixtures.studies import steps_with
from tests.tasks.audit.folders import artifact_of, command, forge, manifest_of, record_of, run_ids, snapshot

BOTH = [["--keep", "1"], ["--site", "site1"]]


def audits(out):
    return all(command(out, "audit", run).status == 0 for run in run_ids(out))


def test_only_what_the_kept_run_needs_is_left(history):
    out, (first, failed, last) = history.out, run_ids(history.out)
    store = Store(out)
    for step in ("chunks", "validate", "model"):
        store.put(step, "left-by-a-killed-run", {"table.parquet": Content(b"rows")})
    size = sum(map(len, snapshot(out).values()))
    pruned = command(out, "prune", "--keep", 1, "--json").json
    assert (pruned["runs"], pruned["kept"], run_ids(out)) == ([first, failed], [last], [last])
    assert pruned["size"] == size - sum(map(len, snapshot(out).values()))
    manifest = manifest_of(out)
    needed = {manifest["model"]["sha256"], *(record["key"] for record in manifest["steps"][:-1])}
    assert {folder.name for folder in out.glob("artifacts/*/*")} == needed
    assert audits(out) and not steps_with("computed", history.run())


@pytest.mark.parametrize("words", BOTH)
def test_a_dry_run_lists_what_would_go_and_changes_nothing(history, words):
    before = snapshot(history.out)
    listed, planned = (command(history.out, "prune", *words, "--dry-run", *flag) for flag in ([], ["--json"]))
    assert snapshot(history.out) == before
    assert planned.json["artifacts"] and all(path in listed.out for path in planned.json["artifacts"])
    assert command(history.out, "prune", *words, "--json").json == planned.json | {"status": "pruned"}


def test_failed_runs_do_not_push_out_published_ones(history):
    first, _, last = run_ids(history.out)
    history.file("site2").unlink()
    failures = [history.run().manifest.run_id for _ in range(3)]
    command(history.out, "prune", "--keep", 2)
    assert run_ids(history.out) == [first, last, *failures[1:]] and audits(history.out)


def test_the_run_that_latest_json_names_stays_even_if_a_newer_one_was_published(history, published):
    first, _, last = run_ids(history.out)
    shutil.copy(published.out / "latest.json", history.out)
    command(history.out, "prune", "--keep", 1)
    assert run_ids(history.out) == [first, last] and audits(history.out)


def test_a_renamed_run_stays_with_what_it_needs(history):
    first = run_ids(history.out)[0]
    table = artifact_of(history.out, "validate", "site1", first)
    (history.out / "runs" / first).rename(history.out / "runs" / "0 for the paper")
    assert command(history.out, "prune", "--keep", 1).status == 0
    assert "0 for the paper" in run_ids(history.out) and table.is_dir()


def test_a_superseded_artifact_stays_while_a_run_needs_it(published):
    store, folder = Store(published.out), artifact_of(published.out, "calibrate")
    files = {path.name: Content(path.read_bytes()) for path in folder.glob("*.parquet")}
    store.put("calibrate", folder.name, {"values.parquet": Content(b"other")})
    store.put("calibrate", folder.name, files)
    (removed,) = command(published.out, "prune", "--keep", 1, "--json").json["artifacts"]
    assert removed.startswith(f"artifacts/calibrate/{folder.name}-")
    assert audits(published.out) and folder.is_dir()


@pytest.mark.parametrize("words", BOTH)
@pytest.mark.parametrize("damage", ["truncated", "edited", "deleted", "latest.json"])
def test_nothing_is_removed_if_what_a_kept_run_needs_is_unknown(history, words, damage):
    path = history.out / "runs" / run_ids(history.out)[-1] / "manifest.json"
    if damage == "edited":
        path.write_text(path.read_text().replace(artifact_of(history.out, "calibrate").name, "0" * 32))
    elif damage == "deleted":
        path.unlink()
    else:
        (path if damage == "truncated" else history.out / damage).write_text("{")
    before = snapshot(history.out)
    refused = command(history.out, "prune", *words)
    assert refused.status == 1 and "nothing was removed" in refused.err
    assert snapshot(history.out) == before


def test_an_old_damaged_run_can_be_removed(history):
    first, _, last = run_ids(history.out)
    (history.out / "runs" / first / "manifest.json").write_text("{")
    assert command(history.out, "prune", "--keep", 2).status == 1
    assert command(history.out, "prune", "--keep", 1).status == 0 and run_ids(history.out) == [last]


@pytest.mark.parametrize("words", BOTH)
def test_no_path_in_a_manifest_is_followed(history, words):
    manifest = manifest_of(history.out, run_ids(history.out)[0])
    record_of(manifest, "validate", "site1")["key"] = "../../../data"
    record_of(manifest, "density_ratio", "site1")["key"] = str(history.root / "data")
    forge(history.out, manifest)
    before = snapshot(history.root / "data")
    command(history.out, "prune", *words)
    assert snapshot(history.root / "data") == before


@pytest.mark.parametrize("words", BOTH)
@pytest.mark.parametrize("link", ["artifacts", "artifacts/validate", "artifacts/validate/old", "runs"])
def test_no_link_is_followed(history, tmp_path, words, link):
    path, outside = history.out / link, tmp_path / "outside"
    path.mkdir(exist_ok=True)
    (path / "precious").write_text("")
    path.rename(outside)
    path.symlink_to(outside)
    before = snapshot(outside)
    pruned = command(history.out, "prune", *words)
    assert snapshot(outside) == before
    if (link, words[0]) == ("artifacts/validate/old", "--keep"):
        assert pruned.status == 0 and not path.is_symlink()
    else:
        assert pruned.status == 1 and f"{link} is a link" in pruned.err


def test_prune_waits_for_a_run_in_progress_and_keeps_what_it_published(history, tmp_path):
    store, last = Store(history.out), run_ids(history.out)[-1]
    waiting = threading.Event()
    options = {"dry_run": False, "on_busy": lambda text: waiting.set()}
    pruning = threading.Thread(target=prune_runs, args=(store, 1), kwargs=options)
    with store.lock(pytest.fail):
        unfinished = (store.runs / last).rename(tmp_path / "unfinished")
        before = snapshot(history.out)
        pruning.start()
        assert waiting.wait(60) and snapshot(history.out) == before
        unfinished.rename(store.runs / last)
    pruning.join()
    assert run_ids(history.out) == [last] and audits(history.out)


@pytest.mark.parametrize("words", BOTH)
@pytest.mark.parametrize("removals", [0, 1, 4])
def test_an_interrupted_prune_breaks_no_run_and_the_next_finishes(history, tmp_path, words, removals):
    undisturbed = history.copy_to(tmp_path / "undisturbed")
    command(undisturbed.out, "prune", *words)
    left = iter(range(removals))

    def rmtree(path, real=shutil.rmtree, **options):
        if not options and any(path.iterdir()) and next(left, None) is None:
            next(file for file in path.iterdir() if file.is_file()).unlink()
            raise KeyboardInterrupt
        real(path, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shutil, "rmtree", rmtree)
        assert command(history.out, "prune", *words).status == 130
    assert audits(history.out)
    audit = command(history.out, "audit")
    assert ("was interrupted" in audit.err) == ("--site" in words)
    assert "were erased" not in audit.out and "erased" not in command(history.out, "runs").out
    assert command(history.out, "prune", *words).status == 0
    assert snapshot(history.out).keys() == snapshot(undisturbed.out).keys()
    assert command(history.out, "audit").err == ""


@pytest.mark.parametrize(
    "words", [[], ["--keep", "0"], ["--keep", "-1"], ["--keep", "1", "--site", "a"], ["--site", "site1"] * 2]
)
def test_unclear_wishes_remove_nothing(history, words):
    before = snapshot(history.out)
    assert command(history.out, "prune", *words).status == 2 and snapshot(history.out) == before

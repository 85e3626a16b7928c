import json
import shutil

import pytest

from tasks.store.folder import Content, Store
from tests.tasks.audit.folders import (
    artifact_of,
    command,
    forge,
    manifest_of,
    named,
    record_of,
    run_ids,
    snapshot,
)


def test_a_moved_folder_audits_without_the_study_and_is_not_changed(history, tmp_path):
    out = history.out.rename(tmp_path / "elsewhere")
    shutil.rmtree(history.root)
    before = snapshot(out)
    for run in run_ids(out):
        audit = command(out, "audit", run, "--json")
        assert (audit.status, audit.json["status"], audit.json["problems"]) == (0, "verified", [])
    assert f"Run {run_ids(out)[-1]} is verified" in command(out, "audit").out
    assert snapshot(out) == before


@pytest.mark.parametrize("damage", ["flip", "append", "delete"])
def test_damage_to_any_file_is_named(published, damage):
    from tasks.audit.verify import verify

    files = snapshot(published.out)
    assert len(files) > 80
    for name, content in files.items():
        path = published.out / name
        if damage == "delete":
            path.unlink()
        elif damage == "append":
            path.write_bytes(content + b"\n")
        else:
            middle = len(content) // 2
            path.write_bytes(content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :])
        assert name in {found.path for found in verify(Store(published.out)).differences}
        path.write_bytes(content)


def test_added_files_are_all_named_at_once(published):
    out = published.out
    folders = [*out.glob("runs/*"), *out.glob("artifacts/*/*")]
    for folder in folders:
        (folder / "extra.py").write_text("")
    assert named(out) == {f"{folder.relative_to(out)}/extra.py" for folder in folders}


def test_the_same_model_under_another_name_is_no_added_file(published):
    (copy,) = published.out.glob("artifacts/model/*/model.joblib")
    shutil.copy(copy, copy.with_name("renamed.joblib"))
    assert command(published.out, "audit").status == 0


def test_swapped_artifacts_are_named_with_their_sites(published):
    one, other = (artifact_of(published.out, "density_ratio", site) for site in ("site1", "site2"))
    aside = one.rename(published.root / "aside")
    other.rename(one)
    aside.rename(other)
    audit = command(published.out, "audit", "--json")
    differing = {(step["step"], step["site"]) for step in audit.json["steps"] if step["status"] == "differs"}
    assert (audit.status, differing) == (1, {("density_ratio", "site1"), ("density_ratio", "site2")})
    assert "weights.parquet, of density_ratio (site1), has changed" in audit.err


def test_a_run_still_audits_after_its_artifact_was_superseded(published):
    key = artifact_of(published.out, "calibrate").name
    Store(published.out).put("calibrate", key, {"values.parquet": Content(b"other")})
    assert command(published.out, "audit").status == 0


@pytest.mark.parametrize("position", [0, 1, 2])
def test_an_edit_of_any_runs_manifest_is_named(history, position):
    run = run_ids(history.out)[position]
    path = history.out / "runs" / run / "manifest.json"
    path.write_text(path.read_text().replace('"name": "demo"', '"name": "other"'))
    assert named(history.out, run) == {f"runs/{run}/manifest.json"}
    for words in (["runs"], ["show", run], ["diff", run]):
        assert "may have been changed" in command(history.out, *words).err


@pytest.mark.parametrize(
    ("edit", "fact"),
    [
        (lambda m: record_of(m, "calibrate")["inputs"].update(settings="0"), "does not follow from"),
        (lambda m: record_of(m, "calibrate")["upstream"][0].update(key="0"), "read another preliminary"),
        (lambda m: m["steps"].remove(record_of(m, "validate", "site1")), "read another validate (site1)"),
        (
            lambda m: record_of(m, "publish")["files"]["sites.csv"].update(sha256="0"),
            "than its digest covers",
        ),
        (lambda m: m["model"].update(sha256="0"), "artifacts/model/0/model.joblib is missing"),
        (lambda m: m.update(status="failed"), "was not published"),
        (lambda m: record_of(m, "calibrate").update(key="../../../data"), "missing or damaged"),
    ],
)
def test_a_manifest_must_agree_with_itself_even_if_its_hash_is_forged(published, edit, fact):
    manifest = manifest_of(published.out)
    edit(manifest)
    forge(published.out, manifest)
    audit = command(published.out, "audit")
    assert audit.status == 1 and fact in audit.err


@pytest.mark.parametrize("field", ["run_id", "directory", "manifest_sha256", "format"])
def test_an_edit_of_latest_json_is_named(history, field):
    path, first = history.out / "latest.json", run_ids(history.out)[0]
    edits = {"run_id": first, "directory": f"runs/{first}", "manifest_sha256": "0" * 64, "format": 0}
    path.write_text(json.dumps(json.loads(path.read_text()) | {field: edits[field]}, indent=1) + "\n")
    assert named(history.out) == {"latest.json"}


def test_a_deleted_latest_run_is_named(history):
    shutil.rmtree(history.out / "runs" / run_ids(history.out)[-1])
    assert named(history.out) == {"latest.json"}


def test_a_run_that_was_killed_before_latest_json_is_pointed_out(history, published):
    shutil.copy(published.out / "latest.json", history.out)
    audit = command(history.out, "audit")
    assert audit.status == 0 and f"Run {run_ids(history.out)[-1]} is newer" in audit.err


def test_a_run_under_another_runs_id_is_named(history):
    first, _, last = (history.out / "runs" / run for run in run_ids(history.out))
    shutil.rmtree(first)
    shutil.copytree(last, first)
    assert f"belongs to run {last.name}" in command(history.out, "audit", first.name).err


def test_a_failed_run_is_said_to_have_failed_and_its_page_is_verified(history):
    run = run_ids(history.out)[1]
    assert "This run failed and published nothing" in command(history.out, "audit", run).out
    (history.out / "runs" / run / "report.html").write_text("All is well.")
    assert named(history.out, run) == {f"runs/{run}/report.html"}

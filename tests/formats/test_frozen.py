"""Every version must open the output folders of all released formats."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tasks.store.manifest import FORMAT
from tests.fixtures.studies import STEPS, StudyFolder
from tests.tasks.audit.folders import command, named, run_ids, snapshot


@pytest.fixture(params=range(1, FORMAT + 1))
def frozen(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{request.param}.zip"), tmp_path)
    return StudyFolder(tmp_path)


def attributions(out, run):
    return pd.read_csv(out / "runs" / run / "attributions.csv", index_col="feature")["value"]


def test_it_is_small_and_holds_no_absolute_path(frozen):
    files = snapshot(frozen.root)
    assert sum(map(len, files.values())) < 700_000
    assert not [
        name for name, content in files.items() if re.search(rb"/(home|Users|root|tmp|work)/", content)
    ]


def test_its_runs_are_listed(frozen):
    listed = command(frozen.out, "runs", "--json").json["runs"]
    assert [(run["status"], run["latest"], run["erased"]) for run in listed] == [
        ("published", False, ["site2"]),
        ("published", True, []),
    ]


def test_its_answer_and_every_artifact_are_shown(frozen):
    shown = command(frozen.out, "show", "--json").json
    values = {row["feature"]: row["value"] for row in shown["attributions"]}
    assert values == pytest.approx(attributions(frozen.out, shown["run_id"]).to_dict())
    for step in STEPS:
        artifacts = command(frozen.out, "show", step, "--json").json["artifacts"]
        assert {file["state"] for artifact in artifacts for file in artifact["files"]} == {"sound"}
        assert all(any(file["columns"] for file in artifact["files"]) for artifact in artifacts)


def test_it_audits_until_it_is_changed(frozen):
    first, last = (command(frozen.out, "audit", run, "--json") for run in run_ids(frozen.out))
    assert (first.status, first.err, last.status, last.err) == (0, "", 0, "")
    assert {site for _, site in first.steps("erased")} == {"site2"} and not last.steps("erased")
    path = next(frozen.out.glob("artifacts/row_scores/*/*.parquet"))
    path.write_bytes(b"")
    assert named(frozen.out) == {path.relative_to(frozen.out).as_posix()}


def test_its_runs_are_compared(frozen):
    before, after = (attributions(frozen.out, run) for run in run_ids(frozen.out))
    found = command(frozen.out, "diff", "--json").json
    assert [(change["site"], change["change"]) for change in found["inputs"]] == [("site2", "removed")]
    moves = {move["feature"]: move["change"] for move in found["attributions"]}
    assert moves == pytest.approx((after - before).to_dict())


def test_a_new_run_goes_into_it_and_the_old_ones_still_audit(frozen):
    old = run_ids(frozen.out)
    frozen.deliver("site1", frozen.table("site1")[1:])
    new = frozen.run().manifest
    assert (new.status, new.previous) == ("published", old[-1])
    assert [command(frozen.out, "audit", run).status for run in (*old, "latest")] == [0, 0, 0]
    assert "rows: 60, now 59" in command(frozen.out, "diff", old[-1], "latest").out
    assert command(frozen.out, "prune", "--keep", 1).status == 0
    assert new.run_id in run_ids(frozen.out) and len(run_ids(frozen.out)) < 3
    assert command(frozen.out, "audit", "--recompute", "--trust").status == 0


def test_its_numbers_are_recomputed_as_far_as_the_method_is_the_same(frozen):
    audit = command(frozen.out, "audit", "--recompute", "--trust", "--json")
    verdicts = {(s["step"], s["site"]): s["recomputed"] for s in audit.json["steps"] if s["recomputed"]}
    assert {step for step, _ in verdicts} == {"row_scores", "density_ratio", "preliminary"}
    assert set(verdicts.values()) <= {"identical", "close"}
    assert audit.status == 0
    assert "The method has changed since fushap 0.1.0" in audit.json["warnings"][0]

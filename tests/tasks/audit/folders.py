"""Run the commands without Prefect, and change an output folder as an accident or a forger would."""

import hashlib
import io
import json
from contextlib import redirect_stderr, redirect_stdout

from flows.cli import main
from tests.fixtures.prefect import Finished


def command(out, *words):
    printed, logged = io.StringIO(), io.StringIO()
    with redirect_stdout(printed), redirect_stderr(logged):
        status = main([*map(str, words), "--out", str(out)])
    return Finished(status, printed.getvalue(), logged.getvalue())


def named(out, *words):
    """The paths that a failing audit names."""
    audit = command(out, "audit", *words, "--json")
    assert (audit.status, audit.json["status"]) == (1, "failed")
    assert all(problem["path"] in audit.err for problem in audit.json["problems"])
    return {problem["path"] for problem in audit.json["problems"]}


def run_ids(out):
    return sorted(folder.name for folder in (out / "runs").iterdir())


def manifest_of(out, run=None):
    run = run or json.loads((out / "latest.json").read_text())["run_id"]
    return json.loads((out / "runs" / run / "manifest.json").read_text())


def record_of(manifest, step, site=None):
    return next(record for record in manifest["steps"] if (record["step"], record["site"]) == (step, site))


def artifact_of(out, step, site=None, run=None):
    return out / "artifacts" / step / record_of(manifest_of(out, run), step, site)["key"]


def snapshot(root):
    """Every file's content, by its path."""
    files = (path for path in root.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in sorted(files)}


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def forge(out, manifest):
    """Write a manifest, and make checksums.txt and latest.json vouch for it."""
    folder = out / "runs" / manifest["run_id"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    files = sorted(path for path in folder.iterdir() if path.name != "checksums.txt")
    (folder / "checksums.txt").write_text("".join(f"{sha256(path)}  {path.name}\n" for path in files))
    latest = json.loads((out / "latest.json").read_text())
    if latest["run_id"] == manifest["run_id"]:
        latest["manifest_sha256"] = sha256(folder / "manifest.json")
        (out / "latest.json").write_text(json.dumps(latest, indent=1) + "\n")

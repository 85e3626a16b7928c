import json
import shutil
import subprocess
import sys

import pytest

from tests.tasks.audit.folders import command, run_ids, snapshot

COMMANDS = [["runs"], ["show"], ["diff"], ["audit"], ["prune", "--keep", "1"], ["prune", "--site", "site1"]]


@pytest.mark.parametrize("words", COMMANDS)
def test_a_missing_empty_or_foreign_folder_is_refused_and_left_alone(tmp_path, words):
    (tmp_path / "empty").mkdir()
    for name in ("runs/exp1/weights.bin", "artifacts/model/best.bin", "latest.json"):
        (tmp_path / "foreign" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "foreign" / name).write_text("{}")
    before = sorted(tmp_path.rglob("*"))
    facts = {"missing": "does not exist", "empty": "holds no run", "foreign": "holds no run"}
    for name, fact in (facts | {"foreign/latest.json": "holds no run"}).items():
        refused = command(tmp_path / name, *words, "--json")
        assert refused.status == 2 and fact in refused.json["problems"][0]["message"]
    assert sorted(tmp_path.rglob("*")) == before


def test_one_runs_folder_is_not_taken_for_the_output_folder(published):
    assert "is one run's folder" in command(next(published.out.glob("runs/*")), "audit").err


@pytest.mark.parametrize("file", ["latest.json", "runs/*/manifest.json"])
def test_a_newer_format_is_refused_by_name(history, file):
    path = max(history.out.glob(file))
    path.write_text(json.dumps({"format": 7}))
    before = snapshot(history.out)
    for words in COMMANDS:
        refused = command(history.out, *words)
        assert refused.status == 1
        assert f"{path.relative_to(history.out)} has format 7" in refused.err and "Upgrade" in refused.err
    assert snapshot(history.out) == before


def test_a_run_is_found_by_its_beginning_or_its_path(history):
    first, _, last = run_ids(history.out)
    meant = {first[:-1]: first, f"{history.out}/runs/{first}/": first, "latest": last}
    for name, run in meant.items():
        assert command(history.out, "show", name, "--json").json["run_id"] == run
    refused = command(history.out, "show", "2")
    assert refused.status == 2 and "any of 3 runs" in refused.err


@pytest.mark.parametrize("name", ["19990101", "..", "", "../artifacts"])
def test_an_unknown_run_is_refused(published, name):
    for word in ("show", "audit", "diff"):
        refused = command(published.out, word, name)
        assert refused.status == 2 and f"There is no run '{name}'" in refused.err


def test_a_folder_with_only_a_failed_run_says_where_to_look(history):
    first, failed, last = run_ids(history.out)
    (history.out / "latest.json").unlink()
    for run in (first, last):
        shutil.rmtree(history.out / "runs" / run)
    for word in ("show", "audit"):
        refused = command(history.out, word)
        assert refused.status == 2 and f"`fushap show {failed}" in refused.err
    assert "'x3'" in command(history.out, "show", failed).out


def test_runs_lists_every_run_even_a_damaged_one(history):
    first, failed, last = run_ids(history.out)
    (history.out / "runs" / first / "manifest.json").write_text("{")
    listed = command(history.out, "runs", "--json").json
    assert listed["latest"] == last
    assert [(run["run_id"], run["status"], run["sites_used"]) for run in listed["runs"]] == [
        (first, "damaged", None),
        (failed, "failed", 0),
        (last, "published", 3),
    ]
    lines = command(history.out, "runs").out.splitlines()
    assert "1 problem" in lines[2] and "3 of 4" in lines[3] and "latest" in lines[3]


def test_no_command_imports_prefect_and_only_show_and_recompute_load_tables(history):
    script = """
import sys
from flows.cli import main

def run(line):
    assert main([*line.split(), "--out", sys.argv[1], "--json"]) == 0, line

for line in ("runs", "show", "diff", "audit", "prune --keep 1", "prune --site site1 --dry-run"):
    run(line)
assert "pandas" not in sys.modules
run("show validate")
run("audit --recompute --trust")
assert not {"prefect", "great_expectations"} & sys.modules.keys()
"""
    ended = subprocess.run([sys.executable, "-c", script, history.out], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert len([json.loads(line) for line in ended.stdout.splitlines()]) == 8

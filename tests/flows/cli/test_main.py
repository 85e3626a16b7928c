"""How the command fails, before any server is needed."""

import json
from pathlib import Path

import pytest

from flows.cli import _parser, main
from flows.simulated import write_demo
from tasks.errors import UsageError


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["walk"],
        ["run"],
        ["run", "study.yaml", "--ou", "x"],
        ["run", "s.yaml", "--out", "x", "--force", "all"],
    ],
)
def test_wrong_usage_exits_with_2_and_is_one_json_object(capsys, words):
    assert main([*words, "--json"]) == 2

    out, err = capsys.readouterr()
    assert json.loads(out)["status"] == "failed"
    assert json.loads(out)["problems"][0]["message"] in err
    assert "--help" in err


@pytest.mark.parametrize("command", ["run", "status"])
def test_every_problem_of_a_study_file_is_listed(capsys, study_folder, command, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(study_folder.root / "prefect"))
    study_folder.edit(sede=1, method="papre")

    assert main([command, str(study_folder.path), "--out", str(study_folder.out), "--json"]) == 2

    assert len(json.loads(capsys.readouterr().out)["problems"]) == 2
    assert not study_folder.out.exists()


def test_an_unexpected_error_shows_neither_a_traceback_nor_its_text(capsys, study_folder, monkeypatch):
    def fail(*arguments):
        raise KeyError("a row's value")

    monkeypatch.delenv("FUSHAP_DEBUG", raising=False)
    monkeypatch.setattr("tasks.status.status", fail)

    assert main(["status", str(study_folder.path)]) == 1

    err = capsys.readouterr().err
    assert err.startswith("Unexpected KeyError at flows/cli/status.py")
    assert "a row's value" not in err


@pytest.mark.parametrize(
    ("flags", "fact"),
    [
        (["--cron", "daily"], "not a cron expression"),
        (["--cron", "0 6 * * *", "--timezone", "Mars"], "time zone"),
    ],
)
def test_a_wrong_schedule_is_refused(fushap, study_folder, flags, fact):
    finished = fushap("serve", study_folder.path, "--out", study_folder.out, *flags)

    assert finished.status == 2
    assert fact in finished.err


def test_the_demo_never_overwrites_a_user_s_study(tmp_path):
    (tmp_path / "study.yaml").write_text("name: mine")

    with pytest.raises(UsageError, match="is not the demo's"):
        write_demo(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["study.yaml"]


@pytest.mark.parametrize(
    "line",
    [
        "run s.yaml",
        "serve s.yaml --cron @daily",
        "status s.yaml",
        "runs",
        "show",
        "diff",
        "audit",
        "prune --keep 1",
    ],
)
def test_every_command_has_the_same_output_folder(line):
    assert _parser().parse_args(line.split()).out == Path("out")

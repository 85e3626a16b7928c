import json

from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import write_study

SITES = {
    "leeds": {"role": "complete", "path": "leeds.csv"},
    "turin": {
        "role": "partial",
        "path": "turin.xlsx",
        "missing": ["income"],
        "rename": {"[b]età": "age"},
        "missing_codes": {"age": [888]},
        "recode": {"died": "stato > 0", "grade": {"I": 1}},
        "sheet": "Dati",
    },
    "registry": {"role": "target", "path": "registry.csv"},
}


def test_a_site_is_told_its_own_names_and_codes(tmp_path, command):
    done = command("spec", write_study(tmp_path, SITES), "--site", "turin")
    lines = {line.split()[0]: " ".join(line.split()) for line in done.out.splitlines() if line}
    assert done.status == 0
    assert lines["[b]età"] == "[b]età feature 'age' a number from 0 to 110 drop the row; also written 888"
    assert lines["stato"] == "stato outcome 'died' a number; > 0 counts as 1 drop the row"
    assert "one of: 1, 2, 3; you may write I for 1" in lines["grade"]
    assert "income" not in lines
    for fact in (
        "does not record: income",
        "at least 10 rows",
        "5% of the rows",
        "sheet 'Dati'",
        "--site turin",
    ):
        assert fact in done.out


def test_a_target_is_not_asked_for_the_outcome(tmp_path, command):
    out = command("spec", write_study(tmp_path, SITES), "--site", "registry").out
    assert "income" in out
    assert "died" not in out


def test_an_unknown_site_is_wrong_usage(tmp_path, command):
    done = command("spec", write_study(tmp_path, SITES), "--site", "x")
    assert done.status == 2
    assert "'leeds', 'turin', 'registry'" in done.err


def test_the_schema_is_printed(command):
    assert json.loads(command("schema").out)["required"] == ["outcome", "model", "sites"]


def test_a_site_is_told_of_times_events_and_weights(tmp_path, command):
    outcome = {"time": "days", "event": "status", "horizon": 365, "competing": [2, 3]}
    sites = SITES | {"turin": {"role": "complete", "path": "t.csv", "rename": {"giorni": "days"}}}
    study = write_study(tmp_path, sites, outcome=outcome, weight="wt")
    out = " ".join(command("spec", study, "--site", "turin").out.split())
    for fact in (
        "giorni time 'days' a number, at least 0",
        "0 for censored, 1 for the event, 2 or 3 for a competing event",
        "wt weight a number, at least 0 not allowed",
        "giorni is the time from the start of follow-up",
        "the risk by time 365",
    ):
        assert fact in out
    target = command("spec", study, "--site", "registry").out
    assert "sampling weight" in target
    assert "censored" not in target

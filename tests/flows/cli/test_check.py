import subprocess
import sys

from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import consortium, patients, with_cell, write, write_study


def test_sound_files_pass_and_what_was_detected_is_shown(tmp_path, command):
    done = command("check", write_study(tmp_path, consortium(tmp_path)))
    assert (done.status, done.err) == (0, "")
    assert done.out.splitlines()[2].split() == ["turin", "partial", "90", "0", "90", "met"]
    assert "separator: semicolon" in done.out


def test_every_sites_problems_come_at_once_without_values(tmp_path, command):
    study = write_study(tmp_path, consortium(tmp_path))
    write(tmp_path / "leeds.csv", with_cell(patients(), [3], "city", "[red]SECRET"))
    (tmp_path / "registry.parquet").unlink()
    done = command("check", study, "--json")
    assert (done.status, done.json["status"]) == (3, "failed")
    found = [(p["site"], p["column"], p["count"], p["rows"]) for p in done.json["problems"]]
    assert found == [("leeds", "city", 1, [5]), ("registry", None, None, [])]
    assert [site["passed"] for site in done.json["sites"]] == [False, True, False]
    assert all(problem["message"] in done.err for problem in done.json["problems"])
    assert "SECRET" not in done.out + done.err
    assert "'[red]SECRET'" in command("check", study, "--show-values").err


def test_a_site_checks_its_own_file_without_prefect_the_model_or_other_files(tmp_path):
    study = write_study(tmp_path, consortium(tmp_path))
    (tmp_path / "leeds.csv").unlink()
    code = "import sys; sys.modules['prefect'] = None; from flows.cli import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", code, "check", study, "--site", "turin"], capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_sites_are_compared(tmp_path, command):
    study = write_study(tmp_path, consortium(tmp_path))
    write(tmp_path / "turin.csv", patients(80, 1).drop(columns="income"))
    done = command("check", study)
    assert done.status == 0
    assert "leeds and turin seem to have the same rows" in done.err


def test_complete_sites_are_counted_together(tmp_path, command):
    study = write_study(tmp_path, {name: {"role": "complete", "path": f"{name}.csv"} for name in "ab"})
    write(tmp_path / "a.csv", patients(25, 1))
    write(tmp_path / "b.csv", patients(25, 2))
    assert command("check", study).status == 0
    write(tmp_path / "b.csv", patients(24, 2))
    assert "49 complete rows in all" in command("check", study).err
    assert command("check", study, "--site", "b").status == 0


def test_a_wrong_study_or_site_is_wrong_usage(tmp_path, command):
    sites = consortium(tmp_path)
    done = command("check", write_study(tmp_path, sites), "--site", "turn")
    assert (done.status, done.err) == (2, "The study has no site 'turn'. Did you mean 'turin'?\n")
    done = command("check", write_study(tmp_path, sites, sed=1), "--json")
    assert done.status == 2
    assert "Did you mean 'seed'?" in done.json["problems"][0]["message"]
    assert command("check", "absent.yaml").status == 2


def test_without_features_the_complete_sites_columns_are_checked(tmp_path, command):
    study = write_study(tmp_path, consortium(tmp_path), features=None)
    assert command("check", study).status == 0
    write(tmp_path / "turin.csv", patients(90, 2).drop(columns=["income", "city"]))
    assert "no column 'city'" in command("check", study).err

import subprocess
import sys

import joblib
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import FEATURES, consortium, patients, with_cell, write, write_study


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


@pytest.mark.parametrize(
    ("site", "rows", "wards", "fact"),
    [
        ("target", 50, 20, None),
        ("target", 49, 20, "49 target rows"),
        ("target", 50, 19, "19 clusters of target rows"),
        ("complete", 120, 19, "19 clusters of complete rows"),
    ],
)
def test_check_and_run_need_the_same_rows_and_clusters(study_folder, command, site, rows, wards, fact):
    for name in study_folder.settings()["sites"]:
        table = study_folder.table(name)
        table = table.assign(ward=table.index % 40, wt=2.5)
        if name == site:  # rows of weight zero count for neither
            table.loc[: rows - 1, "ward"] %= wards
            table.loc[rows:, "wt"] = 0
        study_folder.deliver(name, table)
    study_folder.edit(cluster="ward", weight="wt")
    checked, run = command("check", study_folder.path), study_folder.run()
    assert (checked.status, run.manifest.status) == ((3, "failed") if fact else (0, "published"))
    assert not fact or fact in checked.err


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


@pytest.fixture
def modelled(tmp_path):
    """A study whose model knows the classes 0 and 1 and the three cities, and whose cities are undeclared."""
    encoder = make_column_transformer((OneHotEncoder(), ["city"]), remainder=StandardScaler())
    table = patients(200)
    model = make_pipeline(encoder, LogisticRegression()).fit(table.iloc[:, :4], table["died"].astype(int))
    joblib.dump(model, tmp_path / "model.joblib")
    features = FEATURES | {"city": "category"}
    return write_study(
        tmp_path, consortium(tmp_path), features=features, model={"path": "model.joblib", "trusted": True}
    )


def test_an_outcome_that_the_model_does_not_know_fails_though_the_sites_agree(tmp_path, modelled, command):
    assert (command("check", modelled).status, command("check", modelled).err) == (0, "")
    write(tmp_path / "leeds.csv", patients(80, 1).assign(died=["No", "Yes"] * 40))
    write(tmp_path / "turin.csv", patients(80, 2).assign(died=["No", "Yes"] * 40).drop(columns="income"))
    done = command("check", modelled)
    assert done.status == 3
    assert "turin: the outcome 'died' is none of the model's 2 classes in 80 of 80 rows" in done.err
    assert command("check", modelled, "--site", "leeds").status == 0


def test_a_category_on_which_the_model_fails_is_found_in_a_late_row(tmp_path, modelled, command):
    write(tmp_path / "registry.parquet", with_cell(patients(300, 3), [299], "city", "Lyon"))
    done = command("check", modelled)
    assert (done.status, "sites.registry.recode" in done.err, "Lyon" in done.err) == (3, True, False)


def test_a_model_that_is_not_trusted_is_not_tried(tmp_path, command):
    write(tmp_path / "risk.py", "open('sprung', 'w')")
    done = command("check", write_study(tmp_path, consortium(tmp_path), model={"function": "risk:predict"}))
    assert (done.status, "not tried" in done.out, (tmp_path / "sprung").exists()) == (0, True, False)

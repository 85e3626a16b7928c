import pickle

import joblib
import lightgbm
import numpy as np
import pytest
import skops.io
import yaml
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from data_contracts.study import load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import CITIES, FORMS, consortium, followed, patients, with_cell, write

FILES = ("leeds.csv", "turin.csv", "registry.parquet")
UNTRUSTED = ("--outcome", "died", "--model", "risk:predict")


@pytest.fixture
def trained(tmp_path):
    consortium(tmp_path)
    encoder = make_column_transformer((OneHotEncoder(), ["city", "grade"]), remainder=StandardScaler())
    table = patients(200)
    model = make_pipeline(encoder, LogisticRegression()).fit(table.iloc[:, 3::-1], table["died"].astype(int))
    joblib.dump(model, tmp_path / "model.joblib")
    return "init", *FILES, "--outcome", "died", "--model", "model.joblib", "--trust"


def test_the_study_has_the_roles_blocks_and_the_models_features(trained, command):
    assert command(*trained, "--out", "new/s.yaml").status == 0
    study = load_study("new/s.yaml")
    assert [(site.role, site.missing, site.path[0]) for site in study.sites.values()] == [
        ("complete", (), "../leeds.csv"),
        ("partial", ("income",), "../turin.csv"),
        ("target", (), "../registry.parquet"),
    ]
    values = [(name, feature.values) for name, feature in study.features.items()]
    assert values == [("grade", (1, 2, 3)), ("city", tuple(sorted(CITIES))), ("income", None), ("age", None)]
    assert (study.outcome.values, study.model.path, study.model.trusted) == ((0, 1), "../model.joblib", True)
    assert command("check", "new/s.yaml").status == 0


@pytest.mark.slow
def test_the_study_is_ready_to_run(trained, command, fushap):
    command(*trained)
    assert fushap("run", "study.yaml", "--json").json["status"] == "published"


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_a_model_that_can_run_code_is_neither_loaded_nor_trusted_unasked(tmp_path, command):
    consortium(tmp_path)
    write(tmp_path / "model.pkl", pickle.dumps(Trap()))
    done = command("init", *FILES, "--outcome", "died", "--model", "model.pkl")
    assert done.status == 0
    assert "`trusted: true`" in done.err
    assert not (tmp_path / "sprung").exists()
    assert not load_study("study.yaml").model.trusted


def test_safe_models_name_their_features_without_trust(tmp_path, command):
    table = patients().rename(columns={"age": "age at entry"})
    write(tmp_path / "a.csv", table)
    x, y = table[["income", "age at entry"]], table["died"]
    skops.io.dump(LinearRegression().fit(x, y), tmp_path / "model.skops")
    lightgbm.train({"verbose": -1}, lightgbm.Dataset(x, y), 1).save_model(tmp_path / "model.txt")
    for model in ("model.skops", "model.txt"):
        assert command("init", "a.csv", "--outcome", "died", "--model", model, "--force").err == ""
        assert list(load_study("study.yaml").features) == ["income", "age at entry"]


def test_identifiers_dates_and_site_names_are_not_taken_for_features(tmp_path, command):
    numbers = np.random.default_rng(0).permutation(60)
    extras = {"patient_id": numbers, "name": [f"N{n}" for n in numbers], "seen": "2026-01-31", "site": "a"}
    write(tmp_path / "a.csv", patients().assign(**extras).to_csv())
    done = command("init", "*.csv", *UNTRUSTED)
    assert list(load_study("study.yaml").features) == ["age", "income", "city", "grade"]
    assert "but for 'patient_id', 'name', 'seen', 'site'" in done.err


def test_messy_files_give_a_study_that_they_meet(tmp_path, command):
    write(tmp_path / "a.sav", FORMS["spss labels"](patients(seed=1), tmp_path))
    write(tmp_path / "b.csv", FORMS["case and spaces"](patients(seed=2).drop(columns="age"), tmp_path))
    gappy = with_cell(with_cell(patients(seed=3), range(55), "income", "?"), range(9), "age", None)
    write(tmp_path / "c.xlsx", FORMS["excel at B3"](gappy, tmp_path))
    said = command("init", "a.sav", "b.csv", "c.xlsx", *UNTRUSTED).out
    assert "Chose `population: all`" in said
    assert "Chose `gaps: use`: at c, 15% of the rows have a gap" in said
    assert "max_incomplete" not in (tmp_path / "study.yaml").read_text(encoding="utf-8")
    study = load_study("study.yaml")
    assert (study.population, study.gaps) == ("all", "use")
    assert sorted(study.features["city"].values) == sorted(CITIES)
    assert [site.missing for site in study.sites.values()] == [(), ("age",), ("income",)]
    assert command("check", "study.yaml").status == 0


def test_a_sites_own_codes_do_not_become_more_categories(tmp_path, command):
    write(tmp_path / "a.csv", patients())
    write(tmp_path / "b.csv", patients().drop(columns="age").assign(city=["ZH", "NY"] * 30))
    assert "b.csv writes 'city' in its own codes" in command("init", "a.csv", "b.csv", *UNTRUSTED).err
    assert len(load_study("study.yaml").features["city"].values) == 3


def test_any_names_and_values_survive_the_yaml(tmp_path, command):
    words = ["NO", "yes", "010", "1.10", "None", "a: b", "#x", "*y", "[z]", 'q"', "true", "é"]
    table = patients().assign(**dict.fromkeys(words, words * 5)).drop(columns="city")
    write(tmp_path / "no: 1.csv", table)
    command("init", "no: 1.csv", *UNTRUSTED)
    for features in (
        load_study("study.yaml").model_dump()["features"],
        yaml.safe_load((tmp_path / "study.yaml").read_text(encoding="utf-8"))["features"],
    ):
        assert all(sorted(features[word]["values"]) == sorted(words) for word in words)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("absent.csv", *UNTRUSTED), "absent.csv: there is no such file"),
        ((*FILES, "--outcome", "dead", "--model", "a:b"), "No file has values in a column 'dead'"),
        ((*FILES, "--outcome", "died", "--model", "absent.skops"), "absent.skops cannot be read"),
        (
            ("turin.csv", "--outcome", "died", "--model", "model.joblib", "--trust"),
            "turin.csv, lacks 'income'",
        ),
        ((*FILES, *UNTRUSTED, "--out", "leeds.csv"), "leeds.csv exists already"),
    ],
)
def test_what_cannot_make_a_study_is_refused_and_nothing_is_written(
    tmp_path, trained, command, arguments, expected
):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = command("init", *arguments)
    assert done.status == 2
    assert expected in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


TIMED = ("--time", "days", "--event", "died", "--horizon", "365", "--model", "risk:predict")


@pytest.fixture
def cohorts(tmp_path):
    """In the registry, the rows of weight zero have gaps."""
    write(tmp_path / "leeds.csv", with_cell(followed(), [3], "died", 2))
    write(tmp_path / "turin.csv", followed(seed=1).drop(columns="income"))
    registry = patients(80, 2).drop(columns="died").assign(wt=2.5)
    registry.loc[:20, ["wt", "age"]] = 0, np.nan
    write(tmp_path / "registry.csv", registry)
    return "init", "leeds.csv", "turin.csv", "registry.csv"


def test_a_time_to_event_with_weights_is_drafted(cohorts, command):
    assert command(*cohorts, *TIMED, "--competing", "2", "--weight", "wt").status == 0
    study = load_study("study.yaml")
    assert study.outcome.model_dump() == {"time": "days", "event": "died", "horizon": 365, "competing": (2,)}
    assert (study.weight, study.gaps, list(study.features)) == (
        "wt",
        "drop",
        ["age", "income", "city", "grade"],
    )
    assert [site.role for site in study.sites.values()] == ["complete", "partial", "target"]
    assert command("check", "study.yaml").status == 0


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (TIMED[2:], "all of --time, --event and --horizon"),
        (TIMED[6:], "Give either --outcome"),
        ((*TIMED, "--outcome", "died"), "Give either --outcome"),
        ((*TIMED, "--horizon", "1y"), "--horizon must be a plain number"),
        ((*TIMED, "--competing", "0"), "--competing must be at least 1"),
        ((*TIMED, "--time", "died"), "must name two columns"),
        ((*TIMED, "--time", "day"), "Did you mean 'days'? Check --time"),
        ((*TIMED, "--time", "income"), "turin has no values in 'income'"),
        ((*TIMED, "--weight", "wgt"), "Did you mean 'wt'? Check --weight"),
        ((*TIMED, "--weight", "days"), "has another use"),
    ],
)
def test_wrong_flags_for_times_and_weights_write_nothing(cohorts, command, tmp_path, flags, expected):
    done = command(*cohorts, *flags)
    assert (done.status, (tmp_path / "study.yaml").exists()) == (2, False)
    assert expected in " ".join(done.err.split())

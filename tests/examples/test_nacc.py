"""NACC's data need an agreement, so these tests run on a simulated file with its columns and codes."""

import json

import numpy as np
import pandas as pd
import pytest

from examples.nacc import prepare
from flows.cli import main

PEOPLE, UNUSABLE = 1250, 50


def simulated_visits():
    """Two visits each. Only language and age bear on the score, and the second visit is ten years later."""
    rng = np.random.default_rng(0)
    first = pd.DataFrame(
        {
            "NACCID": [f"NACC{number:06}" for number in range(PEOPLE)],
            "NACCADC": rng.integers(1, 35, PEOPLE),
            "NACCVNUM": 1,
            "SEX": rng.choice([1, 2], PEOPLE),
            "RACE": rng.choice([1, 2, 3, 4, 5, 50], PEOPLE, p=[0.8, 0.13, 0.01, 0.005, 0.035, 0.02]),
            "NACCAGE": rng.integers(60, 70, PEOPLE),
            "WEIGHT": rng.integers(110, 250, PEOPLE),
            "HEIGHT": rng.normal(66, 3, PEOPLE).round(1),
            "NACCLIVS": rng.integers(1, 6, PEOPLE),
            "ALCOHOL": rng.choice([0, 1, 2], PEOPLE, p=[0.9, 0.03, 0.07]),
            "TOBAC100": rng.choice([0, 1], PEOPLE),
            "CDRLANG": rng.choice([0, 0.5, 1, 2, 3], PEOPLE),
        }
    )
    visits = pd.concat([first.assign(NACCVNUM=2, NACCAGE=first["NACCAGE"] + 10), first])
    noise = rng.normal(0, 1, len(visits))
    visits["NACCMMSE"] = (26 - 4 * visits["CDRLANG"] - 0.3 * (visits["NACCAGE"] - 60) + noise).round()
    codes = [("NACCMMSE", 88), ("NACCMMSE", 96), ("WEIGHT", 888), ("HEIGHT", 88.8), ("RACE", 99)]
    codes += [("NACCLIVS", 9), ("ALCOHOL", -4), ("TOBAC100", 9), ("CDRLANG", -4), ("WEIGHT", -4)]
    for person in range(UNUSABLE):
        visits.loc[person, codes[person % len(codes)][0]] = codes[person % len(codes)][1]
    return visits


def write(visits, folder):
    (folder / "nacc").mkdir()
    visits.to_csv(folder / "nacc" / "investigator_nacc.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("nacc")
    prepare.main([str(out), "--data", str(write(simulated_visits(), tmp_path_factory.mktemp("data")))])
    return out


def assert_near_the_truth(attributions):
    """With independent features, a linear term's attribution is its variance."""
    values = {row["feature"]: row["value"] for row in attributions}
    assert values.pop("CDRLANG") == pytest.approx(4**2 * np.var([0, 0.5, 1, 2, 3]), rel=0.15)
    assert values.pop("NACCAGE") == pytest.approx(0.3**2 * np.var(range(10)), abs=0.5)
    assert max(map(abs, values.values())) < 0.2


def test_each_participant_with_a_complete_visit_is_at_one_site_with_the_first_such_visit(example):
    tables = {file.stem: pd.read_csv(file) for file in (example / "data").iterdir()}
    sizes = {name: len(table) for name, table in tables.items()}
    assert sizes == {"complete": 300, "site1": 200, "site2": 200, "site3": 200, "target": 300}
    assert pd.concat(tables.values())["NACCAGE"].max() < 70
    assert "NACCMMSE" not in tables["target"]
    assert not any("NACCID" in table for table in tables.values())


def test_the_study_meets_its_contracts_and_has_no_feature_common_to_all_sites(example, capsys):
    methods = ["--method", "orthogonal", "--method", "complete_case"]
    assert main(["compare", str(example / "study.yaml"), "--json", *methods]) == 0
    orthogonal, complete_case = json.loads(capsys.readouterr().out)["methods"]
    assert_near_the_truth(orthogonal["attributions"])
    assert "no feature is common to all sites" in complete_case["reason"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda visits: visits.drop(columns="CDRLANG"), "has no column CDRLANG"),
        (lambda visits: visits.assign(CDRLANG=-4), "0 participants have a complete visit"),
    ],
)
def test_an_unusable_file_is_explained_and_nothing_is_written(tmp_path, spoil, message):
    with pytest.raises(SystemExit, match=message):
        prepare.main([str(tmp_path / "out"), "--data", str(write(spoil(simulated_visits()), tmp_path))])
    assert not (tmp_path / "out").exists()


def test_without_the_file_it_says_where_to_ask(tmp_path, capsys):
    with pytest.raises(SystemExit):
        prepare.main([str(tmp_path / "out"), "--data", str(tmp_path)])
    assert "naccdata.org" in capsys.readouterr().err


@pytest.mark.slow
def test_the_flow_publishes_the_simulated_effects(example, fushap, tmp_path):
    run = fushap("run", example / "study.yaml", "--out", tmp_path, "--json")
    assert (run.status, run.json["status"]) == (0, "published")
    assert_near_the_truth(run.json["attributions"])

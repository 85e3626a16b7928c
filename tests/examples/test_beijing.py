import shutil

import pandas as pd
import pytest

from examples.beijing import prepare
from flows.cli import main


@pytest.fixture(scope="module")
def example(data_folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("beijing")
    prepare.main([str(out), "--data", str(data_folder)])
    return out


def test_the_partition_is_the_papers(example):
    tables = {file.stem: pd.read_csv(file, index_col="date") for file in (example / "data").iterdir()}
    columns = set(tables["Dongsi"])
    assert (len(tables.pop("Dongsi")), len(columns)) == (300, 11)
    # The paper counts 1,450 days at Changping, but its total of 15,646 agrees with 1,442.
    partial = {"Changping": (1442, {"CO", "O3"}), "Huairou": (1445, {"SO2", "NO2"})}
    for station, expected in (partial | {"Shunyi": (1384, {"DEWP", "PRES"})}).items():
        table = tables.pop(station)
        assert (len(table), columns - set(table)) == expected
    assert (len(tables), sum(map(len, tables.values()))) == (8, 11_375)
    assert all(columns - set(table) == {"PM2.5"} for table in tables.values())


def test_a_day_is_the_mean_of_its_hours_and_needs_one_in_every_column(tmp_path):
    hours = pd.DataFrame({"year": 2014, "month": 1, "day": [1, 1, 1, 2], "CO": [1, None, 4, None], "O3": 7})
    hours.to_csv(tmp_path / "hours.csv")
    days = prepare.daily_means(tmp_path / "hours.csv", ["CO", "O3"])
    assert days.to_dict("index") == {pd.Timestamp("2014-01-01"): {"CO": 2.5, "O3": 7}}


def test_every_station_meets_its_contract(example):
    assert main(["check", str(example / "study.yaml")]) == 0


def test_without_the_files_it_says_where_to_get_them(tmp_path, capsys):
    with pytest.raises(SystemExit):
        prepare.main([str(tmp_path / "out"), "--data", str(tmp_path)])
    assert "10.24432/C5RK5G" in capsys.readouterr().err


@pytest.mark.slow
def test_a_second_run_computes_nothing_and_a_new_file_only_its_own_steps(example, fushap, tmp_path):
    folder = shutil.copytree(example, tmp_path / "example")

    def run():
        finished = fushap("run", folder / "study.yaml", "--out", tmp_path / "out", "--json")
        assert finished.status == 0, finished.err
        return finished

    first = run()
    assert (first.json["status"], first.steps("cached")) == ("published", set())
    ranked = sorted(first.json["attributions"], key=lambda row: row["rank"])
    assert [row["feature"] for row in ranked[:2]] == ["PM10", "CO"]

    second = run()
    assert (second.json["status"], second.steps("computed")) == ("unchanged", set())
    assert second.json["run_id"] == first.json["run_id"]

    shunyi = folder / "data" / "Shunyi.csv"
    pd.read_csv(shunyi).query("date < '2017-02'").to_csv(shunyi, index=False)
    third = run()
    own = {(step, "Shunyi") for step in ("validate", "density_ratio", "control_variates", "screen")}
    assert third.steps("computed") == own | {("calibrate", None), ("publish", None)}
    assert third.json["attributions"] != first.json["attributions"]

import shlex
from pathlib import Path

import pandas as pd
import pytest

from data_contracts.study import load_study
from examples.weather import prepare
from tests.data_contracts.commands import command_fixture  # noqa: F401

README = Path(prepare.__file__).with_name("README.md").read_text(encoding="utf-8")
INIT, RUN = (shlex.split(line)[1:] for line in README.splitlines() if line.startswith("fushap "))


@pytest.fixture
def days(data_folder, tmp_path, command):
    prepare.main([str(tmp_path), "--data", str(data_folder)])
    assert command(*INIT).status == 0
    return pd.read_csv(tmp_path / "days.csv")


def test_init_finds_every_station_and_its_block(days):
    study = load_study("study.yaml")
    assert (len(study.sites), study.population, study.gaps, study.max_incomplete) == (49, "all", "use", None)
    for name, rows in days.dropna(subset=prepare.OUTCOME).groupby("Location"):
        empty = rows[prepare.FEATURES].isna().mean()
        assert set(study.sites[name].missing) == set(empty.index[empty > 0.8])


@pytest.mark.slow
def test_the_study_publishes_with_nearly_every_row(days, fushap):
    summary = fushap(*RUN, "--json").json
    assert (summary["status"], len(summary["sites"])) == ("published", 49)
    assert sum(site["rows"] for site in summary["sites"]) >= 0.97 * days[prepare.OUTCOME].count()
    # The afternoon's humidity is this data set's well-known predictor.
    assert {row["rank"]: row["feature"] for row in summary["attributions"]}[1] == "Humidity3pm"

import pandas as pd
import pytest

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study
from examples.nhanes import prepare


@pytest.fixture(scope="module")
def study_file(data_folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("nhanes")
    prepare.main([str(out), "--data", str(data_folder)])
    return out / "study.yaml"


@pytest.fixture(scope="module")
def adults(data_folder):
    return pd.read_csv(data_folder / "nhanes" / "NHANESraw.csv", low_memory=False).query("Age >= 20")


@pytest.mark.parametrize("site", ["2009-10", "2011-12"])
def test_each_site_has_its_examined_adults_with_their_weights_and_clusters(study_file, adults, site):
    rows = adults[adults["SurveyYr"] == site.replace("-", "_")]
    examined = rows[rows["WTMEC2YR"] > 0].dropna(subset="Diabetes")
    delivery = validate_site(load_study(study_file), site)
    assert delivery.report.weightless_rows == (rows["WTMEC2YR"] == 0).sum() > 0
    assert delivery.table["WTMEC2YR"].tolist() == pytest.approx(examined["WTMEC2YR"].tolist())
    units = examined.groupby(["SDMVSTRA", "SDMVPSU"], sort=False).ngroup()
    assert pd.factorize(delivery.table["PSU"])[0].tolist() == units.tolist()


def test_it_does_not_write_into_an_example(data_folder, capsys):
    with pytest.raises(SystemExit, match="2"):
        prepare.main([str(prepare.STUDY.parent), "--data", str(data_folder)])
    assert "other than an example's own" in capsys.readouterr().err


@pytest.mark.slow
def test_the_study_publishes(study_file, fushap):
    summary = fushap("run", study_file, "--out", study_file.parent / "out", "--json").json
    ranks = {row["feature"]: row["rank"] for row in summary["attributions"]}
    assert (summary["status"], len(ranks)) == ("published", 10)
    assert {ranks["Age"], ranks["BMI"]} == {1, 2}  # the classic risk factors of diabetes

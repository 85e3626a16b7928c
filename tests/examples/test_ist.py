import pandas as pd
import pytest

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study
from examples.ist import prepare


@pytest.fixture(scope="module")
def study_file(data_folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("ist")
    prepare.main([str(out), "--data", str(data_folder)])
    return out / "study.yaml"


def test_each_site_has_its_countries_rows_without_its_block(study_file, data_folder):
    study = load_study(study_file)
    pooled = pd.read_csv(data_folder / "ist" / "IST.csv", encoding="latin-1", low_memory=False)
    for name, site in study.sites.items():
        columns = [feature for feature in study.features if feature not in study.missing_at(name)]
        rows = pooled[pooled["COUNTRY"].isin(site.where["COUNTRY"])].reset_index(drop=True)
        expected = rows[columns if site.role == "target" else [*columns, "ID14"]]
        pd.testing.assert_frame_equal(validate_site(study, name).table, expected, check_dtype=False)


@pytest.mark.slow
def test_the_study_publishes(study_file, fushap):
    summary = fushap("run", study_file, "--out", study_file.parent / "out", "--json").json
    ranks = {row["feature"]: row["rank"] for row in summary["attributions"]}
    assert (summary["status"], len(ranks)) == ("published", 10)
    assert ranks["RCONSC"] <= 2  # the level of consciousness is the classic predictor of early death

import pandas as pd
import pytest

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study
from examples.heart import prepare


@pytest.fixture(scope="module")
def study_file(data_folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("heart")
    prepare.main([str(out), "--data", str(data_folder)])
    return out / "study.yaml"


@pytest.mark.parametrize("site", ["cleveland", "budapest", "switzerland", "long_beach"])
def test_settings_alone_read_the_published_files_as_pandas_does_by_hand(study_file, data_folder, site):
    study = load_study(study_file)
    settings = study.sites[site]
    published = data_folder / "heart" / settings.path[0].removeprefix("data/")
    assert (study.folder / settings.path[0]).read_bytes() == published.read_bytes()
    rows = pd.read_csv(published, names=settings.columns, na_values="?").drop(columns=list(settings.missing))
    rows = rows.replace({"chol": 0, "trestbps": 0}, float("nan"))
    rows["disease"] = (rows.pop("num") > 0).astype(int)
    pd.testing.assert_frame_equal(validate_site(study, site).table, rows, check_dtype=False, check_exact=True)


def test_absent_data_is_a_usage_error(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        prepare.main([str(tmp_path / "out"), "--data", str(tmp_path)])
    assert "processed.cleveland.data" in capsys.readouterr().err


@pytest.mark.slow
def test_the_study_publishes(study_file, fushap):
    summary = fushap("run", study_file, "--out", study_file.parent / "out", "--json").json
    assert (summary["status"], len(summary["attributions"]), len(summary["sites"])) == ("published", 13, 4)
    assert sum(site["rows"] for site in summary["sites"]) == 920
    # Vessels and chest pain are this data set's well-known predictors.
    assert {row["feature"] for row in summary["attributions"] if row["rank"] <= 5} >= {"ca", "cp"}

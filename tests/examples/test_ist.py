import joblib
import pandas as pd
import pytest
from scipy import stats

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study
from examples.ist import prepare, summaries
from tests.fixtures.studies import StudyFolder
from tests.flows.runs import attributions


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


def test_the_second_study_keeps_the_censored_patients(study_file):
    study = load_study(study_file.with_name("six-months.yaml"))
    assert (study.horizon, study.sites) == (180, load_study(study_file).sites)
    for name in study.sites_with("complete", "partial"):
        rows = validate_site(study, name).table
        assert 21 <= round(100 * rows.eval("DIED == 0 and TD < 180").mean()) <= 32


def test_the_second_models_mean_risk_is_kaplan_and_meiers(study_file, data_folder):
    pooled = pd.read_csv(data_folder / "ist" / "IST.csv", encoding="latin-1", low_memory=False)
    rows = pooled[pooled["COUNTRY"] == "UK"].dropna(subset="TD")
    alive = stats.ecdf(stats.CensoredData.right_censored(rows["TD"], rows["DIED"] == 0)).sf.evaluate(180)
    risks = joblib.load(study_file.with_name("six-months.joblib")).predict_proba(rows)[:, 1]
    assert risks.mean() == pytest.approx(1 - alive, abs=0.003)


@pytest.mark.slow
def test_the_study_publishes(study_file, fushap):
    summary = fushap("run", study_file, "--out", study_file.parent / "out", "--json").json
    ranks = {row["feature"]: row["rank"] for row in summary["attributions"]}
    assert (summary["status"], len(ranks)) == ("published", 10)
    assert ranks["RCONSC"] <= 2  # the level of consciousness is the classic predictor of early death


@pytest.mark.slow
def test_the_time_to_event_publishes(study_file, fushap, tmp_path):
    summary = fushap("run", study_file.with_name("six-months.yaml"), "--out", tmp_path, "--json").json
    values = {row["feature"]: row for row in summary["attributions"]}
    assert (summary["status"], len(values)) == ("published", 10)
    for name in ("AGE", "RCONSC"):  # over months, age counts too
        assert values[name]["rank"] <= 3
        assert values[name]["value"] > 2 * values[name]["std_error"]


@pytest.mark.slow
def test_summaries_give_the_answer_of_the_rows_that_are_gone(study_file, tmp_path):
    summaries.main([str(study_file.parent), str(tmp_path / "kept")])
    kept = StudyFolder(tmp_path / "kept")
    assert [file.name for file in kept.root.rglob("*.csv")] == ["IST.csv"]
    assert set(pd.read_csv(kept.file("IST"), usecols=["COUNTRY"])["COUNTRY"]) == {"ARGE", "ITAL"}

    with_rows, without = StudyFolder(study_file.parent).copy_to(tmp_path / "rows").run(), kept.run()

    verdicts = [
        [(site.site, site.rows, site.included) for site in r.manifest.sites] for r in (with_rows, without)
    ]
    assert verdicts[0] == verdicts[1] and len(load_study(kept.path).summaries) == 3
    expected, found = attributions(with_rows), attributions(without)
    assert ((found - expected)["value"].abs() < 0.1 * expected["std_error"]).all()
    assert ((found / expected)["std_error"] - 1).abs().max() < 0.05

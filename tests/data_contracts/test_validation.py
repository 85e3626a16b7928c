"""The contract's checks, and what they tell."""

import json
from concurrent.futures import ThreadPoolExecutor

import lightgbm
import numpy as np
import pandas as pd
import pytest

from data_contracts.checks.discover import default_features
from data_contracts.checks.validation import validate_site
from data_contracts.errors import StudyError
from data_contracts.report import SiteReport
from data_contracts.study import load_study
from fushap_lib.scoring.facts import ModelFacts
from tests.data_contracts.helpers import (
    FEATURES,
    deliver,
    kept,
    patients,
    refusal,
    with_cell,
    write,
    write_study,
)

PARTIAL = {"role": "partial", "missing": ["income"]}


def spoiled():
    table = with_cell(patients(), [0, 3], "age", "SECRET")
    table = with_cell(with_cell(table, [1], "age", 123456.5), [2], "age", "-inf")
    return with_cell(table, [5], "city", "SECRET town").assign(income=654321.5).drop(columns="died")


def test_every_problem_comes_at_once_with_its_rows(tmp_path):
    problems = deliver(tmp_path, spoiled(), **PARTIAL).report.problems
    assert [(problem.column, problem.count, problem.rows) for problem in problems] == [
        ("age", 2, (2, 5)),
        ("age", 1, (4,)),
        ("age", 1, (3,)),
        ("city", 1, (7,)),
        ("died", 60, ()),
        ("income", 60, (2, 3, 4, 5, 6)),
    ]
    assert problems[-1].text() == (
        "turin (turin.csv): 'income' is declared missing but has values in 60 of 60 rows "
        "(first: 2, 3, 4, 5, 6)."
        "\n  If the site now records it, take it out of sites.turin.missing. To ignore these values, set "
        "sites.turin.max_stray to 1."
    )


def test_no_value_is_told_unless_the_site_asks(tmp_path):
    delivery = deliver(tmp_path, spoiled(), **PARTIAL)
    told = json.dumps([delivery.suite, delivery.results, delivery.report.model_dump()], allow_nan=False)
    shown = refusal(deliver(tmp_path, spoiled(), show_values=True, **PARTIAL))
    for value in ("SECRET", "123456", "654321"):
        assert value not in told
        assert value in shown


def test_the_first_row_of_a_file_without_a_header_is_not_told(tmp_path):
    assert "SECRET" not in refusal(deliver(tmp_path, "SECRET,1,2\nSECRET,3,4\n"))


def test_checks_keep_not_applicable_apart_from_passed(tmp_path):
    checks = deliver(tmp_path, spoiled(), **PARTIAL).report.checks
    found = {
        (check.column, check.check): (check.status, check.rows_checked, check.rows_failing)
        for check in checks
    }
    assert found["age", "is a number"] == ("failed", 60, 2)
    assert found["age", "is finite and in range"] == ("failed", 58, 2)
    assert found["grade", "is a declared category"] == ("passed", 60, 0)
    assert found["died", "is a number"] == ("not_applicable", 0, 0)


def test_the_saved_suite_runs_in_great_expectations_by_itself(tmp_path):
    delivery = deliver(tmp_path, patients())
    import great_expectations as gx

    suite = gx.ExpectationSuite(**delivery.suite)
    asset = gx.get_context(mode="ephemeral").data_sources.add_pandas("s").add_dataframe_asset("a")
    table = patients().assign(**{"(row has no gap)": 1.0, "age": 111.0})
    result = asset.add_batch_definition_whole_dataframe("b").get_batch({"dataframe": table}).validate(suite)
    assert [r.expectation_config.kwargs["column"] for r in result.results if not r.success] == ["age"]
    assert delivery.results["success"]
    assert delivery.results["statistics"]["evaluated_expectations"] == len(suite.expectations)


def test_results_are_the_same_every_time_and_on_any_thread(tmp_path):
    sites = {f"s{seed}": {"role": "complete", "path": f"{seed}.csv"} for seed in range(6)}
    for seed in range(6):
        write(tmp_path / f"{seed}.csv", spoiled() if seed == 2 else patients(50 + seed, seed))
    study = load_study(write_study(tmp_path, sites))

    def record(site):
        delivery = validate_site(study, site)
        assert SiteReport.model_validate_json(delivery.report.model_dump_json()) == delivery.report
        return json.dumps([delivery.suite, delivery.results, delivery.report.model_dump()])

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(record, sites)) == list(map(record, sites))


@pytest.mark.parametrize("income", [None, "NA", "absent"])
def test_a_missing_feature_may_be_absent_or_empty(tmp_path, income):
    table = patients().drop(columns="income")
    sent = table if income == "absent" else table.assign(income=income)
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, sent, **PARTIAL)), table)


def test_a_feature_that_is_not_declared_missing_must_be_there(tmp_path):
    nullable = {"features": FEATURES | {"age": {"nullable": True}}}
    text = refusal(deliver(tmp_path, patients().assign(age=None, income=None), study=nullable, **PARTIAL))
    assert "'age' is empty in all 60 rows" in text
    assert "add it to sites.turin.missing" in text
    assert "no column 'age'. Did you mean 'ages'?" in refusal(
        deliver(tmp_path, patients().rename(columns={"age": "ages"}))
    )


def test_a_missing_group_stands_for_its_features(tmp_path):
    study = {"groups": {"place": ["city", "grade"]}}
    table = patients().drop(columns=["city", "grade"])
    pd.testing.assert_frame_equal(
        kept(deliver(tmp_path, table, study=study, role="partial", missing="place")), table
    )


@pytest.mark.parametrize(("strays", "passes"), [(7, True), (8, False)])
def test_strays_are_ignored_and_counted_up_to_the_limit(tmp_path, strays, passes):
    table = with_cell(patients(100).assign(income=None), range(strays), "income", "anything")
    report = deliver(tmp_path, table, max_stray=0.07, **PARTIAL).report
    assert report.passed == passes
    assert [(note.kind, note.count) for note in report.notes] == [("ignored", strays)]


def test_rows_with_gaps_are_dropped_and_counted_up_to_five_percent(tmp_path):
    table = with_cell(with_cell(patients(100), [0, 1, 2], "age", None), [2, 3, 4], "died", "?")
    delivery = deliver(tmp_path, table)
    pd.testing.assert_frame_equal(kept(delivery), patients(100)[5:].reset_index(drop=True))
    assert (delivery.report.rows_read, delivery.report.dropped_rows, delivery.report.rows) == (100, 5, 95)
    assert delivery.row_numbers.tolist() == list(range(7, 102))
    table = with_cell(table, [9], "city", None)
    assert "6% of the site's rows have a gap, and 5% may" in refusal(deliver(tmp_path, table))
    assert deliver(tmp_path, table, max_incomplete="6%").report.rows == 94


def test_gaps_in_nullable_features_stay(tmp_path):
    features = {name: spec | {"nullable": True} for name, spec in FEATURES.items()}
    table = patients().astype({"grade": float})
    table.loc[:29, list(FEATURES)] = np.nan
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, table, study={"features": features})), table)


def test_a_targets_outcome_is_never_read(tmp_path):
    table = kept(deliver(tmp_path, patients().assign(died="nonsense", DIED=1), role="target"))
    pd.testing.assert_frame_equal(table, patients().drop(columns="died"))


@pytest.mark.parametrize(("site", "least"), [({}, 50), ({"role": "target"}, 10), ({"min_rows": 20}, 20)])
def test_a_site_needs_a_minimum_of_rows(tmp_path, site, least):
    site = {"min_rows": None} | site
    assert len(kept(deliver(tmp_path, patients(least), **site))) == least
    assert f"needs at least {least}." in refusal(deliver(tmp_path, patients(least - 1), **site))


def test_a_column_that_one_of_several_files_lacks_is_told_by_file(tmp_path):
    write(tmp_path / "a.csv", patients())
    write(tmp_path / "b.csv", with_cell(patients(seed=1), [0], "city", "x").drop(columns="age"))
    problems = deliver(tmp_path, path="?.csv").report.problems
    assert [(p.file, p.column, p.rows) for p in problems] == [("b.csv", "age", ()), ("b.csv", "city", (2,))]


def test_names_may_be_any_text(tmp_path):
    names = ["${HOME}", "<b>a/b</b>", "=1+1", "a.b", "(row has no gap)", "2026", "x", "X"]
    table = pd.DataFrame({name: ["$x$", "2026-01-31", "[red]"] for name in names} | {"died": 1.0})
    features = {name: {"values": ["$x$", "2026-01-31", "[red]"]} for name in names}
    for content in (table, table.to_parquet()):
        pd.testing.assert_frame_equal(kept(deliver(tmp_path, content, study={"features": features})), table)


def trained_on(*names):
    rows = pd.DataFrame(0.0, range(2), list(names))
    return ModelFacts(lightgbm.LGBMRegressor(n_estimators=1, verbose=-1).fit(rows, [0, 1]))


def test_features_default_to_the_complete_sites_columns(tmp_path):
    write(tmp_path / "a.csv", "Export\n" + patients().assign(id=1).to_csv(sep=";", decimal=","))
    study = load_study(
        write_study(tmp_path, {"a": {"role": "complete", "path": "a.csv"}}, features=None, cluster="id")
    )
    types = {name: feature.type for name, feature in default_features(study, ModelFacts()).items()}
    assert types == {"age": "number", "income": "number", "city": "category", "grade": "number"}
    assert list(default_features(study, trained_on("city", "age"))) == ["city", "age"]
    (tmp_path / "a.csv").unlink()
    with pytest.raises(StudyError, match="List them in the study file"):
        default_features(study, ModelFacts())


def test_a_models_names_get_back_the_spaces_of_the_file(tmp_path):
    write(tmp_path / "a.csv", "heart rate,a_b,died\n1,2,3\n")
    study = load_study(write_study(tmp_path, {"a": {"role": "complete", "path": "a.csv"}}, features=None))
    assert list(default_features(study, trained_on("heart rate", "a_b"))) == ["heart rate", "a_b"]

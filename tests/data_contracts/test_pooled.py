"""Many sites in one file, and comparisons in `where`."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.checks import reading
from data_contracts.checks.reading import Reader
from data_contracts.checks.validation import validate_site
from data_contracts.errors import StudyError
from data_contracts.study import Study, load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import (
    FEATURES,
    FORMS,
    deliver,
    kept,
    notes,
    patients,
    refusal,
    statistical,
    with_cell,
    workbook,
    write,
    write_study,
)

POOLED = {"path": "all.csv", "site_column": "ward"}
SITES = {
    "a": {"role": "complete"},
    "b": {"role": "partial", "missing": ["income"]},
    "c": {"role": "complete"},
}
INIT = ("init", "all.csv", "--site-column", "ward", "--outcome", "died", "--model", "risk:predict")
DAYS = pd.date_range("2014-12-01", periods=60)


@pytest.fixture
def wards():
    table = patients(180).assign(ward=["a", "b", "c"] * 60)
    return table.assign(income=table["income"].where(table["ward"] != "b"))


def rows_of(table, ward):
    return table[table["ward"] == ward].drop(columns="ward").dropna(axis=1, how="all").reset_index(drop=True)


@pytest.mark.parametrize("short", [True, False])
def test_a_shared_file_is_read_once_and_each_site_gets_its_rows(tmp_path, wards, monkeypatch, command, short):
    write(tmp_path / "all.csv", wards)
    long = {name: site | {"path": "./all.csv", "where": {"ward": name}} for name, site in SITES.items()}
    path = write_study(tmp_path, SITES, pooled=POOLED) if short else write_study(tmp_path, long)
    study = Study.model_validate(load_study(path).model_dump(mode="json") | {"folder": tmp_path})
    reads, real = [], reading.read_file
    monkeypatch.setattr(reading, "read_file", lambda *arguments: reads.append(1) or real(*arguments))
    assert (command("check", path).status, len(reads)) == (0, 1)
    pd.testing.assert_frame_equal(kept(validate_site(study, "b")), rows_of(wards, "b"))


@pytest.mark.parametrize("form", ["plain", "parquet", "excel"])
def test_a_sites_digest_follows_its_own_rows_alone(tmp_path, wards, form):
    study = load_study(write_study(tmp_path, SITES, pooled=POOLED))

    def digests(table):
        write(tmp_path / "all.csv", FORMS[form](table, tmp_path))
        reader = Reader(study)
        return np.array([reader.read(site).digest() for site in SITES])

    before = digests(wards)
    assert list(digests(wards.drop(index=0)) == before) == [False, True, True]
    wards.loc[1, "age"] = 17
    assert list(digests(wards.assign(remark="x")) == before) == [True, False, True]


def test_the_pooled_settings_hold_under_a_sites_own(tmp_path, wards):
    write(tmp_path / "all.csv", wards.rename(columns={"age": "Alter"}))
    sites = SITES | {"c": {"role": "complete", "scale": {"income": 2}}}
    pooled = POOLED | {"rename": {"Alter": "age"}, "scale": {"age": 0.5}}
    table = kept(validate_site(load_study(write_study(tmp_path, sites, pooled=pooled)), "c"))
    assert np.allclose(table[["age", "income"]], rows_of(wards, "c")[["age", "income"]] * [0.5, 2])


def test_rows_of_no_site_are_counted_with_one_warning(tmp_path, wards, command):
    write(tmp_path / "all.csv", wards)
    done = command("check", write_study(tmp_path, {"a": SITES["a"], "b": SITES["b"]}, pooled=POOLED))
    assert "60 rows of no site in the study" in done.out
    assert done.err.count("'ward' names no site of the study") == 1


def test_names_that_differ_only_in_case_get_their_own_rows(tmp_path, wards):
    write(tmp_path / "all.csv", wards.replace({"ward": {"c": "A"}}))
    study = load_study(write_study(tmp_path, {"a": SITES["a"], "A": SITES["a"]}, pooled=POOLED))
    pd.testing.assert_frame_equal(kept(validate_site(study, "A")), rows_of(wards, "c"))


def test_a_site_needs_a_file(tmp_path):
    with pytest.raises(StudyError, match=r"sites\.a\.path: this key is required"):
        load_study(write_study(tmp_path, SITES))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y 23:59",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y-%m-%dT01:00+09:00",
    ],
)
def test_dates_are_compared_in_any_spelling(tmp_path, spelling):
    where = {"day": [">= 2015-01-01", "<= 2015-01-20"]}
    delivery = deliver(tmp_path, patients().assign(day=DAYS.strftime(spelling)), where=where)
    pd.testing.assert_frame_equal(kept(delivery), patients()[31:51].reset_index(drop=True))
    assert "40 rows outside `where`" in notes(delivery)


def test_dates_that_are_stored_as_dates_are_compared(tmp_path):
    table = patients().assign(day=DAYS)
    for content in (workbook(table), table.to_parquet(), statistical("write_dta", table, tmp_path)):
        assert len(kept(deliver(tmp_path, content, where={"day": "> 2014-12-31"}))) == 29


def test_the_studys_where_holds_beside_the_sites(tmp_path):
    table = with_cell(patients(), [0, 1], "age", ["NA", -9])
    site = {"where": {"age": "< 65", "grade": [1, 2]}, "missing_codes": [-9]}
    delivery = deliver(tmp_path, table, study={"where": {"age": "!= 61.3", "income": ">0"}}, **site)
    expected = patients()[2:].query("age < 65 and grade < 3 and age != 61.3 and income > 0")
    pd.testing.assert_frame_equal(kept(delivery), expected.reset_index(drop=True))


def test_a_value_that_looks_like_a_comparison_stays_a_value(tmp_path):
    table = patients().assign(band=["<18", "5", "18-64"] * 20)
    assert len(kept(deliver(tmp_path, table, where={"band": "<18"}))) == 20


def test_what_cannot_be_compared_is_refused(tmp_path):
    table = patients().assign(day=["01/02/2015", "01/03/2015"] * 30)
    late = {"where": {"day": ">= 2015-02-15"}}
    assert "Set `day_first`" in refusal(deliver(tmp_path, table, **late))
    assert len(kept(deliver(tmp_path, table, day_first=True, **late))) == 30
    assert len(kept(deliver(tmp_path, table, where={"day": ">= 2015-01-01"}))) == 60
    assert "'day' is not a number in 60 rows" in refusal(deliver(tmp_path, table, where={"day": "> 2014"}))
    soon = with_cell(patients().assign(day=DAYS), [3], "day", "soon")
    assert "'day' is not a date in 1 row (first: 5)" in refusal(deliver(tmp_path, soon, **late))


def test_init_finds_the_sites_of_a_pooled_file(tmp_path, wards, command):
    wards.loc[1, "income"] = 5.0  # a stray value
    wards.loc[wards.index[2:90:3], "age"] = None
    tiny = patients(12, 1).assign(ward=["x", "Y", "y"] * 4)
    write(tmp_path / "all.csv", pd.concat([wards, tiny]))
    assert "'x', 'Y' have under 10 usable rows each" in command(*INIT).err
    study = load_study("study.yaml")
    assert (list(study.features), study.population, study.gaps) == (list(FEATURES), "all", "use")
    blocks = {name: site.missing for name, site in study.sites.items()}
    assert blocks == {"a": (), "b": ("income",), "c": (), "small sites": ()}
    done = command("check", "study.yaml", "--json")
    assert ([site["rows"] for site in done.json["sites"]], done.json["warnings"]) == ([60, 60, 60, 12], [])


def test_init_takes_a_site_without_the_outcome_for_the_target(tmp_path, wards, command):
    table = wards.assign(died=wards["died"].where(wards["ward"] != "c"), day=DAYS.repeat(3))
    write(tmp_path / "all.csv", table)
    done = command(*INIT, "--where", "day >= 2014-12-06", "--cluster", "day")
    assert "Chose 'c' as the target" in done.out
    study = load_study("study.yaml")
    assert (study.sites["c"].role, study.population, study.gaps, study.cluster) == (
        "target",
        None,
        "drop",
        "day",
    )
    assert [site["rows"] for site in command("check", "study.yaml", "--json").json["sites"]] == [55] * 3


def test_init_takes_labels_of_sites_and_features_from_the_file(tmp_path, wards, command):
    labels = {
        "variable_value_labels": {"ward": {1: "North", 2: "South"}},
        "column_labels": {"age": "Age: years"},
    }
    table = patients(120).assign(ward=[1, 2] * 60)
    write(tmp_path / "all.csv", statistical("write_sav", table, tmp_path, **labels))
    command(*INIT)
    study = load_study("study.yaml")
    assert [feature.label for feature in study.features.values()] == ["Age: years", None, None, None]
    assert len(kept(validate_site(study, "South"))) == 60


@pytest.mark.parametrize(
    ("column", "expected"), [("wart", "Did you mean 'ward'"), ("age", "Most values of 'age'")]
)
def test_init_refuses_a_wrong_site_column(tmp_path, wards, command, column, expected):
    write(tmp_path / "all.csv", wards)
    done = command(*INIT, "--site-column", column)
    assert (done.status, expected in done.err) == (2, True)

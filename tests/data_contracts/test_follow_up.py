"""A time to event in the study file and in the contracts."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.checks.across_sites import compare_sites
from data_contracts.errors import StudyError
from data_contracts.study import Study, contract_settings, load_study
from tests.data_contracts.helpers import (
    deliver,
    followed,
    kept,
    refusal,
    statistical,
    with_cell,
    workbook,
    write_study,
)

OUTCOME = {"time": "days", "event": "died", "horizon": 365}
TIMED = {"outcome": OUTCOME}
SITES = {"turin": {"role": "complete", "path": "t.csv"}, "registry": {"role": "target", "path": "r.csv"}}


def study_of(folder, sites=SITES, **settings):
    return load_study(write_study(folder, sites, **TIMED | settings))


@pytest.mark.parametrize(("competing", "codes"), [(None, ()), (2, (2,)), ([3, 2, 3], (2, 3))])
def test_a_stored_study_is_read_back_as_it_was(tmp_path, competing, codes):
    stored = study_of(tmp_path, outcome=OUTCOME | {"competing": competing}).model_dump(mode="json")
    outcome = Study.model_validate(stored).outcome
    assert (outcome.time, outcome.event, outcome.horizon, outcome.competing) == ("days", "died", 365, codes)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"outcome": {"time": "days", "event": "died"}}, "outcome.horizon: this key is required"),
        ({"outcome": {"time": "days", "evnt": "died", "horizon": 1}}, "Did you mean 'event'"),
        ({"outcome": OUTCOME | {"name": "died"}}, "outcome.name: a time to event has no 'name'"),
        ({"outcome": OUTCOME | {"horizon": "1y"}}, "outcome.horizon: must be a plain number, in the units"),
        ({"outcome": OUTCOME | {"horizon": 0}}, "outcome.horizon: must be more than 0"),
        ({"outcome": OUTCOME | {"horizon": True}}, "not true or false"),
        ({"outcome": OUTCOME | {"competing": [0]}}, "outcome.competing.item 1: must be at least 1"),
        ({"outcome": OUTCOME | {"competing": ["cancer"]}}, "must be a whole number"),
        ({"outcome": OUTCOME | {"time": "died"}}, "'time' and 'event' name one column"),
        ({"outcome": OUTCOME | {"time": "age"}}, "features.age: the outcome cannot be a feature"),
        ({"outcome": "died", "horizon": 365}, "horizon: unknown key here. It belongs to the outcome"),
        ({"cluster": "days"}, "the outcome cannot mark clusters"),
        ({"method": "paper"}, "cannot serve a time to event"),
        (
            {"sites": {"a": SITES["turin"] | {"recode": {"died": {"x": 2}}}}},
            "gives 2, but the values are 0, 1",
        ),
    ],
)
def test_a_mistake_in_the_study_file_is_named(tmp_path, settings, expected):
    with pytest.raises(StudyError, match=expected):
        study_of(tmp_path, **settings)


@pytest.mark.parametrize("change", [{"time": "t"}, {"event": "e"}, {"horizon": 366}, {"competing": [2]}])
def test_each_key_is_in_the_contracts_of_the_labelled_sites_only(tmp_path, change):
    before, after = study_of(tmp_path), study_of(tmp_path, outcome=OUTCOME | change)
    assert [site for site in SITES if contract_settings(before, site) != contract_settings(after, site)] == [
        "turin"
    ]


def test_a_site_may_have_its_own_names_codes_and_units(tmp_path):
    table = followed()
    own = table.assign(days=table["days"] / 7, died=table["died"] + 1)
    delivery = deliver(
        tmp_path,
        own.rename(columns={"days": "weeks", "died": "status"}),
        study=TIMED,
        rename={"weeks": "days", "status": "died"},
        scale={"weeks": 7},
        recode={"died": {1: 0, 2: 1}},
    )
    pd.testing.assert_frame_equal(kept(delivery), table)
    checked = {(e["kwargs"]["column"], e["type"]) for e in delivery.suite["expectations"]}
    assert {
        ("days", "expect_column_values_to_be_between"),
        ("died", "expect_column_values_to_be_in_set"),
    } <= checked


@pytest.mark.parametrize("words", [("False", "TRUE"), ("no", "Yes"), ("N", "Y"), ("0.0", "1.0")])
def test_the_event_may_be_a_flag(tmp_path, words):
    table = followed()
    sent = table.assign(died=np.array(words)[table["died"]])
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, sent, study=TIMED)), table)


def test_a_yes_is_not_taken_for_a_competing_event(tmp_path):
    sent = with_cell(followed(), [3], "died", "yes")
    study = {"outcome": OUTCOME | {"competing": [1]}}
    assert "'died' is none of 0, 1, 2 in 1 of 100 rows" in refusal(deliver(tmp_path, sent, study=study))


def test_labels_settle_codes_of_1_and_2_and_expose_a_flag_that_is_reversed(tmp_path):
    table = followed()

    def labelled(codes, labels):
        sent = table.assign(died=codes)
        content = statistical("write_sav", sent, tmp_path, variable_value_labels={"died": labels})
        return deliver(tmp_path, content, study=TIMED, path="turin.sav")

    assert kept(labelled(2 - table["died"], {1: "Yes", 2: "No"}))["died"].tolist() == table["died"].tolist()
    assert "a label that means another" in refusal(labelled(1 - table["died"], {0: "Yes", 1: "No"}))


@pytest.mark.parametrize(
    ("column", "cell", "fact"),
    [
        ("days", -71.25, "is negative"),
        ("days", "inf", "is infinite"),
        ("days", "71 days", "is not a number"),
        ("days", "1971-03-25", "is a date"),
        ("died", 71, "is none of 0, 1"),
    ],
)
def test_a_bad_cell_is_a_problem_with_its_row_and_not_its_value(tmp_path, column, cell, fact):
    delivery = deliver(tmp_path, with_cell(followed(), [3, 8], column, cell), study=TIMED)
    (problem,) = delivery.report.problems
    assert (problem.column, problem.rows) == (column, (5, 10))
    assert fact in problem.message
    assert "71" not in delivery.report.model_dump_json()


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta"])
def test_stored_dates_are_refused_with_the_way_out(tmp_path, suffix):
    table = followed()
    table["days"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["days"], "D")
    content = {
        "parquet": table.to_parquet,
        "xlsx": lambda: workbook(table),
        "dta": lambda: statistical("write_dta", table, tmp_path),
    }[suffix]()
    text = refusal(deliver(tmp_path, content, study=TIMED, path=f"turin.{suffix}"))
    assert "'days' is a date in 100 of 100 rows" in text
    assert "the last date less the first" in text


def test_codes_of_1_and_2_are_told_how_to_recode_and_a_third_code_of_competing(tmp_path):
    table = followed()
    text = refusal(deliver(tmp_path, table.assign(died=table["died"] + 1), study=TIMED))
    assert "set sites.turin.recode to {died: {1: 0, 2: 1}}" in text
    assert "competing" not in text
    sent = with_cell(table, [3], "died", 2)
    assert "outcome.competing" in refusal(deliver(tmp_path, sent, study=TIMED))
    assert kept(deliver(tmp_path, sent, study={"outcome": OUTCOME | {"competing": 2}}))["died"][3] == 2


@pytest.mark.parametrize(
    ("reaching", "cause"), [(0, "follow-up ends before"), (3, "too few people are left")]
)
def test_short_follow_up_is_a_problem_with_the_counts(tmp_path, reaching, cause):
    table = followed().assign(days=[400] * reaching + [50] * (100 - reaching), died=[0] * 70 + [1] * 30)
    delivery = deliver(tmp_path, table, study=TIMED)
    text = refusal(delivery)
    assert cause in text
    assert f"{reaching} are followed that long, 30 have an event before it and {70 - reaching} are" in text
    assert [check.column for check in delivery.report.checks if check.status == "failed"] == ["days"]


def test_only_the_rows_that_are_kept_count_as_followed(tmp_path):
    table = followed()
    weighted = table.assign(wt=(table["days"] < 365) * 1)
    assert "0 are followed that long" in refusal(deliver(tmp_path, weighted, study=TIMED | {"weight": "wt"}))


def test_days_to_death_alone_are_refused_even_where_gaps_have_no_limit(tmp_path):
    table = followed()
    sent = table.assign(days=table["days"].where(table["died"] == 1))
    assert "most censored rows have no time" in refusal(
        deliver(tmp_path, sent, study=TIMED | {"gaps": "use"})
    )


def test_the_advice_for_an_event_that_is_empty_or_1_works(tmp_path):
    table = followed()
    sent, study = table.assign(died=table["died"].replace(0, np.nan)), TIMED | {"gaps": "use"}
    assert 'to {died: {"": 0}}' in deliver(tmp_path, sent, study=study).report.warnings[0]
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, sent, study=study, recode={"died": {"": 0}})), table)


def test_a_target_needs_neither_column(tmp_path):
    table = followed().drop(columns=["days", "died"])
    pd.testing.assert_frame_equal(kept(deliver(tmp_path, table, study=TIMED, role="target")), table)


def test_other_units_draw_a_warning_and_shorter_follow_up_does_not(tmp_path):
    study = study_of(tmp_path, {name: {"role": "complete", "path": f"{name}.csv"} for name in "abc"})
    tables = {name: followed(400, seed) for seed, name in enumerate("abc")}
    last = tables["c"]
    short = last.assign(days=last["days"].clip(upper=370), died=last["died"] * (last["days"] <= 370))
    assert compare_sites(study, tables | {"c": short}) == []
    (warning,) = compare_sites(study, tables | {"c": last.assign(days=last["days"] * 24)})
    assert warning.startswith("c: its times look to be in other units")

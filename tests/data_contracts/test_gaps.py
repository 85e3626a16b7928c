import numpy as np
import pandas as pd
import pytest

from data_contracts.errors import StudyError
from data_contracts.study import Study, load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import (
    FEATURES,
    consortium,
    deliver,
    kept,
    notes,
    patients,
    refusal,
    write,
    write_study,
)

USE = {"gaps": "use", "cluster": "pid"}


@pytest.fixture
def gappy():
    """Rows 0 to 29 lack a feature, 28 to 31 the outcome, 32 the cluster, and 33 every feature."""
    table = patients(100).assign(pid=[f"p{n}" for n in range(100)])
    for rows, columns in [
        (range(10), "age"),
        (range(10, 20), "city"),
        (range(20, 30), "grade"),
        (range(28, 32), "died"),
        ([32], "pid"),
        ([33], list(FEATURES)),
    ]:
        table.loc[rows, columns] = np.nan
    return table


def test_use_keeps_rows_with_gaps_as_nulls(tmp_path, gappy):
    delivery = deliver(tmp_path, gappy, study=USE, min_rows=94)
    pd.testing.assert_frame_equal(kept(delivery), gappy.drop(range(28, 34)).reset_index(drop=True))
    report = delivery.report
    assert (report.rows, report.dropped_rows, report.incomplete_rows) == (94, 6, 28)
    assert delivery.incomplete.empty
    assert notes(delivery) == [
        "4 rows with a gap in 'died'",
        "1 row with a gap in 'pid'",
        "1 row with no value in any feature",
        "28 rows with a gap, kept by `gaps: use`",
    ]


def test_use_needs_some_values_of_each_feature(tmp_path, gappy):
    gappy.loc[24:, "age"] = np.nan
    assert "'age' has a value in only 14 of" in refusal(deliver(tmp_path, gappy, study=USE))


def test_a_target_needs_no_outcome(tmp_path, gappy):
    assert len(kept(deliver(tmp_path, gappy, study=USE, role="target"))) == 98


def test_use_has_a_limit_only_if_one_is_given(tmp_path, gappy):
    assert "34% of the site's rows" in refusal(deliver(tmp_path, gappy, study=USE | {"max_incomplete": 0.05}))
    assert "34% of the site's rows" in refusal(deliver(tmp_path, gappy, study=USE, max_incomplete=0.3))


@pytest.mark.parametrize(("settings", "limit"), [({}, 0.05), (USE, None), (USE | {"max_incomplete": 0}, 0)])
def test_a_stored_study_keeps_its_limit(tmp_path, settings, limit):
    stored = load_study(write_study(tmp_path, consortium(tmp_path), **settings)).model_dump(mode="json")
    assert Study.model_validate(stored).max_incomplete == limit


def test_drop_hands_over_the_rows_that_only_lack_a_feature(tmp_path, gappy):
    assert "`gaps: use`" in refusal(deliver(tmp_path, gappy))
    delivery = deliver(tmp_path, gappy, study={"cluster": "pid"}, max_incomplete=0.5)
    assert len(kept(delivery)) == 66
    pd.testing.assert_frame_equal(delivery.incomplete, gappy[:28])


def test_the_complete_sites_need_rows_without_a_gap(tmp_path, gappy, command):
    write(tmp_path / "a.csv", gappy[:80])
    done = command("check", write_study(tmp_path, {"a": {"role": "complete", "path": "a.csv"}}, **USE))
    assert (done.status, "there are 46 complete rows in all" in done.err) == (3, True)


@pytest.fixture
def redcap():
    """Each record has a second row, for a repeated form."""
    records = patients().assign(redcap_repeat_instrument="")
    forms = pd.DataFrame({"redcap_repeat_instrument": "meds"}, index=records.index)
    return pd.concat([records, forms]).sort_index(kind="stable").reset_index(names="record_id")


def test_blank_rows_of_a_target_are_left_out_though_the_features_are_nullable(tmp_path, redcap):
    features = {name: spec | {"nullable": True} for name, spec in FEATURES.items()}
    delivery = deliver(tmp_path, redcap, study={"features": features}, role="target")
    assert (len(kept(delivery)), delivery.report.dropped_rows) == (60, 60)
    assert "left out 60 of 120 rows" in delivery.report.warnings[0]


def test_the_advice_for_redcaps_repeated_forms_works(tmp_path, redcap):
    advice = refusal(deliver(tmp_path, redcap))
    assert 'sites.turin.where to {redcap_repeat_instrument: ""}' in advice
    assert "nullable" not in advice
    assert len(kept(deliver(tmp_path, redcap, where={"redcap_repeat_instrument": ""}))) == 60


@pytest.mark.parametrize(("given", "read"), [("all", "all"), ("turin", ("turin",)), (["turin"], ("turin",))])
def test_a_population_is_all_or_some_sites(tmp_path, given, read):
    sites = consortium(tmp_path)
    del sites["registry"]
    study = load_study(write_study(tmp_path, sites, population=given))
    assert Study.model_validate(study.model_dump(mode="json")).population == read


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("all", "Take out either the target or 'population'"),
        (["turn"], "'turn' is not a site. Did you mean 'turin'"),
        (["turin", "turin"], "named twice"),
        ([], "at least one site"),
        ({"turin": 1}, "the word all, or a list"),
    ],
)
def test_a_wrong_population_is_refused(tmp_path, given, expected):
    with pytest.raises(StudyError, match=expected):
        load_study(write_study(tmp_path, consortium(tmp_path), population=given))

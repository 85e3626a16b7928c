"""Sampling weights in the study file and in the contracts."""

import numpy as np
import pandas as pd
import pytest

from data_contracts.errors import StudyError
from data_contracts.study import load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import (
    consortium,
    deliver,
    kept,
    notes,
    patients,
    refusal,
    with_cell,
    write,
    write_study,
)

WEIGHTED = {"weight": "wt"}


@pytest.fixture
def sample():
    return patients(100).assign(wt=np.linspace(500.25, 3000.25, 100).round(2))


@pytest.mark.parametrize("role", ["complete", "target"])
def test_weights_are_read_under_the_sites_own_name(tmp_path, sample, role):
    sent = sample.rename(columns={"wt": "peso"})
    delivery = deliver(tmp_path, sent, study=WEIGHTED, role=role, rename={"peso": "wt"})
    assert kept(delivery)["wt"].tolist() == sample["wt"].tolist()
    assert delivery.report.warnings == ()


@pytest.mark.parametrize("column", ["age", "died", "pid"])
def test_the_weight_has_a_column_of_its_own(tmp_path, column):
    with pytest.raises(StudyError, match=f"weight: '{column}' has another use"):
        load_study(write_study(tmp_path, consortium(tmp_path), weight=column, cluster="pid"))


@pytest.mark.parametrize(
    ("cell", "fact"),
    [
        (-71.5, "is negative"),
        ("", "is missing"),
        ("NA", "is missing"),
        ("inf", "is infinite"),
        ("71x", "not a number"),
    ],
)
def test_a_bad_weight_is_a_problem_with_its_row_and_not_its_value(tmp_path, sample, cell, fact):
    delivery = deliver(tmp_path, with_cell(sample, [3], "wt", cell), study=WEIGHTED | {"gaps": "use"})
    (problem,) = delivery.report.problems
    assert (problem.column, problem.rows) == ("wt", (5,))
    assert fact in problem.message
    assert "71" not in delivery.report.model_dump_json()


def test_rows_of_weight_zero_are_left_out_and_their_gaps_do_not_count(tmp_path, sample):
    sample.loc[:59, ["wt", "age"]] = 0, np.nan
    sample.loc[99, "age"] = np.nan
    delivery = deliver(tmp_path, sample, study=WEIGHTED)
    pd.testing.assert_frame_equal(kept(delivery), sample[60:99].reset_index(drop=True))
    report = delivery.report
    assert (report.rows, report.weightless_rows, report.dropped_rows, len(delivery.incomplete)) == (
        39,
        60,
        1,
        1,
    )
    assert notes(delivery) == ["60 rows of weight zero in 'wt'", "1 row with a gap in 'age'"]
    assert report.warnings == ()
    sample.loc[96:, "age"] = np.nan
    assert "10% of the site's rows have a gap" in refusal(deliver(tmp_path, sample, study=WEIGHTED))


def test_rows_of_weight_zero_are_not_enough(tmp_path, sample):
    assert "a weight of zero: 100 rows" in refusal(deliver(tmp_path, sample.assign(wt=0), study=WEIGHTED))


def test_a_few_rows_with_most_of_the_weight_draw_a_warning(tmp_path, sample):
    delivery = deliver(tmp_path, with_cell(sample, [3], "wt", 1e6), study=WEIGHTED)
    (warning,) = delivery.report.warnings
    assert warning.startswith("turin: a few rows carry most of the weight: 1 of 100")


def test_a_site_without_weights_is_unweighted_with_a_note(tmp_path, sample):
    for sent, hint in [
        (sample.assign(wt=np.nan), ""),
        (sample.rename(columns={"wt": "wgt"}), ". Did you mean 'wgt'?"),
    ]:
        delivery = deliver(tmp_path, sent, study=WEIGHTED)
        assert "wt" not in kept(delivery)
        assert f"no weights in 'wt', so the rows count as unweighted{hint}" in notes(delivery)


def test_one_file_of_a_weighted_site_cannot_do_without(tmp_path, sample):
    write(tmp_path / "a.csv", sample[:50])
    write(tmp_path / "b.csv", sample[50:].drop(columns="wt"))
    text = refusal(deliver(tmp_path, study=WEIGHTED, path="[ab].csv"))
    assert text.startswith("turin (b.csv): the weight 'wt' is missing in 50 of 50 rows")


def test_some_site_must_have_the_weights(tmp_path, command):
    study = write_study(tmp_path, consortium(tmp_path), **WEIGHTED)
    done = command("check", study)
    assert (done.status, "nor any other has weights in a column 'wt'" in done.err) == (3, True)
    assert command("check", study, "--site", "turin").status == 0

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fushap_lib.inference import attribution_table, simultaneous_table

NAMES = list("abcde")


def square(matrix):
    return pd.DataFrame(matrix, index=NAMES, columns=NAMES)


def test_few_degrees_of_freedom_widen_an_interval_as_student_says():
    table = attribution_table(pd.Series(0.0, NAMES), square(4 * np.eye(5)), 7)
    np.testing.assert_allclose(table["ci_high"], 2 * stats.t.ppf(0.975, 7))


@pytest.mark.parametrize(
    ("matrix", "quantile"), [(np.eye(5), stats.norm.ppf((1 + 0.95 ** (1 / 5)) / 2)), (np.ones((5, 5)), 1.96)]
)
def test_simultaneous_intervals_run_from_sidaks_to_the_single_one(matrix, quantile):
    table = simultaneous_table(pd.Series(0.0, NAMES), square(matrix), seed=0)
    np.testing.assert_allclose(table["ci_high"], quantile, rtol=0.03)


def test_ranks_that_the_data_cannot_tell_apart_share_a_range():
    table = simultaneous_table(pd.Series([0.0, 30, 11, 10, 0.5], NAMES), square(np.eye(5)), seed=0)
    assert table[["rank_low", "rank_high"]].to_numpy().tolist() == [[4, 5], [1, 1], [2, 3], [2, 3], [4, 5]]


def test_errors_that_move_together_leave_the_ranks_certain():
    table = simultaneous_table(pd.Series([0.5, 0.4, 0.3, 0.2, 0.1], NAMES), square(np.ones((5, 5))), seed=0)
    assert table["rank_low"].tolist() == table["rank_high"].tolist() == [1, 2, 3, 4, 5]

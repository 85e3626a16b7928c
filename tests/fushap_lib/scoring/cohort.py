"""A small cohort with integer codes, and a comparison of `sage_values` with plain enumeration."""

import numpy as np
import pandas as pd

from fushap_lib import sage_values
from tests.fushap_lib.scoring import plain

_rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"age": _rng.normal(size=300), "stage": _rng.integers(1, 5, 300), "sex": _rng.choice(["f", "m"], 300)}
)
NUMBERS = X.assign(sex=(X["sex"] == "m").astype(int))
SCORE = X["age"] + np.array([0, 0, 2, 0, 2])[X["stage"]] + NUMBERS["sex"] - 1.5 + 0.3 * _rng.normal(size=300)
DIED = (SCORE + _rng.logistic(size=300) > 0).astype(int)
ROWS = 30


def both(probability):
    return np.column_stack([1 - np.asarray(probability), probability])


def values(model, table, y, **options):
    data = table[:ROWS].assign(y=np.asarray(y)[:ROWS])
    return sage_values(model, data, outcome="y", exact=True, **options)


def expected(predict, table, y, classes=None):
    """By the definition, from predictions for the table in its own types."""
    rows, y = table[:ROWS].reset_index(drop=True), np.asarray(y)[:ROWS]
    observed, loss = (
        (y, plain.squared_error) if classes is None else (plain.one_hot(y, classes), plain.log_loss)
    )
    return plain.enumerate_scores(predict, rows, observed, rows, loss).mean().rename(index=str)


def assert_right(result, right, tolerance=1e-5):
    plain.assert_same(result.table["value"][right.index], right, tolerance)

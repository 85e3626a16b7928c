"""Small consortia with linear models, whose row scores and true values have closed forms."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import fushap_lib

NAMES = ["a", "b", "c", "d"]
SLOPES = np.array([1.0, 0.7, 0.4, 0.2])


def linear_model(slopes=SLOPES):
    model = LinearRegression().fit(pd.DataFrame(np.eye(len(NAMES)), columns=NAMES), slopes)
    model.coef_, model.intercept_ = np.asarray(slopes, dtype=float), 0.0
    return model


def draw(rng, rows, *, mean=0.0, scale=1.0, missing=(), extra=lambda x: 0):
    """Independent normals, shifted where they are recorded, and y = x·SLOPES + extra + noise."""
    table = pd.DataFrame(rng.standard_normal((rows, len(NAMES))), columns=NAMES)
    recorded = [name for name in NAMES if name not in missing]
    table[recorded] = mean + scale * table[recorded]
    outcome = table.to_numpy() @ SLOPES + extra(table) + rng.normal(0, 0.5, rows)
    return table[recorded].assign(y=outcome)


def consortium(seed=0, *, complete=200, partial=800, target=2000, extra=lambda x: 0):
    rng = np.random.default_rng(seed)
    return {
        "complete": draw(rng, complete, mean=0.2, scale=1.05, extra=extra),
        "partial": {
            "north": draw(rng, partial, mean=-0.2, missing=["d"], extra=extra),
            "south": draw(rng, partial, mean=0.2, scale=1.1, missing=["c"], extra=extra),
        },
        "target": draw(rng, target)[NAMES],
    }


def run(sites, model=None, **options):
    return fushap_lib.estimate(linear_model() if model is None else model, **sites, outcome="y", **options)


def with_site(sites, name, table):
    return sites | {"partial": sites["partial"] | {name: table}}


def a_and_b(rows, background, slopes=SLOPES):
    """s(x, y) = a + y·b for a linear model with no intercept under squared error."""
    means = background[NAMES].mean().to_numpy()
    effects = (rows[NAMES].to_numpy() - means) * slopes
    return -effects * (effects.sum(axis=1, keepdims=True) + 2 * means @ slopes), 2 * effects


def errors_in_standard_errors(result, truth=SLOPES**2):
    return ((result.table["value"] - truth) / result.table["std_error"]).abs()

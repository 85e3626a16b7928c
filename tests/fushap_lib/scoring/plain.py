"""Shapley values by their definition, from a model's own `predict`: what every path is held to."""

from itertools import combinations
from math import factorial

import numpy as np
import pandas as pd

from fushap_lib.inputs import infer_schema
from fushap_lib.options import Options
from fushap_lib.scoring import make_scorer, model_features
from fushap_lib.site import make_site


def squared_error(y, mean):
    return np.square(y - mean).reshape(len(y), -1).sum(axis=1)


def absolute_error(y, mean):
    return np.abs(y - mean).reshape(len(y), -1).sum(axis=1)


def log_loss(one_hot, mean):
    return -np.log(np.maximum((one_hot * mean).sum(axis=1), 1e-12))


def one_hot(labels, classes):
    return np.array([[label == known for known in classes] for label in labels], dtype=float)


def worth(predict, rows, y, background, loss, columns):
    """Minus each row's loss when only these columns are known."""
    pairs = background.iloc[np.tile(np.arange(len(background)), len(rows))].reset_index(drop=True)
    for column in columns:
        pairs[column] = rows[column].iloc[np.arange(len(rows)).repeat(len(background))].reset_index(drop=True)
    predictions = np.asarray(predict(pairs), dtype=float)
    mean = predictions.reshape(len(rows), len(background), *predictions.shape[1:]).mean(axis=1)
    return -loss(np.asarray(y, dtype=float), mean)


def enumerate_scores(predict, rows, y, background, loss=squared_error, players=None):
    """A table of rows by players, in the order of their names."""
    players = players or {column: [column] for column in background}
    names, p = sorted(players), len(players)
    value = {
        frozenset(chosen): worth(predict, rows, y, background, loss, [c for n in chosen for c in players[n]])
        for size in range(p + 1)
        for chosen in combinations(names, size)
    }
    scores = {
        name: sum(
            factorial(len(others)) * factorial(p - len(others) - 1) * (value[others | {name}] - before)
            for others, before in value.items()
            if name not in others
        )
        / factorial(p)
        for name in names
    }
    return pd.DataFrame(scores)


def build(
    model,
    background,
    *,
    features=None,
    groups=None,
    nullable=(),
    absent=(),
    rows=None,
    y=None,
    weights=None,
    **options,
):
    """A scorer, and the function that prepares a table for it as the steps do."""
    names = model_features(model, background.columns)
    schema = infer_schema(
        names, background.assign(y=0), outcome="y", features=features, groups=groups, nullable=nullable
    )

    def prepare(table):
        return make_site("site", "target", table, schema, outcome="y").features

    return make_scorer(
        model,
        prepare(background),
        schema,
        Options(**options),
        absent=absent,
        rows=rows,
        outcome=y,
        weights=weights,
    ), prepare


def score(model, table, y, background, *, effort=1, **settings):
    """The scorer's row scores, and the scorer."""
    scorer, prepare = build(model, background, y=pd.Series(y), **settings)
    outcome = scorer.encode(pd.Series(y), "site")
    return scorer.scores(prepare(table), outcome, np.random.default_rng(0), effort=effort), scorer


def numbers(rows, columns="abcd", seed=0):
    """Correlated features, and an outcome with an interaction."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, len(columns))) + 0.5 * rng.normal(size=(rows, 1))
    y = values[:, 0] + values[:, 1 % len(columns)] * values[:, -1] + 0.3 * rng.normal(size=rows)
    return pd.DataFrame(values, columns=list(columns)), y


def mixed(rows, seed=0):
    """Two numbers and two categories, all of which matter."""
    rng = np.random.default_rng(seed)
    table, y = numbers(rows, "ab", seed)
    table["city"] = rng.choice(["york", "bath", "leeds", "hull", "ely"], rows)
    table["size"] = rng.choice(["S", "M", "L"], rows)
    effect = table["city"].map({"york": 2.0, "bath": -1.0, "leeds": 0.5, "hull": -2.0, "ely": 1.0})
    return table, y + effect.to_numpy() * np.where(table["size"] == "L", 2, 1)


def assert_same(scores, expected, tolerance=1e-9):
    expected = np.asarray(expected)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(scores, expected, rtol=0, atol=tolerance * np.abs(expected).max())

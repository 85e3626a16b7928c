"""Filling a missing block from the complete site, for the baselines that do."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.learners.basis import Basis
from fushap_lib.schema import Schema
from fushap_lib.site import as_text, level_shares


def impute_mean(rows: pd.DataFrame, complete: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Each missing number is the complete site's mean, and each category its commonest level."""
    filled = rows.copy()
    for name in schema.features:
        if name in schema.categories and name not in rows:
            filled[name] = _levels(complete[name], np.zeros(len(rows), dtype=int), rows.index)
        elif name not in rows:
            filled[name] = complete[name].mean()
    return filled[list(schema.features)]


def impute_chained(rows: pd.DataFrame, complete: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Chained equations (MICE), once, at the conditional means. A category takes its likeliest level."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    missing = sorted(set(schema.features) - set(rows.columns))
    basis = Basis(complete, rows.columns, schema)
    blocks = [_as_numbers(complete[name], name in schema.categories) for name in missing]
    known = np.hstack([*blocks, basis.linear(complete)])
    gappy = np.full((len(rows), known.shape[1]), np.nan)
    gappy[:, sum(block.shape[1] for block in blocks) :] = basis.linear(rows)
    imputer = IterativeImputer(skip_complete=True, keep_empty_features=True)
    with warnings.catch_warnings():
        # Ten rounds are the usual budget of this baseline, whether or not the last one still moves.
        warnings.simplefilter("ignore", ConvergenceWarning)
        imputed = imputer.fit_transform(np.vstack([gappy, known]))[: len(rows)]
    filled, start = rows.copy(), 0
    for name, block in zip(missing, blocks, strict=True):
        values = imputed[:, start : (start := start + block.shape[1])]
        category = name in schema.categories
        filled[name] = (
            _levels(complete[name], values.argmax(axis=1), rows.index) if category else values[:, 0]
        )
    return filled[list(schema.features)]


def _as_numbers(column: pd.Series, category: bool) -> Any:
    if not category:
        return column.to_numpy(dtype=float)[:, None]
    return (as_text(column).to_numpy()[:, None] == np.array(list(level_shares(column)), dtype=object)).astype(
        float
    )


def _levels(column: pd.Series, places: Any, index: pd.Index) -> pd.Series:
    """The levels at `places` in the order of frequency, in the column's own type."""
    text = as_text(column).to_numpy()
    examples = np.array([np.argmax(text == level) for level in level_shares(column)])
    return column.iloc[examples[places]].set_axis(index)

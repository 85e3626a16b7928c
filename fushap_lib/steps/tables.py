"""Between the arrays that steps compute on and the tables that they hand over."""

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.schema import Schema


def by_player(values: FloatArray, schema: Schema) -> pd.DataFrame:
    """(rows, players) as a table. (rows, players, k) has the columns 'age [1]' to 'age [k]' if k > 1."""
    if values.ndim == 3 and values.shape[2] > 1:
        names = [f"{player} [{k + 1}]" for player in schema.players for k in range(values.shape[2])]
    else:
        names = list(schema.players)
    return pd.DataFrame(values.reshape(len(values), len(names)), columns=names, copy=False)


def by_outcome(values: FloatArray) -> pd.DataFrame:
    """(rows, k) on the outcome's scale: the column 'y', or 'y [1]' to 'y [k]' for classes after the first."""
    width = values.shape[1]
    return pd.DataFrame(values, columns=["y"] if width == 1 else [f"y [{k + 1}]" for k in range(width)])


def array(table: pd.DataFrame | None) -> FloatArray:
    """A table's numbers in row order: sums must not depend on whether it came from memory or from a file."""
    if table is None:
        raise ValueError("This step was given the result of another method.")
    return np.ascontiguousarray(table.to_numpy(dtype=float))


def slopes(table: pd.DataFrame | None, schema: Schema) -> FloatArray:
    """The inverse of `by_player` for (rows, players, k)."""
    values = array(table)
    return values.reshape(len(values), len(schema.players), -1)


def times(b: FloatArray, y: FloatArray) -> FloatArray:
    """y·b for each row: (rows, players, k) and (rows, k) give (rows, players)."""
    return np.asarray(np.einsum("npk,nk->np", b, y))

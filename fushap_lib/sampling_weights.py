"""A site's column of sampling weights: how many of the population each row stands for."""

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.tables import finite_numbers, refuse_rows

_FEW_SHARE, _FEW_ROWS = 0.05, 3
_LEAST_EFFECTIVE_SHARE = 0.1


def read_weights(site: str, column: pd.Series) -> FloatArray:
    weights = finite_numbers(column)
    refuse_rows(
        site,
        f"the weight '{column.name}' is missing, negative or not a finite number",
        ~(weights >= 0),
        "Give every row a weight. A row of weight zero is left out.",
    )
    return weights


def effective_rows(weights: FloatArray) -> float:
    """How many equally weighted rows carry as much information: (Σw)² / Σw²."""
    weights = weights / weights.max()  # on an extreme scale, the squares would be zero or infinite
    return float(weights.sum() ** 2 / np.square(weights).sum())


def dominant_weights(weights: FloatArray) -> str | None:
    """A warning if a few rows carry most of the weight. The weights are all above zero."""
    rows, weights = len(weights), weights / weights.max()
    half = int(np.searchsorted(np.sort(weights)[::-1].cumsum(), weights.sum() / 2, side="right")) + 1
    few = half <= max(_FEW_SHARE * rows, min(_FEW_ROWS, rows / 10))
    if not few and effective_rows(weights) >= _LEAST_EFFECTIVE_SHARE * rows:
        return None
    return (
        f"a few rows carry most of the weight: {half:,} of {rows:,} carry over half, and all together are "
        f"worth only {effective_rows(weights):,.0f} equal rows. The intervals may be too narrow. Check the "
        "largest weights, or trim them."
    )

"""From values and their covariance to intervals and ranks."""

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.result import Gain
from fushap_lib.seeds import generator

CONFIDENCE = 0.95
_DRAWS = 4000


def attribution_table(
    values: pd.Series, covariance: pd.DataFrame, freedom: pd.Series | float = np.inf
) -> pd.DataFrame:
    """value, std_error, ci_low, ci_high and rank, with Student's quantile on `freedom` degrees."""
    error = _std_errors(covariance.loc[values.index, values.index].to_numpy())
    half = _quantile(freedom, values.index) * error
    columns = {
        "value": values,
        "std_error": error,
        "ci_low": values - half,
        "ci_high": values + half,
        "rank": values.rank(ascending=False, method="min").astype("int64"),
    }
    return pd.DataFrame(columns).rename_axis("feature")


def simultaneous_table(
    values: pd.Series, covariance: pd.DataFrame, seed: int, freedom: pd.Series | float = np.inf
) -> pd.DataFrame:
    """Intervals that hold for all features at once, and each feature's range of ranks.

    The first use the quantile of max |Z_j|. A feature's ranks follow from simultaneous intervals for its
    differences from all the others: it lies below those that are surely larger, above those surely smaller.
    """
    order = sorted(values.index)
    value, matrix = values[order].to_numpy(), covariance.loc[order, order].to_numpy()
    spread, axes = np.linalg.eigh(matrix)
    root = (axes * np.sqrt(spread.clip(0))) @ axes.T
    draws = generator(seed, "simultaneous").standard_normal((_DRAWS, len(order))) @ root
    error, degrees = _std_errors(matrix), pd.Series(freedom, index=order).to_numpy()
    half = _max_quantile(draws, error, degrees) * error
    best, worst = [], []
    for j in range(len(order)):
        apart = np.sqrt((error**2 + error[j] ** 2 - 2 * matrix[j]).clip(0))
        apart[j] = 0
        margin = _max_quantile(draws - draws[:, [j]], apart, np.minimum(degrees, degrees[j])) * apart
        best.append(1 + int((value - value[j] > margin).sum()))
        worst.append(len(order) - int((value[j] - value > margin).sum()))
    columns = {"ci_low": value - half, "ci_high": value + half, "rank_low": best, "rank_high": worst}
    return pd.DataFrame(columns, index=order).loc[values.index].rename_axis("feature")


def total_gain(values: pd.Series, covariance: pd.DataFrame, freedom: float = np.inf) -> Gain:
    """The sum of the attributions, with its interval."""
    value, error = float(values.sum()), float(np.sqrt(max(covariance.to_numpy().sum(), 0)))
    half = float(special.stdtrit(freedom, (1 + CONFIDENCE) / 2)) * error
    return Gain(value, error, value - half, value + half)


def _std_errors(covariance: FloatArray) -> FloatArray:
    return np.sqrt(np.diag(covariance).clip(0))


def _quantile(freedom: pd.Series | float, index: pd.Index) -> FloatArray:
    return np.asarray(special.stdtrit(pd.Series(freedom, index=index).to_numpy(), (1 + CONFIDENCE) / 2))


def _max_quantile(draws: FloatArray, errors: FloatArray, freedom: FloatArray) -> FloatArray:
    """The quantile of the largest studentized draw, carried over to Student's distribution."""
    scaled = np.abs(draws) / np.where(errors > 0, errors, np.inf)
    level = max(special.ndtr(np.quantile(scaled.max(axis=1), CONFIDENCE)), (1 + CONFIDENCE) / 2)
    return np.asarray(special.stdtrit(freedom, level))

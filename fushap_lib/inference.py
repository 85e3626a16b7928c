"""From values and their covariance to intervals and ranks."""

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.result import Gain, RelativeGain, Scoring
from fushap_lib.seeds import generator

CONFIDENCE = 0.95
_LEAST_DRAWS, _MOST_DRAWS, _ENTRIES = 500, 4000, 100_000


def attribution_table(
    values: pd.Series, covariance: pd.DataFrame, freedom: pd.Series | float = np.inf
) -> pd.DataFrame:
    """value, std_error, ci_low, ci_high and rank, with Student's quantile on `freedom` degrees."""
    value, error = values.to_numpy(), _std_errors(_aligned(covariance, values.index))
    columns = intervals(value, error, _degrees(freedom, values.index))
    rank = 1 + (value > value[:, None]).sum(axis=1)
    return pd.DataFrame(columns, index=values.index.rename("feature")).assign(rank=rank)


def intervals(value: FloatArray, error: FloatArray, freedom: FloatArray) -> dict[str, FloatArray]:
    half = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * error
    return {"value": value, "std_error": error, "ci_low": value - half, "ci_high": value + half}


def simultaneous_table(
    values: pd.Series, covariance: pd.DataFrame, seed: int, freedom: pd.Series | float = np.inf
) -> pd.DataFrame:
    """Intervals that hold for all features at once, and each feature's range of ranks.

    The first use the quantile of max |Z_j|. A feature's ranks follow from simultaneous intervals for its
    differences from all the others: it lies below those that are surely larger, above those surely smaller.
    """
    names = list(values.index)
    order = np.array(sorted(range(len(names)), key=names.__getitem__))
    value, matrix = values.to_numpy()[order], _aligned(covariance, values.index)[np.ix_(order, order)]
    error, degrees = _std_errors(matrix), _degrees(freedom, values.index)[order]
    spread, axes = np.linalg.eigh(matrix)
    root = (axes * np.sqrt(spread.clip(0))) @ axes.T
    # The work grows with the square of the features, and the quantile of a larger maximum is steadier.
    count = int(np.clip(_ENTRIES // len(order), _LEAST_DRAWS, _MOST_DRAWS))
    draws = root @ generator(seed, "simultaneous").standard_normal((len(order), count))
    half = _max_quantile(draws, error, degrees) * error
    best, worst = np.empty((2, len(order)), dtype=np.int64)
    for j in range(len(order)):
        apart = np.sqrt((error**2 + error[j] ** 2 - 2 * matrix[j]).clip(0))
        apart[j] = 0
        margin = _max_quantile(draws - draws[j], apart, np.minimum(degrees, degrees[j])) * apart
        best[j] = 1 + (value - value[j] > margin).sum()
        worst[j] = len(order) - (value[j] - value > margin).sum()
    columns = {"ci_low": value - half, "ci_high": value + half, "rank_low": best, "rank_high": worst}
    back = np.argsort(order)
    return pd.DataFrame({name: c[back] for name, c in columns.items()}, index=values.index.rename("feature"))


def total_gain(values: pd.Series, covariance: pd.DataFrame, freedom: float = np.inf) -> Gain:
    """The sum of the attributions, with its interval."""
    value, error = float(values.sum()), float(np.sqrt(max(covariance.to_numpy().sum(), 0)))
    half = float(special.stdtrit(freedom, (1 + CONFIDENCE) / 2)) * error
    return Gain(value, error, value - half, value + half)


def relative_gain(gain: Gain, scoring: Scoring, measures: pd.DataFrame) -> RelativeGain | None:
    """G/(G + L), where L is the model's own loss among the `measures`, and G + L that of knowing nothing.

    Each end of G's interval is paired with the opposite end of L's, which is wide enough however their errors
    go together. A loss of the user's own has no known zero, and so no shares.
    """
    if scoring.own_loss or not gain.ci_low > 0:
        return None
    ends = measures.set_index("measure")[["value", "ci_low", "ci_high"]]
    if scoring.loss == "squared_error":
        loss = ends.loc["brier"] if "brier" in ends.index else ends.loc["rmse"] ** 2
    else:
        loss = ends.loc[scoring.loss]
    gains = np.array([gain.value, gain.ci_low, gain.ci_high])
    shares = gains / (gains + loss[["value", "ci_high", "ci_low"]].to_numpy().clip(0))
    return RelativeGain(*shares.tolist()) if np.isfinite(shares).all() else None


def _std_errors(covariance: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(np.diag(covariance).clip(0)))


def _aligned(covariance: pd.DataFrame, index: pd.Index) -> FloatArray:
    places = covariance.index.get_indexer(index)
    return np.asarray(covariance.to_numpy()[np.ix_(places, places)])


def _degrees(freedom: pd.Series | float, index: pd.Index) -> FloatArray:
    return np.full(len(index), freedom[index] if isinstance(freedom, pd.Series) else freedom, dtype=float)


def _max_quantile(draws: FloatArray, errors: FloatArray, freedom: FloatArray) -> FloatArray:
    """The quantile of the largest studentized draw, carried over to Student's distribution."""
    scaled = draws * (1 / np.where(errors > 0, errors, np.inf))[:, None]
    largest, place = np.abs(scaled, out=scaled).max(axis=0), int(CONFIDENCE * draws.shape[1])
    level = max(special.ndtr(np.partition(largest, place)[place]), (1 + CONFIDENCE) / 2)
    return np.asarray(special.stdtrit(freedom, level))

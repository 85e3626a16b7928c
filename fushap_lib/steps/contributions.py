"""Each row's contribution to the error of a mean. Their outer products add up to its covariance."""

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray


def units(rows: int, clusters: pd.Series | None) -> int:
    """How many independent units the rows make."""
    return rows if clusters is None else int(clusters.nunique())


def contributions(
    values: FloatArray, clusters: pd.Series | None, weights: FloatArray | None = None
) -> FloatArray:
    """w·(v − mean)/n for a mean with weights that average 1, with Bessel's correction for the units."""
    share = (np.ones(len(values)) if weights is None else weights) / len(values)
    count = units(len(values), clusters)
    return np.asarray((values - share @ values) * (share * np.sqrt(count / max(count - 1, 1)))[:, None])


def cluster_sums(values: FloatArray, clusters: pd.Series) -> tuple[pd.DataFrame, FloatArray]:
    """The clusters, as a table, and the sum of each one's rows."""
    sums = pd.DataFrame(values).groupby(clusters.to_numpy(), sort=False).sum()
    return pd.DataFrame({"cluster": sums.index.astype("str")}), np.ascontiguousarray(sums.to_numpy())


def by_unit(values: FloatArray, clusters: pd.Series | None) -> FloatArray:
    """One row per independent unit."""
    return values if clusters is None else cluster_sums(values, clusters)[1]


def covariance(values: FloatArray, clusters: pd.Series | None) -> FloatArray:
    """The covariance that contributions add up to."""
    sums = by_unit(values, clusters)
    return sums.T @ sums

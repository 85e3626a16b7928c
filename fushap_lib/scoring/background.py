"""The rows that stand in for absent features, and what each counts for.

Exact paths average with the weights. Sampled paths draw from an urn in which each row has tickets in
proportion to its weight, so their draws are alike in weight and need no arithmetic of their own.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import DataError

_TICKETS = 2**17


@dataclass(frozen=True, eq=False)
class Background:
    table: pd.DataFrame
    weights: FloatArray

    @classmethod
    def of(cls, table: pd.DataFrame, weights: FloatArray | None = None) -> "Background":
        if not len(table):
            raise DataError("The background has no rows. Give at least one.")
        if weights is None or np.ptp(weights) <= 1e-12 * weights.max():
            return cls(table, np.ones(len(table)))
        return cls(table, weights / weights.mean())

    def __len__(self) -> int:
        return len(self.table)

    @property
    def weighted(self) -> bool:
        return bool((self.weights != 1).any())

    def subsample(self, most: int, rng: np.random.Generator) -> "Background":
        """At most so many rows, which stand for all."""
        if len(self) <= most:
            return self
        if not self.weighted:
            return Background.of(self.table.iloc[np.sort(rng.choice(len(self), most, replace=False))])
        chosen, counts = np.unique(proportional_rows(self.weights, most, rng), return_counts=True)
        return Background.of(self.table.iloc[chosen], counts.astype(np.float64))

    def urn(self, rng: np.random.Generator) -> IntArray:
        """The row of each ticket."""
        return proportional_rows(self.weights, _TICKETS, rng) if self.weighted else np.arange(len(self))


def proportional_rows(weights: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """A systematic sample: each row's number of draws is its due, rounded up or down without bias."""
    order = rng.permutation(len(weights))
    ends = weights[order].cumsum()
    return order[np.searchsorted(ends[:-1] / ends[-1], (np.arange(count) + rng.random()) / count, "right")]

"""Folds for cross-fitting that keep a cluster together, in whichever site its rows lie."""

import numpy as np
import pandas as pd

from fushap_lib.arrays import IntArray

FOLDS = 5


class Folds:
    """`training` gives each training row's fold; `assign` places other rows."""

    def __init__(self, rows: int, clusters: pd.Series | None, rng: np.random.Generator) -> None:
        self._rng = rng
        self._clusters: pd.Index | None = None
        codes = np.arange(rows)
        if clusters is not None:
            codes, self._clusters = pd.factorize(clusters)
        self._fold_of = rng.permutation(int(codes.max()) + 1) % FOLDS
        self.training: IntArray = self._fold_of[codes]

    def assign(self, rows: int, clusters: pd.Series | None) -> IntArray:
        """For each row, a fold whose model has not seen the row's cluster."""
        drawn = self._rng.integers(FOLDS, size=rows)
        if clusters is None or self._clusters is None:
            return drawn
        known = self._clusters.get_indexer(clusters)
        return np.where(known >= 0, self._fold_of[known], drawn)

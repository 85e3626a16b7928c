"""Folds for cross-fitting. They keep together a row's versions, and a cluster in whichever site it lies."""

import numpy as np
import pandas as pd

from fushap_lib.arrays import IntArray
from fushap_lib.mean import Sample

FOLDS = 5


class Folds:
    """`training` gives the fold of each line of the sample; `assign` places other samples' lines."""

    def __init__(self, sample: Sample, rng: np.random.Generator) -> None:
        self._rng = rng
        self._clusters: pd.Index | None = None
        codes = sample.versions.origin
        if sample.clusters is not None:
            codes, self._clusters = pd.factorize(sample.clusters)
        self._fold_of = rng.permutation(int(codes.max()) + 1) % FOLDS
        self.training: IntArray = self._fold_of[codes]

    def assign(self, *samples: Sample) -> IntArray:
        """For each line, a fold whose model has not seen its cluster."""
        drawn = self._rng.integers(FOLDS, size=sum(sample.lines for sample in samples))
        if self._clusters is None:
            return drawn
        known = self._clusters.get_indexer(pd.concat([sample.clusters for sample in samples]))
        return np.where(known >= 0, self._fold_of[known], drawn)

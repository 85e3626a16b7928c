"""Cross-fitted ridge regression of many responses at once.

scikit-learn's RidgeCV would decompose the design once per fold and per set of columns, and cannot keep a
cluster in one fold while it picks a penalty for each response. Here the rows are read once, into a Gram
matrix per fold, and everything else is small.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.learners.folds import FOLDS

# Per training row, for columns of about unit variance.
_PENALTIES = np.array([1e-7, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10])


@dataclass(frozen=True)
class FoldModels:
    """One linear model per fold, each fitted without that fold."""

    slopes: FloatArray  # (folds, columns, responses)
    intercepts: FloatArray  # (folds, responses)

    def predict(self, design: FloatArray, folds: IntArray) -> FloatArray:
        fitted = np.empty((len(design), self.intercepts.shape[1]))
        for fold in range(FOLDS):
            rows = folds == fold
            fitted[rows] = design[rows] @ self.slopes[fold] + self.intercepts[fold]
        return fitted


def cross_fit(
    design: FloatArray,
    responses: FloatArray,
    folds: IntArray,
    widths: Sequence[int],
    weights: FloatArray | None = None,
) -> FoldModels:
    """Fit each response on the first `width` columns, with the width and penalty of least held-out error."""
    columns = design.shape[1]
    centre = responses.mean(axis=0)
    table = np.column_stack([np.ones(len(design)), design, responses - centre])
    if weights is not None:
        table *= np.sqrt(weights)[:, None]
    held_out = np.stack([(part := table[folds == fold]).T @ part for fold in range(FOLDS)])
    training = held_out.sum(axis=0) - held_out
    moments = training / training[:, :1, :1]
    means = moments[:, 0, 1:]
    covariances = moments[:, 1:, 1:] - means[:, :, None] * means[:, None, :]
    # Held-out sums of products about the training means, from which every candidate's error follows.
    recentre = np.concatenate([-means[:, :, None], np.tile(np.eye(means.shape[1]), (FOLDS, 1, 1))], axis=2)
    tests = recentre @ held_out @ recentre.transpose(0, 2, 1)

    slopes = np.zeros((FOLDS, columns, responses.shape[1]))
    least = np.zeros(responses.shape[1])
    for width in sorted(set(widths) - {0}):
        spread, axes = np.linalg.eigh(covariances[:, :width, :width])
        along = axes.transpose(0, 2, 1) @ covariances[:, :width, columns:]
        for penalty in _PENALTIES:
            candidate = axes @ (along / (spread.clip(0) + penalty)[:, :, None])
            excess = tests[:, :width, :width] @ candidate - 2 * tests[:, :width, columns:]
            error = (candidate * excess).sum(axis=(0, 1))
            better = error < least
            least[better] = error[better]
            slopes[:, :width, better] = candidate[:, :, better]
    intercepts = centre + means[:, columns:] - np.einsum("fc,fcr->fr", means[:, :columns], slopes)
    return FoldModels(slopes, intercepts)

"""A site's one regression: weighted least squares, with a covariance that holds for any noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fushap_lib.arrays import ByOutcome, FloatArray, IntArray
from fushap_lib.mean import Errors, Sample
from fushap_lib.summaries.disclosure import DOMINANT

_LEAST_NEWS = 1e-4  # the share of a column's variance that earlier columns must leave
_MOST_LEVERAGE = 0.9  # of a cluster, in the jackknife
_SUSPECTS = 50


@dataclass(frozen=True, eq=False)
class Fit:
    """`errors` has, for each row or cluster, what it adds to the error of the flattened coefficients."""

    coefficients: FloatArray  # (columns, outcomes)
    errors: Errors
    residuals: ByOutcome  # by line, enlarged for what the fit absorbed

    @classmethod
    def of(cls, design: FloatArray, y: ByOutcome, sample: Sample) -> "Fit":
        """Rows' first lines give the fit, and one step brings in the others, whose shares may be negative."""
        versions, shares = sample.versions, sample.shares[:, None]
        firsts, weights, own = versions.firsts, row_weights(sample), _firsts(design, sample)
        gram = (own.T * weights) @ own
        inverse = linalg.pinvh(gram)
        coefficients = inverse @ (own.T @ (weights[:, None] * y[firsts]))
        coefficients += inverse @ (design.T @ (shares * (y - design @ coefficients)))
        residuals = y - design @ coefficients
        pulls = np.einsum("np,nk->npk", design @ inverse, shares * residuals).reshape(len(y), -1)
        pulls = pulls if sample.lines == sample.rows else np.add.reduceat(pulls, firsts)
        leverage = weights * np.einsum("np,np->n", own @ inverse, own)
        residuals /= np.sqrt(1 - leverage.clip(None, _MOST_LEVERAGE))[versions.origin, None]
        errors = Errors(pulls, None if sample.clusters is None else sample.clusters.iloc[firsts]).by_unit()
        if sample.clusters is not None and errors.clusters is not None:
            # A cluster's leverage, along the direction in which it pulls.
            steps, unit = (
                errors.values.reshape(-1, *coefficients.shape),
                sample.clusters.iloc[firsts].factorize()[0],
            )
            moved = weights * np.square(np.einsum("np,npk->nk", own, steps[unit])).sum(axis=1)
            leverage = np.bincount(unit, moved) / np.einsum("cpk,cpk->c", gram @ steps, steps).clip(1e-300)
        # Each unit's pull is that of leaving it out: HC3 for rows.
        errors = replace(errors, values=errors.values / (1 - leverage.clip(None, _MOST_LEVERAGE))[:, None])
        return cls(coefficients, errors, residuals)

    def root(self) -> FloatArray:
        """An upper triangle R whose RᵀR is the covariance. Unlike `errors`, it has no line for a row."""
        root = np.linalg.qr(Errors(self.errors.values).condensed().values, mode="r")
        return np.asarray(root)


def row_weights(sample: Sample) -> FloatArray:
    weights = sample.weights[sample.versions.firsts] * sample.versions.weights
    return np.asarray(weights / weights.sum())


def safe_columns(design: FloatArray, sample: Sample) -> IntArray:
    """The constant, and the columns that add something, without any blend of them that two rows dominate."""
    rows = _firsts(design, sample) * np.sqrt(row_weights(sample))[:, None]
    gram = rows.T @ rows
    kept = _independent(gram)
    while len(kept) > 1:
        inverse = linalg.pinvh(gram[np.ix_(kept, kept)])
        own = rows if len(kept) == len(gram) else rows[:, kept]
        suspects = own[np.argsort(-np.einsum("np,np->n", own @ inverse, own))[:_SUSPECTS]]
        hat = suspects @ inverse @ suspects.T
        leverage = np.diag(hat)
        # The largest share that a pair has in any blend's squares is an eigenvalue of their part of `hat`.
        share = np.add.outer(leverage, leverage) / 2 + np.hypot(
            np.subtract.outer(leverage, leverage) / 2, hat
        )
        np.fill_diagonal(share, 0)
        if share.max() < DOMINANT:
            break
        pair = list(np.unravel_index(share.argmax(), share.shape))
        blend = inverse @ suspects[pair].T @ np.linalg.eigh(hat[np.ix_(pair, pair)])[1][:, -1]
        needed = (blend**2 / np.diag(inverse))[1:]
        kept = np.delete(kept, 1 + np.flatnonzero(needed >= needed.max() / 2)[-1])
    return kept


def _independent(gram: FloatArray) -> IntArray:
    """Elimination in the columns' order."""
    left, kept = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0], [0]
    least = np.maximum(_LEAST_NEWS * np.diag(left), 1e-10 * np.diag(gram)[1:])
    for place in range(len(left)):
        if left[place, place] > least[place]:
            kept.append(place + 1)
            left = left - np.outer(left[place], left[place]) / left[place, place]
    return np.array(kept)


def _firsts(design: FloatArray, sample: Sample) -> FloatArray:
    return design if sample.lines == sample.rows else design[sample.versions.firsts]

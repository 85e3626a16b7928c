"""The outcome model m(x) ≈ E[y | x]: the model's prediction and a modest correction."""

import numpy as np

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.learners.ridge import cross_fit


def corrected_predictions(
    predictions: FloatArray,
    linear: FloatArray,
    outcome: FloatArray,
    folds: IntArray,
    *,
    classifier: bool,
    weights: FloatArray | None = None,
) -> FloatArray:
    """m for all rows, from the first `len(outcome)`, each row by a model that did not see its fold.

    The correction is a ridge regression on the prediction and the features. It stays linear because a richer
    one learns the complete site's quirks and carries them to the target.
    """
    labelled = slice(len(outcome))
    fitted = predictions.copy()
    for k, f in enumerate(predictions.T):
        # A change in the log odds moves a probability in proportion to f(1 − f).
        reach = f * (1 - f) if classifier else np.ones(len(f))
        design = np.column_stack([_unit_scale(f - f.mean()), linear * _unit_scale(reach)[:, None]])
        residual = outcome[:, [k]] - f[labelled, None]
        models = cross_fit(design[labelled], residual, folds[labelled], (1, design.shape[1]), weights)
        fitted[:, k] += models.predict(design, folds)[:, 0]
    return fitted


def outcome_noise(fitted: FloatArray, rng: np.random.Generator) -> FloatArray:
    """A draw for each row with the covariance of its classes' indicators, diag(m) − mmᵀ."""
    shares = np.column_stack([1 - fitted.sum(axis=1), fitted]).clip(1e-3, None)
    shares /= shares.sum(axis=1, keepdims=True)
    if fitted.shape[1] == 1:
        return np.asarray(np.sqrt(shares.prod(axis=1, keepdims=True)))
    draws = np.sqrt(shares) * rng.choice([-1.0, 1.0], size=shares.shape)
    return np.asarray((draws - shares * draws.sum(axis=1, keepdims=True))[:, 1:])


def _unit_scale(values: FloatArray) -> FloatArray:
    size = np.sqrt(np.mean(values**2))
    return np.asarray(values / size if size > 0 else values)

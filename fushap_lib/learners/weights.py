"""Balancing weights: an estimate of the density ratio w = p_target / p_site, scaled to mean 1."""

import numpy as np
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.mean import Versions
from fushap_lib.sampling_weights import effective_rows

# Weights may cost nine rows in ten. What imbalance is left then falls to the outcome model, and is reported.
_LEAST_EFFECTIVE_SHARE = 0.1
_LEAST_EFFECTIVE_ROWS = 15
_PENALTIES = np.geomspace(1e-4, 1e3, 57)


def balancing_weights(site: FloatArray, target: FloatArray, base: FloatArray | None = None) -> FloatArray:
    """w ∝ exp(θ·h), with θ chosen to bring the site's means of the columns h to the target's.

    `base` holds the site's sampling weights, which w multiplies.
    """
    base = np.ones(len(site)) if base is None else base
    spread = (_covariance(site, base) + _covariance(target, None)) / 2
    return weights_towards(site, target.mean(axis=0), len(target), base, spread)


def weights_towards(
    site: FloatArray, means: FloatArray, rows: float, base: FloatArray, spread: FloatArray | None = None
) -> FloatArray:
    """The same from the `means` of the target's `rows` alone. `spread` is the columns' covariance.

    θ minimises log mean_site exp(θ·(h − means)) + λ|θ|²/2, which is entropy balancing with a ridge.
    """
    centred, worth = site - means, effective_rows(base)
    spread = _covariance(site, base) if spread is None else spread
    penalty = _likeliest_penalty(base @ centred / base.sum(), spread, worth, rows)
    least = min(max(_LEAST_EFFECTIVE_SHARE * worth, _LEAST_EFFECTIVE_ROWS), worth / 2)
    while effective_rows(weights := _tilt(centred, np.log(base), penalty)) < least:
        penalty *= 2
    return weights / base


def balanced(site: FloatArray, versions: Versions, target: FloatArray) -> FloatArray:
    """`balancing_weights` for a site whose rows may have several versions: fitted on the first of each."""
    own = site[versions.firsts]
    weights = balancing_weights(own, target, versions.weights)
    return weights if versions.rows == len(site) else extended(weights, own, site)


def extended(weights: FloatArray, own: FloatArray, others: FloatArray) -> FloatArray:
    """Balancing weights, taken from their `own` rows to `others` as one function of the columns."""
    centre, logs = own.mean(axis=0), np.log(weights.clip(1e-300))
    theta = np.linalg.lstsq(own - centre, logs - logs.mean(), rcond=1e-6)[0]
    return np.asarray(
        np.exp(((others - centre) @ theta + logs.mean()).clip(-20, 20)).clip(None, weights.max())
    )


def _covariance(columns: FloatArray, weights: FloatArray | None) -> FloatArray:
    return np.atleast_2d(np.cov(columns.T, bias=True, aweights=weights))


def _likeliest_penalty(gaps: FloatArray, covariance: FloatArray, rows: float, target_rows: float) -> float:
    """Empirical Bayes for θ ~ N(0, I/nλ): a gap in the means that chance explains is left alone."""
    spread, axes = np.linalg.eigh(covariance)
    varies = spread > 1e-8
    chance = spread[varies] * (1 / rows + 1 / target_rows)
    variances = chance + spread[varies] ** 2 / (rows * _PENALTIES[:, None])
    deviance = np.log(variances) + (gaps @ axes)[varies] ** 2 / variances
    return float(_PENALTIES[np.argmin(deviance.sum(axis=1))])


def _tilt(centred: FloatArray, logs: FloatArray, penalty: float) -> FloatArray:
    """Newton's method with halved steps; the objective is strictly convex."""

    def objective(theta: FloatArray) -> float:
        return float(special.logsumexp(logs + centred @ theta) + penalty * theta @ theta / 2)

    theta = np.zeros(centred.shape[1])
    for _ in range(100):
        shares = special.softmax(logs + centred @ theta)
        gap = shares @ centred
        gradient = gap + penalty * theta
        hessian = (centred.T * shares) @ centred - np.outer(gap, gap) + penalty * np.eye(len(theta))
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step < 1e-12:
            break
        before = objective(theta)
        while objective(theta - step) > before:
            step /= 2
        theta = theta - step
    return np.asarray(shares * len(centred))

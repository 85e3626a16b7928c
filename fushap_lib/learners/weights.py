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


def balancing_weights(site: FloatArray, target: FloatArray) -> FloatArray:
    """w ∝ exp(θ·h), with θ chosen to bring the site's means of the columns h to the target's.

    θ minimises log mean_site exp(θ·(h − mean_target h)) + λ|θ|²/2, which is entropy balancing with a ridge.
    """
    centred = site - target.mean(axis=0)
    penalty = _likeliest_penalty(site, target)
    least = min(max(_LEAST_EFFECTIVE_SHARE * len(site), _LEAST_EFFECTIVE_ROWS), len(site) / 2)
    while effective_rows(weights := _tilt(centred, penalty)) < least:
        penalty *= 2
    return weights


def balanced(site: FloatArray, versions: Versions, target: FloatArray) -> FloatArray:
    """`balancing_weights` for a site whose rows may have several versions: fitted on the first of each."""
    if versions.rows == len(site):
        return balancing_weights(site, target)
    rows = site[versions.firsts]
    weights = balancing_weights(rows, target)
    return extend_weights(weights, rows, site)[1].clip(None, weights.max())


def extend_weights(weights: FloatArray, own: FloatArray, others: FloatArray) -> list[FloatArray]:
    """Balancing weights as one function of the columns h: on their `own` rows, and on `others`."""
    centre, logs = own.mean(axis=0), np.log(weights.clip(1e-300))
    theta = np.linalg.lstsq(own - centre, logs - logs.mean(), rcond=1e-6)[0]
    return [np.exp(((rows - centre) @ theta + logs.mean()).clip(-20, 20)) for rows in (own, others)]


def _likeliest_penalty(site: FloatArray, target: FloatArray) -> float:
    """Empirical Bayes for θ ~ N(0, I/nλ): a gap in the means that chance explains is left alone."""
    covariance = np.atleast_2d(np.cov(site.T, bias=True) + np.cov(target.T, bias=True)) / 2
    spread, axes = np.linalg.eigh(covariance)
    varies = spread > 1e-8
    gaps = ((target.mean(axis=0) - site.mean(axis=0)) @ axes)[varies]
    chance = spread[varies] * (1 / len(site) + 1 / len(target))
    variances = chance + spread[varies] ** 2 / (len(site) * _PENALTIES[:, None])
    return float(_PENALTIES[np.argmin((np.log(variances) + gaps**2 / variances).sum(axis=1))])


def _tilt(centred: FloatArray, penalty: float) -> FloatArray:
    """Newton's method with halved steps; the objective is strictly convex."""

    def objective(theta: FloatArray) -> float:
        return float(special.logsumexp(centred @ theta) + penalty * theta @ theta / 2)

    theta = np.zeros(centred.shape[1])
    for _ in range(100):
        shares = special.softmax(centred @ theta)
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

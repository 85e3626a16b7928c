"""From the sums of trees to predictions. Outputs lie along the second axis. A link may overwrite the sums."""

from collections.abc import Callable

import numpy as np

from fushap_lib.arrays import FloatArray

Link = Callable[[FloatArray], FloatArray]

_LARGEST_POWER = 700.0  # beyond it, exp overflows


def exponential(sums: FloatArray) -> FloatArray:
    return np.exp(sums.clip(max=_LARGEST_POWER, out=sums), out=sums)


def logistic(sums: FloatArray) -> FloatArray:
    odds = exponential(sums)
    return np.divide(odds, odds + 1, out=odds)


def cloglog(sums: FloatArray) -> FloatArray:
    """The risk of an event, from the logarithm of its cumulative hazard."""
    hazards = exponential(sums)
    return np.negative(np.expm1(np.negative(hazards, out=hazards), out=hazards), out=hazards)


def softmax(sums: FloatArray) -> FloatArray:
    """The probabilities of all classes but the first."""
    odds = exponential(sums - sums.max(axis=1, keepdims=True))
    return np.asarray(odds[:, 1:] / odds.sum(axis=1, keepdims=True))


def softplus(sums: FloatArray) -> FloatArray:
    return np.logaddexp(0, sums)


def signed_square(sums: FloatArray) -> FloatArray:
    return sums * np.abs(sums)

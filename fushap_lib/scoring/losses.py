"""A coalition's worth for one row is minus the loss of its mean prediction v.

Each loss gives that worth as a few terms, and the Shapley values of the terms make up the row's scores. For
squared error and log loss the terms need no outcome: the worth is t₀ + (y − origin)·(t₁, …, t_k), up to a
constant of the row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import OptionError
from fushap_lib.options import Loss as LossOption

FLOOR = 1e-12  # the least probability that log loss charges for


@dataclass(frozen=True, eq=False)
class SquaredError:
    """(y − v)², summed over the classes if there are more than two. Centred, lest large means cancel."""

    origin: FloatArray
    name = "squared_error"

    def terms(self, means: FloatArray, outcome: FloatArray | None) -> FloatArray:
        """(rows, coalitions, k) mean predictions as (rows, coalitions, 1 + k) terms."""
        shift = means - self.origin
        pull = self.metric(shift)
        return np.concatenate([-(shift * pull).sum(axis=-1, keepdims=True), 2 * pull], axis=-1)

    def estimate(
        self, draws: FloatArray, unseen: float, outcome: FloatArray | None, own: FloatArray
    ) -> FloatArray:
        """The terms from (rows, coalitions, k, m) draws, without bias.

        `unseen` is the share of the background that was not drawn, and `own` each row's own prediction.
        """
        means, noise = _moments(draws, unseen)
        terms = self.terms(means, outcome)
        terms[..., 0] += noise.sum(axis=-1)
        if len(self.origin) > 1:
            terms[..., 0] += _moments(draws.sum(axis=-2), unseen)[1]
        return terms

    def metric(self, shift: FloatArray) -> FloatArray:
        """M·shift, where the loss is shift·M·shift. The first class moves against all the others."""
        return shift if len(self.origin) == 1 else shift + shift.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class LogLoss:
    """−log v_y, as the first class's log probability and each other class's log odds against it."""

    origin: FloatArray
    name = "log_loss"

    def terms(self, means: FloatArray, outcome: FloatArray | None) -> FloatArray:
        return _log_terms(all_classes(means))

    def estimate(
        self, draws: FloatArray, unseen: float, outcome: FloatArray | None, own: FloatArray
    ) -> FloatArray:
        """Unbiased to second order. A class that no draw gave, but the row has, counts as half a draw."""
        means, noise = _moments(draws, unseen)
        first = noise if draws.shape[-2] == 1 else _moments(draws.sum(axis=-2, keepdims=True), unseen)[1]
        means, noise = all_classes(means), np.concatenate([first, noise], axis=-1)
        unmet = all_classes(own)[:, None] * unseen / (2 * draws.shape[-1])
        return _log_terms(np.where(means > FLOOR, means + noise / (2 * means.clip(FLOOR)), unmet))


@dataclass(frozen=True, eq=False)
class OtherLoss:
    """Any function of (outcomes, predictions). Its one term needs the outcome."""

    name: str
    function: Callable[[Any, Any], Any]
    classifies: bool

    def terms(self, means: FloatArray, outcome: FloatArray | None) -> FloatArray:
        assert outcome is not None
        rows, coalitions, width = means.shape
        labels = all_classes(outcome).argmax(axis=1) if self.classifies else outcome[:, 0]
        flat = means.reshape(-1, width)
        predictions = flat[:, 0] if width == 1 else all_classes(flat)
        # Rounding can leave a probability just outside [0, 1].
        predictions = predictions.clip(0, 1) if self.classifies else predictions.copy()
        return -self._losses(labels.repeat(coalitions), predictions).reshape(rows, coalitions, 1)

    def estimate(
        self, draws: FloatArray, unseen: float, outcome: FloatArray | None, own: FloatArray
    ) -> FloatArray:
        return self.terms(draws.mean(axis=-1), outcome)

    def _losses(self, outcomes: Any, predictions: FloatArray) -> FloatArray:
        try:
            losses = np.asarray(self.function(outcomes, predictions), dtype=np.float64)
        except Exception as error:
            raise OptionError(
                f"The loss '{self.name}' raised {type(error).__name__}. It is called with two arrays, the "
                f"outcomes and the predictions, here of shapes {outcomes.shape} and {predictions.shape}."
            ) from error
        if losses.shape not in (outcomes.shape, (*outcomes.shape, 1)):
            raise OptionError(
                f"The loss '{self.name}' returned the shape {losses.shape} for {len(outcomes):,} rows. It "
                "must return one loss for each row, not their mean."
            )
        if not np.isfinite(losses).all():
            raise OptionError(f"The loss '{self.name}' returned NaN or infinity. Make it finite everywhere.")
        return losses


Loss = SquaredError | LogLoss | OtherLoss


def make_loss(option: LossOption | None, classifies: bool, typical: FloatArray) -> Loss:
    """The loss that the option names. `typical` is any prediction near the mean."""
    if callable(option):
        return OtherLoss(getattr(option, "__name__", type(option).__name__), option, classifies)
    if option == "absolute_error":
        return OtherLoss(option, _absolute_error, classifies)
    if option == "log_loss" or (option is None and classifies):
        return LogLoss(np.zeros_like(typical))
    return SquaredError(typical)


def all_classes(probabilities: FloatArray) -> FloatArray:
    """Put back the first class."""
    first: FloatArray = 1 - probabilities.sum(axis=-1, keepdims=True)
    return np.concatenate([first, probabilities], axis=-1)


def observed_probability(predictions: FloatArray, outcome: FloatArray) -> FloatArray:
    """The probability that each row's prediction gives to its own class."""
    return np.asarray((all_classes(predictions) * all_classes(outcome)).sum(axis=1))


def _absolute_error(outcomes: Any, predictions: FloatArray) -> FloatArray:
    if predictions.ndim == 1:
        return np.asarray(np.abs(outcomes - predictions))
    return np.asarray(2 * (1 - predictions[np.arange(len(outcomes)), outcomes]))


def _log_terms(probabilities: FloatArray) -> FloatArray:
    terms: FloatArray = np.log(probabilities.clip(FLOOR))
    terms[..., 1:] -= terms[..., :1]
    return terms


def _moments(draws: FloatArray, unseen: float) -> tuple[FloatArray, FloatArray]:
    """The mean of draws without replacement, along the last axis, and the variance of that mean."""
    count = draws.shape[-1]
    means = np.einsum("...i->...", draws) / count
    spread = draws - means[..., None]
    return means, np.einsum("...i,...i->...", spread, spread) * (unseen / (count * max(count - 1, 1)))

"""The ways in which a model may have been trained on rows that are weighted or censored.

A fitted model does not record which it was, so the refits take the one that gives the model back.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fushap_lib.arrays import BoolArray, FloatArray
from fushap_lib.follow_up import AT_RISK, CENSORED, EVENT
from fushap_lib.site import Site


@dataclass(frozen=True, eq=False)
class Recipe:
    """What `fit` gets for each row, if the row is `used`. `words` say how that was chosen."""

    words: tuple[str, ...]
    labels: NDArray[Any]
    used: BoolArray
    weights: FloatArray | None = None

    def weighted(self, words: str, weights: FloatArray) -> "Recipe":
        product = weights if self.weights is None else weights * self.weights
        return replace(self, words=(*self.words, words), weights=product)


def recipes(rows: Site, labels: NDArray[Any], *, curves_until: float | None) -> Iterator[Recipe]:
    """The plainest first. `curves_until` is the horizon, for a survival model."""
    for recipe in _outcomes(rows.follow_up, labels, curves_until):
        given = rows.versions.weights * (rows.size / rows.rows)
        if np.allclose(given, 1):
            yield recipe
            continue
        yield replace(recipe, words=(*recipe.words, "without the sampling weights"))
        # Their scale matters to a penalty.
        yield recipe.weighted("with the sampling weights", given)
        yield recipe.weighted("with the sampling weights scaled to a mean of 1", rows.versions.weights)


def _outcomes(
    follow_up: pd.DataFrame | None, labels: NDArray[Any], horizon: float | None
) -> Iterator[Recipe]:
    every = np.ones(len(labels), dtype=bool)
    if follow_up is None:
        yield Recipe((), labels, every)
        return
    time, event, status = (follow_up[name].to_numpy() for name in ("time", "event", "status"))
    known = status != CENSORED
    if horizon is not None:
        yield Recipe(("on the whole follow-up",), _timed(event == EVENT, time), every)
        yield Recipe(
            ("on the follow-up until the horizon",), _timed(status == EVENT, time.clip(0, horizon)), every
        )
    elif known.all():
        yield Recipe((), labels, every)
    else:
        none = labels[known & (status != EVENT)][0]
        dropped = Recipe(("without the rows censored before the horizon",), labels, known)
        yield dropped
        yield Recipe(("with censored rows as having no event",), np.where(known, labels, none), every)
        yield dropped.weighted(
            "weighted by the inverse chance of being followed", 1 / _followed(time, status)
        )


def _timed(event: BoolArray, time: FloatArray) -> NDArray[Any]:
    """As scikit-survival takes an outcome."""
    labels = np.empty(len(time), dtype=[("event", bool), ("time", float)])
    labels["event"], labels["time"] = event, time
    return labels


def _followed(time: FloatArray, status: FloatArray) -> FloatArray:
    """Kaplan and Meier's chance of not being censored before each row's outcome is known."""
    times, lost = np.unique(time[status == CENSORED], return_counts=True)
    # Events come before the censoring at their time, so only later rows could have been lost then.
    later = len(time) - np.searchsorted(np.sort(time), times, side="right")
    chances = np.append(1, np.cumprod(later / (later + lost)))
    return np.asarray(chances[np.where(status == AT_RISK, len(times), np.searchsorted(times, time))])

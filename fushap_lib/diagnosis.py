"""What is wrong with the model, if anything: it has seen the rows, or is out of date, overfitted or off."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome, FloatArray
from fushap_lib.errors import ModelError
from fushap_lib.follow_up import COMPETING
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.outcome import corrected_predictions
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.population import sample_rows
from fushap_lib.schema import Schema
from fushap_lib.seeds import generator
from fushap_lib.site import Site

if TYPE_CHECKING:
    from fushap_lib.scoring import Scorer

_SURE_Z = 3
_MOST_ROWS, _LEAST_ROWS = 1000, 50
_DIRECTIONS, _STEP = 4, 0.25  # a row's surroundings: how many ways, and how far in standard deviations
_LEAST_BUMPS = 1e-3  # of the predictions' variance. A smoother model cannot have memorised single rows
_REFIT_FACTOR, _REFIT_Z = 1.25, 2.5
_MOST_SLOPE, _MOST_OFFSET = 1.25, 0.3
AS_IT_IS = "The attributions describe the model as it is, not what matters for the outcome."


def seen_warning(
    predict: Callable[[pd.DataFrame], ByOutcome],
    site: Site,
    y: ByOutcome,
    schema: Schema,
    coded: Collection[str] = (),
) -> Iterator[str]:
    """A model that was trained on a row has a bump there, towards the row's outcome.

    A bump is the prediction less its mean over the row's surroundings. At unseen rows bumps are noise, and
    go against the residual. The residual's covariance with the prediction itself would not do: it is as
    large for a forest that merely underfits.

    Numbers that the model takes as `coded` levels have no surroundings.
    """
    lines = site.versions.firsts[sample_rows(site.rows, 0, _MOST_ROWS)]
    rows, y, rng = site.features.iloc[lines].reset_index(drop=True), y[lines], generator(0, "surroundings")
    numbers = [
        name
        for name in sorted(rows)
        if name not in (*schema.categories, *coded) and rows[name].nunique() > 10
    ]
    moments = Basis(rows, rows.columns, schema).moments(rows)
    if len(rows) < max(_LEAST_ROWS, 2 * moments.shape[1]):
        return
    f, known = predict(rows), [np.ones((len(rows), 1)), moments]
    bumps = f
    if numbers:
        steps = {name: _steps(rows[name].to_numpy(), rng) for name in numbers}

        def around(times: int) -> ByOutcome:
            moved = {n: (rows[n].to_numpy() + times * np.vstack([s, -s])).ravel() for n, s in steps.items()}
            table = rows.iloc[np.tile(rows.index, 2 * _DIRECTIONS)].assign(**moved)
            return np.asarray(predict(table).reshape(-1, *f.shape).mean(axis=0))

        # Going twice as far shows four times the curvature, so this cancels a smooth model's.
        try:
            near, far = around(1), around(2)
        except ModelError:  # it takes only the values that occur, which is all that scoring asks of it
            return
        bumps, known = (f - near) - (f - far) / 4, [*known, near, near**2]
    design = np.hstack(known)
    bumps, missed = (values - design @ np.linalg.lstsq(design, values)[0] for values in (bumps, y - f))
    products = (bumps * missed).sum(axis=1)
    bumpy = bumps.var(axis=0).sum() > _LEAST_BUMPS * f.var(axis=0).sum() > 0
    # A model that repeats the outcomes exactly leaves no residual to follow its bumps.
    if bumpy and (_z(products) > _SURE_Z or np.square(y - f).sum() < 1e-3 * np.square(bumps).sum()):
        yield (
            f"The model fits {site.name} suspiciously well, as if it had been trained on those very rows. "
            "That would make its gain too high, and the intervals miss. If it was, name the site in "
            "'trained_on'."
        )


def _steps(values: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Twice a step either way stays within the column's range, and whole numbers stay whole."""
    room = np.fmax(np.minimum(values - np.nanmin(values), np.nanmax(values) - values) / 2, 0)
    steps = (rng.standard_normal((_DIRECTIONS, len(values))) * _STEP * np.nanstd(values)).clip(-room, room)
    return np.asarray(steps if (np.nan_to_num(values) % 1).any() else np.trunc(steps))


def competing_warning(scorer: "Scorer", sites: Iterable[Site]) -> Iterator[str]:
    """The outcome is a cumulative incidence, and one curve cannot give that."""
    statuses = (site.follow_up["status"] for site in sites if site.follow_up is not None)
    if scorer.model.adapter.gives_risk() and any((status == COMPETING).any() for status in statuses):
        yield (
            "Some rows have a competing event before the horizon, and the model has one survival curve. If "
            "it was trained with those events as censoring, its risk is higher than the cumulative incidence "
            "that it is judged against. The attributions describe it as it is. To explain a model that "
            "allows for competing events, pass a function that returns its cumulative incidence."
        )


def refit_warning(
    site: Site, f: ByOutcome, y: ByOutcome, schema: Schema, *, classifier: bool
) -> Iterator[str]:
    """If the features tell much that the predictions miss, and rescaling those would not mend it."""
    lines = site.versions.firsts[sample_rows(site.rows, 0)]
    rows, f, y = site.take(lines), f[lines], y[lines]
    linear = Basis(rows.features, schema.features, schema).linear(rows.features, clip=True)
    folds, w = Folds(rows.sample, generator(0, "diagnosis")).training, rows.versions.weights
    fits = [
        corrected_predictions(f, columns, y, folds, classifier=classifier, weights=w)
        for columns in (linear[:, :0], linear)
    ]
    fits.append(f + cross_fit(linear, y - f, folds, [linear.shape[1]], w).predict(linear, folds))
    before, rescaled, after, shifted = (w * np.square(y - fit).sum(axis=1) for fit in (f, *fits))
    ratio = before.mean() / (after.mean() + 1e-12 * y.var(axis=0).sum() + np.finfo(float).tiny)
    lost = (before - after).mean()
    if ratio > _REFIT_FACTOR and _z(before - after) > _REFIT_Z and (rescaled - after).mean() > lost / 4:
        # Either the features' effects have changed, or much of what the predictions do is noise.
        cause = "It may be out of date" if (before - shifted).mean() > lost / 2 else "It looks overfitted"
        yield (
            "The model predicts much worse at the complete site than a refitted one would: its squared "
            f"error is {ratio:,.1f} times as large. {cause}. {AS_IT_IS}"
        )


def calibration_warning(measures: pd.DataFrame) -> Iterator[str]:
    """From the population's measures, with their intervals."""
    slope = measures.set_index("measure").loc["calibration_slope"]
    offsets = measures[measures["measure"] == "offset"]
    error, fact = np.sqrt(slope["variance"]), f"its calibration slope is {slope['value']:.2f}"
    off = offsets["value"].abs() > np.maximum(_MOST_OFFSET, _SURE_Z * np.sqrt(offsets["variance"]))
    if slope["value"] < min(1 / _MOST_SLOPE, 1 - _SURE_Z * error):
        yield f"The model looks overfitted: {fact}, so its predictions are too extreme here. {AS_IT_IS}"
    elif slope["value"] > max(_MOST_SLOPE, 1 + _SURE_Z * error):
        yield f"The model is miscalibrated: {fact}, so its predictions are too cautious here. {AS_IT_IS}"
    elif off.any():
        side = "low" if offsets["value"].iloc[0] > 0 else "high"
        how = f"too {side}" if len(offsets) == 1 else "too high for some classes and too low for others"
        yield f"The model is miscalibrated: on average its predictions are {how} here. {AS_IT_IS}"


def _z(values: FloatArray) -> float:
    return float(values.mean() * np.sqrt(len(values)) / (values.std() + np.finfo(float).tiny))

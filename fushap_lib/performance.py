"""How good the model is in the population: measures of its predictions, with their errors.

A method says how it averages over the population, as a signed sum of terms. Each measure is computed from
that sum, and its error is the same sum over its influence function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import ByOutcome, FloatArray, IntArray
from fushap_lib.mean import Mean, Sample
from fushap_lib.outputs import Performance
from fushap_lib.scoring.losses import FLOOR, all_classes

# Of predictions and outcomes: a column for each measure.
Influence = Callable[[FloatArray, FloatArray], FloatArray]

UNPUBLISHED = ("offset", "curve", "absolute_error", "log_loss")
_EDGE = 1e-6  # probabilities stay this far from 0 and 1, so that their log odds are finite
_CURVE_POINTS = 9


@dataclass(frozen=True, eq=False)
class Term:
    """`factor` times a mean over the sample. Where outcomes are unseen, expected ones may stand in."""

    sample: Sample
    predictions: ByOutcome
    outcome: ByOutcome
    factor: float = 1
    shared: IntArray | None = None  # the rows that other terms average over, if not all


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`exposure` turns an influence function into what `Fusion.allowance` takes."""

    terms: Sequence[Term]
    exposure: Callable[[Influence], FloatArray] = lambda influence: np.zeros((0, 1))


def measure(evaluation: Evaluation, *, classifier: bool) -> Performance:
    terms = evaluation.terms
    w = np.concatenate([term.factor * term.sample.shares for term in terms])
    f, y = np.vstack([term.predictions for term in terms]), np.vstack([term.outcome for term in terms])
    with np.errstate(all="ignore"):  # a constant prediction or outcome leaves some measures undefined
        table, influence = _classifier(f, y, w) if classifier else _regression(f[:, 0], y[:, 0], w)
        table, influence = _with_losses(table, influence, f, y, w, classifier=classifier)
        total = Mean(np.zeros(len(table)), {})
        for term in terms:
            mean = term.sample.mean(np.nan_to_num(influence(term.predictions, term.outcome))) * term.factor
            total += mean if term.shared is None else mean.keeping(term.sample.name, term.shared)
        variance = np.diag(total.covariance())
        freedom = 2 * variance**2 / np.sum(total.units().values ** 4, axis=0)
        exposure = np.nan_to_num(evaluation.exposure(influence))
    finite = table["value"].where(np.isfinite(table["value"]))
    return Performance(table.assign(value=finite, variance=variance, freedom=np.fmax(freedom, 3)), exposure)


def _table(values: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {"measure": list(values), "label": -1, "predicted": np.nan, "value": list(values.values())}
    )


def _with_losses(
    table: pd.DataFrame, influence: Influence, f: ByOutcome, y: ByOutcome, w: FloatArray, *, classifier: bool
) -> tuple[pd.DataFrame, Influence]:
    """The losses that no other measure gives. They set the gain beside the error, and are not published."""

    def losses(f: FloatArray, y: FloatArray) -> FloatArray:
        if not classifier:
            return np.abs(y - f)
        binary, f, y = f.shape[1] == 1, all_classes(f), all_classes(y)
        absolute = (y * (1 - f)).sum(axis=1) * (1 if binary else 2)
        return np.column_stack([absolute, -(y * np.log(f.clip(FLOOR))).sum(axis=1)])

    values = w @ losses(f, y)
    by_noise = 0 if classifier else np.nan_to_num(values / (2 * w @ np.square(y - f)))
    added = _table(dict(zip(("absolute_error", "log_loss"), values, strict=False))).assign(by_noise=by_noise)
    return pd.concat([table, added], ignore_index=True), lambda f, y: np.hstack(
        [influence(f, y), losses(f, y)]
    )


def _regression(f: FloatArray, y: FloatArray, w: FloatArray) -> tuple[pd.DataFrame, Influence]:
    """The offset is in standard deviations of the outcome. `by_noise` is the slope in the outcome's noise."""
    f_mean, y_mean = w @ f, w @ y
    error, spread = np.maximum(w @ (y - f) ** 2, 0), w @ (y - y_mean) ** 2
    f_spread = w @ (f - f_mean) ** 2 if np.ptp(f) else np.nan
    slope = w @ ((f - f_mean) * (y - y_mean)) / f_spread

    def influence(f: FloatArray, y: FloatArray) -> FloatArray:
        squared = (y - f) ** 2
        return np.hstack(
            [
                (error / spread * (y - y_mean) ** 2 - squared) / spread,
                squared / (2 * np.sqrt(error)),
                (f - f_mean) * (y - y_mean - slope * (f - f_mean)) / f_spread,
                (y - f) / np.sqrt(spread),
            ]
        )

    values = {"r2": 1 - error / spread, "rmse": np.sqrt(error), "calibration_slope": slope}
    by_noise = [(error / spread - 1) / spread, 1 / (2 * np.sqrt(error)), 0, 0]
    table = _table(values | {"offset": (y_mean - f_mean) / np.sqrt(spread)})
    return table.assign(by_noise=np.nan_to_num(by_noise, posinf=0, neginf=0)), influence


def _classifier(f: ByOutcome, y: ByOutcome, w: FloatArray) -> tuple[pd.DataFrame, Influence]:
    """Of several classes, each stands against the others. Brier's score is summed, the rest averaged."""
    labels = [1] if f.shape[1] == 1 else list(range(f.shape[1] + 1))

    def of(label: int, shares: ByOutcome) -> FloatArray:
        return np.asarray(shares[:, label - 1] if label else 1 - shares.sum(axis=1))

    tables, influences = zip(*(_one_class(of(k, f), of(k, y), w) for k in labels), strict=True)
    names = ["auc", "brier", "calibration_slope", "calibration_intercept"]
    factors = np.array([1, len(labels), 1, 1]) / len(labels)
    values = factors * sum(table["value"].to_numpy()[:4] for table in tables)

    def influence(f: ByOutcome, y: ByOutcome) -> FloatArray:
        parts = [each(of(k, f), of(k, y)) for k, each in zip(labels, influences, strict=True)]
        return np.hstack([factors * sum(part[:, :4] for part in parts), *(part[:, 4:] for part in parts)])

    own = [table[4:].assign(label=label) for label, table in zip(labels, tables, strict=True)]
    table = pd.concat([_table(dict(zip(names, values, strict=True))), *own], ignore_index=True)
    return table.assign(by_noise=0.0), influence


def _one_class(f: FloatArray, y: FloatArray, w: FloatArray) -> tuple[pd.DataFrame, Influence]:
    """The four measures, then the offset in log odds, then points of the calibration curve."""
    levels, place = np.unique(f, return_inverse=True)
    share, reach = w @ y, w @ (f * (1 - f))
    cases, others = np.bincount(place, w * y) / share, np.bincount(place, w * (1 - y)) / (1 - share)
    below, above = others.cumsum() - others / 2, 1 - cases.cumsum() + cases / 2
    auc = cases @ below

    def odds(f: FloatArray) -> FloatArray:
        return np.asarray(special.logit(f.clip(_EDGE, 1 - _EDGE)))

    # The curve may bend once, and is straight beyond the ends. They are rounded, so as to be no row's value.
    low, high = np.round(odds(levels[(np.bincount(place, w).cumsum() >= [[0.05], [0.95]]).argmax(1)]), 1)
    points = np.linspace(low, high, _CURVE_POINTS)

    def terms(logs: FloatArray) -> FloatArray:
        inner = (logs - (low + high) / 2).clip((low - high) / 2, (high - low) / 2)
        return np.column_stack([logs, np.ones(len(logs)), inner * (2 * (logs - (low + high) / 2) - inner)])

    (line, line_influence), (curve, curve_influence) = (
        _logistic(terms(odds(f))[:, :n], y, w) for n in (2, 3)
    )

    def influence(f: FloatArray, y: FloatArray) -> FloatArray:
        ranks = y * (np.interp(f, levels, below) - auc) / share
        ranks += (1 - y) * (np.interp(f, levels, above) - auc) / (1 - share)
        design = terms(odds(f))
        bends = curve_influence(design, y) @ terms(points).T
        return np.column_stack(
            [ranks, f**2 + y * (1 - 2 * f), line_influence(design[:, :2], y), (y - f) / reach, bends]
        )

    # Linear in y, so that an expected outcome may stand in.
    values = {"auc": auc, "brier": w @ (f**2 + y * (1 - 2 * f)), "slope": line[0], "intercept": line[1]}
    table = _table(values | {"offset": (share - w @ f) / reach})
    bent = {
        "measure": "curve",
        "label": -1,
        "predicted": special.expit(points),
        "value": terms(points) @ curve,
    }
    return pd.concat([table, pd.DataFrame(bent)], ignore_index=True), influence


def _logistic(design: FloatArray, y: FloatArray, w: FloatArray) -> tuple[FloatArray, Influence]:
    """Newton's method. The coefficients are NaN if it does not settle, as when the classes separate."""
    coefficients, inverse = np.zeros(design.shape[1]), np.full((design.shape[1],) * 2, np.nan)
    for _ in range(40):
        risk = special.expit(design @ coefficients)
        information = (design.T * (w * risk * (1 - risk))) @ design
        if not np.isfinite(information).all() or np.linalg.cond(information) > 1e12:
            break
        step = np.linalg.solve(information, design.T @ (w * (y - risk)))
        coefficients = coefficients + step / max(np.abs(design @ step).mean() / 2, 1)
        if np.abs(step).max() < 1e-9:
            inverse = np.linalg.inv(information)
            break
    coefficients = coefficients + 0 * inverse[0]
    return (
        coefficients,
        lambda design, y: (design * (y - special.expit(design @ coefficients))[:, None]) @ inverse,
    )


def with_intervals(measures: pd.DataFrame) -> pd.DataFrame:
    """ci_low and ci_high, made on a scale on which the measure has no bounds."""
    value, name = measures["value"].to_numpy(), measures["measure"].to_numpy()
    half = special.stdtrit(measures["freedom"].to_numpy(), 0.975) * np.sqrt(measures["variance"].to_numpy())
    value = np.where(name == "auc", value.clip(0, 1), np.where(name == "brier", value.clip(0), value))
    ends = {}
    with np.errstate(all="ignore"):
        for end, step in (("ci_low", -half), ("ci_high", half)):
            scaled = np.select(
                [name == "auc", name == "r2", np.isin(name, ["brier", "rmse"])],
                [
                    special.expit(special.logit(value) + step / (value * (1 - value))),
                    1 - (1 - value) * np.exp(-step / (1 - value)),
                    value * np.exp(step / value),
                ],
                value + step,
            )
            ends[end] = np.where(np.isfinite(scaled), scaled, value)
    return measures.assign(value=value, **ends)

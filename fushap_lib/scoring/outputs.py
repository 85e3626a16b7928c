"""What a model returns: its scale, its classes, and the checks on each batch of predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError, OptionError
from fushap_lib.options import Options
from fushap_lib.scoring.labels import plain, positions

_ROUNDING = 1e-3  # probabilities may come in half precision, or rounded for a file
_MOST_OUTSIDE = 0.25  # a linear model of a rare event puts some risks below 0
_IN_A_FUNCTION = "Pass a function that returns"
OFFSET_WAY_OUT = (
    f"{_IN_A_FUNCTION} its prediction with the offset, and list the offset's column as a feature."
)


@dataclass(frozen=True)
class Scale:
    """What a model's outputs mean.

    Attributes:
        kind: `classes` are their probabilities. A `share` is one probability, of an event unless the outcome
            has fractions. A `count` is a mean under a log link. A `number` is taken as it is.
        convert: brings the (rows, columns) outputs onto that scale.
        note: says what is sure, and `doubt` what is not.
        refusal: why no built-in loss can compare the outputs with an outcome.
    """

    kind: Literal["number", "classes", "share", "count"] = "number"
    convert: Callable[[FloatArray], FloatArray] | None = None
    note: str = ""
    doubt: str = ""
    refusal: str = ""

    @classmethod
    def share(cls, cause: str) -> "Scale":
        return cls("share", note=f"The model gives probabilities, as its {cause} shows.")

    @classmethod
    def log_odds(cls, cause: str) -> "Scale":
        note = f"The model gives log odds, as its {cause} shows. They were turned into probabilities."
        return cls("share", lambda output: special.expit(output[:, -1:]), note)

    @classmethod
    def count(cls, cause: str, doubt: str = "") -> "Scale":
        return cls(
            "count", note=f"The model gives expected values, with no offset, by its {cause}.", doubt=doubt
        )

    @classmethod
    def hazards(cls, cause: str) -> "Scale":
        return cls(
            refusal=f"The model gives hazard ratios or risk scores, as its {cause} shows, and those cannot "
            f"be compared with an outcome. {_IN_A_FUNCTION} the probability of the event by a fixed time, "
            "such as 1 - baseline_survival ** hazard_ratio, and set 'loss' to log_loss."
        )

    @classmethod
    def scores(cls, cause: str) -> "Scale":
        return cls(
            refusal=f"The model gives no probabilities and nothing on the outcome's scale, as its {cause} "
            f"shows. {_IN_A_FUNCTION} calibrated probabilities."
        )

    @classmethod
    def custom(cls, *, classifier: bool = False) -> "Scale":
        if classifier:
            return cls(
                "classes",
                doubt="The model was trained with a custom objective. Its library takes its raw scores for "
                "log odds. If they are not, pass a function that turns them into probabilities.",
            )
        return cls(
            doubt="The model was trained with a custom objective, so it gives raw scores, which were taken "
            "to be on the outcome's scale. If they are log odds or logarithms, pass a function that "
            "converts them."
        )


@dataclass(frozen=True)
class Output:
    """Turns what a model returns into predictions: one column, or the probabilities of `classes[1:]`."""

    scale: Scale
    classes: tuple[Any, ...] | None

    @classmethod
    def of(
        cls, scale: Scale, first: FloatArray, own: Sequence[Any], options: Options, outcome: pd.Series | None
    ) -> "Output":
        """From the model's `first` outputs and the labels of its `own` classes, if it has any."""
        width, own = (
            (first if scale.convert is None else scale.convert(first)).shape[1],
            tuple(map(plain, own)),
        )
        if len(own) == 1:
            raise ModelError("The model was trained on one class only, so it has nothing to attribute.")
        event = scale.kind == "share" and not _has_fractions(outcome)
        if options.classes is not None:
            classes = _given_classes(options.classes, own)
        elif own or event or scale.kind == "classes" or width > 1 or options.loss == "log_loss":
            classes = own or tuple(range(max(width, 2)))
        else:
            return cls(scale, None)
        if width not in _widths(classes):
            raise ModelError(
                f"There are {len(classes)} classes, but the model returns {width} numbers for each row. It "
                "must return one probability for each of 'classes', in their order."
            )
        return cls(scale, classes)

    def predictions(self, returned: Any, rows: int) -> FloatArray:
        output = as_array(returned, rows)
        if self.scale.convert is not None:
            output = self.scale.convert(output)
        if output.shape[1] not in _widths(self.classes):
            raise ModelError(
                f"The model returned {output.shape[1]} columns for some rows and another number for others. "
                "It must always return the same columns."
            )
        return output if self.classes is None else _probabilities(output)

    def check_risks(self, predictions: FloatArray) -> None:
        """Refuse what cannot be the risk of an event by the horizon."""
        way_out = f"{_IN_A_FUNCTION} the probability of the event by the horizon"
        if self.classes is not None and sorted(positions(self.classes, (0, 1))) != [0, 1]:
            raise ModelError(
                f"With a time to event, the model's classes must be 0 and 1, where 1 is the event by the "
                f"horizon. They are {', '.join(map(repr, self.classes[:12]))}. {way_out}."
            )
        if (outside := (np.abs(predictions - 0.5) > 0.5 + _ROUNDING).mean()) > _MOST_OUTSIDE:
            raise ModelError(
                f"With a time to event, the model must give a risk, but {outside:.0%} of its predictions lie "
                f"outside [0, 1]. They may be hazard ratios, risk scores or times. {way_out}, such as "
                "1 - baseline_survival ** hazard_ratio."
            )

    def may_doubt(self, outcome: FloatArray) -> bool:
        return self.classes is None and (self.scale.kind == "count" or set(np.unique(outcome)) == {0, 1})

    def doubts(self, predictions: FloatArray, outcome: FloatArray, site: str) -> list[str]:
        """What counts, or outcomes of 0 and 1, tell of a scale that the model does not record."""
        predicted, observed = predictions[:, 0], outcome[:, 0]
        errors = observed - predicted
        if self.scale.kind == "count":
            noise = 4 * errors.std() / np.sqrt(len(errors))
            if len(errors) >= 20 and abs(errors.mean()) > max(noise, 0.2 * predicted.mean()):
                return [
                    f"{site}: the outcome's mean is {observed.mean() / predicted.mean():.2g} times the "
                    "model's mean prediction. A model that was trained on rates, or with an offset or an "
                    f"exposure, does not record that. If this one was: {OFFSET_WAY_OUT}"
                ]
        else:
            outside = np.abs(predicted - 0.5) > 0.5
            if outside.mean() > 0.1 and np.square(errors).mean() > 1.2 * observed.var():
                return [
                    f"{site}: the outcome is 0 or 1, but {outside.mean():.0%} of the predictions lie outside "
                    "[0, 1], and they fit worse than a constant. They may be log odds, ratios or points. "
                    f"{_IN_A_FUNCTION} probabilities, and set 'loss' to log_loss."
                ]
        return []


def as_array(returned: Any, rows: int, index: pd.Index | None = None) -> FloatArray:
    """(rows, columns) finite numbers, for a table with this index, or else with the rows' positions."""
    if isinstance(returned, pd.Series | pd.DataFrame):
        index = pd.RangeIndex(rows) if index is None else index
        if not returned.index.equals(index) and returned.index.is_unique and len(returned) == rows:
            places = returned.index.get_indexer(index)  # it was sorted or grouped
            returned = returned.iloc[places] if (places >= 0).all() else returned
    try:
        output = np.asarray(returned, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(
            "The model returned something other than numbers. A classifier must return probabilities, "
            "not labels."
        ) from None
    if output.ndim not in (1, 2) or len(output) != rows or not output.size:
        raise ModelError(
            f"The model returned the wrong shape: {output.shape} for {rows:,} rows. It must return one "
            "number for each row, or one probability for each row and class."
        )
    output = output.reshape(rows, -1)
    if not np.isfinite(output).all():
        raise ModelError(
            f"The model returned NaN or infinity for {(~np.isfinite(output)).any(axis=1).sum():,} of "
            f"{rows:,} rows. It must predict for every mixture of two rows' features, and for the gaps "
            "of 'nullable' ones."
        )
    return output


def _has_fractions(outcome: pd.Series | None) -> bool:
    if outcome is None or not pd.api.types.is_float_dtype(outcome):
        return False
    return bool(outcome.between(0, 1, inclusive="neither").any())


def _widths(classes: tuple[Any, ...] | None) -> tuple[int, ...]:
    if classes is None:
        return (1,)
    return (1, 2) if len(classes) == 2 else (len(classes),)


def _given_classes(classes: Sequence[Any], own: tuple[Any, ...]) -> tuple[Any, ...]:
    given = () if isinstance(classes, str) or not np.iterable(classes) else tuple(map(plain, classes))
    if len(given) < 2 or len(set(positions(given, given))) < len(given):
        raise OptionError("'classes' must be a list of two or more different labels.")
    if own and sorted(positions(given, own)) == list(range(len(own))):
        return own
    # A model that was trained on the codes 0, 1, ... does not say what they stand for.
    if own and own != tuple(range(len(own))):
        raise OptionError(f"'classes' is {list(given)}, but the model's own are {list(own)}. Leave it out.")
    return given


def _probabilities(output: FloatArray) -> FloatArray:
    if output.min() < -1e-6 or output.max() > 1 + 1e-6:
        raise ModelError(
            "The model returned numbers outside [0, 1], and a classifier must return probabilities. If they "
            "are log odds, convert them, as scipy.special.expit does. A model counts as a classifier if it "
            "has classes or several outputs, or if 'classes' or log loss is set."
        )
    if output.shape[1] == 1:
        return output
    total = np.einsum("ij->i", output)
    if np.abs(total - 1).max() > _ROUNDING * output.shape[1]:
        raise ModelError(
            f"The model returned {output.shape[1]} columns that do not add up to 1. Several columns must be "
            "the probabilities of the classes: if each class was fitted against the rest, divide them by "
            "their sum. A regression must return one column."
        )
    return np.asarray(output[:, 1:] / total[:, None])

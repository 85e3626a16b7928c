"""Recognise a class or a level whatever type a site's file gave it, and turn outcomes into numbers."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import DataError

_TRUTH = {"true": 1.0, "false": 0.0}


def plain(label: Any) -> Any:
    """A numpy scalar as the Python value that it stands for."""
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def as_number(label: Any) -> float | None:
    """The number that a label spells, if any. True is 1."""
    if isinstance(label, str) and label.strip().lower() in _TRUTH:
        return _TRUTH[label.strip().lower()]
    try:
        number = float(label)
    except (TypeError, ValueError):
        return None
    return number if np.isfinite(number) else None


def spelling(label: Any) -> str:
    """Text that is the same for 1, 1.0 and "1"."""
    label = plain(label)
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def positions(labels: Iterable[Any], known: Sequence[Any]) -> IntArray:
    """Where each label stands among the known ones, or -1.

    Two texts match only if they are equal, since "01" and "1" may be different codes.
    """
    known = [plain(label) for label in known]
    spelled = {spelling(label): place for place, label in enumerate(known)}
    numbers = {as_number(label): place for place, label in enumerate(known) if isinstance(label, Real)}
    texts = [as_number(label) if isinstance(label, str) else None for label in known]
    worded = {number: place for place, number in enumerate(texts)}

    def find(label: Any) -> int:
        if (text := spelling(label)) in spelled:
            return spelled[text]
        if (number := as_number(label)) is None:
            return -1
        if number in numbers and abs(number) < 2**53:
            return numbers[number]
        return worded[number] if not isinstance(label, str) and texts.count(number) == 1 else -1

    return np.array([find(label) for label in labels], dtype=np.int64)


def encode_outcome(outcome: pd.Series, classes: Sequence[object] | None, site: str) -> FloatArray:
    """(n, k): one number for a regression, and else the indicators of `classes[1:]`."""
    place = f"{site}: the outcome" + ("" if outcome.name is None else f" '{outcome.name}'")
    if classes is None:
        return _numbers(outcome, place)[:, None]
    codes, labels = pd.factorize(outcome)
    found = np.append(positions(labels, classes), -1)[codes]
    if unknown := int((found < 0).sum()):
        unnamed = tuple(classes) == tuple(range(len(classes)))
        raise DataError(
            f"{place} is none of the model's {len(classes)} classes in {unknown:,} of {len(found):,} rows. "
            f"The classes are {', '.join(map(repr, classes[:12]))}. Recode it as in training"
            + (", or list what those stand for in 'classes'." if unnamed else ".")
        )
    return np.eye(len(classes))[found, 1:]


def _numbers(outcome: pd.Series, place: str) -> FloatArray:
    if pd.api.types.is_numeric_dtype(outcome):
        numbers = outcome.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, labels = pd.factorize(outcome)
        numbers = np.array([*map(as_number, labels), None], dtype=np.float64)[codes]
    if wrong := int((~np.isfinite(numbers)).sum()):
        raise DataError(
            f"{place} is not a finite number in {wrong:,} of {len(numbers):,} rows, and the model is a "
            "regression. Mend those rows, or if the model returns probabilities, set 'classes'."
        )
    return np.asarray(numbers)

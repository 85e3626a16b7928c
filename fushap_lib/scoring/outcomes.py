"""Outcomes as numbers, on the scale of the model's predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import DataError
from fushap_lib.scoring.labels import as_number, positions


def encode_outcome(outcome: pd.Series, classes: Sequence[object] | None, site: str) -> FloatArray:
    """(n, k): one number for a regression, and else the indicators of `classes[1:]`."""
    place = f"{site}: the outcome" + ("" if outcome.name is None else f" '{outcome.name}'")
    if classes is None:
        return _numbers(outcome, place)[:, None]
    codes, labels = pd.factorize(outcome)
    found = np.append(positions(labels, classes), -1)[codes]
    if unknown := int((found < 0).sum()):
        raise DataError(
            f"{place} is none of the model's {len(classes)} classes in {unknown:,} of "
            f"{len(found):,} rows. Recode it as in training, or if the model does not name its classes, "
            "list them in 'classes', in the order of its probabilities."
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

"""Trust a fast path only if it reproduces the model, and a model only if it reproduces itself."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError


def agree(ours: FloatArray, theirs: FloatArray, magnitude: float = 0) -> bool:
    """Whether two sets of predictions differ by rounding only. `magnitude` is that of what they add up."""
    if ours.shape != theirs.shape:
        return False
    single = np.array_equal(theirs, theirs.astype(np.float32))
    slack = 1e-5 * np.ptp(theirs) + (1e-5 if single else 1e-7) * max(np.abs(theirs).max(), magnitude)
    return bool((np.abs(ours - theirs) <= slack + 1e-300).all())


def confirm(path: str, ours: FloatArray, theirs: FloatArray, magnitude: float) -> None:
    """Refuse rows on which a path that passed its first check goes wrong after all."""
    if not agree(ours, theirs, magnitude):
        raise ModelError(
            f"The '{path}' path reproduces the model's predictions on the background, but not on the rows "
            "to be scored. Pass the model as a function, which takes the general path."
        )


def check_row_by_row(
    predict: Callable[[pd.DataFrame], FloatArray], table: pd.DataFrame, expected: FloatArray
) -> list[str]:
    """Refuse a model whose prediction for a row depends on the other rows, and note one that is random."""
    half = len(table) // 2
    slack = 1e-2 * np.ptp(expected) + 1e-5 * np.abs(expected).max()  # allows for half precision
    if not half or np.abs(predict(table.iloc[:half]) - expected[:half]).max() <= slack:
        return []
    if np.array_equal(predict(table), expected):
        raise ModelError(
            "The model's prediction for a row changes with the other rows that it is given. It may centre, "
            "rank, encode or impute by the table at hand. Make it use the figures from its training instead."
        )
    return ["The model's predictions are random, so a rerun will not give the same values."]

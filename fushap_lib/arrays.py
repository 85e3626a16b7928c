"""The kinds of array that the library passes around. A label says how the store names its columns."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

# A player is a feature or a group. k is 1 for a regression, and else the number of classes less one.
ByPlayer = Annotated[FloatArray, "players"]  # (rows, players)
ByOutcome = Annotated[FloatArray, "outcome"]  # (rows, k)
Slopes = Annotated[FloatArray, "slopes"]  # (rows, players, k)


def times(b: Slopes, y: ByOutcome) -> ByPlayer:
    """y·b for each row."""
    return np.asarray(np.einsum("npk,nk->np", b, y))


def varies(variances: FloatArray) -> BoolArray:
    """Which players have more than rounding error for a variance. The others, the model ignores."""
    return np.asarray(variances > 1e-20 * variances.max(initial=0))


def tied(values: FloatArray, scale: float = 1.0) -> FloatArray:
    """For sorting: values of about this scale, less the last bits, which differ between processors."""
    return np.round(values / (scale or 1.0), 8)


class Arrays:
    """A dataclass whose arrays lie in row order: sums must not depend on whether they came from a file."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, np.ascontiguousarray(value))

"""A fast path is trusted only as far as it reproduces the model's own predictions."""

import numpy as np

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

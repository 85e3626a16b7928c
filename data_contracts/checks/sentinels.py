"""Spot numbers that probably stand for a gap, such as 999, -4, or a cholesterol of 0, or for a sum."""

import numpy as np
import pandas as pd

from data_contracts.readers.cells import Floats, Mask

_NINES = [float(digit * length) for digit in "789" for length in range(2, 10)]
_USUAL = [*_NINES, *(10.0**power - less for power in range(2, 7) for less in (2, 3, 4, 5))]
_USUAL += [9.99, 88.8, 99.9, 99.99, 888.8, 999.9, 999.99, 9999.9, 9999.99, 32767.0, 32768.0, 65535.0]
_CODES = np.array([*_USUAL, *(-code for code in _USUAL), *range(-9, 1), 9])


def likely_sentinels(values: Floats) -> Mask:
    """The rows that hold a customary code, standing apart from all the other values."""
    suspects: Mask = pd.Index(values).isin(_CODES)  # hashes, where numpy would sort
    if not suspects.any():
        return suspects
    rest = np.sort(values[~suspects & np.isfinite(values)])
    codes, counts = np.unique(values[suspects], return_counts=True)
    # 0 and 9 are values like any other where they continue the scale.
    for code in (0.0, 9.0):
        if code in codes and len(rest) and rest[0] - 1 <= code <= rest[-1] + 1:
            rest = np.sort(np.append(rest, values[values == code]))
    if len(rest) < 10:
        return np.isin(values, codes[np.abs(codes) >= 888])
    distinct = np.unique(rest)
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    return np.isin(values, [c for c, n in zip(codes, counts, strict=True) if _apart(c, n, rest, step, codes)])


def _apart(code: float, count: int, rest: Floats, step: float, codes: Floats) -> bool:
    if rest[0] <= code <= rest[-1]:
        return False
    nearest = rest if code < rest[0] else rest[::-1]
    gap = abs(code - nearest[0])
    between = int(((codes - code) * (codes - nearest[0]) < 0).sum())
    # -1 is the next step on a short scale, but not under an age or a count.
    if gap < 2.5 * step * (1 + between) and not (code == -1 and rest[-1] > 20 * step):
        return False
    if code < 0 <= rest[0] and count >= 3 and not between:
        return True
    low, high = np.quantile(rest, [0.1, 0.9])
    # A heap of equal values beyond the last ones, which thin out over a shorter stretch.
    heaped = count >= 5 and gap > abs(nearest[min(count, len(rest) // 20 + 2)] - nearest[0])
    return bool(heaped or gap > max(high - low, abs(nearest[min(3, len(rest) - 1)] - nearest[0])))


def likely_totals(values: Floats) -> Mask:
    """A first row that holds the sum of the rest, and last rows that hold the sum of those above."""
    values, found = np.where(np.isfinite(values), values, 0), np.zeros(len(values), dtype=bool)
    for row in (0, *range(len(values))[-5:]) if len(values) > 10 else ():
        others = values[:row] if row else values[1:]
        with np.errstate(over="ignore", invalid="ignore"):
            equal = np.isclose(values[row], others.sum(), rtol=1e-4, atol=0)
        found[row] = equal and np.count_nonzero(others) >= 10 and abs(values[row]) > 2 * np.abs(others).max()
    return found

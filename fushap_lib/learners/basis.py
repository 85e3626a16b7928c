"""Features as columns of numbers, on the scale of a reference sample."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.schema import Schema
from fushap_lib.site import level_codes, level_shares

MAX_LEVELS = 30
_ENDS = np.array([0.005, 0.995])  # the quantiles at which numbers are clipped


@dataclass(frozen=True)
class _Number:
    """A number in standard deviations, and a column that marks its gaps if it has any."""

    mean: float
    scale: float
    low: float
    high: float
    gaps: bool

    @classmethod
    def fit(cls, column: pd.Series) -> "_Number":
        values = column.to_numpy(dtype=float)
        present = values[~np.isnan(values)]
        sample = present if len(present) else np.zeros(1)
        mean, scale = sample.mean(), sample.std() if np.ptp(sample) else 1.0
        low, high = (np.sort(sample)[(_ENDS * (len(sample) - 1)).round().astype(int)] - mean) / scale
        return cls(mean, scale, low, high, len(present) < len(values))

    def standard(self, column: pd.Series) -> FloatArray:
        values = (column.to_numpy(dtype=float) - self.mean) / self.scale
        return np.where(np.isnan(values), 0, values)[:, None]

    def linear(self, column: pd.Series, *, clip: bool) -> FloatArray:
        values = self.standard(column)
        if clip:
            values = values.clip(self.low, self.high)
        return np.column_stack([values, 2.0 * column.isna().to_numpy()]) if self.gaps else values


@dataclass(frozen=True)
class _Category:
    """One column for each of the commonest levels. A gap is a level."""

    levels: list[str]
    shares: FloatArray

    @classmethod
    def fit(cls, column: pd.Series) -> "_Category":
        shares = level_shares(column)
        return cls(list(shares)[:MAX_LEVELS], np.array(list(shares.values())[:MAX_LEVELS]))

    def linear(self, column: pd.Series, *, clip: bool) -> FloatArray:
        codes, words = level_codes(column)
        marks = np.array(words, dtype=object)[:, None] == np.array(self.levels, dtype=object)
        # Not scaled to unit variance, so that a ridge shrinks a rare level the most.
        return np.asarray((np.sqrt(2) * (marks - self.shares))[codes])


class Basis:
    """Expansions of some features. Columns come in the order of the features' names."""

    def __init__(self, reference: pd.DataFrame, features: Iterable[str], schema: Schema) -> None:
        self._codes = {
            name: (_Category if name in schema.categories else _Number).fit(reference[name])
            for name in sorted(features)
        }

    def linear(self, rows: pd.DataFrame, *, clip: bool = False) -> FloatArray:
        """Standardised numbers and marks of levels. `clip` pulls in the reference's outer half percents."""
        return _join(rows, [code.linear(rows[name], clip=clip) for name, code in self._codes.items()])

    def moments(self, rows: pd.DataFrame) -> FloatArray:
        """The clipped linear columns, and the numbers' squares: halved, to vary about as much."""
        blocks = {name: code.linear(rows[name], clip=True) for name, code in self._codes.items()}
        squares = [blocks[name][:, :1] ** 2 / 2 for name, _ in self._numbers(blocks)]
        return _join(rows, [*blocks.values(), *squares])

    def _numbers(self, features: Iterable[str]) -> list[tuple[str, _Number]]:
        return [(name, code) for name in features if isinstance(code := self._codes[name], _Number)]


def _join(rows: pd.DataFrame, blocks: list[FloatArray]) -> FloatArray:
    return np.hstack([np.empty((len(rows), 0)), *blocks])

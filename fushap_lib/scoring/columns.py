"""Tables as matrices of numbers, in which rows can be mixed, and back as the model wants them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.labels import as_number, plain, positions, spelling

Form = Literal["category", "plain", "label", "number"]


@dataclass(frozen=True, eq=False)
class Levels:
    """A category's levels. A row's code is the position of its level, or NaN for a gap.

    Attributes:
        form: how the model takes them: as a pandas category, as plain values, as labels (plain values, of
            which 2.0 is 2), or as numbers.
        trained: how many of the first levels the model is known to have seen in training.
        gap: what stands for a gap among plain values, and `dtype` their type, if it is not the obvious one.
    """

    name: str
    values: tuple[Any, ...]
    form: Form
    trained: int = 0
    ordered: bool = False
    gap: float | None = np.nan
    dtype: Any = None
    doubt: str = ""

    @classmethod
    def learned(cls, name: str, levels: Sequence[Any], form: Form) -> Self:
        """From a model's own list, in which a gap may be a level."""
        known = tuple(plain(level) for level in levels if not pd.isna(level))
        return cls(name, known, form, len(known), gap=None if any(x is None for x in levels) else np.nan)

    @property
    def from_model(self) -> bool:
        """Whether the model said how it takes them."""
        return self.trained > 0 or self.form in ("label", "number")

    def including(self, column: pd.Series) -> Self:
        """These levels, then the column's others, in the same type where they can be."""
        seen = sorted(map(plain, column.dropna().unique()), key=spelling)
        new = [label for label, place in zip(seen, positions(seen, self.values), strict=True) if place < 0]
        if not new:
            return self
        unique = {spelling(label): label for label in map(self._alike, new)}
        return replace(self, values=(*self.values, *unique.values()))

    def codes(self, column: pd.Series) -> FloatArray:
        codes, labels = pd.factorize(column)
        return np.asarray(np.append(positions(labels, self.values), np.nan)[codes])

    def column(self, codes: FloatArray) -> Any:
        gaps = np.isnan(codes)
        if not gaps.any():
            column = self._array.take(codes.astype(np.intp))
        else:
            column = self._array_with_gap.take(np.where(gaps, len(self.values), codes).astype(np.intp))
        # A table would turn objects into text, and None into NaN.
        return pd.Series(column, dtype=object) if column.dtype == object else column

    def _alike(self, label: Any) -> Any:
        if self.values and all(isinstance(value, str) for value in self.values):
            return spelling(label)
        if self.values and isinstance(label, str) and (number := as_number(label)) is not None:
            label = number
        whole = isinstance(label, float) and label.is_integer()
        integers = self.form == "label" or (self.values and isinstance(self.values[0], int))
        return int(label) if whole and integers else label

    @cached_property
    def _array(self) -> Any:
        return self._typed(list(self.values))

    @cached_property
    def _array_with_gap(self) -> Any:
        return self._typed([*self.values, self.gap])

    def _typed(self, labels: list[Any]) -> Any:
        if self.form == "category":
            return pd.Categorical(labels, list(self.values), ordered=self.ordered)
        if self.form != "number":
            # numpy's booleans cannot hold a gap.
            dtype = None if self.dtype == np.dtype(bool) else self.dtype
            with suppress(TypeError, ValueError):  # a new level may not fit the type
                return pd.Index(labels, dtype=object if self.gap is None else dtype)
            return pd.Index(labels)
        if any(as_number(value) is None for value in self.values):
            raise ModelError(
                f"The model takes '{self.name}' as a number, but here it holds words. Recode it to the "
                "numbers used in training. If the model was trained on its levels, it lacks their encoder."
            )
        return np.array([as_number(label) for label in labels], dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of a matrix, which has one line for each column and one entry in it for each row."""

    names: tuple[str, ...]
    levels: Mapping[str, Levels]

    def including(self, table: pd.DataFrame) -> Self:
        """The same columns with the table's new levels. Earlier codes keep their meaning."""
        return replace(self, levels={name: old.including(table[name]) for name, old in self.levels.items()})

    def matrix(self, table: pd.DataFrame) -> FloatArray:
        if not self.levels:
            ordered = table if tuple(table.columns) == self.names else table[list(self.names)]
            return np.array(ordered.to_numpy().T, dtype=np.float64, order="C")
        matrix = np.empty((len(self.names), len(table)))
        for line, name in zip(matrix, self.names, strict=True):
            line[:] = self.levels[name].codes(table[name]) if name in self.levels else table[name].to_numpy()
        return matrix

    def table(self, matrix: FloatArray, names: Sequence[str]) -> pd.DataFrame:
        """The first columns, under the given names."""
        if not self.levels:
            return pd.DataFrame(matrix[: len(names)].T, columns=list(names), copy=False)
        columns = {
            name: self.levels[name].column(line) if name in self.levels else line
            for name, line in zip(names, matrix, strict=False)
        }
        return pd.DataFrame(columns, copy=False)

    def unseen(self) -> list[str]:
        """The categories that have levels on which the model was not trained."""
        return [name for name, levels in self.levels.items() if 0 < levels.trained < len(levels.values)]

"""The model's predictions for rows whose absent features are filled in from the background."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.columns import Columns
from fushap_lib.scoring.model import Model
from fushap_lib.scoring.work import spans

_BATCH_CALLS = 32_768
_BATCH_ENTRIES = 2**22


class Removal(Protocol):
    """A way to fill in absent features."""

    def fill(self, own: FloatArray, present: BoolArray, draws: IntArray) -> FloatArray:
        """A matrix with a row for each row of `own`, coalition and draw, in that order.

        Args:
            own: (columns, rows).
            present: (rows, coalitions, players).
            draws: (rows, m) positions in the background.
        """


@dataclass(frozen=True, eq=False)
class Marginal:
    """Absent features are a background row's, whatever the present ones are."""

    background: FloatArray
    owners: IntArray

    def fill(self, own: FloatArray, present: BoolArray, draws: IntArray) -> FloatArray:
        # Each run of m entries is a copy of the drawn values or of the row's own, so one `take` does it all.
        runs = np.empty((*own.shape, 2, draws.shape[1]))
        runs[:, :, 0], runs[:, :, 1] = self.background.take(draws, axis=1), own[..., None]
        kept = present.transpose(2, 0, 1)[self.owners] & (self.owners >= 0)[:, None, None]
        chosen = 2 * np.arange(own.size).reshape(*own.shape, 1) + kept
        return runs.reshape(-1, draws.shape[1]).take(chosen.ravel(), axis=0).reshape(len(own), -1)


@dataclass(frozen=True, eq=False)
class Game:
    """A model and a background as matrices. A column whose owner is negative is absent from every coalition.

    Attributes:
        encode: turns a table into a matrix.
        call: predicts for a matrix.
        weights: by background row.
        urn: the background row of each ticket. Sampled paths draw tickets.
        threads: whether `call` is safe on several threads, and gains from them.
    """

    model: Model
    encode: Callable[[pd.DataFrame, Columns], FloatArray]
    call: Callable[[FloatArray, Columns], FloatArray]
    background: FloatArray
    weights: FloatArray
    urn: IntArray
    owners: IntArray
    players: int
    removal: Removal
    threads: bool

    @property
    def size(self) -> int:
        """The number of background rows."""
        return int(self.background.shape[1])

    @property
    def batch(self) -> int:
        """How many rows the model gets at once."""
        # Threads hand the interpreter's lock back and forth with every batch, so theirs are larger.
        return min(_BATCH_CALLS * (4 if self.threads else 1), _BATCH_ENTRIES // len(self.owners))

    @property
    def whole(self) -> bool:
        """Whether the coalition of all players has every column."""
        return bool((self.owners >= 0).all())

    @cached_property
    def baseline(self) -> FloatArray:
        """The predictions for the background's rows."""
        return self.predict(self.background, self.model.columns)

    @cached_property
    def mean(self) -> FloatArray:
        """The prediction with no player present."""
        return np.asarray(np.average(self.baseline, axis=0, weights=self.weights))

    def predict(self, matrix: FloatArray, columns: Columns) -> FloatArray:
        parts = spans(matrix.shape[1], self.batch)
        return np.concatenate([self.call(matrix[:, part].copy(), columns) for part in parts])

    def rows(self, table: pd.DataFrame) -> "Rows":
        columns = self.model.columns.including(table)
        matrix = self.encode(table, columns)
        return Rows(self, columns, matrix, self.predict(matrix, columns))


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to be scored, with the model's `own` predictions for them."""

    game: Game
    columns: Columns
    matrix: FloatArray
    own: FloatArray

    def predictions(self, rows: IntArray, present: BoolArray, draws: IntArray) -> FloatArray:
        """(rows, coalitions, k, m) predictions, for the arguments of `Removal.fill`."""
        own, draws = np.ascontiguousarray(self.matrix[:, rows]), draws.copy()
        result = np.empty((*present.shape[:2], self.own.shape[1], draws.shape[1]))
        for part in spans(present.shape[1], self.game.batch // draws.size):
            mixed = self.game.removal.fill(own, present[:, part].copy(), draws)
            predicted = self.game.call(mixed, self.columns)
            result[:, part] = predicted.reshape(len(rows), -1, draws.shape[1], result.shape[2]).swapaxes(2, 3)
        return result


def draw_rows(rng: np.random.Generator, size: int, sets: int, count: int) -> IntArray:
    """(sets, count) positions among `size`. A set has no repeats, and all are used about equally."""
    per_shuffle = size // count
    shuffles = rng.permuted(np.tile(np.arange(size), (-(-sets // per_shuffle), 1)), axis=1)
    return shuffles[:, : per_shuffle * count].reshape(-1, count)[:sets]


def more_rows(draws: IntArray, size: int, count: int) -> IntArray:
    """Each set of draws, followed by other positions up to `count`. The set itself seeds their choice."""
    longer = np.empty((len(draws), count), dtype=np.int64)
    for line, drawn in zip(longer, draws, strict=True):
        others = np.random.default_rng(drawn).choice(size, count, replace=False)
        line[:] = np.concatenate([drawn, others[~np.isin(others, drawn)]])[:count]
    return longer

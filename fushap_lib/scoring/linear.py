"""The closed form for a linear model under squared error.

With c_j = β_j·(x_j − mean), a coalition predicts μ + Σ c_j over its players. The Shapley values of that sum
are the c_j, and those of its square are c_j·Σc.
"""

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.scoring.background import Background
from fushap_lib.scoring.checks import confirm
from fushap_lib.scoring.losses import SquaredError
from fushap_lib.scoring.pipelines import Cut
from fushap_lib.scoring.work import Request, spans

_ENTRIES = 2**23


def linear_predictions(slopes: FloatArray, intercept: float, matrix: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("c,cr->r", slopes, matrix)[:, None] + intercept)


class Linear:
    name = "linear"

    def __init__(
        self,
        cut: Cut,
        slopes: FloatArray,
        intercept: float,
        background: Background,
        players: int,
        loss: SquaredError,
    ) -> None:
        self.background_rows = len(background)
        self._cut, self._slopes, self._intercept, self._players = cut, slopes, intercept, players
        self._block = _ENTRIES // len(slopes)
        table, weights = background.table, background.weights
        sums = [
            (self._matrix(table.iloc[s]) * weights[s]).sum(axis=1) for s in spans(len(table), self._block)
        ]
        self._means = np.sum(sums, axis=0) / weights.sum()
        self._offset = linear_predictions(slopes, intercept, self._means[:, None]).item() - loss.origin.item()

    def shapley(self, request: Request) -> FloatArray:
        parts = spans(len(request.features), self._block)
        effects = np.concatenate([self._effects(request.features.iloc[part]) for part in parts])
        request.advance(len(effects))
        square = effects * (effects.sum(axis=1, keepdims=True) + 2 * self._offset)
        return np.stack([-square, 2 * effects], axis=-1)

    def _matrix(self, table: pd.DataFrame) -> FloatArray:
        expected, matrix = self._cut.model.predict(table), self._cut.matrix(table)
        confirm(
            self.name,
            linear_predictions(self._slopes, self._intercept, matrix),
            expected,
            abs(self._intercept),
        )
        return matrix

    def _effects(self, table: pd.DataFrame) -> FloatArray:
        matrix, effects = self._matrix(table), np.zeros((self._players, len(table)))
        for line, owner, slope, mean in zip(matrix, self._cut.owners, self._slopes, self._means, strict=True):
            if owner >= 0:
                effects[owner] += slope * (line - mean)
        return effects.T

"""The closed form for a linear model under squared error.

With c_j = β_j·(x_j − mean), a coalition predicts μ + Σ c_j over its players. The Shapley values of that sum
are the c_j, and those of its square are c_j·Σc.
"""

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.scoring import libraries
from fushap_lib.scoring.checks import confirm
from fushap_lib.scoring.losses import SquaredError
from fushap_lib.scoring.pipelines import Cut
from fushap_lib.scoring.work import Request, spans

_ENTRIES = 2**23


class LinearModel:
    """A model that says it is an intercept plus slopes times the columns of its cut."""

    def __init__(self, cut: Cut) -> None:
        self.cut = cut
        self.slopes = np.asarray(cut.tail[0].coef_, dtype=np.float64).ravel()
        self.intercept = float(np.ravel(cut.tail[0].intercept_)[0])

    @staticmethod
    def fits(cut: Cut) -> bool:
        last = cut.tail[0]
        return (
            len(cut.tail) == 1
            and libraries.kind(last) != ""
            and libraries.library(last) == "sklearn"
            and not hasattr(last, "classes_")
            and not hasattr(last, "_base_loss")  # it has a link function
            and hasattr(last, "intercept_")
            and np.size(getattr(last, "coef_", ())) == len(cut.owners)
            and cut.model.classes is None
        )

    def predict(self, matrix: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("c,cr->r", self.slopes, matrix)[:, None] + self.intercept)


class Linear:
    name = "linear"

    def __init__(
        self, model: LinearModel, background: pd.DataFrame, players: int, loss: SquaredError
    ) -> None:
        self.background_rows = len(background)
        self._model, self._players = model, players
        self._block = _ENTRIES // len(model.slopes)
        sums = [self._matrix(background.iloc[s]).sum(axis=1) for s in spans(len(background), self._block)]
        self._means = np.sum(sums, axis=0) / len(background)
        self._offset = model.predict(self._means[:, None]).item() - loss.origin.item()

    def shapley(self, request: Request) -> FloatArray:
        parts = spans(len(request.features), self._block)
        effects = np.concatenate([self._effects(request.features.iloc[part]) for part in parts])
        request.advance(len(effects))
        square = effects * (effects.sum(axis=1, keepdims=True) + 2 * self._offset)
        return np.stack([-square, 2 * effects], axis=-1)

    def _matrix(self, table: pd.DataFrame) -> FloatArray:
        cut = self._model.cut
        expected, matrix = cut.model.predict(table), cut.matrix(table)
        confirm(self.name, self._model.predict(matrix), expected, abs(self._model.intercept))
        return matrix

    def _effects(self, table: pd.DataFrame) -> FloatArray:
        model, matrix = self._model, self._matrix(table)
        effects = np.zeros((self._players, len(table)))
        for line, owner, slope, mean in zip(matrix, model.cut.owners, model.slopes, self._means, strict=True):
            if owner >= 0:
                effects[owner] += slope * (line - mean)
        return effects.T

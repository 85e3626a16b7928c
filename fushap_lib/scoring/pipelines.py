"""Cut a Pipeline after its per-column transforms, so that they run once and not once per coalition."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.scoring.columns import Columns
from fushap_lib.scoring.ensembles.forest import Forest
from fushap_lib.scoring.libraries.base import Adapter, chained
from fushap_lib.scoring.model import Model


@dataclass(frozen=True, eq=False)
class Cut:
    """A model as `head`, whose every output column depends on one player, and then `tail`.

    Attributes:
        owners: the player of each column between the two.
    """

    model: Model
    head: list[Adapter]
    tail: list[Adapter]
    owners: IntArray

    def transformed(self, table: pd.DataFrame) -> Any:
        """What the tail would receive."""
        columns = self.model.columns.including(table)
        data = self.model.table(columns.matrix(table), columns)
        for step in self.head:
            data = self.model.guarded(step.transform, data, columns)
        return data

    def matrix(self, table: pd.DataFrame) -> FloatArray:
        if not self.head and not self.model.columns.levels:
            return self.model.columns.matrix(table)[: len(self.owners)]
        return self.tail[0].matrix(self.transformed(table))

    @property
    def last(self) -> Adapter:
        """The tail, if it is one model of a library's own class. Else an adapter that offers no fast path."""
        return self.tail[0] if len(self.tail) == 1 and self.tail[0].kind else Adapter(None, "")

    def forest(self, sample: pd.DataFrame | None = None) -> Forest | None:
        """The tail's trees, reading the study's tables. With a sample, they are its diagrams."""
        if sample is None:
            forest = self.last.forest(self.owners)
        else:
            forest = self.last.diagrams(self.owners, lambda: self.transformed(sample))
        if forest is None:
            return None
        guarded, columns = self.model.guarded, self.model.columns
        return replace(forest, encode=lambda table: guarded(forest.encode, self.transformed(table), columns))

    def predictor(self) -> Callable[[FloatArray, Columns], FloatArray]:
        """The tail as a function of matrices."""
        if not self.head:
            return self.model.predict_matrix
        names, call = self.tail[0].names(), chained(self.tail)

        def predict(matrix: FloatArray, columns: Columns) -> FloatArray:
            data = matrix.T if names is None else pd.DataFrame(matrix.T, columns=list(names), copy=False)
            return self.model.predict_with(call, data, columns)

        return predict


def cut(model: Model, owners: IntArray) -> Cut:
    """The longest head whose columns can be traced to players. `owners` are those of the model's columns."""
    steps = model.adapter.steps()
    owner_of = dict(zip(model.columns.names, owners, strict=True))
    trained_on = model.adapter.names(model.inputs) or model.inputs
    current = np.array([owner_of.get(name, -1) for name in trained_on], dtype=np.int64)
    done = 0
    while done < len(steps) - 1 and (following := steps[done].trace(current)) is not None:
        current, done = following, done + 1
    return Cut(model, steps[:done], steps[done:], current if done else owners[: len(model.inputs)])

"""Cut a Pipeline after its per-column transforms, so that they run once and not once per coalition."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.scoring import libraries
from fushap_lib.scoring.columns import Columns
from fushap_lib.scoring.model import Model

_ONE_TO_ONE = {
    "Binarizer",
    "MaxAbsScaler",
    "MinMaxScaler",
    "OrdinalEncoder",
    "PowerTransformer",
    "QuantileTransformer",
    "RobustScaler",
    "StandardScaler",
}


@dataclass(frozen=True, eq=False)
class Cut:
    """A model as `head`, whose every output column depends on one player, and then `tail`.

    Attributes:
        owners: the player of each column between the two.
    """

    model: Model
    head: list[Any]
    tail: list[Any]
    owners: IntArray

    def transformed(self, table: pd.DataFrame) -> Any:
        """What the tail would receive."""
        columns = self.model.columns.including(table)
        data = self.model.table(columns.matrix(table), columns)
        for step in self.head:
            data = self.model.guarded(step.transform, data, columns)
        return data

    def matrix(self, table: pd.DataFrame) -> FloatArray:
        data = self.transformed(table)
        if sparse.issparse(data):
            # To XGBoost, an entry that a sparse matrix does not store is a gap and not a zero.
            gaps = libraries.library(self.tail[0]) == "xgboost"
            stored, data = data.tocoo(), np.full(data.shape, np.nan if gaps else 0.0)
            data[stored.row, stored.col] = stored.data
        return np.ascontiguousarray(np.asarray(data, dtype=np.float64).T)

    def predictor(self) -> Callable[[FloatArray, Columns], FloatArray]:
        """The tail as a function of matrices."""
        names = libraries.model_features(self.tail[0])
        finish = libraries.predictor(self.tail[-1])[0]

        def call(data: Any) -> Any:
            for step in self.tail[:-1]:
                data = step.transform(data)
            return finish(data)

        def predict(matrix: FloatArray, columns: Columns) -> FloatArray:
            data = matrix.T if names is None else pd.DataFrame(matrix.T, columns=list(names), copy=False)
            return self.model.predict_with(call, data, columns)

        return predict


def cut(model: Model, owners: IntArray) -> Cut:
    """The longest head whose columns can be traced to players. `owners` are those of the model's columns."""
    steps = libraries.steps(model.source)
    owner_of = dict(zip(model.columns.names, owners, strict=True))
    trained_on = libraries.model_features(model.source, model.inputs) or model.inputs
    current = np.array([owner_of.get(name, -1) for name in trained_on], dtype=np.int64)
    done = 0
    while done < len(steps) - 1 and (following := _trace(steps[done], current)) is not None:
        current, done = following, done + 1
    return Cut(model, steps[:done], steps[done:], current if done else owners[: len(model.inputs)])


def _trace(step: Any, owners: IntArray) -> IntArray | None:
    """The players of a transformer's outputs, or None if an output may depend on several."""
    kind = libraries.kind(step)
    if kind in _ONE_TO_ONE or (kind == "FunctionTransformer" and _is_elementwise(step.func)):
        return owners
    if kind == "Pipeline":
        for inner in libraries.steps(step):
            if (traced := _trace(inner, owners)) is None:
                return None
            owners = traced
        return owners
    if kind == "ColumnTransformer":
        return _trace_branches(step, owners)
    if kind == "SimpleImputer":
        kept = owners if step.keep_empty_features else owners[~pd.isna(step.statistics_)]
        return np.concatenate([kept, owners[step.indicator_.features_]]) if step.add_indicator else kept
    if kind == "MissingIndicator":
        return np.asarray(owners[step.features_])
    if kind == "OneHotEncoder":
        return owners.repeat(step._n_features_outs)
    if kind == "KBinsDiscretizer":
        return owners if step.encode == "ordinal" else owners.repeat(step.n_bins_)
    if kind in ("SplineTransformer", "TargetEncoder"):
        return owners.repeat(len(step.get_feature_names_out()) // len(owners))
    if kind and hasattr(step, "get_support"):
        return np.asarray(owners[step.get_support()])
    return None


def _trace_branches(transformer: Any, owners: IntArray) -> IntArray | None:
    parts = []
    for part, inputs, outputs in libraries.branches(transformer):
        if len(set(owners[inputs])) == 1:  # whatever it does, it does to one player
            traced: IntArray | None = np.full(outputs.stop - outputs.start, owners[inputs[0]])
        else:
            traced = _trace(part, owners[inputs])
        if traced is None:
            return None
        parts.append(traced)
    return np.concatenate(parts)


def _is_elementwise(function: Any) -> bool:
    return function is None or (isinstance(function, np.ufunc) and function.signature is None)

"""scikit-learn's networks and forests without their wrappers: quicker, and safe on several threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.scoring import libraries
from fushap_lib.scoring.work import spans

_BLOCK_ENTRIES = 2**17
_ACTIVATIONS: dict[str, Callable[[FloatArray], Any]] = {
    "identity": lambda units: units,
    "relu": lambda units: units.clip(0, np.inf, out=units),  # twice as quick as np.maximum
    "tanh": lambda units: np.tanh(units, out=units),
    "logistic": lambda units: special.expit(units, out=units),
    "exp": lambda units: np.exp(units, out=units),
    "softmax": lambda units: special.softmax(units, axis=0),
}


def direct_call(model: Any) -> Callable[[FloatArray], FloatArray] | None:
    """The model as a function of (rows, columns) arrays, or None if it is neither of the two."""
    if libraries.kind(model).startswith(("RandomForest", "ExtraTrees")):
        return _forest(model)
    return _network(model) if libraries.kind(model).startswith("MLP") else None


def _forest(model: Any) -> Callable[[FloatArray], FloatArray]:
    calls = [getattr(tree, "predict_proba", tree.predict) for tree in model.estimators_]

    def predict(rows: FloatArray) -> FloatArray:
        single = np.ascontiguousarray(rows, dtype=np.float32)
        return np.asarray(sum(call(single, check_input=False) for call in calls) / len(calls))

    return predict


def _network(model: Any) -> Callable[[FloatArray], FloatArray] | None:
    """Evaluated in blocks that stay in the processor's cache."""
    names = [model.activation] * (len(model.coefs_) - 1) + [model.out_activation_]
    if not _ACTIVATIONS.keys() >= set(names):
        return None
    layers = list(zip(model.coefs_, model.intercepts_, names, strict=True))
    block = max(_BLOCK_ENTRIES // max(map(len, model.intercepts_)), 256)

    def predict(rows: FloatArray) -> FloatArray:
        outputs = np.empty((len(rows), model.n_outputs_))
        for span in spans(len(rows), block):
            units = rows[span].T
            for weights, intercepts, activation in layers:
                units = weights.T @ units
                units += intercepts[:, None]
                units = _ACTIVATIONS[activation](units)
            outputs[span] = units.T
        return outputs

    return predict

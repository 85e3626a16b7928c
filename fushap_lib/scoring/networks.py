"""scikit-learn's neural networks, evaluated in blocks that stay in the processor's cache."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.scoring import libraries
from fushap_lib.scoring.work import spans

_BLOCK_ENTRIES = 2**16
_ACTIVATIONS: dict[str, Callable[[FloatArray], Any]] = {
    "identity": lambda units: units,
    "relu": lambda units: np.maximum(units, 0, out=units),
    "tanh": lambda units: np.tanh(units, out=units),
    "logistic": lambda units: special.expit(units, out=units),
    "exp": lambda units: np.exp(units, out=units),
    "softmax": lambda units: special.softmax(units, axis=0),
}


def forward_pass(model: Any) -> Callable[[FloatArray], FloatArray] | None:
    """The network as a function of (rows, columns) arrays, or None if the model is no such network."""
    if libraries.kind(model) not in ("MLPRegressor", "MLPClassifier"):
        return None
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

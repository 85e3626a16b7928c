"""Any model behind one call, with the columns that it needs and checks on what it returns."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import FushapError, ModelError, OptionError
from fushap_lib.options import Options, suggestion
from fushap_lib.schema import Schema
from fushap_lib.scoring.columns import Columns, Levels
from fushap_lib.scoring.labels import plain, positions
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.libraries.base import Adapter

_BATCH = 65_536
_ROUNDING = 1e-3  # probabilities may come in half precision, or rounded for a file


# One call at a time: a user's code may be unsafe on threads, and scikit-learn's ensembles would race to
# reset the process's warning filters.
_calling = threading.RLock()


class Model:
    """Predictions have one column for a regression, and the probabilities of `classes[1:]` otherwise.

    Attributes:
        inputs: the features that the model takes, in its order. They lead `columns`.
        named: whether it takes a DataFrame. An estimator that was fitted on an array gets an array.
    """

    def __init__(self, model: Any, sample: pd.DataFrame, schema: Schema, options: Options) -> None:
        self.adapter = adapter = adapt(model)
        self._call, probabilities = adapter.predictor()
        own = adapter.names(schema.features)
        self.inputs = _inputs(adapter, own, schema)
        self.named = own is not None or adapter.count() is None
        names = (*self.inputs, *(name for name in schema.features if name not in self.inputs))
        self.columns = Columns(names, _levels(adapter, self.inputs, sample, schema)).including(sample)
        first = self.columns.matrix(sample.iloc[np.arange(11) % len(sample)])
        returned = self.guarded(self._call, self.table(first, self.columns), self.columns)
        width = _numbers(returned, first.shape[1]).shape[1]
        self.classes = _classes(adapter, width, probabilities, options)

    @property
    def notes(self) -> list[str]:
        """What the user may not expect of the way that the model is called."""
        notes = []
        if unused := self.columns.names[len(self.inputs) :]:
            notes.append(f"The model does not take {', '.join(map(repr, unused))}.")
        if not self.named and len(self.inputs) > 1:
            order = ", ".join(self.inputs)
            notes.append(f"The model was fitted without names, so it got its columns in this order: {order}.")
        return notes + self.adapter.notes()

    def predict(self, table: pd.DataFrame) -> FloatArray:
        columns = self.columns.including(table)
        parts = (table.iloc[start : start + _BATCH] for start in range(0, len(table), _BATCH))
        return np.concatenate([self.predict_matrix(columns.matrix(part), columns) for part in parts])

    def predict_matrix(self, matrix: FloatArray, columns: Columns) -> FloatArray:
        return self.predict_with(self._call, self.table(matrix, columns), columns)

    def table(self, matrix: FloatArray, columns: Columns) -> Any:
        """A matrix's rows as the model takes them."""
        table = columns.table(matrix, self.inputs)
        return table if self.named else table.to_numpy()

    def predict_with(self, call: Callable[[Any], Any], table: Any, columns: Columns) -> FloatArray:
        """The checked predictions of the model, or of its last steps."""
        return self.checked(self.guarded(call, table, columns), len(table))

    def checked(self, returned: Any, rows: int) -> FloatArray:
        """What the model returned, as predictions."""
        output = _numbers(returned, rows)
        if output.shape[1] not in _widths(self.classes):
            raise ModelError(
                f"The model returned {output.shape[1]} columns for some rows and another number for others. "
                "It must always return the same columns."
            )
        return output if self.classes is None else _probabilities(output)

    def guarded(self, call: Callable[[Any], Any], table: Any, columns: Columns) -> Any:
        """Call a part of the model. The text of its exception may quote a row, so it is not repeated."""
        try:
            # A forest's own threads would add up its trees in any order, and change the last digits.
            with _calling, parallel_config(backend="sequential"):
                return call(table)
        except (FushapError, MemoryError):
            raise
        except Exception as error:
            advice = _advice(error, table, columns)
            raise ModelError(f"The model raised {type(error).__name__} while predicting. {advice}") from error


def _numbers(returned: Any, rows: int) -> FloatArray:
    if isinstance(returned, pd.Series | pd.DataFrame) and _is_shuffled(returned.index):
        returned = returned.sort_index()
    try:
        output = np.asarray(returned, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(
            "The model returned something other than numbers. A classifier must return probabilities, "
            "not labels."
        ) from None
    if output.ndim not in (1, 2) or len(output) != rows or not output.size:
        raise ModelError(
            f"The model returned the wrong shape: {output.shape} for {rows:,} rows. It must return one "
            "number for each row, or one probability for each row and class."
        )
    output = output.reshape(rows, -1)
    if not np.isfinite(output).all():
        raise ModelError(
            f"The model returned NaN or infinity for {(~np.isfinite(output)).any(axis=1).sum():,} of "
            f"{rows:,} rows. It must predict for every mixture of two rows' features, and for the gaps "
            "of 'nullable' ones."
        )
    return output


def _is_shuffled(index: pd.Index) -> bool:
    """Whether an index holds the rows' positions in another order, as after sorting or grouping."""
    return not index.is_monotonic_increasing and index.sort_values().equals(pd.RangeIndex(len(index)))


def _inputs(adapter: Adapter, own: tuple[str, ...] | None, schema: Schema) -> tuple[str, ...]:
    if own is None:
        if (count := adapter.count()) not in (None, len(schema.features)):
            raise ModelError(
                f"The model takes {count} features, but the study names {len(schema.features)}. It was "
                "fitted without names, so list its columns in 'features', in their training order."
            )
        return schema.features
    unread = adapter.unread()
    if lacking := [name for name in own if name not in schema.features and name not in unread]:
        spare = [name for name in schema.features if name not in own]
        raise ModelError(
            f"The model needs features that the study does not name: {', '.join(map(repr, lacking))}. "
            f"Add them to 'features'.{suggestion(lacking[0], spare)}"
        )
    return tuple(name for name in own if name in schema.features)


def _levels(
    adapter: Adapter, inputs: Sequence[str], sample: pd.DataFrame, schema: Schema
) -> dict[str, Levels]:
    """Each category's levels as the model learned them, if it tells, and else as the background has them."""
    trained, levels = adapter.levels(adapter.names(inputs) or inputs, schema.categories), {}
    for name in schema.features:
        known, dtype = trained.get(name, Levels(name, (), "plain")), sample[name].dtype
        if known.form == "category" or any(isinstance(level, str) for level in known.values):
            levels[name] = known
        elif name not in schema.categories:
            continue
        elif name in inputs and not adapter.steps()[0].reads_words:
            levels[name] = Levels(name, (), "number")
        elif isinstance(dtype, pd.CategoricalDtype) and not known.values:
            # A function may read the codes or compare with a level, so it gets the background's own type.
            kept = () if adapter.is_estimator else tuple(map(plain, dtype.categories))
            levels[name] = Levels(name, kept, "category", ordered=dtype.ordered)
        else:
            levels[name] = known
    return levels


def _widths(classes: tuple[Any, ...] | None) -> tuple[int, ...]:
    if classes is None:
        return (1,)
    return (1, 2) if len(classes) == 2 else (len(classes),)


def _classes(adapter: Adapter, width: int, probabilities: bool, options: Options) -> tuple[Any, ...] | None:
    own = tuple(map(plain, getattr(adapter.model, "classes_", ())))
    if width > 1 and not probabilities and adapter.kind not in ("", "Booster"):
        raise ModelError(f"The model has {width} outputs. Pass a function that returns the one to attribute.")
    if len(own) == 1:
        raise ModelError("The model was trained on one class only, so it has nothing to attribute.")
    if options.classes is None:
        if not (own or probabilities or width > 1 or options.loss == "log_loss"):
            return None
        classes = own or tuple(range(max(width, 2)))
    else:
        classes = _given_classes(options.classes, own)
    if width not in _widths(classes):
        raise ModelError(
            f"There are {len(classes)} classes, but the model returns {width} numbers for each row. It must "
            "return one probability for each of 'classes', in their order."
        )
    return classes


def _given_classes(classes: Sequence[Any], own: tuple[Any, ...]) -> tuple[Any, ...]:
    given = () if isinstance(classes, str) or not np.iterable(classes) else tuple(map(plain, classes))
    if len(given) < 2 or len(set(positions(given, given))) < len(given):
        raise OptionError("'classes' must be a list of two or more different labels.")
    if own and sorted(positions(given, own)) == list(range(len(own))):
        return own
    # A model that was trained on the codes 0, 1, ... does not say what they stand for.
    if own and own != tuple(range(len(own))):
        raise OptionError(f"'classes' is {list(given)}, but the model's own are {list(own)}. Leave it out.")
    return given


def _probabilities(output: FloatArray) -> FloatArray:
    if output.min() < -1e-6 or output.max() > 1 + 1e-6:
        raise ModelError(
            "The model returned numbers outside [0, 1] where probabilities are needed. Return probabilities, "
            "or for a regression return one column and set neither 'classes' nor log loss."
        )
    if output.shape[1] == 1:
        return output
    total = np.einsum("ij->i", output)
    if np.abs(total - 1).max() > _ROUNDING * output.shape[1]:
        raise ModelError(
            f"The model returned {output.shape[1]} columns that do not add up to 1. Several columns must be "
            "the probabilities of the classes; a regression must return one."
        )
    return np.asarray(output[:, 1:] / total[:, None])


def _advice(error: Exception, table: Any, columns: Columns) -> str:
    if type(error).__name__ == "NotFittedError":
        return "It is not fitted. Fit it first."
    if isinstance(error, KeyError):
        return "It may need other features than the study names. Check 'features'."
    if isinstance(error, AttributeError | ImportError):
        return (
            "It may need other features than the study names, or have been saved by another version of its "
            "library. Check 'features', and install the version that trained it."
        )
    causes = []
    if unseen := columns.unseen():
        causes.append(f"{', '.join(map(repr, unseen))} has levels that were not seen in training.")
    if np.asarray(pd.isna(table)).any():
        causes.append("Some rows have gaps: declare a feature 'nullable' only if the model takes them.")
    return " ".join([*causes, "Call it on your own table to see its message, which may quote a row."])

"""Any model behind one call, with the columns that it needs and checks on what it returns."""

import inspect
import threading
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import FushapError, ModelError
from fushap_lib.options import Options, suggestion
from fushap_lib.schema import Schema
from fushap_lib.scoring.columns import Columns
from fushap_lib.scoring.layout import describe_types, quoted
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.libraries.base import Adapter
from fushap_lib.scoring.outputs import Output, as_array
from fushap_lib.scoring.trial import Trial

_BATCH = 65_536
_RISK_ROWS = 256

# One call at a time: a user's code may be unsafe on threads, and an ensemble's members would race to reset
# the process's warning filters.
_calling = threading.RLock()


class Model:
    """Predictions have one column for a regression, and the probabilities of `classes[1:]` otherwise.

    `outcome` is a complete site's, which tells whether probabilities are of an event or of a share.

    Attributes:
        inputs: the features that the model takes, in its order. They lead `columns`.
    """

    def __init__(
        self,
        model: Any,
        background: pd.DataFrame,
        schema: Schema,
        options: Options,
        outcome: pd.Series | None = None,
    ) -> None:
        self.adapter = adapter = adapt(model, options.horizon)
        scale = adapter.scale(None if outcome is None else str(outcome.name))
        if scale.refusal and not callable(options.loss):  # the user's own loss may be made for that scale
            raise ModelError(scale.refusal)
        self._call, self._schema = adapter.predictor(), schema
        self.inputs = inputs_of(adapter, schema.features)
        self._trial = trial = Trial(adapter, partial(_alone, self._call), self.inputs, background, schema)
        self.columns = trial.layout.columns
        if (first := trial.outputs) is None:  # once more, for the cause
            columns = self.columns.including(trial.rows)
            table = self.table(columns.matrix(trial.rows), columns)
            first = as_array(self.guarded(self._call, table, columns), len(trial.rows))
        if first.shape[1] > 1 and adapter.kind and scale.kind != "classes" and scale.convert is None:
            raise ModelError(
                f"The model has {first.shape[1]} outputs, and they are not the probabilities of classes. "
                "Pass a function that returns the one to attribute, or that turns them into probabilities."
            )
        self.output = Output.of(scale, first, adapter.classes(), options, outcome)
        self.classes = self.output.classes
        if options.horizon is not None and not callable(options.loss):
            self.output.check_risks(self.predict(background.iloc[:: len(background) // _RISK_ROWS + 1]))

    @property
    def notes(self) -> list[str]:
        """What the user may not expect of the way that the model is called."""
        notes = []
        if unused := self.columns.names[len(self.inputs) :]:
            notes.append(f"The model does not take {', '.join(map(repr, unused))}.")
        if self.adapter.names(self.inputs) is None and (self.adapter.count() or 0) > 1:
            order = ", ".join(self.inputs)
            notes.append(f"The model was fitted without names, so it got its columns in this order: {order}.")
        return [*notes, *self.adapter.notes(), *filter(None, [self.output.scale.note]), *self._trial.notes]

    def doubts(self, features: pd.DataFrame, outcome: FloatArray, site: str) -> list[str]:
        """Warnings about the model, given a site's rows."""
        doubts = [
            f"'{name}' has levels, at {site} or in the background, that the model did not meet in training. "
            "It predicts for them by a fallback of its own. Check their spelling."
            for name in self.columns.including(features).unseen()
        ]
        doubts += filter(
            None,
            [
                *(levels.doubt for levels in self.columns.levels.values()),
                self.output.scale.doubt,
                *self._trial.doubts,
            ],
        )
        if self.output.may_doubt(outcome):
            doubts += self.output.doubts(self.predict(features), outcome, site)
        return doubts

    def predict(self, table: pd.DataFrame) -> FloatArray:
        columns = self.columns.including(table)
        parts = (table.iloc[start : start + _BATCH] for start in range(0, len(table), _BATCH))
        return np.concatenate([self.predict_matrix(columns.matrix(part), columns) for part in parts])

    def predict_matrix(self, matrix: FloatArray, columns: Columns) -> FloatArray:
        return self.predict_with(self._call, self.table(matrix, columns), columns)

    def table(self, matrix: FloatArray, columns: Columns) -> Any:
        """A matrix's rows as the model takes them."""
        table, misfits = self._trial.layout.typed(columns.table(matrix, self.inputs))
        self._trial.check_floats(misfits)
        return self._trial.layout.packed(table)

    def predict_with(self, call: Callable[[Any], Any], table: Any, columns: Columns) -> FloatArray:
        """The checked predictions of the model, or of its last steps."""
        return self.checked(self.guarded(call, table, columns), len(table))

    def checked(self, returned: Any, rows: int) -> FloatArray:
        """What the model returned, as predictions."""
        return self.output.predictions(returned, rows)

    def guarded(self, call: Callable[[Any], Any], table: Any, columns: Columns) -> Any:
        """Call a part of the model. The text of its exception may quote a row, so it is not repeated."""
        try:
            return _alone(call, table)
        except (FushapError, MemoryError):
            raise
        except Exception as error:
            cause = self._cause(error, table, columns)
            raise ModelError(f"The model raised {type(error).__name__} while predicting. {cause}") from error

    def _cause(self, error: Exception, table: Any, columns: Columns) -> str:
        trial, given = self._trial, self._schema.given
        if type(error).__name__ == "NotFittedError":
            return "It is not fitted. Fit it first."
        if isinstance(error, ImportError):
            return f"It needs the module '{error.name}', which cannot be imported. Install it."
        if (column := _absent_column(error)) is not None:
            if given and column in given.labels:
                return f"It reads '{column}', which is not among the features. Add it to 'features'."
            return (
                f"It asks for a column that it was not given. It got {quoted(self.inputs)}: check 'features'."
            )
        causes = []
        if unseen := columns.unseen():
            causes.append(f"{quoted(unseen)} has levels that were not seen in training.")
        if (gaps := np.atleast_1d(np.asarray(pd.isna(table)).any(axis=0))).any():
            names = [self.inputs[at] for at in np.flatnonzero(gaps)] if len(gaps) == len(self.inputs) else []
            place = f" in {quoted(names)}" if names else ""
            causes.append(
                f"Some rows have gaps{place}: declare a feature 'nullable' only if the model takes them."
            )
        if not causes and trial.outputs is not None:
            causes.append(
                "It predicts for some rows, but it must for every row, and for every mixture of two rows' "
                "features, also one that cannot occur."
            )
        elif not causes:
            also = ", and it fails on your own rows too" if trial.own is not None else ""
            causes.append(f"It got {describe_types(trial.table(trial.layout))}{also}.")
            if isinstance(error, AttributeError) and self.adapter.kind:
                causes.append("It may have been saved by another version of its library.")
        shown = "is the cause of this error" if given else "shows with FUSHAP_DEBUG=1"
        return " ".join([*causes, f"Its own message, which may quote a row, {shown}."])


def _alone(call: Callable[[Any], Any], table: Any) -> Any:
    # A forest's own threads would add up its trees in any order, and change the last digits.
    with _calling, parallel_config(backend="sequential"):
        return call(table)


def _absent_column(error: Exception) -> str | None:
    """What a table was asked for and did not have. It may be a row's value."""
    if isinstance(error, AttributeError) and isinstance(error.obj, pd.DataFrame):
        return str(error.name)
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    if isinstance(error, KeyError) and any(isinstance(caller, pd.DataFrame) for caller in callers):
        text = str(error.args[0]) if error.args else ""
        return text.split("'")[1] if text.count("'") >= 2 else text  # "['a', 'b'] not in index"
    return None


def inputs_of(adapter: Adapter, features: Sequence[str]) -> tuple[str, ...]:
    """The features that the model takes, in its order. Refuses a list that does not suit it."""
    if (own := adapter.names(features)) is None:
        if not adapter.takes(len(features)):
            raise ModelError(
                f"The model takes {adapter.count()} features, but the study names {len(features)}: "
                f"{quoted(features)}. It was fitted without names, so 'features' must be exactly its "
                "columns, in their training order."
            )
        return _in_owner_s_order(adapter.model, features)
    unread = adapter.unread()
    if lacking := [name for name in own if name not in features and name not in unread]:
        spare = [name for name in features if name not in own]
        raise ModelError(
            f"The model needs features that the study does not name: {quoted(lacking)}. "
            f"Add them to 'features'.{suggestion(lacking[0], spare)}"
        )
    return tuple(name for name in own if name in features)


def _in_owner_s_order(function: Any, features: Sequence[str]) -> tuple[str, ...]:
    """A bound method, such as `result.predict`, may read by position the columns that its owner names."""
    owner = adapt(function.__self__) if inspect.ismethod(function) else None
    own = (owner.names(features) if owner and owner.kind else None) or ()
    ordered = (name for name in own if name in features)
    return tuple(next(ordered) if name in own else name for name in features)

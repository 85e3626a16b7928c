"""The form in which a model takes its rows: each column's type and label, and the kind of table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.schema import Schema
from fushap_lib.scoring.columns import Columns, Levels
from fushap_lib.scoring.labels import plain
from fushap_lib.scoring.libraries.base import Adapter
from fushap_lib.tables import as_times, time_kind

WHOLE, FLOAT = np.dtype("int64"), np.dtype("float64")
_DATE = "datetime64[us]"


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows are mixed as floats. This says what they become on their way to the model.

    Attributes:
        inputs: the features that the model takes, in its order. They lead `columns`.
        types: of the numbers that are not float64.
        times: for each column of dates or durations, one of its type.
        labels: what the model calls its inputs.
        pack: makes another kind of table of the DataFrame, such as an array.
    """

    inputs: tuple[str, ...]
    columns: Columns
    labels: tuple[Any, ...]
    types: Mapping[str, Any] = field(default_factory=dict)
    times: Mapping[str, pd.Series] = field(default_factory=dict)
    pack: Callable[[pd.DataFrame], Any] | None = None

    def typed(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """A table from `columns` in the model's types, and the columns whose values do not fit theirs."""
        if not (self.types or self.times):
            return table, []
        columns, misfits = dict(table.items()), []
        for name, like in self.times.items():
            columns[name] = as_times(columns[name], like)
        for name, dtype in self.types.items():
            if (values := cast(columns[name].to_numpy(), dtype)) is None:
                misfits.append(name)
            else:
                columns[name] = values
        return pd.DataFrame(columns, index=table.index, copy=False), misfits

    def packed(self, table: pd.DataFrame) -> Any:
        if self.labels != self.inputs:
            table = table.set_axis(list(self.labels), axis=1)
        return table if self.pack is None else self.pack(table)

    def retyped(self, types: Mapping[str, Any]) -> "Layout":
        return replace(self, types={name: t for name, t in {**self.types, **types}.items() if t != FLOAT})

    def flipped(self, names: Sequence[str]) -> "Layout":
        """With these columns read the other way: integers or floats, and dates or their text."""
        times = {
            name: pd.Series(dtype="str" if like.dtype.kind == "M" else _DATE) if name in names else like
            for name, like in self.times.items()
        }
        types = {name: FLOAT if name in self.types else WHOLE for name in names if name not in times}
        return replace(self.retyped(types), times=times)

    def with_levels(self, levels: Mapping[str, Levels], background: pd.DataFrame) -> "Layout":
        columns = Columns(self.columns.names, {**self.columns.levels, **levels}).including(background)
        return replace(self.retyped(dict.fromkeys(levels, FLOAT)), columns=columns)


def cast(floats: Any, dtype: Any) -> Any:
    """In another type, or None if that would change more than a shorter float's rounding does."""
    if not isinstance(dtype, np.dtype):  # pandas' own types can hold gaps
        fits = cast(floats[~np.isnan(floats)], dtype.numpy_dtype) is not None
        return pd.array(floats, dtype) if fits else None
    with np.errstate(invalid="ignore"):
        values = floats.astype(dtype)
    return values if dtype.kind == "f" or (values == floats).all() else None


def make_layout(
    adapter: Adapter,
    inputs: tuple[str, ...],
    learned: Mapping[str, Levels],
    background: pd.DataFrame,
    schema: Schema,
    own: pd.DataFrame | None,
) -> Layout:
    """Each column as the model `learned` it, if it tells, and else as the user's `own` rows have it."""
    names = (*inputs, *(name for name in schema.features if name not in inputs))
    levels, types, times = {}, {}, {}
    for name in names:
        column = (background if own is None else own)[name]
        known = learned.get(name, Levels(name, (), "plain"))
        if known.form != "plain" or any(isinstance(level, str | bool) for level in known.values):
            levels[name] = known
        elif name in schema.categories:
            if name in inputs and not adapter.reads_words():
                levels[name] = Levels(name, (), "number")
            else:
                levels[name] = known if known.values else _own_levels(column, background[name], own is None)
        elif name in inputs and name in schema.times:
            times[name] = column if time_kind(column) else pd.Series(dtype=_DATE)
        elif name in inputs and adapter.reads_types():
            whole = column.dtype == object and pd.api.types.infer_dtype(column) == "integer"
            dtype = getattr(column.dtype, "subtype", column.dtype)  # of a sparse column
            types[name] = dtype if dtype.kind in "iuf" else WHOLE if whole else FLOAT
    labels = tuple(schema.given.labels[name] for name in inputs) if schema.given else inputs
    # scikit-learn keeps no names that are numbers, so a model without names may still want such a table.
    as_array = adapter.names(inputs) is None and adapter.count() is not None and labels == inputs
    columns = Columns(names, levels).including(background)
    layout = Layout(inputs, columns, labels, times=times, pack=pd.DataFrame.to_numpy if as_array else None)
    return layout.retyped(types)


def _own_levels(own: pd.Series, background: pd.Series, from_file: bool) -> Levels:
    name = str(own.name)
    # A model may read the codes or compare with a level, so a pandas category stays as it is.
    for dtype in (own.dtype, background.dtype):
        if isinstance(dtype, pd.CategoricalDtype):
            return Levels(name, tuple(map(plain, dtype.categories)), "category", ordered=dtype.ordered)
    if from_file:
        return Levels(name, (), "plain")
    gap = None if any(value is None for value in own) else np.nan
    return Levels(name, (), "plain", gap=gap, dtype=None if own.dtype.kind in "iuf" else own.dtype).including(
        own
    )


def describe_types(table: pd.DataFrame, most: int = 6) -> str:
    """'age' and 'sbp' as float64; 'sex' as str."""
    by_type: dict[str, list[str]] = {}
    for name, dtype in table.dtypes.items():
        by_type.setdefault(str(dtype), []).append(str(name))
    return "; ".join(f"{quoted(names, most)} as {dtype}" for dtype, names in by_type.items())


def quoted(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(repr, names[:most])) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )

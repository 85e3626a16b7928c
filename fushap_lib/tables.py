"""The tables that callers pass: polars and Arrow as pandas, and dates and durations as numbers."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, FloatArray
from fushap_lib.errors import DataError

_SAMPLE_ROWS = 128
_SEARCHED_ROWS = 20_000  # for rows that are unlike the others
_TIMES = {
    **dict.fromkeys(("datetime64", "datetime", "date", "period"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
}


def is_table(table: object) -> bool:
    return hasattr(table, "__arrow_c_stream__") or _package(table) == "polars"


def name_of(label: Any) -> Any:
    """A column's name as text, if it is a number."""
    return str(label) if isinstance(label, Real) else label


def column_labels(table: Any) -> list[Any]:
    """As the caller's table has them. An Arrow table's `columns` are the values."""
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    if hasattr(table, "collect_schema"):
        return list(table.collect_schema())
    return list(getattr(getattr(table, "schema", None), "names", ()))


def as_frame(table: Any, place: str) -> pd.DataFrame:
    """A pandas, polars or Arrow table as a DataFrame, in which names that are numbers have become text."""
    if isinstance(table, pd.DataFrame):
        return table.rename(columns=name_of) if any(isinstance(c, Real) for c in table.columns) else table
    refusal = DataError(f"{place}: expected a pandas, polars or Arrow table, not {type(table).__name__}.")
    if not is_table(table) or not column_labels(table):
        raise refusal
    import pyarrow as pa

    if _package(table) == "polars":
        table = table.lazy().collect().to_arrow()
    arrow = pa.table(table)
    frame = arrow.to_pandas(date_as_object=False, ignore_metadata=True)
    for place_in_table, column in enumerate(arrow.columns):
        if pa.types.is_integer(column.type) and column.null_count:  # pandas would make floats of these
            whole = pd.arrays.ArrowExtensionArray(column).astype(str(column.type).title().replace("Ui", "UI"))
            frame.isetitem(place_in_table, whole)
    return frame


def time_kind(column: pd.Series) -> str | None:
    """ "date" or "duration", if the column holds those."""
    if column.dtype.kind in "Mm":
        return "date" if column.dtype.kind == "M" else "duration"
    return _TIMES.get(pd.api.types.infer_dtype(column)) if column.dtype.kind == "O" else None


def as_numbers(column: pd.Series) -> pd.Series:
    """Floats. A duration is in microseconds, and a date is the duration since 1970."""
    if (kind := time_kind(column)) is None:
        return (pd.to_numeric(column) if column.dtype == object else column).astype("float64")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if kind == "date":
        times = pd.to_datetime(column, utc=True).astype("datetime64[us, UTC]").dt.tz_localize(None)
    else:
        times = pd.to_timedelta(column).astype("timedelta64[us]")
    counts = np.where(times.isna(), np.nan, times.to_numpy().view(np.int64))
    return pd.Series(counts, index=column.index, name=column.name)


def finite_numbers(column: pd.Series) -> FloatArray:
    """NaN for each cell that is no finite number. True is 1."""
    if not pd.api.types.is_numeric_dtype(column):
        words = column.astype("str").str.strip().str.lower().replace({"true": "1", "false": "0"})
        column = pd.to_numeric(words, errors="coerce")
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def refuse_rows(site: str, fact: str, wrong: BoolArray, way_out: str) -> None:
    """Raise if any row is `wrong`. Rows are numbered from 1."""
    if wrong.any():
        first = ", ".join(str(row + 1) for row in np.flatnonzero(wrong)[:5])
        raise DataError(
            f"{site}: {fact} in {wrong.sum():,} of {len(wrong):,} rows (first: {first}). {way_out}"
        )


def as_times(numbers: pd.Series, like: pd.Series) -> pd.Series:
    """The reverse of `as_numbers`, in the type of a column of dates, durations or text."""
    times = pd.Series(numbers.round().to_numpy().astype("timedelta64[us]"), index=numbers.index)
    if time_kind(like) == "duration":
        return times.astype(like.dtype)
    times = times + np.datetime64(0, "us")
    if like.dtype == "str":
        return times.astype("str").str.removesuffix(" 00:00:00")
    if isinstance(like.dtype, pd.PeriodDtype):
        return times.dt.to_period(like.dtype.freq)
    example = next(iter(like.dropna()), None)
    if zone := getattr(example, "tzinfo", None):
        times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
    return (
        times.dt.date if like.dtype == object and not hasattr(example, "hour") else times.astype(like.dtype)
    )


@dataclass(frozen=True, eq=False)
class Given:
    """The caller's own complete table, which shows how the model expects its rows.

    Attributes:
        labels: by a column's name, what the caller's table calls it.
        native: turns a DataFrame into the caller's kind of table, if that is another.
    """

    frame: pd.DataFrame
    labels: dict[str, Any]
    native: Callable[[pd.DataFrame], Any] | None

    @classmethod
    def of(cls, table: Any, place: str) -> "Given":
        native = None
        if (package := _package(table)) in ("polars", "pyarrow"):
            module = import_module(package)
            native = module.from_pandas if package == "polars" else module.Table.from_pandas
        return cls(as_frame(table, place), {name_of(label): label for label in column_labels(table)}, native)

    def sample(self, features: Sequence[str], nullable: Collection[str]) -> pd.DataFrame:
        """Some of the usable rows."""
        rows = self.frame[list(features)].iloc[:: len(self.frame) // _SEARCHED_ROWS + 1]
        return varied_rows(rows.dropna(subset=[name for name in features if name not in nullable]))


def varied_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Rows from all over a table, and for each column one with a gap and one for each of its few values."""
    table = table.iloc[:: len(table) // _SEARCHED_ROWS + 1]
    chosen = [np.arange(0, len(table), len(table) // _SAMPLE_ROWS + 1)]
    for _, column in table.items():
        firsts = np.flatnonzero(~column.duplicated())
        chosen += [np.flatnonzero(column.isna())[:1], firsts if len(firsts) <= 32 else firsts[:0]]
    return table.iloc[np.unique(np.concatenate(chosen))]


def _package(table: object) -> str:
    return type(table).__module__.partition(".")[0]

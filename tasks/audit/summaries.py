"""A table's schema and statistics, from which no row's value can be read."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tasks.report.disclosure import SMALLEST_COUNT
from tasks.store.manifest import Record


class Column(Record):
    """There is no minimum, maximum or median, since each is some row's value."""

    name: str
    type: str
    gaps: int
    distinct: int
    mean: float | None = None
    std: float | None = None


def columns_of(path: Path) -> tuple[Column, ...]:
    """One column at a time, as a target may have millions of rows."""
    with pq.ParquetFile(path) as file:
        return tuple(
            _summarize(name, file.read(columns=[name], use_threads=False).column(name))
            for name in file.schema_arrow.names
        )


def rows_of(path: Path) -> tuple[dict[str, Any], ...]:
    """The whole of a table whose rows are statistics, as JSON has them."""
    with pq.ParquetFile(path) as file:
        table = file.read(use_threads=False)
    encoded = {field.name for field in table.schema if (field.metadata or {}).get(b"encoding") == b"json"}
    return tuple(
        {name: _finite(json.loads(cell) if name in encoded else cell) for name, cell in row.items()}
        for row in table.to_pylist()
    )


def _summarize(name: str, column: pa.ChunkedArray) -> Column:
    if pa.types.is_dictionary(column.type):
        kind, column = "category", column.cast(column.type.value_type)
    else:
        kind = "text" if "string" in str(column.type) else str(column.type).replace("double", "float64")
    present = column.drop_null()
    if kind == "category" or not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        return Column(name=name, type=kind, gaps=column.null_count, distinct=len(present.unique()))
    values = present.to_numpy().astype(float)
    values = values[np.isfinite(values)]
    counts = np.unique(values, return_counts=True)[1]
    summary = Column(name=name, type=kind, gaps=len(column) - len(values), distinct=len(counts))
    # The mean of a column that is constant, or nearly so, gives away its value or that of the exceptions.
    if len(values) - counts.max(initial=0) < SMALLEST_COUNT:
        return summary
    return summary.model_copy(update={"mean": _rounded(values.mean()), "std": _rounded(values.std(ddof=1))})


def _rounded(value: float) -> float | None:
    return float(f"{value:.3g}") if math.isfinite(value) else None


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value

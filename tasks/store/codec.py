"""A step's result to Parquet and back, exactly. No pickles, so reading an artifact runs no code.

Each DataFrame of the result is one file, named for its field. The other fields are the single row of
values.parquet, where whatever is not a number, a boolean or a text is written as JSON.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, TypeVar, get_type_hints

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ConfigDict, TypeAdapter

from tasks.store.folder import Content

T = TypeVar("T")

_VALUES = "values.parquet"
_AS_JSON = {b"encoding": b"json"}


def encode(result: Any) -> dict[str, Content]:
    """The files of a dataclass."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    frames = {name: value for name, value in fields.items() if isinstance(value, pd.DataFrame)}
    files = {f"{name}.parquet": encode_frame(frame) for name, frame in frames.items()}
    if values := [_cell(name, value) for name, value in fields.items() if name not in frames]:
        schema = pa.schema([field for field, _ in values])
        files[_VALUES] = _parquet(pa.table([[value] for _, value in values], schema=schema))
    return files


def decode(kind: type[T], files: Mapping[str, bytes]) -> T:
    """The dataclass that `encode` was given."""
    fields = {
        name.removesuffix(".parquet"): decode_frame(data) for name, data in files.items() if name != _VALUES
    }
    if _VALUES in files:
        table, hints = _table(files[_VALUES]), get_type_hints(kind)
        for field in table.schema:
            value = table[field.name][0].as_py()
            if field.metadata == _AS_JSON:
                value = _typed(json.loads(value), hints[field.name])
            fields[field.name] = value
    return kind(**fields)


def encode_frame(frame: pd.DataFrame) -> Content:
    """Equal tables give equal bytes, however they were read or put together."""
    # Without any column, only a stored index keeps the number of rows.
    table = pa.Table.from_pandas(
        frame.reset_index(drop=True), preserve_index=frame.columns.empty or None, nthreads=1
    )
    return dataclasses.replace(_parquet(table.combine_chunks()), rows=len(frame))


def decode_frame(data: bytes) -> pd.DataFrame:
    frame = _table(data).to_pandas(use_threads=False)
    pa.default_memory_pool().release_unused()  # numpy could not use what Arrow would keep for itself
    return frame


def _parquet(table: pa.Table) -> Content:
    sink = pa.BufferOutputStream()
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, sink, use_dictionary=repeating, write_statistics=False)
    return Content(sink.getvalue().to_pybytes(), rows=table.num_rows)


def _table(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


def _cell(name: str, value: Any) -> tuple[pa.Field, Any]:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool | int | float | str):
        return pa.field(name, pa.scalar(value).type), value
    return pa.field(name, pa.string(), metadata=_AS_JSON), json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else dataclasses.asdict(value)


def _typed(value: Any, hint: Any) -> Any:
    """JSON has lists and objects where the field has tuples and dataclasses."""
    config = ConfigDict(arbitrary_types_allowed=True)
    return None if value is None else TypeAdapter(hint | None, config=config).validate_python(value)

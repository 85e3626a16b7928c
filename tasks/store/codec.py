"""A step's result to Parquet and back, exactly. No pickles, so reading an artifact runs no code.

Each table or array of the result is one file, named for its field. The other fields are the single row of
values.parquet, where whatever is not a number, a boolean or a text is written as JSON.
"""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import TypeAdapter

from fushap_lib.arrays import Arrays
from fushap_lib.mean import Errors, Mean
from tasks.store.folder import Content

T = TypeVar("T")

_VALUES = "values.parquet"
_AS_JSON = {b"encoding": b"json"}


def encode(result: Any, players: Sequence[str] = ()) -> dict[str, Content]:
    """The files of a dataclass."""
    parts = {"kind": type(result).__name__} | dict(_parts(result, None, "", players))
    frames = {name: value for name, value in parts.items() if isinstance(value, pd.DataFrame)}
    cells = [_cell(name, value) for name, value in parts.items() if name not in frames]
    values = pa.table([[value] for _, value in cells], schema=pa.schema([field for field, _ in cells]))
    return {f"{name}.parquet": encode_frame(frame) for name, frame in frames.items()} | {
        _VALUES: _parquet(values)
    }


def decode(base: type[T], files: Mapping[str, bytes], players: Sequence[str] = ()) -> T:
    """The dataclass that `encode` was given: a `base`, or of a subclass that is loaded."""
    parts = {
        name.removesuffix(".parquet"): decode_frame(data) for name, data in files.items() if name != _VALUES
    }
    table = _table(files[_VALUES])
    for field in table.schema:
        value = table[field.name][0].as_py()
        parts[field.name] = json.loads(value) if field.metadata == _AS_JSON else value
    kind = {kind.__name__: kind for kind in _family(base)}[parts.get("kind", base.__name__)]
    result: T = _whole(parts, kind, "", len(players))
    return result


def _parts(value: Any, hint: Any, name: str, players: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """A value as tables and plain values. Its own parts, if it has any, are named after it."""
    prefix = name and f"{name}_"
    if isinstance(value, Mean):
        overlaps = any(part.overlaps for part in value.errors.values())
        samples = [
            pd.DataFrame({"sample": sample, "mixed": part.mixed}, range(len(part.values))).assign(
                **({} if part.clusters is None else {"cluster": part.clusters.array}),
                **({"overlaps": part.overlaps} if overlaps else {}),
            )
            for sample, part in value.errors.items()
        ]
        yield name, pd.DataFrame({"feature": players, "value": value.value})
        yield f"{name}_errors", _columns(np.vstack([e.values for e in value.errors.values()]), players)
        yield f"{name}_rows", pd.concat(samples)
    elif isinstance(value, Arrays) or not name:
        for field, own in _hints(type(value)).items():
            yield from _parts(getattr(value, field), own, prefix + field, players)
    elif item := _item_of(hint):
        yield name, len(value)
        for place, each in enumerate(value):
            yield from _parts(each, item, f"{prefix}{place}", players)
    elif isinstance(value, np.ndarray):
        label = hint.__metadata__[0]
        yield (
            name,
            _columns(value, {"players": players, "slopes": players, "outcome": ["y"]}.get(label, [label])),
        )
    else:
        yield name, value.to_frame(value.name or "cluster") if isinstance(value, pd.Series) else value


def _whole(parts: Mapping[str, Any], hint: Any, name: str, players: int) -> Any:
    """The inverse of `_parts`."""
    prefix, value = name and f"{name}_", parts.get(name)
    if hint is Mean:
        values, errors = parts[f"{name}_errors"].to_numpy(), {}
        for sample, rows in parts[f"{name}_rows"].groupby("sample", sort=False):
            clusters = rows["cluster"].reset_index(drop=True) if "cluster" in rows else None
            mixed, overlaps = (bool(rows.iloc[0].get(flag, False)) for flag in ("mixed", "overlaps"))
            errors[sample] = Errors(values[rows.index], None if mixed else clusters, mixed, overlaps)
        return Mean(parts[name]["value"].to_numpy(), errors)
    if hint in _family(Arrays) or not name:
        return hint(
            **{field: _whole(parts, own, prefix + field, players) for field, own in _hints(hint).items()}
        )
    if item := _item_of(hint):
        return tuple(_whole(parts, item, f"{prefix}{place}", players) for place in range(parts[name]))
    if not isinstance(value, pd.DataFrame):
        # JSON has lists and objects where the field has tuples and dataclasses.
        return TypeAdapter(hint).validate_python(value) if isinstance(value, list | dict) else value
    if hasattr(hint, "__metadata__"):
        rows, columns = value.shape
        shapes = {
            "players": [columns],
            "outcome": [columns],
            "measures": [columns],
            "slopes": [players, columns // max(players, 1)],
        }
        return value.to_numpy().reshape(rows, *shapes.get(hint.__metadata__[0], []))
    return value.iloc[:, 0] if pd.Series in get_args(hint) else value


def _item_of(hint: Any) -> Any:
    """The class of a tuple's items, if they hold arrays."""
    return get_args(hint)[0] if get_origin(hint) is tuple and get_args(hint)[0] in _family(Arrays) else None


def _columns(values: Any, names: Sequence[str]) -> pd.DataFrame:
    """With k > 1 columns for each name, they are 'age [1]' to 'age [k]'."""
    width = math.prod(values.shape[1:]) // len(names)
    columns = [f"{name} [{k + 1}]" if width > 1 else name for name in names for k in range(width)]
    return pd.DataFrame(values.reshape(len(values), len(columns)), columns=columns, copy=False)


def _hints(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _family(kind: type[T]) -> list[type[T]]:
    return [kind, *(member for child in kind.__subclasses__() for member in _family(child))]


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

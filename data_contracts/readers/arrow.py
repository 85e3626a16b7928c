"""Parquet and Feather, through pyarrow."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers import cells
from data_contracts.readers.cells import RawColumn, RawTable, Request, check_size, damaged, nested
from data_contracts.readers.containers import check_growth


def read_parquet(file: IO[bytes], request: Request) -> RawTable:
    with _reading("Parquet"):
        parquet = pq.ParquetFile(file, pre_buffer=False)
        metadata, header = parquet.metadata, parquet.schema_arrow.names
        found = request.locate(header)
        check_size(metadata.num_rows, len(header), len(found))
        delta = _check_bytes(metadata, {header[position] for position in found.values()})
        # Text stays a dictionary until its size is known: one long value may fill every row.
        text = [
            field.name for field in parquet.schema_arrow if _is_text(field.type) and field.name not in delta
        ]
        parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=text, pre_buffer=False)

        def column(name: str) -> pa.ChunkedArray:
            if name not in delta:
                return parquet.read([name], use_threads=False).column(name)
            batches = _measured(parquet.iter_batches(1024, columns=[name], use_threads=False), file)
            return pa.chunked_array([batch[name] for batch in batches], parquet.schema_arrow.field(name).type)

        columns = _columns(((name, column(header[position])) for name, position in found.items()), request)
    return RawTable(columns, np.arange(1, metadata.num_rows + 1), header)


def read_feather(file: IO[bytes], request: Request) -> RawTable:
    """Arrow's own file, or its stream."""
    is_stream = file.read(6) != b"ARROW1"

    def opened(fields: list[int] | None = None) -> Any:
        file.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        return (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(file, options=options)

    with _reading("Feather"):
        header = opened().schema.names
        found = request.locate(header)
        reader = opened(fields := sorted(set(found.values())) or [0])
        batches = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
        table = pa.Table.from_batches(list(_measured(batches, file)), reader.schema)
        table.validate(full=True)
        check_size(len(table), len(header), len(found))
        columns = _columns(((name, table.column(fields.index(p))) for name, p in found.items()), request)
    return RawTable(columns, np.arange(1, len(table) + 1), header)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except pa.ArrowNotImplementedError:
        raise UnreadableError(
            f"the file uses a compression or a type of {kind} that cannot be read.",
            "Export it with the default settings, or as CSV.",
        ) from None
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        if getattr(error, "errno", None):
            raise  # the disk failed, not the file
        raise damaged(kind) from None


def _measured(batches: Iterable[pa.RecordBatch], file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    size, packed = 0, os.fstat(file.fileno()).st_size
    for batch in batches:
        size += sum(getattr(column, "indices", column).nbytes for column in batch.columns)
        check_growth(size, packed, limits.FILE_BYTES)
        yield batch


def _columns(columns: Iterable[tuple[str, pa.ChunkedArray]], request: Request) -> dict[str, RawColumn]:
    flat = ((name, c) for name, c in columns if not (request.everything and pa.types.is_nested(c.type)))
    return {name: _raw(name, column, request.reading.encoding) for name, column in flat}


def _check_bytes(metadata: pq.FileMetaData, names: set[str]) -> set[str]:
    """Gives the columns of text that are delta-encoded, which pyarrow cannot read as a dictionary."""
    needed = [index for index in range(metadata.num_columns) if metadata.schema.column(index).path in names]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = [group.column(index) for group in groups for index in needed]
    size = sum(part.total_uncompressed_size for part in parts)
    check_growth(size, sum(part.total_compressed_size for part in parts), limits.FILE_BYTES)
    return {part.path_in_schema for part in parts if any("BYTE_ARRAY" in name for name in part.encodings)}


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _raw(name: str, column: pa.ChunkedArray, encoding: str | None) -> RawColumn:
    if pa.types.is_dictionary(column.type):
        if pa.types.is_string_view(column.type.value_type):  # as polars writes, and pyarrow cannot expand
            column = column.cast(pa.dictionary(column.type.index_type, pa.large_string()))
        if _is_text(column.type.value_type):
            sizes = [pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
            check_growth(sum(pc.sum(size).as_py() or 0 for size in sizes), column.nbytes, limits.WHOLE_BYTES)
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_nested(kind):
        raise nested(name)
    # Long identifiers do not fit a float.
    whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale <= 0)
    if whole and any(abs(end or 0) >= 2**53 for end in pc.min_max(column).as_py().values()):
        return RawColumn(text=column.cast(pa.string()).cast(pa.large_string()).combine_chunks())
    if whole or pa.types.is_floating(kind) or pa.types.is_null(kind) or pa.types.is_decimal(kind):
        return cells.from_numbers(column)
    if pa.types.is_temporal(kind) or isinstance(kind, pa.BaseExtensionType):
        try:
            return cells.from_cells(column.to_pylist())
        except (OverflowError, ValueError):
            message = f"'{name}' has a date outside the years 1 to 9999, or an unknown time zone."
            raise UnreadableError(message, "Export the column as text.", column=name) from None
    try:
        return RawColumn(text=column.cast(pa.large_string()).combine_chunks())
    except pa.ArrowInvalid:
        return _from_bytes(name, column, encoding)


def _from_bytes(name: str, column: pa.ChunkedArray, encoding: str | None) -> RawColumn:
    """Bytes of one length are identifiers. Others are text in some encoding."""
    if pa.types.is_fixed_size_binary(column.type):
        return cells.from_cells([cell and cell.hex() for cell in column.to_pylist()])
    try:
        return cells.from_cells([(cell or b"").decode(encoding or "utf-8") for cell in column.to_pylist()])
    except UnicodeError:
        message = f"'{name}' holds bytes that are not {encoding or 'UTF-8'} text."
        raise UnreadableError(message, "Set the site's `encoding`.", column=name) from None

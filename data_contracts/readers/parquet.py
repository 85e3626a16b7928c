"""Parquet."""

from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers import cells
from data_contracts.readers.cells import RawColumn, RawTable, Request, check_size, damaged
from data_contracts.readers.containers import check_growth


def read_parquet(file: IO[bytes], request: Request) -> RawTable:
    try:
        parquet = pq.ParquetFile(file, pre_buffer=False)
        header, rows = parquet.schema_arrow.names, parquet.metadata.num_rows
        found = request.locate(header)
        check_size(rows, len(header), len(found))
        _check_bytes(parquet.metadata, {header[position] for position in found.values()})
        # Text stays a dictionary until its size is known: one long value may fill every row.
        text = [field.name for field in parquet.schema_arrow if _is_text(field.type)]
        parquet = pq.ParquetFile(file, metadata=parquet.metadata, read_dictionary=text, pre_buffer=False)
        columns = {}
        for name, position in found.items():
            column = parquet.read([header[position]], use_threads=False).column(header[position])
            if not (request.everything and pa.types.is_nested(column.type)):
                columns[name] = _raw(name, column)
    except (pa.ArrowException, OSError, ValueError) as error:
        if getattr(error, "errno", None):
            raise  # the disk failed, not the file
        raise damaged("Parquet") from None
    return RawTable(columns, np.arange(1, rows + 1), header)


def _check_bytes(metadata: pq.FileMetaData, names: set[str]) -> None:
    needed = [index for index in range(metadata.num_columns) if metadata.schema.column(index).path in names]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = [group.column(index) for group in groups for index in needed]
    size = sum(part.total_uncompressed_size for part in parts)
    check_growth(size, sum(part.total_compressed_size for part in parts), limits.FILE_BYTES)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _raw(name: str, column: pa.ChunkedArray) -> RawColumn:
    if pa.types.is_dictionary(column.type):
        if _is_text(column.type.value_type):
            sizes = [pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
            check_growth(sum(pc.sum(size).as_py() or 0 for size in sizes), column.nbytes, limits.WHOLE_BYTES)
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_nested(kind):
        raise UnreadableError(
            f"'{name}' holds lists or records.", "Export it with one value in each cell.", column=name
        )
    # Long identifiers do not fit a float.
    fits = pa.types.is_integer(kind) and all(
        abs(v or 0) <= 2**53 for v in pc.min_max(column).as_py().values()
    )
    if fits or pa.types.is_floating(kind) or pa.types.is_null(kind) or pa.types.is_decimal(kind):
        return cells.from_numbers(column)
    if pa.types.is_temporal(kind) or isinstance(kind, pa.BaseExtensionType):
        return cells.from_cells(column.to_pylist())
    return RawColumn(text=column.cast(pa.large_string()).combine_chunks())

"""Read the columns that a study needs from a file in any of the supported formats."""

import shutil
import tempfile
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import numpy as np

from data_contracts import limits
from data_contracts.errors import EmptyPartError, UnreadableError
from data_contracts.readers.arrow import read_feather, read_parquet
from data_contracts.readers.cells import RawTable, Request, from_cells
from data_contracts.readers.containers import COMPRESSIONS, check_growth, format_of, unpacked
from data_contracts.readers.excel import read_excel
from data_contracts.readers.r import read_r
from data_contracts.readers.records import read_json
from data_contracts.readers.statistical import read_portable, read_sas, read_spss, read_stata, read_transport
from data_contracts.readers.text import read_text
from data_contracts.words import fold

# To add a format: a function of an open file and a Request here, and its signature in containers.py.
READERS: dict[str, Callable[[IO[bytes], Request], RawTable]] = {
    "text": read_text,
    "Parquet": read_parquet,
    "Feather": read_feather,
    "JSON": read_json,
    "R": read_r,
    "Excel": read_excel,
    "SAS": read_sas,
    "SAS transport": read_transport,
    "SPSS": read_spss,
    "SPSS portable": read_portable,
    "Stata": read_stata,
}


def read_file(path: Path, request: Request) -> RawTable:
    """Raises UnreadableError for a file that cannot be read as a table."""
    try:
        with path.open("rb") as file:
            check_growth(path.stat().st_size, path.stat().st_size, limits.FILE_BYTES)
            kind = format_of(file, path.name)
            if kind in COMPRESSIONS:
                kind, table = _read_packed(path, kind, request)
            else:
                table = READERS[kind](file, request)
    except (PermissionError, FileNotFoundError) as error:
        raise UnreadableError(
            f"the file cannot be opened: {error.strerror}.", "Make it readable to this account."
        ) from None
    if kind != "text":
        table.detected(f"format: {kind}")
    if not len(table.rows) and not table.faults:
        # Programs that write a table in parts leave some without rows.
        refusal = EmptyPartError if kind in ("Parquet", "Feather") else UnreadableError
        raise refusal("the file is empty: it has a header and no rows.")
    for name, column in table.columns.items():
        if column.percentages().any():
            table.note("detected", f"'{name}' has a percent format: 50% is read as 0.5", column=name)
    _add_partitions(table, path, request)
    return table


def _add_partitions(table: RawTable, path: Path, request: Request) -> None:
    """In a table that is partitioned by folder, as in sex=F/part-0.parquet, the folders name columns."""
    folders = takewhile(lambda name: "=" in name[1:], reversed(path.parent.parts))
    named = {unquote(key): unquote(value) for key, _, value in (name.partition("=") for name in folders)}
    named = {key: value for key, value in named.items() if fold(key) not in map(fold, table.header)}
    own, table.header = len(table.header), [*table.header, *named]
    for name, position in request.locate(table.header).items() if named else ():
        if position >= own:
            value = named[table.header[position]].replace("__HIVE_DEFAULT_PARTITION__", "")
            table.columns[name] = from_cells([value]).take(np.zeros(len(table.rows), dtype=np.int64))
            table.note("detected", f"'{name}' is taken from the folder's name", column=name)


def _read_packed(path: Path, compression: str, request: Request) -> tuple[str, RawTable]:
    """The format inside, and its table."""
    with unpacked(path, compression) as (file, name):
        kind = format_of(file, name)
        if kind in COMPRESSIONS:
            raise UnreadableError("the file is an archive inside an archive.", "Unpack it once.")
        if kind == "text":
            return kind, read_text(file, request)
        # These readers jump about in the file. The copy has no name, so no other process can open it.
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            return kind, READERS[kind](copy, request)

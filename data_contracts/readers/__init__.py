"""Read the columns that a study needs from a file in any of the supported formats."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import RawTable, Request
from data_contracts.readers.containers import COMPRESSIONS, check_growth, format_of, unpacked
from data_contracts.readers.excel import read_excel
from data_contracts.readers.parquet import read_parquet
from data_contracts.readers.statistical import read_sas, read_spss, read_stata, read_transport
from data_contracts.readers.text import read_text

# To add a format: a function of an open file and a Request here, and its signature in containers.py.
READERS: dict[str, Callable[[IO[bytes], Request], RawTable]] = {
    "text": read_text,
    "Parquet": read_parquet,
    "Excel": read_excel,
    "SAS": read_sas,
    "SAS transport": read_transport,
    "SPSS": read_spss,
    "Stata": read_stata,
}


def read_file(path: Path, request: Request) -> RawTable:
    """Raises UnreadableError for a file that cannot be read as a table."""
    try:
        with path.open("rb") as file:
            check_growth(path.stat().st_size, path.stat().st_size, limits.FILE_BYTES)
            kind = format_of(file, path.name)
            table = (
                _read_packed(path, kind, request) if kind in COMPRESSIONS else READERS[kind](file, request)
            )
    except (PermissionError, FileNotFoundError) as error:
        raise UnreadableError(
            f"the file cannot be opened: {error.strerror}.", "Make it readable to this account."
        ) from None
    if kind != "text":
        table.detected(f"format: {kind}")
    if not len(table.rows) and not table.faults:
        raise UnreadableError("the file is empty: it has a header and no rows.")
    return table


def _read_packed(path: Path, compression: str, request: Request) -> RawTable:
    with unpacked(path, compression) as (file, name):
        kind = format_of(file, name)
        if kind in COMPRESSIONS:
            raise UnreadableError("the file is an archive inside an archive.", "Unpack it once.")
        if kind == "text":
            return read_text(file, request)
        # These readers jump about in the file. The copy has no name, so no other process can open it.
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            return READERS[kind](copy, request)

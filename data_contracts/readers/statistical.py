"""SAS, SPSS and Stata, through pyreadstat, which also turns user-defined missing values into gaps."""

import codecs
import io
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from data_contracts.errors import UnreadableError
from data_contracts.readers import cells
from data_contracts.readers.cells import RawTable, Request, as_cell, check_size, damaged

_ONE_AT_A_TIME = threading.Lock()  # pyreadstat keeps the open file in a global
_WIDTH = "0123456789."
_PERCENT = ("PERCENT", "NLPCT")
# pyreadstat knows only the commonest formats of dates. These are Stata's, then SAS's.
_DATES = {
    "extra_date_formats": re.compile(
        r"%-?t?d|(DDMMYY|MMDDYY|YYMMDD|WORDDAT|WEEKDAT|NLDATE|EURDF(DD|DE|WDX|WKX)|MONYY|JULIAN)"
    ),
    "extra_datetime_formats": re.compile(
        r"%-?t[cC]|NLDATM|EURDFDT|DTDATE|DATEAMPM|MDYAMPM|(E|B|IS)8601D[NTXZ]"
    ),
}


def read_spss(file: IO[bytes], request: Request) -> RawTable:
    return _read("read_sav", "SPSS", file, request)[0]


def read_portable(file: IO[bytes], request: Request) -> RawTable:
    return _read_as("read_por", "SPSS portable", file, request)[0]


def read_stata(file: IO[bytes], request: Request) -> RawTable:
    return _read("read_dta", "Stata", file, request)[0]


def read_sas(file: IO[bytes], request: Request) -> RawTable:
    table, metadata = _read("read_sas7bdat", "SAS", file, request)
    formats: dict[str, Any] = {}
    for path in request.catalogs:
        with path.open("rb") as catalog:
            formats |= _decoded(request, partial(_call, "read_sas7bcat", "a SAS catalog", catalog))[0][
                1
            ].value_labels
    formats = {name.upper().rstrip(_WIDTH): labels for name, labels in formats.items()}
    for name, position in request.locate(table.header).items():
        # A column names its format with a width, as in $SEX6., and the catalog without.
        own = metadata.variable_to_label.get(table.header[position]) or ""
        if labels := formats.get(own.upper().rstrip(_WIDTH)):
            table.columns[name] = replace(table.columns[name], labels=_labels(labels))
    return table


def read_transport(file: IO[bytes], request: Request) -> RawTable:
    """The format states no number of rows, so a cut shows only as a broken last row."""
    table, metadata = _read("read_xport", "SAS transport", file, request)
    file.seek(0)
    start = file.read(2**22).find(b"HEADER RECORD*******OBS") + 80
    size = file.seek(0, io.SEEK_END)
    file.seek(size - (size - start) % sum(metadata.variable_storage_width.values()))
    if size % 80 or file.read().strip(b" \0"):
        raise damaged("SAS transport")
    return table


def _read(function: str, kind: str, file: IO[bytes], request: Request) -> tuple[RawTable, Any]:
    (table, metadata), guess = _decoded(request, partial(_read_as, function, kind, file, request))
    if guess:
        table.encoding_guessed = True
        table.detected(f"encoding: {guess}")
    return table, metadata


def _decoded(request: Request, read: Callable[..., Any]) -> tuple[Any, str | None]:
    """What is read in the given encoding, else the file's own, else a guess. And that guess."""
    encodings = [codecs.lookup(given).name] if (given := request.reading.encoding) else [None, "cp1252"]
    for encoding in encodings:
        with suppress(UnicodeError):
            return read(encoding=encoding), None if given else encoding
    raise UnreadableError("the file's text cannot be decoded.", "Set the site's `encoding`.")


def _read_as(
    function: str, kind: str, file: IO[bytes], request: Request, **options: Any
) -> tuple[RawTable, Any]:
    metadata = _call(function, kind, file, metadataonly=True, **options)[1]
    header = metadata.column_names
    found = request.locate(header)
    stated = max(metadata.number_rows or 0, 0)
    check_size(stated, len(header), len(found))
    wanted = [header[position] for position in sorted(set(found.values()))] or header[:1]
    formats = {code for code in metadata.original_variable_types.values() if code}
    if function != "read_por":
        options |= {key: sorted(filter(pattern.match, formats)) for key, pattern in _DATES.items()}
    frame, read = _call(function, kind, file, usecols=wanted, **options)
    if len(frame) < stated:
        raise damaged(kind)
    columns = {}
    for name, position in found.items():
        values = frame[header[position]]
        if values.dtype.kind in "fiu":
            single = metadata.readstat_variable_types[header[position]] == "float"
            column = cells.from_numbers(pa.array(values.to_numpy(np.float32 if single else np.float64)))
        else:
            column = cells.from_cells(values.tolist())
        labels = _labels(read.variable_value_labels.get(header[position], {}))
        # SAS shows 0.5 as 50%. SPSS's format PCT only adds the sign.
        if (metadata.original_variable_types.get(header[position]) or "").upper().startswith(_PERCENT):
            column = replace(column, percent=np.ones(len(column), dtype=bool))
        columns[name] = replace(
            column, labels=labels, title=read.column_names_to_labels.get(header[position])
        )
    return RawTable(columns, np.arange(1, len(frame) + 1), header), metadata


def _call(function: str, kind: str, file: IO[bytes], **options: Any) -> Any:
    import pyreadstat

    file.seek(0)
    try:
        with _ONE_AT_A_TIME:
            return getattr(pyreadstat, function)(file, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError, ValueError) as error:
        text = str(error).lower()
        if "encoding" in options and (
            isinstance(error, UnicodeError) or re.search("encoding|character set", text)
        ):
            raise UnicodeError from None
        if re.search("unsupported|not supported", text):
            message = f"the file is truncated, or in a version or compression of {kind} that cannot be read."
            raise UnreadableError(message, "Save it in another version, or as CSV.") from None
        raise damaged(kind) from None


def _labels(labels: dict[Any, Any]) -> dict[Any, str]:
    return {as_cell(code): str(label) for code, label in labels.items()}

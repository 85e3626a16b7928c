"""CSV and other delimited text."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from data_contracts.errors import UnreadableError
from data_contracts.readers.blocks import Dialect, Splitter, read_line
from data_contracts.readers.cells import RawTable, Request, check_size
from data_contracts.readers.encodings import code_page, marked_encoding
from data_contracts.readers.layout import (
    HEAD_ROWS,
    Header,
    OddRow,
    check_split,
    cut_out,
    filled_rows,
    find_header,
)
from data_contracts.words import counted, first_rows

_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_HEAD_CHARACTERS = 2**23


@dataclass(frozen=True)
class _Layout:
    dialect: Dialect
    header: Header
    lines_above: int  # lines of text before the first row of data
    width: int  # cells in a row of data
    regular: float  # the share of the first rows that have that many


def read_text(file: IO[bytes], request: Request) -> RawTable:
    known = marked_encoding(file.read(4096)) or request.reading.encoding
    guessed = False
    try:
        table = _read(file, request, encoding := known or "utf-8", "strict")
    except UnicodeError:
        if known:
            raise UnreadableError(
                f"the file is not {known} text throughout: it is truncated, or has another encoding.",
                "Export it again as UTF-8, or correct the site's `encoding`.",
            ) from None
        # A byte that the code page lacks matters only in a needed cell, where it fails the contract.
        table, guessed = _read(file, request, encoding := code_page(file, request), "replace"), True
    table.encoding_guessed = guessed
    if encoding not in ("utf-8", request.reading.encoding):
        table.detected(f"encoding: {encoding}")
    return table


def _read(file: IO[bytes], request: Request, encoding: str, errors: str) -> RawTable:
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, errors)
    try:
        layout = _find_layout(_head(stream), request)
        header = layout.header
        found = request.locate(header.names)
        unnamed = list(range(len(header.names), layout.width))
        stream.seek(0)
        for _ in range(layout.lines_above):
            stream.readline()
        splitter = Splitter(layout.dialect, layout.width, header.positions(found) + unnamed, header.start)
        columns, rows = splitter.split(stream)
    finally:
        stream.detach()
    overflow = (
        filled_rows([columns.pop(position) for position in unnamed]) if unnamed else np.zeros(0, dtype=bool)
    )
    table, odd = cut_out(header, found, columns, rows, request, splitter.row, splitter.odd)
    if len(table.rows) and overflow.any():
        odd += [OddRow(int(row), ()) for row in rows[overflow] if row <= table.rows[-1]]
    if odd:
        fault = _ragged(sorted(odd, key=lambda row: row.number), splitter, len(header.names))
        if len(odd) > len(table.rows) / 2 or overflow.any():
            raise fault
        table.faults.append(fault)
    elif splitter.ends_mid_line and len(table.rows) and _may_be_cut(table, found, splitter):
        table.warnings.append(
            f"the file may be truncated: its last row ({splitter.row}) is unusually short, and has no line "
            "ending."
        )
    table.separator = layout.dialect.separator
    if table.separator not in (",", request.reading.separator):
        name = _SEPARATORS.get(table.separator, table.separator)
        table.detected(f"separator: {name}")
    return table


def _head(stream: IO[str]) -> list[str]:
    lines: list[str] = []
    size = 0
    while len(lines) < HEAD_ROWS and size < _HEAD_CHARACTERS and (line := read_line(stream)):
        lines.append(line)
        size += len(line)
    if len(lines) < HEAD_ROWS and not any(line.strip("\ufeff\x1a,; \t\n") for line in lines):
        raise UnreadableError("the file is empty.")
    return lines


def _find_layout(lines: list[str], request: Request) -> _Layout:
    """The separator that brings out the most of the study's names."""
    lines = [lines[0].lstrip("\ufeff"), *lines[1:]]
    given = request.reading.separator
    if stated := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\s*', lines[0], re.IGNORECASE):
        given, lines[0] = given or stated[1], "\n"
    layouts: list[_Layout] = []
    for separator in [given] if given else _SEPARATORS:
        # Spaces part the words of titles and names too, so they are the last resort.
        if separator == " " and any(layout.width > 1 or request.everything for layout in layouts):
            continue
        if layout := _layout(lines, separator, request):
            layouts.append(layout)
    if not layouts:
        check_split(() if request.reading.columns else lines, request)
        raise request.no_header("or set `separator` or `encoding`")
    return max(layouts, key=lambda layout: (layout.header.score, layout.regular, layout.width))


def _layout(lines: list[str], separator: str, request: Request) -> _Layout | None:
    dialect = Dialect(separator)
    reader = dialect.reader(lines)
    rows, ends = [], [0]
    try:
        for row in reader:
            if separator != " ":
                check_size(0, len(row), 0)
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        return None
    if (header := find_header(rows, request)) is None:
        return None
    data = [row for row in rows[header.start :] if any(row)]
    widths = Counter(map(len, data))
    width = widths.most_common(1)[0][0] if data else len(header.names)
    body = lines[ends[header.start] :]
    usual = [row for row in data if len(row) == width]
    named = max((position + 1 for position, name in enumerate(header.names) if name), default=1)
    if width == len(header.names) + 1 and _has_row_names(usual, body, separator):
        header = replace(header, names=["", *header.names])
    elif width < named or any(any(row[len(header.names) :]) for row in usual):
        width = len(header.names)
    padded = any(re.search(f'(^|{re.escape(separator)}) +"', line) for line in body if ' "' in line)
    return _Layout(
        Dialect(separator, padded), header, ends[header.start], width, widths[width] / max(len(data), 1)
    )


def _has_row_names(rows: list[list[str]], lines: list[str], separator: str) -> bool:
    """R's write.table numbers the rows, and gives that column no cell in the header.

    A decimal comma outside quotes also makes rows one cell longer, but R would have quoted the numbers.
    """
    names = [row[0] for row in rows]
    numbered = all(name.isdigit() for name in names) and len(set(names)) == len(names)
    return (
        numbered and any(row[-1].strip() for row in rows) and (separator != "," or lines[0].startswith('"'))
    )


def _ragged(odd: list[OddRow], splitter: Splitter, width: int) -> UnreadableError:
    rows = [row.number for row in odd]
    if rows == [splitter.row] and 0 < len(odd[0].cells) < splitter.width:
        return UnreadableError(
            f"the file seems truncated: its last row ({rows[0]}) has {len(odd[0].cells)} of {width} cells.",
            rows=rows,
        )
    count = ("at least " if splitter.stopped_early else "") + counted(len(rows), "row")
    return UnreadableError(
        f"the rows are ragged: the header has {width} cells, and there are more or fewer in {count} "
        f"{first_rows(rows)}.",
        "Export it again, with quotes around cells that hold the separator, such as decimal commas.",
        rows=rows,
    )


def _may_be_cut(table: RawTable, found: dict[str, int], splitter: Splitter) -> bool:
    """A cut in a row's first cell leaves what looks like a note, and one in its last cell a whole row."""
    if table.rows[-1] < splitter.row:
        return bool(splitter.odd) and splitter.odd[-1].number == splitter.row == table.rows[-1] + 1
    for name in [name for name, position in found.items() if position == splitter.width - 1]:
        *others, last = (
            len(str(cell)) for cell in table.columns[name].take(np.arange(len(table.rows))[-50:]).cells()
        )
        return bool(others) and last < min(others)
    return False

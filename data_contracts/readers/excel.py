"""Workbooks: .xlsx, .xlsm, .xlsb, .xls and .ods, through python-calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import RawTable, Request, as_cell, damaged, from_cells
from data_contracts.readers.containers import FAULTS, check_growth
from data_contracts.readers.layout import HEAD_ROWS, Header, cut_out, filled_rows, find_header
from data_contracts.words import fold, listed, suggestion

_FILLED_CELL = re.compile(rb'[<:]c [^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>/]*>')


def read_excel(file: IO[bytes], request: Request) -> RawTable:
    try:
        _check_workbook(file)
        file.seek(0)
        name, sheet, header = _choose_sheet(CalamineWorkbook.from_filelike(file), request)
    except PasswordError:
        raise UnreadableError("the workbook has a password.", "Save it without one.") from None
    except (CalamineError, *FAULTS):
        raise damaged("a workbook") from None
    found = request.locate(header.names)
    positions = header.positions(found)
    rows = [[row[position] for position in positions] for row in islice(_rows(sheet), header.start, None)]
    columns = [from_cells([row[index] for row in rows]) for index in range(len(positions))]
    filled = np.flatnonzero(filled_rows(columns))
    by_position = {position: column.take(filled) for position, column in zip(positions, columns, strict=True)}
    table, _ = cut_out(header, found, by_position, filled + header.start + 1, request)
    table.detected(f"sheet: '{name}'")
    return table


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """The rows from the sheet's first, and the columns from the first that is used."""
    return iter(()) if sheet.start is None else sheet.iter_rows()


def _choose_sheet(workbook: Any, request: Request) -> tuple[str, Any, Header]:
    """The sheet that the study names, else the only one whose header fits best."""
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if request.reading.sheet is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        names = [_named_sheet([sheet.name for sheet in sheets], request.reading.sheet)]
    best: tuple[str, Any, Header] | None = None
    equals: list[str] = []
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        header = find_header([list(map(as_cell, row)) for row in islice(_rows(sheet), HEAD_ROWS)], request)
        if header is not None and (best is None or header.score > best[2].score):
            best, equals = (name, sheet, header), [name]
        elif header is not None and best is not None and header.score == best[2].score:
            equals.append(name)
    if best is None:
        raise request.no_header("or name another `sheet`")
    if len(equals) > 1:
        raise UnreadableError(
            f"the sheets {listed(equals)} all have the study's columns.", "Name one in the site's `sheet`."
        )
    return best


def _named_sheet(names: list[str], wanted: object) -> str:
    for name in names:
        if fold(name) == fold(str(wanted)):
            return name
    if type(wanted) is int and 1 <= wanted <= len(names):
        return names[wanted - 1]
    raise UnreadableError(
        f"there is no sheet '{wanted}'.{suggestion(wanted, names)}",
        f"Set `sheet` to one of {listed(names)}, or to its position, counted from 1.",
    )


def _check_workbook(file: IO[bytes]) -> None:
    """A sheet is held as a full grid, so one far cell in a tiny file could take all memory."""
    if file.read(2) != b"PK":
        return
    packed = file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        check_growth(sum(part.file_size for part in archive.infolist()), packed, limits.WHOLE_BYTES)
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    _check_sheet(sheet)


def _check_sheet(sheet: IO[bytes]) -> None:
    width = height = 0
    rest = b""
    while block := sheet.read(2**22):
        if cells := _FILLED_CELL.findall(rest + block):
            letters, numbers = zip(*cells, strict=True)
            width = max(width, *(_column_number(column) for column in set(letters)))
            height = max(height, *map(int, set(numbers)))
        if width * height > limits.SHEET_CELLS:
            raise UnreadableError(
                f"a sheet spans {height:,} rows and {width:,} columns, past the limit of "
                f"{limits.SHEET_CELLS:,} cells.",
                "Delete stray cells far from the table, or save it as CSV.",
            )
        rest = block[-200:]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))

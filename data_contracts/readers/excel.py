"""Workbooks: .xlsx, .xlsm, .xlsb, .xls and .ods, through python-calamine."""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import IO, Any
from xml.etree.ElementTree import ParseError

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import RawTable, Request, as_cell, damaged, from_cells
from data_contracts.readers.containers import FAULTS
from data_contracts.readers.layout import HEAD_ROWS, Header, check_split, cut_out, filled_rows, find_header
from data_contracts.readers.sheets import Survey, check_span, passed_limit
from data_contracts.readers.workbooks import PASSWORD, survey_workbook
from data_contracts.words import counted, first_rows, fold, listed, suggestion

_DATE, _DATE_AS_TEXT = re.compile(r"\d{4}-\d\d-(\d\d)"), re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d\d")


class _Sheet:
    """A sheet's rows from its first, and its columns from the first that is used."""

    def __init__(self, workbook: Any, name: str, survey: Survey, request: Request) -> None:
        check_span({name: survey})
        self.name, self.survey, self.cells = name, survey, workbook.get_sheet_by_name(name)
        self.left: int = self.cells.start[1] if self.cells.start else 0
        self.height: int = self.cells.end[0] + 1 if self.cells.start else 0
        merged = self.cells.merged_cell_ranges or survey.merged
        self.merged = [
            (top, bottom, column - self.left) for (top, column), (bottom, _) in merged if bottom > top
        ]
        self.header = find_header(
            [list(map(as_cell, row)) for row in islice(self.rows(), HEAD_ROWS)], request
        )
        self.score = self.header.score if self.header else 0

    def rows(self) -> Iterator[list[Any]]:
        """A cell that is merged down over several rows has its value in each."""
        starting = defaultdict(list)
        for top, bottom, column in self.merged:
            starting[top].append((bottom, column))
        running: list[tuple[int, int, Any]] = []
        for number, row in enumerate(self.cells.iter_rows() if self.cells.start else ()):
            running = [merge for merge in running if merge[0] >= number]
            running += [(end, c, row[c]) for end, c in starting.get(number, ()) if 0 <= c < len(row)]
            for _, column, value in running:
                row[column] = value
            yield row


def read_excel(file: IO[bytes], request: Request) -> RawTable:
    try:
        file, surveys = survey_workbook(file)
        file.seek(0)
        sheet, header, others = _choose_sheet(CalamineWorkbook.from_filelike(file), surveys, request)
    except PasswordError:
        raise UnreadableError(*PASSWORD) from None
    except (CalamineError, ParseError, struct.error, OSError, *FAULTS) as error:
        if getattr(error, "errno", None):
            raise  # the disk failed, not the file
        raise damaged("a workbook") from None
    found = request.locate(header.names)
    positions = header.positions(found)
    picked = ([row[position] for position in positions] for row in sheet.rows())
    rows = {n: row for n, row in islice(enumerate(picked), header.start, None) if row.count("") < len(row)}
    numbers = np.array(list(rows), dtype=np.int64)
    columns = {p: from_cells([row[index] for row in rows.values()]) for index, p in enumerate(positions)}
    for position in [position for position in positions if position + sheet.left in sheet.survey.percent]:
        shown = np.isin(numbers, sheet.survey.percent[position + sheet.left])
        columns[position] = replace(columns[position], percent=shown)
    filled = np.flatnonzero(filled_rows(list(columns.values())))
    columns = {position: column.take(filled) for position, column in columns.items()}
    table, _ = cut_out(header, found, columns, numbers[filled] + 1, request, sheet.height)
    _add_doubts(table, {name: position + sheet.left for name, position in found.items()}, sheet.survey)
    table.detected(f"sheet: '{sheet.name}'")
    if merged := sum(top >= header.start and column in found.values() for top, _, column in sheet.merged):
        table.note(
            "detected", f"{counted(merged, 'merged cell')}, whose value counts in each of its rows", merged
        )
    if others:
        table.note("ignored", f"{counted(len(others), 'other sheet')}: {listed(others, 5)}", len(others))
    if alike := [name for name, score in others.items() if score >= max(2, header.score / 2)]:
        table.warnings.append(
            f"only the sheet '{sheet.name}' was read, though {listed(alike)} has many of the study's "
            "columns. If its rows belong too, put all rows on one sheet. If not, set the site's `sheet`."
        )
    return table


def _add_doubts(table: RawTable, places: Mapping[str, int], survey: Survey) -> None:
    """Where the cells may not be what their author sees. `places` are the columns' positions in the sheet."""
    if rows := table.rows[np.isin(table.rows - 1, survey.hidden)].tolist():
        table.warnings.append(
            f"read {counted(len(rows), 'row')} that a filter or the author has hidden {first_rows(rows)}. "
            "To leave rows out, delete them or set `where`."
        )
    for name, column in table.columns.items():
        if rows := table.rows[np.isin(table.rows - 1, survey.unworked.get(places[name], []))].tolist():
            message = f"'{name}' has a formula without its result in {counted(len(rows), 'row')}"
            message += f" {first_rows(rows)}."
            way_out = "Open the workbook in a spreadsheet, and save it again."
            table.faults.append(UnreadableError(message, way_out, rows=rows, column=name))
        if column.text is not None and _half_converted(column.text.drop_null().unique().to_pylist()):
            table.warnings.append(
                f"'{name}' has dates only up to the 12th of a month, and later days as text. A spreadsheet "
                "has probably swapped day and month where it could. Export the column again, as 2026-01-31."
            )


def _half_converted(words: list[str]) -> bool:
    days = [int(match[1]) for match in map(_DATE.match, words) if match]
    if len(days) < 3 or max(days) > 12:
        return False
    left = [max(int(match[1]), int(match[2])) for match in map(_DATE_AS_TEXT.match, words) if match]
    return min(left, default=0) > 12


def _choose_sheet(
    workbook: Any, surveys: Mapping[str, Survey], request: Request
) -> tuple[_Sheet, Header, dict[str, float]]:
    """The sheet that the study names, else the only visible one whose header fits best.

    Also how well the others fit, which is 0 if one was named.
    """
    sheets = {s.name: s.visible for s in workbook.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
    scores: dict[str, float] = dict.fromkeys(sheets, 0)
    visible = [name for name in sheets if sheets[name] == SheetVisibleEnum.Visible]
    hidden = [n for n in sheets if n not in visible and not passed_limit({n: surveys.get(n, Survey())})]
    if request.reading.sheet is not None:
        visible, hidden = [_named_sheet(list(sheets), request.reading.sheet)], []
    best = None
    for name in (*visible, *hidden):
        sheet = _Sheet(workbook, name, surveys.get(name, Survey()), request)
        scores[name] = sheet.score
        if name in visible and (best is None or sheet.score > best.score):
            best = sheet
    if best is None or best.header is None:
        check_split((row[0] for row in islice(best.rows(), HEAD_ROWS) if row) if best else (), request)
        raise request.no_header("or name another `sheet`")
    if len(equals := [name for name in visible if scores[name] == best.score]) > 1:
        raise UnreadableError(
            f"the sheets {listed(equals)} all have the study's columns.", "Name one in the site's `sheet`."
        )
    del scores[best.name]
    return best, best.header, scores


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

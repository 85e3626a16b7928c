"""The surveys of Excel's binary formats: .xls through xlrd, and .xlsb from its records."""

import io
import struct
from collections.abc import Iterator

from data_contracts.errors import UnreadableError
from data_contracts.readers.sheets import Survey, percent_styles

# The types of records in .xlsb
_ROW, _CELLS, _SHORT_CELLS, _BLANKS, _MERGE = 0, range(1, 12), range(12, 19), (1, 12), 176
_FORMAT, _STYLE, _CELL_STYLES, _SHEET = 44, 47, 617, 156


def survey_xls(content: bytes) -> dict[str, Survey]:
    import xlrd

    sheets = {}
    try:
        book = xlrd.open_workbook(
            file_contents=content,
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,  # some writers' sound files draw it
        )
        formats = {number: entry.format_str or "" for number, entry in book.format_map.items()}
        percent = percent_styles((style.format_key for style in book.xf_list), formats)
        for index, sheet in enumerate(book):
            survey = sheets[sheet.name] = Survey()
            survey.hidden = [row for row, info in sheet.rowinfo_map.items() if info.hidden]
            for row in range(sheet.nrows):
                for column, kind in enumerate(sheet.row_types(row)):
                    if kind not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                        survey.add(row + 1, column + 1, 1)
                        if sheet.cell_xf_index(row, column) in percent:
                            survey.percent[column].append(row)
            book.unload_sheet(index)
    except Exception:  # xlrd raises errors of many types, and their text may quote a cell
        raise UnreadableError(
            "the file is truncated, or is an Office file that cannot be read as a workbook.",
            "Open it, and save the table as .xlsx or CSV.",
        ) from None
    return sheets


def xlsb_names(workbook: bytes) -> dict[str, str]:
    """The sheets' names, by the id of their link to a part of the archive."""
    links = ((_text(body[8:]), body) for kind, body in _records(workbook) if kind == _SHEET)
    return {link: _text(body[12 + 2 * len(link) :]) for link, body in links}


def xlsb_percent_styles(content: bytes) -> set[int]:
    formats: dict[int, str] = {}
    styles: list[int] = []
    for kind, body in _records(content):
        if kind == _FORMAT:
            formats[int.from_bytes(body[:2], "little")] = _text(body[2:])
        elif kind == _CELL_STYLES:
            styles = []  # those before it are named styles, to which no cell points
        elif kind == _STYLE:
            styles.append(int.from_bytes(body[2:4], "little"))
    return percent_styles(styles, formats)


def survey_xlsb(sheet: bytes, percent: set[int]) -> Survey:
    survey, row, column = Survey(), 0, -1
    for kind, body in _records(sheet):
        if kind == _ROW:
            row, column = *struct.unpack_from("<I", body), -1
            survey.hidden += [row] * bool(int.from_bytes(body[11:12]) & 16)
        elif kind in _CELLS or kind in _SHORT_CELLS:
            # A short cell does not give its column, which is the next.
            column, style = (
                struct.unpack_from("<IH", body)
                if kind in _CELLS
                else (column + 1, *struct.unpack_from("<H", body))
            )
            if kind not in _BLANKS:
                survey.add(row + 1, column + 1, 1)
                if style in percent:
                    survey.percent[column].append(row)
        elif kind == _MERGE:
            top, bottom, left, right = struct.unpack_from("<4I", body)
            survey.merged.append(((top, left), (bottom, right)))
    return survey


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record starts with its type and its length, in groups of seven bits."""
    position = 0

    def number() -> int:
        nonlocal position
        value = shift = 0
        while position < len(content) and shift < 28:
            byte, position = content[position], position + 1
            value, shift = value | (byte & 127) << shift, shift + 7
            if byte < 128:
                break
        return value

    while position < len(content):
        kind, length = number(), number()
        yield kind, content[position : position + length]
        position += length


def _text(content: bytes) -> str:
    return content[4 : 4 + 2 * int.from_bytes(content[:4], "little")].decode("utf-16-le", "replace")

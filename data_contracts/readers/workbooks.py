"""What python-calamine does not tell of a workbook: its password, its sheets' extent, and percent formats."""

import io
import re
import zipfile
from typing import IO
from xml.etree import ElementTree

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.binary_workbooks import survey_xls, survey_xlsb, xlsb_names, xlsb_percent_styles
from data_contracts.readers.containers import check_growth, part_name
from data_contracts.readers.sheets import Survey, check_span, passed_limit, percent_styles

PASSWORD = "the workbook has a password.", "Save it without one."
_ENCRYPTED = re.escape("EncryptedPackage".encode("utf-16-le"))
_ENCRYPTED += rb"|\x09\x08\x10\0\0\x06\x05\0.{12}(\x86\0\0\0)?\x2f\0"  # in .xls, a record after the first
_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>/]*>(?!</)""")
_UNPLACED_CELL = re.compile(rb"<(?:\w+:)?c(?:/?>|\s(?![^>]*\br=))")
_ROW_OR_CELL = re.compile(
    rb"""<(?:\w+:)?(row|c)(?=[\s/>])(?:[^>]*?\sr=["']([A-Z]{0,3})(\d{1,9})["'])?[^>]*?(/?)>"""
)
_HIDDEN_ROW = re.compile(rb"""[<:]row(?=[^>]*\shidden=["'][1t])[^>]*?\sr=["'](\d{1,9})["'][^>/]*>""")
# A formula that a program wrote and no spreadsheet has worked out. The empty text is a result.
_UNWORKED = re.compile(rb"""<c\s(?![^>]*\bt=["']str)[^>]*><f\b[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>""")


def survey_workbook(file: IO[bytes]) -> tuple[IO[bytes], dict[str, Survey]]:
    """The file as python-calamine can read it, and its sheets by name."""
    packed = file.seek(0, io.SEEK_END)
    file.seek(0)
    if file.read(2) != b"PK":
        check_growth(packed, packed, limits.WHOLE_BYTES)
        file.seek(0)
        content = file.read()
        if re.search(_ENCRYPTED, content, re.DOTALL):
            raise UnreadableError(*PASSWORD)
        if "WordDocument".encode("utf-16-le") in content and "Workbook".encode("utf-16-le") not in content:
            raise UnreadableError(
                "the file is a Word document, which cannot be read.", "Save the table as CSV."
            )
        return file, _loaded_together(survey_xls(content))
    with zipfile.ZipFile(file) as archive:
        check_growth(sum(part.file_size for part in archive.infolist()), packed, limits.WHOLE_BYTES)
        parts = {part_name(part.filename): part for part in archive.infolist()}
        if any(part.flag_bits & 1 for part in parts.values()):
            raise UnreadableError(*PASSWORD)
        if "content.xml" in parts:
            return file, _loaded_together(_ods(archive, parts))
        sheets = _xlsx(archive, parts)
        if not any("\\" in part.orig_filename or part.filename.startswith("/") for part in parts.values()):
            return file, sheets
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as repacked:
            for part in parts.values():
                repacked.writestr(part.filename.replace("\\", "/").lstrip("/"), archive.read(part))
        return copy, sheets


def _loaded_together(sheets: dict[str, Survey]) -> dict[str, Survey]:
    """Opening an .xls or .ods file loads all its sheets."""
    check_span(sheets)
    return sheets


def _xlsx(archive: zipfile.ZipFile, parts: dict[str, zipfile.ZipInfo]) -> dict[str, Survey]:
    """Also .xlsb, which has the same parts as records."""

    def content(name: str) -> bytes:
        return archive.read(parts[name]) if name in parts else b""

    def elements(name: str, path: str) -> list[ElementTree.Element]:
        return ElementTree.fromstring(content(name)).findall(path) if name in parts else []

    def format_of(element: ElementTree.Element) -> int:
        return int(element.get("numFmtId") or 0)

    if binary := "xl/workbook.bin" in parts:
        linked, percent = (
            xlsb_names(content("xl/workbook.bin")),
            xlsb_percent_styles(content("xl/styles.bin")),
        )
    else:
        linked = {
            link: sheet.get("name", "")
            for sheet in elements("xl/workbook.xml", "{*}sheets/*")
            for key, link in sheet.items()
            if key.endswith("}id")
        }
        formats = {format_of(e): e.get("formatCode", "") for e in elements("xl/styles.xml", "{*}numFmts/*")}
        percent = percent_styles(map(format_of, elements("xl/styles.xml", "{*}cellXfs/*")), formats)
    names = {
        f"xl/{part_name(link.get('Target', '')).removeprefix('xl/')}": linked[link.get("Id", "")]
        for link in elements(f"xl/_rels/workbook.{'bin' if binary else 'xml'}.rels", "*")
        if link.get("Id") in linked
    }
    sheets = {}
    for name, part in parts.items():
        if name in names or re.search(r"worksheets/(?!.*index).*\.(xml|bin)$", name):
            with archive.open(part) as sheet:
                survey = survey_xlsb(sheet.read(), percent) if binary else _sheet(sheet, percent)
            if name in names:
                sheets[names[name]] = survey
            else:
                check_span({name: survey})
    return sheets


def _sheet(sheet: IO[bytes], percent: set[int]) -> Survey:
    survey, rest, row, column = Survey(), b"", 0, 0
    styled = re.compile(rf"""[<:]c\s[^>]*?\bs=["'](?:{"|".join(map(str, percent))})["'][^>/]*>""".encode())
    while block := sheet.read(2**22):
        block = rest + block
        end = block.rfind(b">") + 1
        block, rest = block[:end], block[end:][-1000:]
        if _UNPLACED_CELL.search(block):  # some writers leave out a place that is simply the next
            for tag, letters, number, empty in _ROW_OR_CELL.findall(block):
                if tag == b"row":
                    row, column = int(number or row + 1), 0
                    continue
                column = _column_number(letters) or column + 1
                if not empty:
                    survey.add(int(number or row), column, 1)
        elif cells := _FILLED_CELL.findall(block):
            letters, numbers = zip(*cells, strict=True)
            survey.add(max(map(int, set(numbers))), max(map(_column_number, set(letters))), len(cells))
            row = survey.height
        for pattern, places, any_ in (
            (styled, survey.percent, percent),
            (_UNWORKED, survey.unworked, b"</f>" in block),
        ):
            for letters, number in _FILLED_CELL.findall(b"".join(pattern.findall(block))) if any_ else ():
                places[_column_number(letters) - 1].append(int(number) - 1)
        if b"hidden" in block:
            survey.hidden += [int(number) - 1 for number in _HIDDEN_ROW.findall(block)]
    return survey


def _ods(archive: zipfile.ZipFile, parts: dict[str, zipfile.ZipInfo]) -> dict[str, Survey]:
    if "meta-inf/manifest.xml" in parts and b"encryption-data" in archive.read(
        parts["meta-inf/manifest.xml"]
    ):
        raise UnreadableError(*PASSWORD)
    sheets, survey, row = {}, Survey(), 0
    with archive.open(parts["content.xml"]) as content:
        for _, element in ElementTree.iterparse(content):
            if element.tag.endswith("}table"):
                sheets[_attributes(element).get("name", "")], survey, row = survey, Survey(), 0
            elif element.tag.endswith("}table-row"):
                rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
                filled = survey.filled
                for cell in map(_attributes, element):
                    columns = int(cell.get("number-columns-repeated", 1))
                    if "value-type" in cell:
                        survey.add(row + rows, column + columns, min(rows * columns, limits.COLUMNS))
                    # Equal neighbours are stored once. Past the limit, the sheet will be refused.
                    if cell.get("value-type") == "percentage" and not passed_limit({"": survey}):
                        for place in range(column, column + columns):
                            survey.percent[place] += range(row, row + rows)
                    if (span := int(cell.get("number-rows-spanned", 1))) > 1:
                        survey.merged.append(((row, column), (row + span - 1, column)))
                    column += columns
                shown = _attributes(element).get("visibility", "visible") == "visible"
                if not shown and survey.filled > filled and not passed_limit({"": survey}):
                    survey.hidden += range(row, row + rows)
                row += rows
                element.clear()
    return sheets


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))

"""What python-calamine does not tell of a workbook: its password, its sheets' extent, and percent formats.

A sheet is held as a full grid, so one far cell in a tiny file could take all memory. It is measured first.
"""

import io
import re
import struct
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.containers import check_growth, part_name

Place = tuple[int, int]  # a row and a column, from 0
PASSWORD = "the workbook has a password.", "Save it without one."
_ENCRYPTED = re.escape("EncryptedPackage".encode("utf-16-le"))
_ENCRYPTED += rb"|\x09\x08\x10\0\0\x06\x05\0.{12}(\x86\0\0\0)?\x2f\0"  # in .xls, a record after the first
_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>/]*>""")
_ROW = re.compile(rb"""[<:]row\s[^>]*?\br=["'](\d{1,9})["'][^>/]*><(?:\w+:)?c(?![^>]*\br=)[\s>]""")


@dataclass
class Survey:
    """One sheet. `merged` is filled only where python-calamine does not know of merged cells."""

    height: int = 0
    width: int = 0
    filled: int = 0
    percent: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))  # rows, by column
    merged: list[tuple[Place, Place]] = field(default_factory=list)

    def add(self, height: int, width: int, cells: int) -> None:
        self.height, self.width, self.filled = (
            max(self.height, height),
            max(self.width, width),
            self.filled + cells,
        )

    @property
    def too_large(self) -> bool:
        most = max(limits.SPARSE_CELLS, limits.SPARSENESS * self.filled)
        return self.height * self.width > min(most, limits.SHEET_CELLS)

    def check(self) -> None:
        if self.too_large:
            limit = f"{limits.SHEET_CELLS:,} cells"
            if self.height * self.width <= limits.SHEET_CELLS:
                limit = f"{limits.SPARSE_CELLS:,} cells for a sheet that is mostly empty"
            raise UnreadableError(
                f"a sheet spans {self.height:,} rows and {self.width:,} columns, past the limit of {limit}.",
                "Delete stray cells far from the table, or save it as CSV.",
            )


def survey_workbook(file: IO[bytes]) -> tuple[IO[bytes], dict[str, Survey]]:
    """The file as python-calamine can read it, and its sheets by name, where the format tells them."""
    packed = file.seek(0, io.SEEK_END)
    file.seek(0)
    if file.read(2) != b"PK":
        check_growth(packed, packed, limits.WHOLE_BYTES)
        content = file.read()
        if re.search(_ENCRYPTED, content, re.DOTALL):
            raise UnreadableError(*PASSWORD)
        if "WordDocument".encode("utf-16-le") in content and "Workbook".encode("utf-16-le") not in content:
            raise UnreadableError(
                "the file is a Word document, which cannot be read.", "Save the table as CSV."
            )
        return file, {}
    with zipfile.ZipFile(file) as archive:
        check_growth(sum(part.file_size for part in archive.infolist()), packed, limits.WHOLE_BYTES)
        parts = {part_name(part.filename): part for part in archive.infolist()}
        if any(part.flag_bits & 1 for part in parts.values()):
            raise UnreadableError(*PASSWORD)
        if "content.xml" in parts:
            return file, _ods(archive, parts)
        sheets = _xlsx(archive, parts)
        if not any("\\" in part.orig_filename or part.filename.startswith("/") for part in parts.values()):
            return file, sheets
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as repacked:
            for part in parts.values():
                repacked.writestr(part.filename.replace("\\", "/").lstrip("/"), archive.read(part))
        return copy, sheets


def _xlsx(archive: zipfile.ZipFile, parts: dict[str, zipfile.ZipInfo]) -> dict[str, Survey]:
    def elements(name: str, path: str) -> list[ElementTree.Element]:
        return ElementTree.fromstring(archive.read(parts[name])).findall(path) if name in parts else []

    formats = {"9": "%", "10": "%"}  # Excel's own two
    formats |= {
        e.get("numFmtId", ""): e.get("formatCode", "") for e in elements("xl/styles.xml", "{*}numFmts/*")
    }
    styles = [formats.get(e.get("numFmtId", ""), "") for e in elements("xl/styles.xml", "{*}cellXfs/*")]
    percent = [str(index) for index, code in enumerate(styles) if "%" in re.sub(r'"[^"]*"|\\.', "", code)]
    targets = {
        e.get("Id"): part_name(e.get("Target", "")) for e in elements("xl/_rels/workbook.xml.rels", "*")
    }
    names = {
        f"xl/{targets[value].removeprefix('xl/')}": sheet.get("name", "")
        for sheet in elements("xl/workbook.xml", "{*}sheets/*")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }
    sheets = {}
    for name, part in parts.items():
        if name in names or (
            "worksheets/" in name and name.endswith((".xml", ".bin")) and "index" not in name
        ):
            with archive.open(part) as sheet:
                survey = _binary_sheet(sheet.read()) if name.endswith(".bin") else _sheet(sheet, percent)
            if name in names:
                sheets[names[name]] = survey
            else:
                survey.check()
    return sheets


def _sheet(sheet: IO[bytes], percent_styles: list[str]) -> Survey:
    survey, rest = Survey(), b""
    styled = re.compile(rf"""[<:]c\s[^>]*?\bs=["'](?:{"|".join(percent_styles)})["'][^>/]*>""".encode())
    while block := sheet.read(2**22):
        block = rest + block
        end = block.rfind(b">") + 1
        block, rest = block[:end], block[end:][-1000:]
        if cells := _FILLED_CELL.findall(block):
            letters, numbers = zip(*cells, strict=True)
            survey.add(max(map(int, set(numbers))), max(map(_column_number, set(letters))), len(cells))
        elif rows := _ROW.findall(block):  # some writers place only the rows
            count = len(re.findall(rb"[<:]c[\s>]", block))
            survey.add(max(map(int, rows)), count // len(rows), count)
        for letters, number in (
            _FILLED_CELL.findall(b"".join(styled.findall(block))) if percent_styles else ()
        ):
            survey.percent[_column_number(letters) - 1].append(int(number) - 1)
    return survey


def _binary_sheet(content: bytes) -> Survey:
    """A sheet of .xlsb is a series of records, each a type and a length in groups of seven bits."""
    survey, position, row = Survey(), 0, 0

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
        if (
            kind <= 11 and kind != 1 and length >= 4
        ):  # 0 starts a row, 1 is an empty cell, the rest have values
            (index,) = struct.unpack_from("<I", content, position)
            if kind:
                survey.add(row + 1, index + 1, 1)
            else:
                row = index
        position += length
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
                survey.check()  # all sheets are loaded with the workbook
                sheets[_attributes(element).get("name", "")], survey, row = survey, Survey(), 0
            elif element.tag.endswith("}table-row"):
                rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
                for cell in map(_attributes, element):
                    columns = int(cell.get("number-columns-repeated", 1))
                    if "value-type" in cell:
                        survey.add(row + rows, column + columns, min(rows * columns, limits.COLUMNS))
                    if cell.get("value-type") == "percentage":
                        survey.percent[column].append(row)
                    if (span := int(cell.get("number-rows-spanned", 1))) > 1:
                        survey.merged.append(((row, column), (row + span - 1, column)))
                    column += columns
                row += rows
                element.clear()
    return sheets


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))

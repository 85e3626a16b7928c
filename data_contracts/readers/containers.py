"""Tell a file's format by its first bytes, and open gzip, zip, bzip2 and xz within the limits."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import damaged
from data_contracts.readers.encodings import marked_encoding
from data_contracts.words import listed

# What a file's first bytes match, for the formats that are read.
_SIGNATURES = {
    rb"PAR1.{0,60}?[\0\x15]": "Parquet",
    rb"ARROW1\0\0|\xff{4}.{3}\0[\x04-\x20]\0{3}": "Feather",
    rb"\xd0\xcf\x11\xe0": "Excel",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ\0": "xz",
    rb"\$FL[23]": "SPSS",
    rb".{40,42}ASCII SPSS PORT FILE|.{400,500}SPSSPORT": "SPSS portable",
    rb"<stata_dta>": "Stata",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"(RD[XAB][23]\r?\n)?(X\n\0{3}[\2\3]|B\n[\2\3]\0{3}|A\r?\n[23]\r?\n\d{6}\r?\n\d{6})": "R",
}
_FOREIGN = {
    rb"%PDF": "a PDF document",
    rb"\{\\rtf": "an RTF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"SQLite format": "a SQLite database",
    rb".{8}DUCK@": "a DuckDB database",
    rb"\0.{3}Standard (Jet|ACE) DB": "an Access database",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x80[\2-\5]": "a Python pickle",
    rb"ORC[\0-\x08\x0b\x0e-\x1f]|ORC\n[\0-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"FEA1.{0,60}?\0": "a Feather file of version 1",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog of formats",
    rb"(?i)(\xef\xbb\xbf)?\s*(<!doctype html|<html|<table|mime-version:)": "a web page",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "an XML document",
    rb"version https://git-lfs": "a Git LFS pointer",
}
_ENCRYPTED = rb"PARE.{0,60}?\0|.{8}ENCRYPTEDSAV|.{36}ENCRYPTED|-----BEGIN PGP MESSAGE|age-encryption\.org/"
_JSON = re.compile(r"""\s*(\[\s*)?\{\s*("(\\.|[^"\\])*"\s*:|\})|\s*\[\s*\[\s*["\d]""")
_OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENT_PARTS = {
    "word/document.xml": "a Word document",
    "index/document.iwa": "an Apple Numbers file",
    "[content_types].xml": "an Office file of an unusual kind",
}
_DOCUMENTS = {".md", ".pdf", ".doc", ".docx", ".html", ".rtf"}
COMPRESSIONS = (*_OPENERS, "zip")
FAULTS = (
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    gzip.BadGzipFile,
)


def format_of(file: IO[bytes], name: str) -> str:
    """The content decides, since exports often carry the wrong extension."""
    head = file.read(1024)
    file.seek(0)
    if not head:
        raise UnreadableError("the file is empty.")
    if re.match(_ENCRYPTED, head, re.DOTALL):
        raise UnreadableError("the file is encrypted, or has a password.", "Save it without one.")
    if what := _first_match(_FOREIGN, head):
        way_out = (
            "Unpack it." if re.search("archive|compressed", what) else "Save the table as CSV or Parquet."
        )
        raise UnreadableError(f"the file is {what}, which cannot be read.", way_out)
    kind = _first_match(_SIGNATURES, head) or "text"
    if kind == "text" and _JSON.match(head.decode(marked_encoding(head) or "utf-8", "replace")):
        return "JSON"
    if kind == "text" and name.lower().endswith(".dta") and b"\0" in head:
        return "Stata"  # before version 13 there was no signature
    if kind == "zip":
        try:
            with zipfile.ZipFile(file) as archive:
                names = {part_name(name) for name in archive.namelist()}
        except FAULTS:
            raise damaged("a zip archive or a workbook") from None
        kind = "Excel" if _WORKBOOK_PARTS & names else "zip"
        for part, what in _DOCUMENT_PARTS.items():
            if part in names and kind == "zip":
                raise UnreadableError(f"the file is {what}, which cannot be read.", "Save the table as CSV.")
        file.seek(0)
    return kind


def part_name(name: str) -> str:
    """A path inside a workbook. Some writers use backslashes, or capitals."""
    return name.replace("\\", "/").lstrip("/").lower()


def _first_match(kinds: Mapping[bytes, str], head: bytes) -> str | None:
    return next((kind for pattern, kind in kinds.items() if re.match(pattern, head, re.DOTALL)), None)


@contextmanager
def unpacked(path: Path, kind: str) -> Iterator[tuple[IO[bytes], str]]:
    """The one file inside, and its name. It is measured first, so that a bomb takes no memory."""
    with _open(path, kind) as (file, name):
        size, packed = 0, path.stat().st_size
        try:
            while block := file.read(2**20):
                size += len(block)
                check_growth(size, packed, limits.FILE_BYTES)
        except (*FAULTS, OSError) as error:
            if getattr(error, "errno", None):
                raise  # the disk failed, not the file
            raise damaged(kind) from None
        file.seek(0)
        yield file, name


def check_growth(size: int, packed: int, most: int) -> None:
    if size > most:
        raise UnreadableError(
            f"the file holds more than the limit of {most // 2**30} GB.",
            "Export only the columns that the study needs, as CSV or Parquet.",
        )
    if size > max(limits.BOMB_BYTES, limits.COMPRESSION * packed):
        raise UnreadableError(
            f"decompressed, the file passes the limit of {limits.COMPRESSION} times its size.",
            "If it really is a table, send it as CSV without compression.",
        )


@contextmanager
def _open(path: Path, kind: str) -> Iterator[tuple[IO[bytes], str]]:
    if kind != "zip":
        with _OPENERS[kind](path) as file:
            yield file, path.stem
        return
    with zipfile.ZipFile(path) as archive:
        member = _only_member(archive)
        check_growth(member.file_size, path.stat().st_size, limits.FILE_BYTES)
        try:
            file = archive.open(member)
        except NotImplementedError:
            raise UnreadableError(
                "the archive is compressed by a method that cannot be read, such as Deflate64.",
                "Unpack it, and name the table in `path`.",
            ) from None
        except FAULTS:
            raise damaged(kind) from None
        with file:
            yield file, member.filename


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    def is_data(member: zipfile.ZipInfo) -> bool:
        name = PurePosixPath(member.filename.lower())
        aside = name.name.startswith((".", "readme", "license", "thumbs.db")) or "__macosx" in name.parts
        return not (member.is_dir() or aside or name.suffix in _DOCUMENTS)

    members = list(filter(is_data, archive.infolist()))
    if len(members) != 1:
        held = (
            f"{len(members):,} files ({listed((m.filename for m in members), 5)})" if members else "no table"
        )
        raise UnreadableError(
            f"the archive holds {held}, where one table is expected.",
            "Zip the table alone, or unpack the archive and list its tables in `path`.",
        )
    if members[0].flag_bits & 1:
        raise UnreadableError("the archive has a password.", "Unpack it, and name the table in `path`.")
    return members[0]

"""Tell a file's format by its first bytes, and open gzip, zip, bzip2 and xz within the limits."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import damaged
from data_contracts.words import listed

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ\0": "xz",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}
_FOREIGN = {
    b"%PDF": "a PDF document",
    b"ARROW1": "an Arrow or Feather file",
    b"SQLite format": "a SQLite database",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"RDX": "an R data file",
    b"<!doctype html": "a web page",
    b"<html": "a web page",
    b"<table": "a web page",
    b"<?xml": "an XML document",
    b'{"': "JSON",
    b"[{": "JSON",
    b"version https://git-lfs": "a Git LFS pointer",
}
_OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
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
    head = file.read(64)
    file.seek(0)
    if not head:
        raise UnreadableError("the file is empty.")
    for signature, what in _FOREIGN.items():
        if head.lower().startswith(signature.lower()) and (signature != b"RDX" or head[4:5] == b"\n"):
            raise UnreadableError(f"the file is {what}, which cannot be read.", "Save it as CSV or Parquet.")
    kind = next((kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)), "text")
    if kind == "Parquet" and head[4:].isascii() and b"\0" not in head and b"\x15" not in head:
        return "text"  # a first column named PAR1
    if kind == "text" and name.lower().endswith(".dta") and b"\0" in head:
        return "Stata"  # before version 13 there was no signature
    if kind == "zip":
        try:
            with zipfile.ZipFile(file) as archive:
                kind = "Excel" if _WORKBOOK_PARTS.intersection(archive.namelist()) else "zip"
        except FAULTS:
            raise damaged("a zip archive or a workbook") from None
        file.seek(0)
    return kind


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

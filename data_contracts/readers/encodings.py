"""Which encoding a text file has."""

import codecs
import re
from typing import IO

from data_contracts.readers.cells import Request
from data_contracts.words import fold

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Windows' pages first, then those of old Macs, DOS and Unix. UTF-8 is here for files with a few bad bytes.
_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gb18030", "cp949", "cp950"),
    *("mac_roman", "cp850", "iso8859-2", "iso8859-15", "koi8-r"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def code_page(file: IO[bytes], request: Request) -> str:
    """The code page in which the file holds most of the study's own names and values.

    That is better evidence than letter frequencies, and a wrong choice shows as an unknown category. Only
    where the study has no such words does charset-normalizer guess.
    """
    sample = _accented_cells(file)
    words = {fold(word) for word in (*request.spellings, *request.words) if not word.isascii()}

    def matches(encoding: str) -> int:
        text = fold(sample.decode(encoding, errors="replace"))
        return sum(len(word) for word in words if word in text)

    best = max(_CODE_PAGES, key=matches)
    if matches(best):
        return best
    from charset_normalizer import from_bytes

    guesses = from_bytes(sample, cp_isolation=list(_CODE_PAGES))
    guess = guesses.best()
    # A few words fit many pages equally well, and then the Western one is by far the likeliest.
    if guess is None or any("cp1252" in g.could_be_from_charset and g.chaos <= guess.chaos for g in guesses):
        return "cp1252"
    return guess.encoding


def _accented_cells(file: IO[bytes]) -> bytes:
    file.seek(0)
    cells: dict[bytes, None] = {}
    blocks = 0
    while blocks < 4 and (block := file.read(2**20)):
        if not block.isascii():
            blocks += 1
            cells |= dict.fromkeys(cell for cell in re.split(rb'[\r\n\t;"]', block) if not cell.isascii())
    return b"\n".join(cells)

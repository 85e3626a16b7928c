"""Numbers from text, in any locale, without guessing.

A cell is read with a decimal point and with a decimal comma. Most have one reading only, and show which mark
the file uses. `1,234` has two, and is read only if the column, the file or the study shows the mark.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_contracts.readers.cells import Floats, Mask

_GROUPERS = " '’\u00a0\u202f\u2009"
_ENOUGH = 3


@dataclass(frozen=True)
class Numerals:
    """Each cell's value under either decimal mark, NaN where it has none."""

    with_point: Floats
    with_comma: Floats
    grouped: Mask  # read with a point, the cell has thousands separators

    def evidence(self) -> Counter[str]:
        """How many cells can be read under one mark only. 1,234.5 is no slip, and counts more."""
        counts: Counter[str] = Counter()
        for mark, own, other in (
            (".", self.with_point, self.with_comma),
            (",", self.with_comma, self.with_point),
        ):
            shown = np.abs(own[~np.isnan(own) & np.isnan(other)])
            counts[mark] = len(shown) + _ENOUGH * int((shown >= 1000).sum())
        return +counts

    def ambiguous(self) -> Mask:
        result: Mask = (self.with_point < self.with_comma) | (self.with_point > self.with_comma)
        return result

    def values(self, mark: str, *, strict: bool = False) -> Floats:
        """Unless `strict`, a cell that has only the other reading takes it."""
        first, second = (
            (self.with_point, self.with_comma) if mark == "." else (self.with_comma, self.with_point)
        )
        return first.copy() if strict else np.where(np.isnan(first), second, first)


def read_numerals(text: pa.Array) -> Numerals:
    if (plain := read_plain(text)) is not None:
        return plain
    encoded = text.dictionary_encode()
    cells = pc.utf8_trim_whitespace(encoded.dictionary)
    # Spreadsheets mark numbers that are stored as text with '12 or ="12".
    cells = pc.replace_substring_regex(cells, """^'|^="(.*)"$""", r"\1")
    cells = pc.replace_substring(pc.ascii_lower(cells), "−", "-")
    # The extra last entry stands for the empty cells.
    codes = encoded.indices.fill_null(len(cells)).to_numpy()
    point, comma = (np.append(_read(cells, *marks), np.nan)[codes] for marks in (".,", ",."))
    grouped = np.append(_matches(cells, f"[0-9][,{_GROUPERS}][0-9]"), False)[codes]
    return Numerals(point, comma, grouped & ~np.isnan(point))


def decimal_mark(own: Numerals, in_file: Counter[str], separator: str | None) -> str | None:
    """The mark by which to read a column's ambiguous cells, or None if nothing tells."""
    ambiguous = own.ambiguous()
    # One slip of the finger must not decide how a whole column is read.
    needed = min(_ENOUGH, int(ambiguous.sum()))
    for evidence in (own.evidence(), in_file):
        if len(evidence) > 1:
            return None
        if evidence and evidence.total() >= needed:
            return next(iter(evidence))
    if "," in in_file or (ambiguous & own.grouped).any() or (separator == ";" and not in_file):
        return None
    if in_file:
        return "."
    # 1.234 is a decimal fraction, unless many such cells stand beside whole numbers: 987, 1.234, 12.500.
    whole = own.with_point == own.with_comma
    return None if whole.any() and len(np.unique(own.with_point[ambiguous])) >= 10 else "."


def read_plain(text: pa.Array) -> Numerals | None:
    """The usual column, with nothing but numbers as programs write them, which pyarrow converts in one go."""
    try:
        text[:20].cast(pa.float64())  # a cast that fails for every cell is slow to fail
        point = _floats(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    if np.isnan(point).sum() > text.null_count:
        return None
    dotted = pc.match_substring(text, ".").fill_null(False).to_numpy(zero_copy_only=False)
    comma = np.where(dotted, np.nan, point)
    # The regular expression is slow, and only short cells can match it.
    short = np.flatnonzero(dotted & (pc.binary_length(text).fill_null(0).to_numpy() <= 8))
    thousands = short[_matches(text.take(short), r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$")]
    comma[thousands] = np.round(point[thousands] * 1000)
    return Numerals(point, comma, np.zeros(len(point), dtype=bool))


def _read(cells: pa.Array, decimal: str, thousands: str) -> Floats:
    groups = "|".join(f"(?:[{mark}][0-9]{{3}})+" for mark in (thousands, _GROUPERS))
    indian = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}){indian}"
    digits = f"(?:[0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?"
    valid = pc.match_substring_regex(
        cells, f"^[-+]?(?:{digits}|(?:{whole})(?:[{decimal}][0-9]*)?|inf|infinity)$"
    )
    bare = pc.replace_substring_regex(pc.if_else(valid, cells, None), f"[{thousands}{_GROUPERS}]", "")
    return _floats(pc.replace_substring(bare, decimal, ".").cast(pa.float64()))


def _matches(cells: pa.Array, pattern: str) -> Mask:
    result: Mask = pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)
    return result


def _floats(array: Any) -> Floats:
    return np.array(array.to_numpy(zero_copy_only=False), dtype=np.float64)

"""Turn one file's column into the study's numbers or categories: gaps, then `recode`, then `scale`."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from data_contracts.conversion.dates import day_orders, read_date
from data_contracts.conversion.numerals import Numerals, read_numerals, read_plain
from data_contracts.readers.cells import Cell, Floats, Mask, RawColumn
from data_contracts.study.contract import Rules
from data_contracts.study.matching import TRUTHS, Value, Vocabulary, as_number, is_gap
from data_contracts.study.settings import Scale
from data_contracts.words import GAP_WORDS, fold, spelled

GAP, UNKNOWN = -1, -2
# In a column of numbers these are gaps too: Python's None, and the special missing values of SAS and Stata.
_NUMBER_GAPS = GAP_WORDS | {"none", "._"} | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_FLAGS = {"yes": 1, "y": 1, "t": 1, "no": 0, "n": 0, "f": 0}
_GAP_WORD = "a word for a gap, such as NA or ?,"
_CODED = "made a gap by `missing_codes`"
Tally = dict[tuple[Literal["detected", "recoded"], str], int]  # what was done, and to how many cells


@dataclass(frozen=True)
class Converted:
    """Numbers, or positions in the list of categories (GAP and UNKNOWN too), with the cells that failed."""

    values: NDArray[Any]
    gaps: Mask
    unreadable: Mask
    ambiguous: Mask
    tally: Tally


class NumberColumn:
    """A column of numbers, read in two steps, since its decimal mark may show only in other columns."""

    def __init__(self, raw: RawColumn, rules: Rules) -> None:
        self.raw, self.rules = raw, rules
        self.tally: Tally = {}
        self.stored = np.full(len(raw), np.nan) if raw.numbers is None else raw.numbers.copy()
        self.recoded = np.full(len(raw), np.nan)
        self.written = np.zeros(len(raw), dtype=bool)  # cells whose text is to be read as a number
        self.numerals: Numerals | None = None
        settled = self._apply_words()
        if raw.text is not None and not settled.any() and (plain := read_plain(raw.text)) is not None:
            self.numerals, self.written = plain, ~np.isnan(plain.with_point)
        elif raw.text is not None:
            gaps = pc.is_in(pc.ascii_lower(pc.utf8_trim_whitespace(raw.text)), pa.array(sorted(_NUMBER_GAPS)))
            is_word = gaps.to_numpy(zero_copy_only=False) & ~settled
            self.written = raw.text.is_valid().to_numpy(zero_copy_only=False) & ~is_word & ~settled
            if is_word.any():
                lengths = pc.binary_length(pc.utf8_trim_whitespace(raw.text.filter(is_word))).to_numpy()
                self.tally["detected", _GAP_WORD] = int((lengths > 0).sum())
            self.numerals = read_numerals(pc.if_else(self.written, raw.text, None))

    def _apply_words(self) -> Mask:
        """Settle the cells that `recode` names, and the codes that are words or value labels."""
        settled = np.zeros(len(self.raw), dtype=bool)
        words = [
            code for code in self.rules.missing_codes if isinstance(code, str) and as_number(code) is None
        ]
        if words or self.rules.recode:
            cells, codes = self.raw.distinct()
            results, coded, recoded = translate(cells, self.raw, Rules(words, self.rules.recode))
            numbers = [np.nan if result is None else as_number(result) for result in results]
            recoded &= np.array([number is not None for number in numbers])
            self.recoded = np.where(recoded, np.array(numbers, dtype=np.float64), np.nan)[codes]
            self.tally |= _counts(coded[codes], recoded[codes])
            settled = (coded | recoded)[codes]
            self.stored[settled] = np.nan
        return settled

    def convert(self, mark: str | None, *, strict: bool) -> Converted:
        values, tally = self.stored.copy(), dict(self.tally)
        ambiguous = np.zeros(len(values), dtype=bool)
        if self.numerals is not None and self.raw.text is not None:
            read = self.numerals.values(mark or ".", strict=strict)
            if (unread := np.flatnonzero(self.written & np.isnan(read))).size:
                cells, codes = self.raw.take(unread).distinct()
                read[unread] = np.array([TRUTHS.get(fold(str(cell)), np.nan) for cell in cells])[codes]
            values[self.written] = read[self.written]
            ambiguous = self.numerals.ambiguous() & (mark is None)
            by_comma = (
                ~np.isnan(self.numerals.with_comma) & (read != self.numerals.with_point) & ~np.isnan(read)
            )
            tally["detected", "a decimal comma or points between thousands"] = int(by_comma.sum())
            tally["detected", "thousands separators"] = int((self.numerals.grouped & ~by_comma).sum())
        unreadable = self.written & np.isnan(values)
        coded = np.isin(
            values, [n for code in self.rules.missing_codes if (n := as_number(code)) is not None]
        )
        tally["recoded", _CODED] = tally.get(("recoded", _CODED), 0) + int(coded.sum())
        values[coded | ambiguous] = np.nan
        if (scale := self.rules.scale) is not None:
            values = _scaled(values, scale)
            tally["recoded", "converted by `scale`"] = int((~np.isnan(values)).sum())
        if (comparison := self.rules.comparison) is not None:
            unreadable |= np.isinf(values)
            holds = OPERATORS[comparison.operator](values, comparison.number)
            values = np.where(np.isfinite(values), holds, np.nan)
            tally["recoded", "turned into 1 or 0 by `recode`"] = int((~np.isnan(values)).sum())
        values = np.where(np.isnan(self.recoded), values, self.recoded) + 0.0  # the sum turns -0.0 into 0.0
        ambiguous &= ~coded
        return Converted(values, np.isnan(values) & ~unreadable & ~ambiguous, unreadable, ambiguous, tally)


def to_category(raw: RawColumn, rules: Rules, values: Sequence[Value], *, flags: bool = False) -> Converted:
    """Each cell's position among the values. A labelled column matches by codes or by labels, not both.

    With `flags`, yes and no are 1 and 0, as true and false always are.
    """
    cells, codes = raw.distinct()
    results, coded, recoded = translate(cells, raw, rules)
    vocabulary = Vocabulary(values)

    def position(result: Value | None) -> int:
        if flags and isinstance(result, str):
            result = _FLAGS.get(fold(result), result)
        index = None if result is None else vocabulary.find(result)
        if index is not None:
            return index
        return GAP if result is None or (isinstance(result, str) and is_gap(result)) else UNKNOWN

    found = np.array([position(result) for result in results])
    tally = _counts(coded[codes], recoded[codes])
    ambiguous = np.zeros(len(cells), dtype=bool)
    untouched = ~coded & ~recoded
    if raw.labels:
        labels = [position(raw.labels.get(cell, cell)) for cell in cells]
        by_label = np.where(untouched, labels, found)
        misses, label_misses = int((found == UNKNOWN).sum()), int((by_label == UNKNOWN).sum())
        if label_misses < misses:
            tally["recoded", "read by the value label"] = int((by_label != found)[codes].sum())
            found, untouched = by_label, untouched & (by_label == found)
        elif not label_misses:
            ambiguous = (by_label != found) & (by_label != GAP)
    respelled = [
        index >= 0 and isinstance(cell, str) and isinstance(values[index], str) and cell != values[index]
        for cell, index in zip(cells, found, strict=True)
    ]
    tally["recoded", "spelled as the study does"] = int((untouched & respelled)[codes].sum())
    is_word = untouched & (found == GAP) & [bool(spelled(cell)) for cell in cells]
    tally["detected", _GAP_WORD] = int(is_word[codes].sum())
    positions = found[codes]
    return Converted(positions, positions == GAP, np.zeros(len(raw), dtype=bool), ambiguous[codes], tally)


def to_dates(raw: RawColumn, rules: Rules, day_first: bool | None) -> Converted:
    """Microseconds since 1970, in UTC if the cell has a zone."""
    cells, codes = raw.distinct()
    results, coded, recoded = translate(cells, raw, rules)
    dated = [None if cell is None or spelled(cell).casefold() in _NUMBER_GAPS else cell for cell in results]
    orders = day_orders([cell for cell in dated if cell is not None], day_first) or [True, False]
    readings = np.array([[_microseconds(cell, order) for cell in dated] for order in orders])
    gaps = np.array([cell is None for cell in dated])
    unreadable = np.isnan(readings).all(axis=0) & ~gaps
    ambiguous = (readings[0] != readings[-1]) & ~gaps & ~unreadable
    values = np.where(ambiguous, np.nan, readings[0])[codes]
    return Converted(
        values, gaps[codes], unreadable[codes], ambiguous[codes], _counts(coded[codes], recoded[codes])
    )


def _microseconds(cell: Value | None, day_first: bool) -> float:
    if cell is None or (date := read_date(cell, day_first)) is None:
        return np.nan
    return (date.replace(tzinfo=date.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)) / timedelta(
        microseconds=1
    )


def found_values(raw: RawColumn, rules: Rules) -> dict[Value, int]:
    """The values of a column whose values are not declared, and their counts."""
    cells, codes = raw.distinct()
    counts: dict[Value, int] = {}
    for result, count in zip(translate(cells, raw, rules)[0], np.bincount(codes), strict=False):
        if count and result is not None and not (isinstance(result, str) and is_gap(result)):
            counts[result] = counts.get(result, 0) + int(count)
    return counts


def has_value(raw: RawColumn, rules: Rules, *, of_numbers: bool = True) -> Mask:
    """Which cells are not gaps."""
    cells, codes = raw.distinct()
    results = translate(cells, raw, rules)[0]
    gaps = _NUMBER_GAPS if of_numbers else GAP_WORDS
    filled = [result is not None and spelled(result).casefold() not in gaps for result in results]
    mask: Mask = np.array(filled)[codes]
    return mask


def _counts(coded: Mask, recoded: Mask) -> Tally:
    return {("recoded", _CODED): int(coded.sum()), ("recoded", "changed by `recode`"): int(recoded.sum())}


def translate(cells: Sequence[Cell], raw: RawColumn, rules: Rules) -> tuple[list[Value | None], Mask, Mask]:
    """Each distinct cell after `missing_codes` and `recode`, and which of the two changed it."""
    results: list[Value | None] = list(cells)
    coded, recoded = np.zeros(len(cells), dtype=bool), np.zeros(len(cells), dtype=bool)
    if rules.missing_codes or rules.recode:
        codes, keys = Vocabulary(rules.missing_codes), Vocabulary(rules.recode)
        targets = list(rules.recode.values())
        for index, cell in enumerate(cells):
            if codes.find_labelled(cell, raw.labels) is not None:
                results[index], coded[index] = None, True
            elif (key := keys.find_labelled(cell, raw.labels)) is not None:
                results[index], recoded[index] = targets[key], True
    return results, coded, recoded


def _scaled(values: Floats, scale: Scale) -> Floats:
    """Rounded to 15 digits, so that 1.1 m times 100 is the 110 cm of other sites, and not a hair over."""
    with np.errstate(over="ignore"):
        distinct, codes = np.unique(values * scale.factor + scale.offset, return_inverse=True)
    result: Floats = np.array([float(f"{value:.15g}") for value in distinct.tolist()])[codes]
    return result

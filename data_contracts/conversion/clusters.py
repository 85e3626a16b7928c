"""One label for a cluster, however a site spells the person's number or the day."""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, time
from decimal import Decimal
from itertools import compress

import numpy as np

from data_contracts.conversion.convert import GAP, Converted, translate
from data_contracts.conversion.dates import read_date, year_seems_first
from data_contracts.readers.cells import RawColumn
from data_contracts.study.contract import Rules
from data_contracts.study.matching import Value
from data_contracts.words import counted, spelled

_DIGITS = 15  # that a spreadsheet keeps of a number
# Without a plus it needs decimals, since 5E10 may be a bed or a well.
_EXPONENT = re.compile(r"-?\d(?:[.,](\d+))?([eE](?(1)\+?|\+))(\d\d?)")
_UUID = re.compile(
    r"\{?([\da-f]{8})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{12})\}?", re.IGNORECASE
)


class Clusters:
    """The labels of a site's cells.

    `orders` are the values of `day_first` that the site's files allow. With `alone`, no other file has to
    agree with these, so any order serves.
    """

    def __init__(self, cells: Collection[Value], orders: Sequence[bool], *, alone: bool) -> None:
        readings = [{cell: read_date(cell, order) for cell in cells} for order in orders or (True, False)]
        dates = {cell: found for cell in cells if (found := readings[0][cell] or readings[-1][cell])}
        # Numbers such as 20240106 or 10-11-12 are dates only if their neighbours are too.
        if len(dates) < len(cells):
            dates = {cell: found for cell, found in dates.items() if orders and _surely_a_date(cell)}
        self._doubtful = {cell for cell in dates if readings[0][cell] != readings[-1][cell]}
        if alone and orders:
            self._doubtful = set()
        times = {found.time() for found in dates.values()}
        days = times <= {time()}
        # One or two times of day in UTC are some place's midnight, in winter and in summer.
        self._zoned = not days and any(
            d.utcoffset() or (d.tzinfo and len(times) <= 2) for d in dates.values()
        )
        self._undated = len(cells) - len(dates) if 2 * len(dates) > len(cells) and not alone else 0
        self._year_first = not alone and year_seems_first(dates)
        self._rounded = _rounded(cells)
        self._of = {
            cell: _moment(dates[cell], days) if cell in dates else _identifier(cell) for cell in cells
        }
        names = [cell for cell in cells if cell not in dates]
        self._respelled = len({_plain(spelled(cell)) for cell in names}) - len({self._of[c] for c in names})
        self.labels = tuple(sorted(set(self._of.values())))

    def convert(self, raw: RawColumn, rules: Rules) -> Converted:
        """Each cell's position among the labels, which may be as many as the rows."""
        cells, codes = raw.distinct()
        results = translate(cells, raw, rules)[0]
        places = {label: place for place, label in enumerate(self.labels)}
        positions = np.array([places[self._of[r]] if r in self._of else GAP for r in results])[codes]
        rounded, doubtful = (
            np.array([r in some for r in results]) for some in (self._rounded, self._doubtful)
        )
        if raw.single:
            rounded |= [isinstance(r, float) and abs(r) >= 2**24 for r in results]
        return Converted(positions, positions == GAP, rounded[codes], doubtful[codes], {})

    def doubts(self, name: str | None) -> list[str]:
        respelled = (
            f"'{name}' has {counted(self._respelled, 'label')} differing from another only in leading "
            "zeros, decimals or case. Each such pair is one cluster. If they are two, give them other labels."
        )
        zoned = (
            f"'{name}' has times with a zone, which are compared in UTC. A time without one, at any site, is "
            "taken as UTC. If the clusters are days, send dates."
        )
        way_out = "so other sites' days will not match. Write a day as 2026-01-31."
        undated = (
            f"among its dates, '{name}' has {counted(self._undated, 'label')} not read as one, {way_out}"
        )
        year_first = f"'{name}' seems to start with the year in two digits. It is read as last, {way_out}"
        found = self._respelled, self._zoned, self._undated, self._year_first
        return list(compress((respelled, zoned, undated, year_first), found))


def _surely_a_date(cell: Value) -> bool:
    return not re.fullmatch(r"\d+|\d\d?[-.]\d\d?[-.]\d\d", spelled(cell))


def _moment(found: datetime, days: bool) -> str:
    """Midnight in any zone stands for that day."""
    if found.tzinfo and not days:
        found = found.astimezone(UTC)
    return str(found.replace(tzinfo=None)).removesuffix(" 00:00:00")


def _plain(word: str) -> str:
    """A whole number without the decimals that programs add. Three zeros may be thousands."""
    return re.sub(r"^(-?\d+)[.,](0{1,2}|0{4,})$", r"\1", word) if word.endswith("0") else word


def _identifier(cell: Value) -> str:
    word = spelled(cell)
    if word.isascii() and word.isdigit():
        return word.lstrip("0") or "0"
    word = re.sub(r"""^'|^="(.*)"$""", r"\1", word)  # a spreadsheet's marks for text
    if _EXPONENT.fullmatch(word):
        word = f"{Decimal(word.replace(',', '.')):f}"
    elif match := _UUID.fullmatch(word):
        word = "-".join(match.groups())
    elif re.fullmatch(r"[1-9]\d{0,2}((,\d{3})+|( \d{3})+|(\.\d{3}){2,})", word):
        word = re.sub(r"\D", "", word)
    word = re.sub(r"^(-?\d+)[.,](?!\d{3}$)(\d*[1-9])0*$", r"\1.\2", _plain(word))
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", word).casefold()


def _rounded(cells: Collection[Value]) -> set[Value]:
    """The numbers that have lost their last digits."""
    powers = {cell: match for cell in cells if (match := _EXPONENT.fullmatch(str(cell).strip()))}
    short = {cell: match for cell, match in powers.items() if len(match[1] or "") < int(match[3])}
    whole = {len(_identifier(cell)) for cell in cells if cell not in short} if short else set()
    # A spreadsheet's 1.23457E+11 has lost six digits. R and Java drop only zeros, as in 1e+05, and then
    # other numbers of that length have all their digits.
    rounded = {
        cell
        for cell, match in short.items()
        if match[2] == "E+" or int(match[3]) >= _DIGITS or (match[1] and int(match[3]) + 1 not in whole)
    }
    long = [cell for cell in cells if len(str(cell)) > _DIGITS]
    ends = {c: word.lstrip("0")[_DIGITS:] for c in long if (word := _plain(spelled(c))).isdigit()}
    if re.fullmatch("000+", "".join(ends.values())):
        rounded |= {cell for cell, end in ends.items() if end}
    return rounded | {cell for cell in long if isinstance(cell, float) and abs(cell) >= 2**53}

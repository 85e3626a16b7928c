"""One label for a cluster, however a site spells the person's number or the day."""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, time
from decimal import Decimal

import numpy as np

from data_contracts.conversion.convert import GAP, Converted, translate
from data_contracts.conversion.dates import read_date
from data_contracts.readers.cells import RawColumn
from data_contracts.study.contract import Rules
from data_contracts.study.matching import Value
from data_contracts.words import counted, spelled

_DIGITS = 15  # that a spreadsheet keeps of a number
_EXPONENT = re.compile(r"-?\d(?:[.,](\d+))?([eE])\+(\d\d)")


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
        days = all(found.time() == time() for found in dates.values())
        self._zoned = not days and any(found.utcoffset() for found in dates.values())
        self._rounded = _rounded([cell for cell in cells if len(word := str(cell)) > _DIGITS or "+" in word])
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
        return [respelled] * bool(self._respelled) + [zoned] * self._zoned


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
    elif re.fullmatch(r"[1-9]\d{0,2}((,\d{3})+|( \d{3})+|(\.\d{3}){2,})", word):
        word = re.sub(r"\D", "", word)
    word = re.sub(r"^(-?\d+)[.,](?!\d{3}$)(\d*[1-9])0*$", r"\1.\2", _plain(word))
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", word).casefold()


def _rounded(cells: Sequence[Value]) -> set[Value]:
    """The numbers that have lost their last digits."""

    def shortened(cell: Value) -> bool:
        if not (match := _EXPONENT.fullmatch(str(cell))):
            return isinstance(cell, float) and abs(cell) >= 2**53
        # R writes 100000 as 1e+05 and loses nothing. A spreadsheet's 1.23457E+11 has lost six digits.
        power = int(match[3])
        return len(match[1] or "") < power and (match[2] == "E" or power >= _DIGITS)

    long = {c: word for c in cells if len(word := _plain(spelled(c))) > _DIGITS and word.isdigit()}
    zeroed = len(long) > 3 and not any(word.lstrip("0")[_DIGITS:].strip("0") for word in long.values())
    cut = [cell for cell, word in long.items() if zeroed and len(word.lstrip("0")) > _DIGITS]
    return {*cut, *filter(shortened, cells)}

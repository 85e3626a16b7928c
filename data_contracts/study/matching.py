"""Match a file's cells with the values that the study names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from data_contracts.words import GAP_WORDS, fold, spelled

Value = bool | int | float | str
TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?(\d{1,15}([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?")


def is_gap(cell: Value) -> bool:
    return isinstance(cell, str) and fold(cell) in GAP_WORDS


def as_number(value: Value) -> float | None:
    """A code as a number. `1,000` could be two numbers, so it is neither."""
    if not isinstance(value, str):
        return float(value)
    word = fold(value).replace("−", "-")
    if _NUMBER.fullmatch(word) and not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", word):
        return float(word.replace(",", "."))
    return TRUTHS.get(word)


class Vocabulary:
    """Finds which of some values a cell is: by its spelling, else whatever its case, else as a number.

    A looser way counts only where it leads to one value: `a` and `A` may both be declared.
    """

    def __init__(self, values: Iterable[Value]) -> None:
        self.values = list(values)
        self._exact: dict[str, int] = {}
        self._folded: dict[str, list[int]] = defaultdict(list)
        self._numbers: dict[float, list[int]] = defaultdict(list)
        for index, value in enumerate(self.values):
            self._exact.setdefault(spelled(value), index)
            self._folded[spelled(value).casefold()].append(index)
            if (number := as_number(value)) is not None:
                self._numbers[number].append(index)

    def find(self, cell: Value) -> int | None:
        word = spelled(cell)
        if isinstance(cell, float) and len(self._numbers.get(cell, ())) > 1:
            return None  # stored as a number, 1.1 may have been 1.1 or 1.10
        if word in self._exact:
            return self._exact[word]
        found = self._folded.get(word.casefold(), [])
        if not found and self._numbers and (number := as_number(cell)) is not None:
            found = self._numbers.get(number, [])
        return found[0] if len(found) == 1 else None

    def find_labelled(self, cell: Value, labels: Mapping[Value, str]) -> int | None:
        """By the cell's code, else by its value label."""
        index = self.find(cell)
        return self.find(labels[cell]) if index is None and cell in labels else index

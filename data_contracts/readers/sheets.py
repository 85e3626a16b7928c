"""What is known of a sheet before it is loaded.

python-calamine holds a sheet as a full grid, so one far cell in a tiny file could take all memory.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from data_contracts import limits
from data_contracts.errors import UnreadableError

Place = tuple[int, int]  # a row and a column, from 0


@dataclass
class Survey:
    """One sheet. `merged` is filled only where python-calamine does not know of merged cells."""

    height: int = 0
    width: int = 0
    filled: int = 0
    percent: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))  # rows, by column
    unworked: dict[int, list[int]] = field(
        default_factory=lambda: defaultdict(list)
    )  # formulas with no result
    hidden: list[int] = field(default_factory=list)  # rows
    merged: list[tuple[Place, Place]] = field(default_factory=list)

    def add(self, height: int, width: int, cells: int) -> None:
        self.height, self.width = max(self.height, height), max(self.width, width)
        self.filled += cells

    @property
    def span(self) -> int:
        return self.height * self.width


def passed_limit(sheets: Mapping[str, Survey]) -> str | None:
    """The limit that these sheets would pass, were they in memory together."""
    span, filled = sum(s.span for s in sheets.values()), sum(s.filled for s in sheets.values())
    if span > limits.SHEET_CELLS:
        return f"{limits.SHEET_CELLS:,} cells"
    if span > max(limits.SPARSE_CELLS, limits.SPARSENESS * filled):
        return f"{limits.SPARSE_CELLS:,} cells, most of them empty"
    return None


def check_span(sheets: Mapping[str, Survey]) -> None:
    if limit := passed_limit(sheets):
        name, largest = max(sheets.items(), key=lambda item: item[1].span)
        together = "" if passed_limit({name: largest}) else " with the other sheets"
        raise UnreadableError(
            f"the sheet '{name}' spans {largest.height:,} rows and {largest.width:,} columns, which"
            f"{together} is past the limit of {limit}.",
            "Delete stray cells far from the table, or save it as CSV.",
        )


def percent_styles(styles: Iterable[int], formats: Mapping[int, str]) -> set[int]:
    """The positions of the styles that show 0.5 as 50%. A style names its format by a number."""
    codes = {9: "%", 10: "%", **formats}  # Excel's own two
    literal = re.compile(r'"[^"]*"|[\\_*].')
    return {index for index, number in enumerate(styles) if "%" in literal.sub("", codes.get(number, ""))}

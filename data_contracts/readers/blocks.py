"""Split delimited text into cells, a block of lines at a time, keeping only the needed columns.

pyarrow splits a block whose lines are all regular rows. Any other block goes to Python's csv module, which is
slower and can say which row is odd.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import Integers, RawColumn, check_size
from data_contracts.readers.layout import OddRow, filled_rows
from data_contracts.words import counted

BLOCK = 2**22
_MOST_ODD_ROWS = 10_000
_SPACED = re.compile(r'"[^"]*"|\S+')  # a cell between spaces
csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))


@dataclass(frozen=True)
class Dialect:
    separator: str
    padded: bool = False  # spaces stand between a separator and a quote

    def reader(self, lines: Iterable[str], *, strict: bool = False) -> Any:
        if self.separator == " ":
            lines = (line.strip(" \n") + "\n" for line in lines)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)

    def quotes_close(self, lines: Iterable[str]) -> bool:
        try:
            list(self.reader(lines, strict=True))
        except csv.Error:
            return False
        return True


@dataclass
class Splitter:
    """Gathers the cells at `positions` from the rows that have `width` cells."""

    dialect: Dialect
    width: int
    positions: Sequence[int]
    row: int  # the number of the last row seen
    odd: list[OddRow] = field(default_factory=list)
    ends_mid_line: bool = False
    stopped_early: bool = False
    _cells: list[list[pa.Array]] = field(default_factory=list)
    _numbers: list[Integers] = field(default_factory=list)

    def split(self, stream: IO[str]) -> tuple[dict[int, RawColumn], Integers]:
        while block := read_block(stream):
            self.ends_mid_line = not block.endswith("\n")
            if not self._split_regular(block):
                self._split_any(block, stream)
            check_size(self.row, self.width, len(self.positions))
            if len(self.odd) >= _MOST_ODD_ROWS:
                self.stopped_early = True
                break
        columns = {}
        for position in self.positions:
            parts = [cells.pop(0) for cells in self._cells]
            columns[position] = RawColumn(text=pa.chunked_array(parts, pa.large_string()).combine_chunks())
        return columns, np.concatenate([np.empty(0, np.int64), *self._numbers])

    def _split_regular(self, block: str) -> bool:
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        if self.dialect.padded or self.dialect.separator == " " or not self.dialect.quotes_close([last_line]):
            return False
        lines = block.count("\n") + self.ends_mid_line
        check_size(self.row + lines, self.width, len(self.positions))
        names = [str(position) for position in self.positions]
        data = block.encode()
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    column_names=list(map(str, range(self.width))),
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                arrow_csv.ParseOptions(delimiter=self.dialect.separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, pa.large_string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return False
        if table.num_rows != lines:
            return False
        self._keep([column.combine_chunks() for column in table.columns], self.row + 1 + np.arange(lines))
        self.row += lines
        return True

    def _split_any(self, block: str, stream: IO[str]) -> None:
        rows, numbers = [], []
        for cells in self._records(block, stream):
            if len(cells) == self.width:
                rows.append([cells[position] for position in self.positions])
                numbers.append(self.row)
            elif any(cell.strip(" \t\x1a") for cell in cells) and len(self.odd) < _MOST_ODD_ROWS:
                self.odd.append(OddRow(self.row, cells))
        if rows:
            columns = [pa.array(column, pa.large_string()) for column in zip(*rows, strict=True)]
            self._keep(columns, np.array(numbers))

    def _records(self, block: str, stream: IO[str]) -> Iterator[list[str]]:
        """The block's rows. The last may run on into the stream, inside quotes."""
        lines = io.StringIO(block).readlines()
        taken: list[str] = []

        def take() -> Iterator[str]:
            for line in chain(lines, iter(lambda: read_line(stream), "")):
                taken.append(line)
                yield line

        reader = self.dialect.reader(take())
        while reader.line_num < len(lines):
            self.row += 1
            try:
                cells = next(reader)
            except csv.Error:
                cells = None
            _check_length(max(map(len, taken), default=0))
            # A stray quote would swallow the rows up to the next one, without a word.
            doubtful = len(taken) > 1 or (reader.line_num == len(lines) and taken[0].count('"') % 2)
            if cells is None or (doubtful and not self.dialect.quotes_close(taken)):
                raise UnreadableError(
                    f"a quote opens in row {self.row} and is not closed: the file is truncated, or a cell "
                    "holds a stray quote.",
                    "Export it again. A quote inside a cell must be doubled.",
                    rows=[self.row],
                )
            if self._swallows_rows(taken):
                raise UnreadableError(
                    f"a quote in row {self.row} and another {counted(len(taken) - 1, 'line')} below "
                    "make one cell of what look like whole rows.",
                    "Take out stray quotes, such as ditto marks, or export it again. A quote inside a cell "
                    "must be doubled.",
                    rows=[self.row],
                )
            taken.clear()
            yield cells

    def _swallows_rows(self, lines: Sequence[str]) -> bool:
        """Whether most lines of a quoted cell have a row's separators. In prose, a space follows a comma."""
        if len(lines) < 2 or self.width < 2:
            return False
        if (separator := self.dialect.separator) == " ":
            cells = [len(_SPACED.findall(line)) for line in lines if line.strip()]
            return cells.count(self.width) > max(1, len(cells) / 2)
        # What stands before the first quote shows whether the file's own separators have a space.
        prose = "\0" if f"{separator} " in lines[0].partition('"')[0] else f"{separator} "
        counts = [line.count(separator) - line.count(prose) for line in lines if line.strip()]
        return sum(count >= self.width - 1 for count in counts) > max(1, len(counts) / 2)

    def _keep(self, columns: list[pa.Array], numbers: Integers) -> None:
        filled = filled_rows([RawColumn(text=column) for column in columns])
        self._cells.append(columns if filled.all() else [column.filter(filled) for column in columns])
        self._numbers.append(numbers[filled])


def read_block(stream: IO[str]) -> str:
    """About BLOCK characters, up to the end of a line."""
    block = stream.read(BLOCK)
    block += "" if block.endswith("\n") else read_line(stream)
    _check_text(block)
    return block.removesuffix("\x1a")  # DOS marks the end of a file


def read_line(stream: IO[str]) -> str:
    line = stream.readline(limits.LINE_CHARACTERS + 1)
    _check_text(line)
    _check_length(len(line))
    return line


def _check_length(characters: int) -> None:
    if characters > limits.LINE_CHARACTERS:
        raise UnreadableError(
            f"a line is longer than the limit of {limits.LINE_CHARACTERS:,} characters.",
            "Save the table with one row on each line.",
        )


def _check_text(text: str) -> None:
    if "\0" in text:
        raise UnreadableError(
            "the file holds zero bytes, so it is not text, nor any other format that can be read.",
            "Export it again as CSV, Parquet, Excel, SAS, SPSS or Stata.",
        )

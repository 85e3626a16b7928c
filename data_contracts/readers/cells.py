"""What a reader is asked for, and what it hands back: the needed columns, not yet interpreted."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.report import Kind, Note
from data_contracts.study.settings import Reading
from data_contracts.words import fold, listed, tidy

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Cell = float | str  # an empty cell is ""


@dataclass(frozen=True)
class RawColumn:
    """A column's cells. Each is stored as a number, or as text, or is empty (NaN and null)."""

    numbers: Floats | None = None
    text: pa.Array | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)  # of the values, in SAS, SPSS and Stata
    title: str | None = None  # the label of the column itself
    percent: Mask | None = None  # the cells that a workbook shows as percentages
    single: bool = False  # in single precision, which keeps about seven digits

    def __len__(self) -> int:
        return len(self.text or ()) if self.numbers is None else len(self.numbers)

    def take(self, positions: Integers) -> "RawColumn":
        numbers = None if self.numbers is None else self.numbers[positions]
        text = None if self.text is None else self.text.take(positions)
        percent = None if self.percent is None else self.percent[positions]
        return replace(self, numbers=numbers, text=text, percent=percent)

    def percentages(self) -> Mask:
        return np.zeros(len(self), dtype=bool) if self.percent is None else self.percent

    def distinct(self) -> tuple[list[Cell], Integers]:
        """The different cells, and each row's position among them. The first is the empty cell."""
        cells: list[Cell] = [""]
        codes = np.zeros(len(self), dtype=np.int64)
        for part in (self.text, None if self.numbers is None else pa.array(self.numbers, from_pandas=True)):
            if part is not None:
                encoded = part.dictionary_encode()
                found = encoded.indices.fill_null(-1).to_numpy()
                codes = np.where(found < 0, codes, found + len(cells))
                cells += encoded.dictionary.to_pylist()
        return cells, codes

    def digest(self) -> bytes:
        """A hash of the cells and their labels."""
        digest = hashlib.sha256(
            repr(self.labels).encode() + self.percentages().tobytes() + bytes(self.single)
        )
        if self.numbers is not None and not np.isnan(self.numbers).all():
            digest.update(np.where(np.isnan(self.numbers), np.nan, self.numbers).tobytes())
        if self.text is not None and self.text.null_count < len(self.text):
            text = self.text.fill_null("")
            digest.update(pc.binary_length(text).to_numpy().tobytes())
            joined = pc.binary_join(
                pa.LargeListArray.from_arrays([0, len(text)], text), pa.scalar("", text.type)
            )
            digest.update(joined[0].as_buffer() or b"")
        return digest.digest()

    def cells(self) -> list[Cell]:
        cells, codes = self.distinct()
        return [cells[code] for code in codes]


@dataclass
class RawTable:
    """`rows` are the rows' numbers as a spreadsheet shows them; `header` has all of the file's names."""

    columns: dict[str, RawColumn]
    rows: Integers
    header: Sequence[str]
    notes: list[Note] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    separator: str | None = None
    encoding_guessed: bool = False
    faults: list[UnreadableError] = field(default_factory=list)  # the other rows are still checked

    def note(self, kind: Kind, message: str, count: int | None = None, column: str | None = None) -> None:
        self.notes.append(Note(kind=kind, message=message, count=count, column=column))

    def detected(self, message: str) -> None:
        """The format, encoding or sheet, which come before what was done to the rows."""
        self.notes.insert(0, Note(kind="detected", message=message))


@dataclass(frozen=True)
class Request:
    """The columns to read, under the study's names. With `everything`, they only help to find the header."""

    names: tuple[str, ...]
    reading: Reading
    words: tuple[str, ...] = ()  # text that the file should hold, which tells code pages apart
    everything: bool = False
    catalogs: tuple[Path, ...] = ()  # SAS value labels

    @cached_property
    def spellings(self) -> frozenset[str]:
        return frozenset(map(fold, (*self.names, *self.reading.rename)))

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """Each wanted column's position in the header. One that is absent is left out."""
        check_size(0, len(header), 0)
        places: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(header):
            places[fold(name)].append(position)
        renamed = {new: old for old, new in self.reading.rename.items()}
        names = self.names
        if self.everything:
            known = {fold(name): name for name in self.names}
            known |= {fold(old): new for new, old in renamed.items()}
            names = tuple(dict.fromkeys(known.get(fold(name), tidy(name)) for name in header if tidy(name)))
        sources = {
            name: renamed[name] if name in renamed and fold(renamed[name]) in places else name
            for name in names
        }
        claimed = {tidy(source) for source in sources.values()} | set(map(tidy, self.reading.rename))
        found = {}
        for name, source in sources.items():
            if source == name and self.reading.rename.get(name, name) != name:
                continue  # the file's column of this name means something else
            alike = places.get(fold(source), [])
            exact = [position for position in alike if tidy(header[position]) == tidy(source)]
            loose = [position for position in alike if tidy(header[position]) not in claimed]
            candidates = exact if exact and name in renamed else sorted(exact + loose)
            if len(candidates) > 1:
                pick = f", or pick one with `rename: {{{source}: {name}}}`" if len(exact) == 1 else ""
                raise UnreadableError(
                    f"'{source}' is duplicated: columns {' and '.join(str(c + 1) for c in candidates[:5])} "
                    "have that name.",
                    f"Keep one of them{pick}.",
                    column=name,
                )
            if candidates:
                found[name] = candidates[0]
        return found

    def no_header(self, other_way: str) -> UnreadableError:
        if self.reading.columns:
            return UnreadableError(
                f"`columns` lists {len(self.reading.columns)} names, but the rows have more or fewer cells.",
                f"List every column of the file, in order, {other_way}.",
            )
        sought = "looks like a header" if self.everything else f"names any of {listed(self.names, 3)}"
        return UnreadableError(
            f"none of the first {limits.NOTE_ROWS} rows {sought}.",
            "If the file has no header row, list the site's `columns`. If its names differ, set `rename`, "
            f"{other_way}.",
        )


def check_size(rows: int, columns: int, needed: int) -> None:
    for count, most, what, way_out in (
        (columns, limits.COLUMNS, "columns", "Export only the columns that the study needs."),
        (rows, limits.ROWS, "rows", "Send a random sample of the rows."),
        (rows * needed, limits.CELLS, "cells in the study's columns", "Send a random sample of the rows."),
    ):
        if count > most:
            raise UnreadableError(f"the file has more than the limit of {most:,} {what}.", way_out)


def from_cells(cells: Sequence[Any]) -> RawColumn:
    """A column from Python's values, of any types."""
    plain = [as_cell(cell) for cell in cells]
    numbers = np.array([np.nan if isinstance(cell, str) else cell for cell in plain], dtype=np.float64)
    text = pa.array([cell if isinstance(cell, str) and cell else None for cell in plain], pa.large_string())
    return RawColumn(numbers, text if text.null_count < len(text) else None)


def as_cell(value: Any) -> Cell:
    if value is None or value != value:
        return ""
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**53):
        return float(value)
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def from_numbers(numbers: pa.Array | pa.ChunkedArray) -> RawColumn:
    """Single-precision numbers become the decimals they stand for: 1.1, and not 1.100000023841858."""
    single = pa.types.is_float32(numbers.type)
    if single or pa.types.is_decimal(numbers.type):
        numbers = numbers.cast(pa.string())
    return RawColumn(numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), single=single)


def damaged(kind: str) -> UnreadableError:
    # The libraries' own messages may quote cells, so they are never passed on.
    return UnreadableError(f"the file is truncated or damaged: it cannot be read as {kind}.")


def nested(name: str) -> UnreadableError:
    way_out = "Export it with a record for each row, and one value in each cell."
    return UnreadableError(f"'{name}' holds lists or records.", way_out, column=name)

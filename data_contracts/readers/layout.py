"""Where the table lies in a sheet or a text file: under a title, above notes, among empty rows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pyarrow.compute as pc

from data_contracts import limits
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import Cell, Integers, Mask, RawColumn, RawTable, Request
from data_contracts.words import GAP_WORDS, counted, first_rows, fold, is_index

HEAD_ROWS = limits.NOTE_ROWS + 50
_NUMERIC = re.compile(r"[-+−]?[\d.,' ’]*(e[-+]?\d*)?")
# A value that is no plain number, and no unit either: <5, 90+, 12%.
_MEASURED = re.compile(r"([<>≤≥~]=? ?)?[-+]?[\d.,]*\d ?[+%*]?")
_TOTALS = re.compile(
    r"(grand )?(totals?|totale|totaal|totalt|sum|summe|suma|somme|gesamt|gesamtergebnis|合计|合計|итого"
    r"|totali|totales|totaux|ergebnis|overall|σ|mean|average|median|moyenne|mittelwert)( ?\(.*\)| all)?:?"
)
# Also names and places, so they count only beside one of the above.
_STATISTICS = re.compile(r"(n|count|sd|std|min|max|minimum|maximum|\d\d%):?")


@dataclass(frozen=True)
class Header:
    """`start` counts the rows before the data. `score` says how well the names fit the request."""

    names: list[str]
    start: int
    score: float
    above: int  # rows with a title in them

    def positions(self, found: dict[str, int]) -> list[int]:
        """The wanted columns, and the first ones, where notes, totals and identifiers stand."""
        named = next((position for position, name in enumerate(self.names) if name), 0)
        return sorted({0, named, *found.values()})


@dataclass(frozen=True)
class OddRow:
    """A row with more or fewer cells than the others."""

    number: int
    cells: Sequence[str]


def find_header(rows: Sequence[Sequence[Cell]], request: Request) -> Header | None:
    """The first row that has the most of the study's names. With `columns`, the first row of data."""
    texts = [[_text(cell) for cell in row] for row in rows[: limits.NOTE_ROWS + 1]]
    filled = [sum(map(bool, row)) for row in texts]
    if request.reading.columns:
        return _given_header(texts, filled, list(request.reading.columns))
    scores = [float(len(request.spellings.intersection(map(fold, row)))) for row in texts]
    if request.everything:
        # The names are not known, so a header is a full row without numbers.
        most = max(filled, default=0)
        scores = [
            score + 1 - 1 / (1 + count) if count >= 0.6 * most and (score or not _has_number(row)) else 0
            for score, count, row in zip(scores, filled, texts, strict=True)
        ]
        first = next((index for index, score in enumerate(scores) if score), 0)
        scores = [score if score >= 1 or index == first else 0 for index, score in enumerate(scores)]
    if not any(scores):
        return None
    index = scores.index(max(scores))
    # In a header of two rows, some names stand in the upper one and the rest in the lower.
    for top in (index, index - 1) if not request.everything else ():
        if 0 <= top < len(texts) - 1 and (top < index or not _has_number(texts[top + 1])):
            pairs = zip_longest(*texts[top : top + 2], fillvalue="")
            names = [upper if fold(upper) in request.spellings else lower or upper for upper, lower in pairs]
            if (score := len(request.spellings.intersection(map(fold, names)))) > scores[index]:
                return Header(names, top + 2, score, sum(map(bool, filled[:top])))
    return Header(texts[index], index + 1, scores[index], sum(map(bool, filled[:index])))


def check_split(cells: Iterable[Cell], request: Request) -> None:
    """A CSV file that was opened with another separator, and saved again, has each row in one cell."""
    for cell in map(str, cells):
        if len(request.spellings.intersection(map(fold, re.split('[,;\t"]', cell)))) > 1 and "{" not in cell:
            raise UnreadableError(
                "the names of the columns stand together in one cell, as if each row were one column.",
                "Split it, as with a spreadsheet's Text to Columns, or correct the site's `separator`.",
            )


def filled_rows(columns: Sequence[RawColumn]) -> Mask:
    filled = np.zeros(len(columns[0]), dtype=bool)
    for column in columns:
        if column.numbers is not None:
            filled |= ~np.isnan(column.numbers)
        if column.text is not None:
            lengths = pc.binary_length(pc.utf8_trim_whitespace(column.text)).fill_null(0)
            filled |= lengths.to_numpy() > 0
        if filled.all():
            break
    return filled


def cut_out(
    header: Header,
    found: dict[str, int],
    columns: dict[int, RawColumn],
    rows: Integers,
    request: Request,
    height: int,
    odd: Sequence[OddRow] = (),
) -> tuple[RawTable, list[OddRow]]:
    """The table without what surrounds it, and those odd rows that are not notes.

    `columns` are by position, and have no empty rows. `height` is the number of the file's last row.
    """
    sample = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), 200)).astype(np.int64))
    declared = set(map(fold, request.words))
    profiles = {p: _Profile(column.take(sample).cells(), declared) for p, column in columns.items()}
    notes, totals = _rows_below(columns, profiles, rows, odd, declared)
    end = min([*notes, *totals], default=np.iinfo(np.int64).max)
    inside, repeats = rows < end, _repeated_headers(header, columns, sorted(set(found.values())))
    keep = np.flatnonzero(inside & ~repeats)
    units = 0  # Qualtrics writes two such rows
    while units < min(2, len(keep) - 1) and _holds_units(columns, profiles, header, keep[units : units + 1]):
        units += 1
    keep = keep[units:]
    kept = {
        name: columns[p] if len(keep) == len(rows) else columns[p].take(keep) for name, p in found.items()
    }
    table = RawTable(kept, rows[keep], header.names)
    broken = [row for row in odd if row.number < end]
    empty = 0 if broken else height - header.start - len(rows) - len(odd)
    for count, what in (
        (header.above, "above the header"),
        (units, "of units or labels under the header"),
        (len(notes), "of notes under the table"),
        (len(totals), "of totals under the table"),
        (int(repeats.sum()), "repeating the header"),
        (empty, "left empty"),
    ):
        if count:
            table.note("ignored", f"{counted(count, 'row')} {what}", count)
    if totals:
        table.warnings.append(f"left out {counted(len(totals), 'row')} of totals {first_rows(totals[::-1])}.")
    return table, broken


class _Profile:
    """What a column's cells are like, to tell a row of data from a note."""

    def __init__(self, cells: Sequence[Cell], declared: set[str]) -> None:
        self.declared = declared
        self.words = [word for cell in cells if (word := _word(cell)) not in GAP_WORDS]
        self.numeric = 2 * sum(map(_is_numeric, self.words)) >= len(self.words)

    def fits(self, word: str) -> bool:
        if word in GAP_WORDS or word in self.declared or (self.numeric and _MEASURED.fullmatch(word)):
            return True
        if self.numeric and _is_numeric(word):
            return True
        # A row that was cut short ends in the start of a value. A note may itself be in the sample.
        shape = _shape(word)
        return sum(_shape(other).startswith(shape) for other in self.words) > (2 if self.numeric else 1)


def _rows_below(
    columns: dict[int, RawColumn],
    profiles: dict[int, _Profile],
    rows: Integers,
    odd: Sequence[OddRow],
    declared: set[str],
) -> tuple[list[int], list[int]]:
    """The numbers of the notes and of the totals that end a file, from the last upwards."""
    tail = np.arange(max(len(rows) - limits.NOTE_ROWS, 0), len(rows))
    ends = [column.take(tail).cells() for column in columns.values()]
    last = {int(rows[row]): [cells[index] for cells in ends] for index, row in enumerate(tail)}
    for row in odd[-limits.NOTE_ROWS :]:
        last[row.number] = [row.cells[position] if position < len(row.cells) else "" for position in columns]
    used = sum(bool(profile.words) for profile in profiles.values())
    ragged = {row.number for row in odd}
    filled = {
        number: [
            (word, p) for word, p in zip(map(_word, last[number]), profiles.values(), strict=True) if word
        ]
        for number in sorted(last, reverse=True)[: limits.NOTE_ROWS]
    }
    leads = {number: cells[0] for number, cells in filled.items() if cells}
    labels = {n: word for n, (word, p) in leads.items() if word not in declared and p.words.count(word) <= 1}
    patterns = [_TOTALS, _STATISTICS] if any(map(_TOTALS.fullmatch, labels.values())) else []
    notes, totals = [], []
    for number, cells in filled.items():
        if any(pattern.fullmatch(labels.get(number, "")) for pattern in patterns):
            totals.append(number)
        elif _is_note(cells, used, number in ragged):
            notes.append(number)
        else:
            break
    return notes, totals


def _is_note(filled: Sequence[tuple[str, _Profile]], width: int, ragged: bool) -> bool:
    """In doubt a row is data: a note that is taken for data fails a check, and a lost row would not."""
    fits = [profile.fits(word) for word, profile in filled]
    if not fits or fits[0]:
        return not fits
    if len(filled) >= width and not ragged and not re.search("[ :]", filled[0][0]):
        return False  # a whole row, with a bad value at its start
    if filled[0][1].numeric:
        return 2 * sum(fits) < max(width, 1)
    # In a column of names, any text may be a value.
    return not any(fits) and (
        ragged or len(filled) == 1 < width or any(profile.numeric for _, profile in filled)
    )


def _holds_units(
    columns: dict[int, RawColumn], profiles: dict[int, _Profile], header: Header, row: Integers
) -> bool:
    """Whether a row has words where the others have numbers, and nothing like their values."""
    named = [p for p in columns if header.names[p] and not is_index(header.names[p])]
    pairs = [(_word(columns[p].take(row).cells()[0]), profiles[p]) for p in named]
    filled = [(word, profile) for word, profile in pairs if word and profile.words]
    unlike = [word == "-" or not profile.fits(word) for word, profile in filled]
    return all(unlike) and sum(profile.numeric for _, profile in filled) >= 2


def _repeated_headers(header: Header, columns: dict[int, RawColumn], positions: Sequence[int]) -> Mask:
    """Files that were joined end to end keep their headers."""
    same = np.full(len(columns[0]), bool(positions))
    for position in positions:
        text = columns[position].text
        if text is None or _is_numeric(header.names[position]) or not same.any():
            return np.zeros_like(same)
        equal = pc.equal(pc.utf8_trim(text, " \ufeff"), header.names[position])
        same &= equal.fill_null(False).to_numpy(zero_copy_only=False)
    return same


def _given_header(texts: list[list[str]], filled: list[int], names: list[str]) -> Header | None:
    def is_title(row: list[str]) -> bool:
        words = [cell for cell in row if cell]
        prose = len(words) == 1 or (2 * len(words) < len(names) and " " in words[0])
        return len(names) > 1 and prose and not _has_number(words[:1])

    start = next((index for index, row in enumerate(texts) if filled[index] and not is_title(row)), None)
    if start is None:
        return None
    row = texts[start]
    margin = min(next(i for i, cell in enumerate(other) if cell) for other in texts[start:] if any(other))
    names = [""] * min(margin, max(len(row) - len(names), 0)) + names
    if len(row) < len(names) or any(row[len(names) :]):
        return None
    own, given = list(map(fold, row[: len(names)])), list(map(fold, names))
    if any(word in given and word != name for word, name in zip(own, given, strict=True) if word):
        raise UnreadableError(
            f"row {start + 1} is a header, with names in another order than `columns`.",
            "Take `columns` out: it is for files without a header row.",
        )
    return Header(names, start + (own == given), 1.0, sum(map(bool, filled[:start])))


def _text(cell: Cell) -> str:
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _word(cell: Cell) -> str:
    return fold(_text(cell))


def _is_numeric(word: str) -> bool:
    return bool(_NUMERIC.fullmatch(word)) or word.lstrip("+-") in ("inf", "infinity")


def _has_number(row: Sequence[str]) -> bool:
    return any(cell[-1:].isdigit() and _is_numeric(cell) for cell in row)


def _shape(word: str) -> str:
    return re.sub(r"\d", "9", word)

"""Look at data files before there is a study: their columns, gaps, types and values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_contracts.conversion.convert import found_values, has_value
from data_contracts.conversion.gather import holds_numbers
from data_contracts.errors import StudyError, UnreadableError
from data_contracts.readers import read_file
from data_contracts.readers.cells import Mask, RawColumn, Request
from data_contracts.study.contract import Rules
from data_contracts.study.matching import Value
from data_contracts.study.settings import Reading
from data_contracts.words import as_in_header, fold, is_index, spelled

MOST_VALUES = 200
_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|key|no|nr|index)|(pat|subj|record|row|case|naccid|seqn)\w*)|.*[a-z]I[dD]"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")


@dataclass(frozen=True)
class Seen:
    """One column of one file. `values` is None where there are too many to list."""

    name: str
    gaps: Mask
    numeric: bool
    values: Counter[Value] | None
    labels: Counter[Value] | None  # the same by their value labels, if all have one
    bookkeeping: bool  # looks like an identifier, a date or free text


@dataclass(frozen=True)
class Surveyed:
    """A file's columns that are not empty, by their folded names."""

    path: Path
    rows: int
    header: Sequence[str]
    columns: dict[str, Seen]


def survey(paths: Sequence[Path], outcome: str, features: Sequence[str]) -> list[Surveyed]:
    """Read the features, or all columns if none are known. A StudyError lists the unreadable files."""
    files: list[Surveyed] = []
    problems = []
    for path in paths:
        known = [outcome, *features, *(seen.name for file in files for seen in file.columns.values())]
        try:
            table = read_file(path, Request(tuple(dict.fromkeys(known)), Reading(), everything=not features))
            if table.faults:
                raise table.faults[0]
        except UnreadableError as error:
            problems.append(f"{path.name}: {error.message}\n  {error.way_out}")
            continue
        columns = {name: _look(name, column) for name, column in table.columns.items() if not is_index(name)}
        folded = Counter(map(fold, columns))
        filled = {
            fold(name) if folded[fold(name)] == 1 else name: seen
            for name, seen in columns.items()
            if not seen.gaps.all()
        }
        files.append(Surveyed(path, len(table.rows), table.header, filled))
    if problems:
        way_out = "`fushap init` takes no such settings: leave those files out, and add them by hand."
        raise StudyError([*problems, way_out])
    return files


def spell_features(path: Path, outcome: str, features: Sequence[str]) -> list[str]:
    """The model's features as a file's header has them."""
    try:
        return as_in_header(features, read_file(path, Request((outcome, *features), Reading())).header)
    except UnreadableError:
        return list(features)  # the survey reports it


def _look(name: str, raw: RawColumn) -> Seen:
    numeric = holds_numbers(raw, Rules())
    if numeric and raw.text is None and raw.numbers is not None:
        gaps = np.isnan(raw.numbers)
    else:
        gaps = ~has_value(raw, Rules(), of_numbers=numeric)
    filled = raw.take(np.flatnonzero(~gaps))
    start = found_values(filled.take(np.arange(min(len(filled), 2000))), Rules())
    values = Counter(found_values(filled, Rules())) if len(start) <= MOST_VALUES else None
    labels: Counter[Value] | None = None
    if values and all(value in raw.labels for value in values):
        labels = Counter()
        for value, count in values.items():
            labels[raw.labels[value]] += count
    words = list(map(spelled, start))
    different = len(words) / max(sum(start.values()), 1)
    if numeric:
        whole = all(word.isdigit() for word in words)
        counts_up = whole and different == 1 and list(map(int, words)) == sorted(map(int, words))
        bookkeeping = len(words) > 20 and (counts_up or (whole and bool(_IDENTIFIER.fullmatch(name))))
    else:
        bookkeeping = (len(words) > 20 and different > 0.3) or all(map(_DATE.fullmatch, words))
    return Seen(
        name, gaps, numeric, values if values and len(values) <= MOST_VALUES else None, labels, bookkeeping
    )

"""Look at data files before there is a study: their columns, gaps, types and values."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from data_contracts.checks.reading import Reader, Source
from data_contracts.conversion.convert import NumberColumn, found_values, has_value
from data_contracts.conversion.gather import holds_dates, holds_numbers
from data_contracts.errors import StudyError
from data_contracts.readers.cells import Mask, RawColumn, RawTable, from_cells
from data_contracts.report import Problem
from data_contracts.study.contract import Rules
from data_contracts.study.matching import Value
from data_contracts.study.settings import Feature, Model, Outcome, Site, Study
from data_contracts.words import fold, is_index, spelled, tidy

Where = Mapping[str, tuple[Value, ...]]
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
    label: str | None
    dates: bool


@dataclass(frozen=True)
class Surveyed:
    """A file, or several that are one table. `columns` has those that are not empty, by folded names."""

    name: str
    rows: int
    header: Sequence[str]
    columns: dict[str, Seen]
    raw: Mapping[str, RawColumn]
    weightless: Mask  # the rows whose sampling weight is zero

    def find(self, name: str) -> Seen | None:
        return self.columns.get(name) or self.columns.get(fold(name))


def survey(
    deliveries: Sequence[Sequence[Path]],
    names: Sequence[str],
    where: Where,
    *,
    weight: str | None,
    everything: bool,
) -> list[Surveyed]:
    """Read these columns, or `everything`, in the rows that meet `where`. Refuses unreadable files."""
    files: list[Surveyed] = []
    problems: list[Problem] = []
    for paths in deliveries:
        known = [*names, *(seen.name for file in files for seen in file.columns.values())]
        source = _read(paths, known, where, everything)
        problems += source.problems
        tables = [part.table for part in source.parts]
        if problems:
            continue
        raw = {name: _stacked(tables, name) for name in tables[0].columns if not is_index(name)}
        name = paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        if not (rows := sum(len(table.rows) for table in tables)):
            raise StudyError(f"{name}: no row meets --where.")
        folded = Counter(map(fold, raw))
        seen = [_look(name, column) for name, column in raw.items()]
        filled = {fold(s.name) if folded[fold(s.name)] == 1 else s.name: s for s in seen if not s.gaps.all()}
        zero = np.zeros(rows, dtype=bool)
        if weight in raw:
            zero = NumberColumn(raw[weight], Rules()).convert(".", strict=False).values == 0
        files.append(
            Surveyed(name, rows, tables[0].header, filled, raw if len(deliveries) == 1 else {}, zero)
        )
    if problems:
        way_out = "`fushap init` takes no such settings: leave those files out, and add them by hand."
        raise StudyError([*(f"{p.file}: {p.message}\n  {p.way_out}" for p in problems), way_out])
    return files


def read_header(paths: Sequence[Path], names: Sequence[str]) -> list[str]:
    """Any of the `names` shows where it is. The survey reports a file that cannot be read."""
    return [tidy(name) for part in _read(paths[:1], names, {}, False).parts for name in part.table.header]


def _read(paths: Sequence[Path], names: Sequence[str], where: Where, everything: bool) -> Source:
    """As a run would, so that both find the same rows. A target needs no column but those named."""
    site = Site.model_construct(role="target", path=tuple(map(str, paths)))
    features, outcome = dict.fromkeys(names, Feature()), Outcome(name="outcome")
    study = Study.model_construct(
        outcome=outcome, model=Model(), features=features, sites={"file": site}, where=dict(where)
    )
    return Reader(study).read("file", everything=everything)


def _stacked(tables: Sequence[RawTable], name: str) -> RawColumn:
    if len(tables) == 1:
        return tables[0].columns[name]
    cells = (t.columns[name].cells() if name in t.columns else [""] * len(t.rows) for t in tables)
    stacked = from_cells([cell for some in cells for cell in some])
    return replace(tables[0].columns[name], numbers=stacked.numbers, text=stacked.text)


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
    listable = values if values and len(values) <= MOST_VALUES else None
    label = tidy(raw.title or "")
    return Seen(
        name,
        gaps,
        numeric,
        listable,
        labels,
        bookkeeping,
        label if fold(label) != fold(name) else None,
        holds_dates(raw, Rules()),
    )

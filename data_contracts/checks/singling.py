"""Whether a brief's rules single people out.

A rule that touches a few rows makes a summary that differs from the plain one by just those rows. Ranges and
lists of values need no test: they select nothing, and a row outside them breaks the contract.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from itertools import combinations

import numpy as np
import pandas as pd

from data_contracts.conversion.convert import NumberColumn
from data_contracts.conversion.dates import read_date
from data_contracts.conversion.gather import holds_numbers
from data_contracts.conversion.selection import Selector
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import Floats, Integers, Mask, RawColumn, from_cells
from data_contracts.report import Problem
from data_contracts.study.contract import Condition, Contract, Rules, Term
from data_contracts.study.fields import parse_bounds
from data_contracts.study.matching import Value, Vocabulary, as_number, is_gap
from data_contracts.study.settings import Scale
from data_contracts.words import listed, spelled
from fushap_lib.summaries.brief import MOST_LEVELS
from fushap_lib.summaries.disclosure import Guard

_MOST_CONDITIONS = 8  # every subset of them is tried
_ROWS_PER_CODE = 5  # on average, in a column of codes
_CUSTOMARY = re.compile(r"([789])\1+\d?(\.\d+)?")  # such as 999, 997 or 88.8
_APART = 1.2  # a customary code is this many times the largest real value
_NO_DATE = re.compile(r"1800|1899|1900|9999")


def singling_out(contract: Contract, files: Sequence[Selector], least: int) -> list[Problem]:
    """`files` are those of a delivery that meets the contract. `least` counts clusters, if there are any."""
    export = _Export(contract, files, least)
    few = f"fewer than {least} {'rows' if contract.cluster is None else 'clusters'}"
    way_out = (
        "If the rule is sound, make that change in the export yourself, so that the rule has nothing left to "
        "do. Or else ask for a brief without it."
    )
    facts = list(export.selections(few))
    facts += [fact for term in contract.terms for fact in export.codes(term, few, export.kept)]
    return [
        Problem(site=contract.site, message=f"the brief could single people out: {fact}.", way_out=way_out)
        for fact in dict.fromkeys(facts)
    ]


class _Export:
    """Masks cover the rows of all the files, before `where`."""

    def __init__(self, contract: Contract, files: Sequence[Selector], least: int) -> None:
        self.contract, self.files, self.decimal = contract, files, contract.reading.decimal
        self.kept = self._meeting(contract.where)
        clusters = None
        if contract.cluster is not None:
            cells, codes = self._column(contract.source(contract.cluster)).distinct()
            clusters = pd.Series(pd.factorize(np.array([*map(spelled, cells)], dtype=object))[0][codes])
        self.guard = Guard(least, clusters)

    def selections(self, few: str) -> Iterator[str]:
        conditions: list[Condition] = []
        for condition in self.contract.where:
            column = self.contract.resolve(condition.column)
            found = np.concatenate([file.match(column, condition.values, "") for file in self.files])
            if found.max() < 0 and parse_bounds(condition.values):
                yield from self._codes_in_bounds(condition, few)
                conditions += [condition.model_copy(update={"values": (v,)}) for v in condition.values]
                continue
            conditions.append(condition)
            if thin := [condition.values[place] for place in self._thin(found, self.kept)]:
                yield f"its `where` picks {few} by {listed(thin, 5)} in '{condition.column}'"
        if len(conditions) > _MOST_CONDITIONS:
            yield f"its `where` has more than {_MOST_CONDITIONS} conditions"
            return
        # Conditions may hide behind one another, so any of them together must leave out enough.
        for count in range(1, len(conditions) + 1):
            for some in combinations(conditions, count):
                with suppress(UnreadableError):  # then no summary can be made without them
                    if self.guard.thin(self._meeting([c for c in conditions if c not in some]) & ~self.kept):
                        columns = listed(dict.fromkeys(c.column for c in some))
                        yield f"its `where` on {columns} leaves out {few}"
                        return

    def _codes_in_bounds(self, condition: Condition, few: str) -> Iterator[str]:
        """A missing code meets no comparison, so it leaves rows out too."""
        name, rows = self.contract.resolve(condition.column), np.ones_like(self.kept)
        with suppress(UnreadableError):
            rows = self._meeting([other for other in self.contract.where if other.column != condition.column])
        dates = any(isinstance(bound.limit, date) for bound in parse_bounds(condition.values) or ())
        yield from self.codes(Term(name=name, part="feature", dates=dates), few, rows)

    def codes(self, term: Term, few: str, rows: Mask) -> Iterator[str]:
        rules, source = self.contract.rules(term.name), self.contract.source(term.name)
        if not any(source in file.table.columns for file in self.files):
            return
        name = self.contract.name_in_file(source)
        if term.part == "weight" and (rules.comparison or (rules.scale and rules.scale.offset)):
            yield f"it works out weights of its own from '{name}'"
        if not (named := [*rules.missing_codes, *rules.recode]):
            return
        raw, results = self._column(source), [*[None] * len(rules.missing_codes), *rules.recode.values()]
        found = np.concatenate([self._positions(file, source, rules) for file in self.files])
        usual, thin = raw.take(np.flatnonzero(rows & (found < 0))), self._thin(found, rows)
        if not thin:
            return
        kind = _Kind(raw.take(np.flatnonzero(rows)), _finite(_numbers(usual, self.decimal)), term)
        common = [results[place] for place in np.unique(found[rows]) if place >= 0 and place not in thin]
        values = _finite(
            np.append(_numbers(usual, self.decimal, rules.scale), _numbers(from_cells(common), None))
        )
        for place in thin:
            if not kind.is_code(named[place]) or _stands_out(results[place], values, term):
                key = "missing_codes" if place < len(rules.missing_codes) else "recode"
                yield f"its `{key}` changes {few}, those with {listed([named[place]])} in '{name}'"

    def _meeting(self, where: Sequence[Condition]) -> Mask:
        contract = self.contract.model_copy(update={"where": tuple(where)})
        masks = [file.meeting(contract, np.ones(len(file.table.rows), dtype=bool))[0] for file in self.files]
        return np.concatenate(masks)

    def _thin(self, found: Integers, rows: Mask) -> list[int]:
        """The positions that some of the rows have, and too few."""
        places = np.unique(found[rows & (found >= 0)])
        return [place for place in places if self.guard.thin(rows & (found == place))]

    def _column(self, name: str) -> RawColumn:
        """Only weights may be absent from a file."""
        cells: list[Value] = []
        rows = []
        for file in self.files:
            absent = [""], np.zeros(len(file.table.rows), dtype=np.int64)
            own, codes = file.distinct(name, "") if name in file.table.columns else absent
            rows.append(codes + len(cells))
            cells += own
        return from_cells(cells).take(np.concatenate(rows))

    def _positions(self, file: Selector, name: str, rules: Rules) -> Integers:
        """Each row's place among the missing codes and then the keys of `recode`, or -1."""
        if name not in file.table.columns:
            return np.full(len(file.table.rows), -1)
        (cells, codes), labels = file.distinct(name, ""), file.table.columns[name].labels
        named = [*rules.missing_codes, *rules.recode]
        gaps, keys = Vocabulary(rules.missing_codes), Vocabulary(rules.recode)
        # A missing code is also compared with the number that a cell is read as, such as 1,234.
        numbers = {as_number(code): place for place, code in enumerate(rules.missing_codes)}
        read = _numbers(from_cells(cells), self.decimal)

        def position(cell: Value, number: float) -> int:
            if (place := gaps.find_labelled(cell, labels)) is not None:
                return place
            if (place := keys.find_labelled(cell, labels)) is not None:
                return len(named) - len(rules.recode) + place
            return numbers.get(number, -1)

        return np.array([*map(position, cells, read.tolist())], dtype=np.int64)[codes]


class _Kind:
    """Tells a code, which says what kind of entry a cell is, from a person's own number or name."""

    def __init__(self, raw: RawColumn, others: Floats, term: Term) -> None:
        self.others, self.dates, self.numeric = others, term.dates, holds_numbers(raw, Rules())
        distinct = len(np.unique(raw.distinct()[1]))
        self.coarse = distinct * _ROWS_PER_CODE <= len(raw) and (distinct <= MOST_LEVELS or not self.numeric)

    def is_code(self, value: Value) -> bool:
        number, word = as_number(value), spelled(value)
        if self.coarse or is_gap(value):
            return True
        if self.dates:
            return bool(_NO_DATE.search(word)) or not (read_date(value, True) or read_date(value, False))
        if not self.numeric:
            return False
        if number is None:  # a word among numbers, such as <0.1
            return bool(np.isnan(_numbers(from_cells([value]), None)).all())
        if number <= 0:
            return number.is_integer() and number < self.others.min(initial=np.inf)
        return bool(_CUSTOMARY.fullmatch(word)) and number > _APART * self.others.max(initial=0)


def _stands_out(result: Value | None, others: Floats, term: Term) -> bool:
    """A few rows with a huge outcome or weight would be all that the regression tells of."""
    number = None if result is None or term.values is not None else as_number(result)
    if number is None or term.part not in ("outcome", "weight") or not len(others):
        return False
    return bool(abs(number - (others.min() + others.max()) / 2) > np.ptp(others))


def _numbers(raw: RawColumn, decimal: str | None, scale: Scale | None = None) -> Floats:
    """Each cell's number, or NaN."""
    column = NumberColumn(raw, Rules(scale=scale))
    marks = column.numerals.evidence() if column.numerals else Counter[str]()
    values: Floats = column.convert(
        decimal or max(marks, key=marks.__getitem__, default="."), strict=False
    ).values
    return values


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]

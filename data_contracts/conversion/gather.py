"""Bring each column of a site's files into the study's terms. Nothing is judged here."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from data_contracts.conversion.clusters import Clusters
from data_contracts.conversion.convert import (
    Converted,
    NumberColumn,
    found_values,
    has_value,
    to_category,
    to_dates,
)
from data_contracts.conversion.numerals import decimal_mark
from data_contracts.readers.cells import Mask, RawColumn, RawTable, from_cells
from data_contracts.study.contract import Contract, Rules, Term
from data_contracts.study.matching import TRUTHS, Value, as_number
from data_contracts.words import counted, spelled

_MOST_CLASSES = 100  # an outcome with more different words is numbers that cannot be read


@dataclass
class Part:
    """A site's rows in one file. `columns` lacks the terms that the file lacks."""

    name: str
    table: RawTable
    columns: dict[str, Converted] = field(default_factory=dict)
    strays: dict[str, Mask] = field(default_factory=dict)


class Gatherer:
    """Applies one site's reading settings."""

    def __init__(self, contract: Contract, day_orders: Sequence[bool]) -> None:
        self.contract, self.reading, self.day_orders = contract, contract.reading, day_orders
        self.clusters = Clusters((), day_orders, alone=True)

    def settle(self, term: Term, parts: Sequence[Part]) -> Term:
        """The term with the type and the values that the study left open, as the files have them."""
        if term.type == "number" or term.values is not None:
            return term
        if self.contract.rules(term.name).comparison:
            return term.model_copy(update={"values": (0, 1)} if term.type else {"type": "number"})
        raws = [part.table.columns[term.name] for part in parts if term.name in part.table.columns]
        open_type = term.type is None and term.part == "outcome"
        if open_type and all(holds_numbers(raw, self.contract.rules(term.name), truths=True) for raw in raws):
            return term.model_copy(update={"type": "number"})
        cells = {cell for raw in raws for cell in found_values(raw, self.contract.rules(term.name))}
        if open_type and len(cells) > _MOST_CLASSES:
            return term.model_copy(update={"type": "number"})
        if term.part == "cluster":
            self.clusters = Clusters(cells, self.day_orders, alone=not self.contract.clusters_in_other_files)
        values = self.clusters.labels if term.part == "cluster" else tuple(typed_values(cells))
        return term.model_copy(update={"type": "category", "values": values})

    def convert(self, part: Part, terms: Sequence[Term]) -> None:
        table, given = part.table, self.reading.decimal
        raws = {
            term.name: table.columns[s]
            for term in terms
            if (s := self.contract.source(term.name)) in table.columns
        }
        numbers = {
            term.name: NumberColumn(raws[term.name], self.contract.rules(term.name))
            for term in terms
            if term.name in raws
            and not term.dates
            and (term.type == "number" or self.contract.rules(term.name).comparison)
        }
        marks = {name: column.numerals.evidence() for name, column in numbers.items() if column.numerals}
        in_file = sum(marks.values(), Counter[str]())
        for term in [term for term in terms if term.name in raws]:
            name, rules = term.name, self.contract.rules(term.name)
            if (column := numbers.pop(name, None)) is not None:
                mark = given or (column.numerals and decimal_mark(column.numerals, in_file, table.separator))
                converted = column.convert(mark or None, strict=given is not None)
                if term.values is not None:
                    compared = to_category(RawColumn(converted.values), Rules(), term.values)
                    converted = replace(converted, values=compared.values)
                if len(marks.get(name, ())) > 1 and not given:
                    table.warnings.append(f"'{name}' has both decimal points and decimal commas.")
            elif term.dates:
                converted = to_dates(raws[name], rules, self.reading.day_first)
            elif term.part == "cluster":
                converted = self.clusters.convert(raws[name], rules)
            else:
                # Where 1 is a competing event, nothing says which code a yes stands for.
                timed = self.contract.follow_up
                flags = timed is not None and name == timed.event and timed.code == 1
                converted = to_category(raws[name], rules, term.values or (), flags=flags)
            part.columns[name] = converted
            for (kind, what), count in converted.tally.items():
                if count:
                    table.note(kind, f"'{name}': {what} in {_cells(kind, count)}", count, name)
        for name in self.contract.missing:
            if (source := self.contract.source(name)) in table.columns:
                part.strays[name] = has_value(table.columns[source], self.contract.rules(name))


def holds_numbers(raw: RawColumn, rules: Rules, *, truths: bool = False) -> bool:
    """Whether most cells are numbers. A few words among them are mistakes, and not categories.

    With `truths`, true and false count as 1 and 0.
    """
    counts = found_values(raw.take(np.arange(0, len(raw), len(raw) // 2000 + 1)), rules)
    counts = {cell: count for cell, count in counts.items() if spelled(cell).casefold() != "none"} or counts
    numerals = NumberColumn(from_cells(list(counts)), Rules()).convert(".", strict=False)
    words = ("none", *(() if truths else TRUTHS))
    kinds: Counter[bool] = Counter()
    for (cell, count), unreadable in zip(counts.items(), numerals.unreadable, strict=True):
        kinds[not unreadable and spelled(cell).casefold() not in words] += count
    return kinds[True] >= kinds[False]


def holds_dates(raw: RawColumn, rules: Rules) -> bool:
    """Whether most cells start as 2026-01-31 does. Other spellings are dates only if the study says so."""
    counts = found_values(raw.take(np.arange(0, len(raw), len(raw) // 2000 + 1)), rules)
    dated = sum(n for cell, n in counts.items() if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d.*)?", spelled(cell)))
    return 2 * dated > sum(counts.values())


def typed_values(cells: Iterable[Value]) -> list[Value]:
    """Undeclared categories as booleans, whole numbers or decimals if they all are, else as text."""
    words = set(map(spelled, cells))
    if words and {word.casefold() for word in words} <= set(TRUTHS):
        return sorted({word.casefold() == "true" for word in words})
    numbers = {None if re.match(r"0\d|[tTfF]", word) else as_number(word) for word in words}
    if None in numbers:
        return list(sorted(words))  # noqa: C413 (a list of str is no list of Value)
    known = sorted(number for number in numbers if number is not None)
    return [int(n) for n in known] if all(n.is_integer() and abs(n) < 2**53 for n in known) else list(known)


def _cells(kind: str, count: int) -> str:
    """The cells that were recoded may be all those of a rare category, whose count no page may show."""
    return "fewer than 11 cells" if kind == "recoded" and count < 11 else counted(count, "cell")

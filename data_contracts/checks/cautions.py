"""Warnings about one site's values. They rest on rules of thumb, and stop no run."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
import pandas as pd

from data_contracts.checks import meanings
from data_contracts.checks.overlap import fingerprint, shared_rows
from data_contracts.checks.problems import Problems
from data_contracts.checks.sentinels import likely_sentinels, likely_totals
from data_contracts.conversion.convert import Converted
from data_contracts.conversion.gather import Part
from data_contracts.readers.cells import Floats, Mask
from data_contracts.study.contract import Term
from data_contracts.study.matching import Vocabulary
from data_contracts.words import counted, spelled

_MOST_LABELS = 50


class Cautions:
    """`terms` have the types and values that the files show, and `columns` all the files' rows."""

    def __init__(
        self, problems: Problems, terms: Mapping[str, Term], columns: Mapping[str, Converted]
    ) -> None:
        self.problems, self.contract, self.parts = problems, problems.contract, problems.parts
        self.terms, self.columns = terms, columns

    def all(self) -> Iterator[str]:
        site = self.contract.site
        for part in self.parts:
            yield from (f"{site} ({part.name}): {warning}" for warning in part.table.warnings)
        yield from self._repeated_files()
        yield from islice(self._totals(), 1)
        guessed = any(part.table.encoding_guessed for part in self.parts)
        undeclared = {term.name for term in self.contract.terms if term.values is None}
        for name in self.columns:
            if name == self.contract.weight:  # a zero or a round number is no code there
                continue
            labels = {f"{site} ({p.name})": found for p in self.parts if (found := self._labels(p, name))}
            yield from meanings.other_labels(name, labels)
            if self.terms[name].type == "number" and self.contract.rules(name).comparison is None:
                yield from self._numbers(name)
            elif guessed and name in undeclared and not str(self.terms[name].values).isascii():
                setting = self.problems.setting("encoding")
                yield f"{site}: the accents in '{name}' rest on a guess of the encoding. Set {setting}."
            if self.terms[name].part != "cluster":
                yield from self._unknowns(name, name in undeclared)

    def labels(self) -> dict[str, dict[str, str]]:
        return {name: found for name in self.columns for p in self.parts if (found := self._labels(p, name))}

    def _labels(self, part: Part, name: str) -> dict[str, str]:
        """The value labels of the codes that reach the study as they are."""
        term, rules, raw = self.terms[name], self.contract.rules(name), part.table.columns.get(name)
        if raw is None or term.part == "cluster" or len(raw.labels) > _MOST_LABELS or rules.comparison:
            return {}
        changed, values = Vocabulary([*rules.recode, *rules.missing_codes]), Vocabulary(term.values or ())
        return {
            spelled(code): label
            for code, label in raw.labels.items()
            if changed.find_labelled(code, raw.labels) is None
            and (term.values is None or values.find(code) is not None)
        }

    def _numbers(self, name: str) -> Iterator[str]:
        values = self._as_sent(name, self.columns[name].values)
        fact = f"'{name}' has a likely sentinel value, a customary code far from the other values,"
        way_out = f"If it stands for a gap, list it in {self.problems.setting('missing_codes')}."
        yield from self._in_rows(likely_sentinels(values), name, fact, way_out)
        shown = np.concatenate([part.table.columns[name].percentages() for part in self.parts])
        mixed = (np.abs(values[~shown]) > 1).any() and shown.any()
        fact = f"'{name}' seems to have percentages as fractions, such as 0.5 for 50%, among plain numbers,"
        way_out = "If so, write all of them in one way, without the percent format."
        yield from self._in_rows(shown if mixed else meanings.likely_fractions(values), name, fact, way_out)

    def _totals(self) -> Iterator[str]:
        for name in [name for name in self.columns if self.terms[name].type == "number"]:
            sums = np.concatenate(
                [likely_totals(self._as_sent(name, p.columns[name].values)) for p in self.parts]
            )
            fact = f"'{name}' has the sum of the other rows"
            yield from self._in_rows(sums, name, fact, "If that is a row of totals, delete it.")

    def _unknowns(self, name: str, undeclared: bool) -> Iterator[str]:
        """A code that `recode` compares, or that is read as a number or an undeclared category."""
        rules, masks = self.contract.rules(name), []
        recoded = Vocabulary(rules.recode)
        for part in self.parts:
            raw = part.table.columns[self.contract.source(name)]
            labels = {
                c: label for c, label in raw.labels.items() if recoded.find_labelled(c, raw.labels) is None
            }
            if labels and raw.numbers is not None and (undeclared or rules.comparison):
                masks.append(meanings.labelled_unknown(raw.numbers, labels) & ~part.columns[name].gaps)
            else:
                masks.append(np.zeros(len(raw), dtype=bool))
        fact = f"'{name}' has a code whose value label seems to mean unknown"
        way_out = f"If it stands for a gap, list it in {self.problems.setting('missing_codes')}."
        return self._in_rows(np.concatenate(masks), name, fact, way_out)

    def _in_rows(self, mask: Mask, name: str, fact: str, way_out: str) -> Iterator[str]:
        for found in self.problems.in_rows(mask, name, fact, way_out):
            yield f"{found.site} ({found.file}): {found.message} {found.way_out}"

    def _as_sent(self, name: str, values: Floats) -> Floats:
        scale = self.contract.rules(name).scale
        return values if scale is None else np.round((values - scale.offset) / scale.factor, 8)

    def _repeated_files(self) -> Iterator[str]:
        """A glob also matches last month's export, and a copy."""
        names = [name for name in self.columns if self.terms[name].part != "cluster"]
        if len(self.parts) > 1 and names:
            tables = {p.name: pd.DataFrame({n: p.columns[n].values for n in names}) for p in self.parts}
            prints = {file: fingerprint(table, names) for file, table in tables.items()}
            for first, second, count in islice(shared_rows(prints), 5):
                yield (
                    f"{self.contract.site}: {first} and {second} seem to have the same rows "
                    f"({counted(count, 'row')}). If one is a copy, take it out of the site's `path`."
                )

"""Read each site's rows from its files. A file that several sites share is read once."""

import hashlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from data_contracts.checks.problems import no_file, unreadable
from data_contracts.conversion.gather import Part
from data_contracts.conversion.selection import Selector
from data_contracts.errors import EmptyPartError, UnreadableError
from data_contracts.readers import read_file
from data_contracts.readers.cells import Mask, RawTable, Request
from data_contracts.report import Note, Problem
from data_contracts.study.contract import Contract, contract_for
from data_contracts.study.loading import matching_files, relative_name, sharing, site_files
from data_contracts.study.matching import Value
from data_contracts.study.settings import Reading, Study
from data_contracts.words import counted, fold, listed, without_first_rows

_CATALOG = ".sas7bcat"
_OF_THE_FILE = ("sheet", "columns", "rename", "encoding", "separator")  # the rest apply to rows once read
_OF_NO_SITE = "of no site in the study"


@dataclass
class Source:
    """A site's raw rows: a part for each file that can be read, and a problem for each that cannot."""

    contract: Contract
    files: tuple[str, ...]
    parts: list[Part] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    ignored: list[Note] = field(default_factory=list)  # the rows and columns around the site's
    day_orders: list[bool] = field(default_factory=lambda: [True, False])  # that the clusters' dates allow

    def digest(self) -> str:
        """A hash of all that validation reads, but for `ignored` and the rows' places in the file."""
        warnings = list(map(without_first_rows, self.warnings))
        digest = hashlib.sha256(repr((self.files, self.problems, warnings, self.day_orders)).encode())
        for part in self.parts:
            table = part.table
            digest.update(repr((part.name, table.notes, table.separator, len(table.rows))).encode())
            for name, column in sorted(table.columns.items()):
                digest.update(repr(name).encode() + column.digest())
        return digest.hexdigest()


class Reader:
    """Keeps the files that sites share for as long as it lives. Any thread may use it."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._shared: dict[tuple[Path, str], Selector | UnreadableError] = {}
        self._lock = threading.Lock()

    def read(
        self, site: str, *, everything: bool = False, watch: Callable[[Selector], None] = lambda _: None
    ) -> Source:
        """`watch` sees each file that is the site's alone, before `where`."""
        study, contract = self.study, contract_for(self.study, site)
        files = site_files(study, site)
        source = Source(contract, tuple(relative_name(study, file) for file in files))
        absent = [pattern for pattern in contract.path if not matching_files(study.folder, pattern)]
        source.problems += [no_file(contract, pattern, study.folder) for pattern in absent]
        others = sharing(study, site)
        readers = [contract] if len(others) == 1 else [self._contracts[name] for name in others]
        readers = [other for other in readers if _file_settings(other) == _file_settings(contract)]
        catalogs = tuple(file for file in files if file.suffix.lower() == _CATALOG)
        request = _request(readers, everything, catalogs)
        picker = _Picker(source, self._site_names(contract), everything, shared=len(readers) > 1)
        empty = []
        for file in [file for file in files if file not in catalogs] or files:
            name = relative_name(study, file)
            try:
                if len(readers) == 1:
                    picker.take(name, selector := Selector(read_file(file, request)))
                    watch(selector)
                else:
                    with self._lock:
                        picker.take(name, self._read_once(file, request))
            except EmptyPartError as error:
                empty.append(unreadable(contract, name, error))
            except UnreadableError as error:
                source.problems.append(unreadable(contract, name, error))
        if not source.parts:
            source.problems += empty
        elif empty:
            message = f"{counted(len(empty), 'file')} without rows"
            source.ignored.append(Note(kind="ignored", count=len(empty), message=message))
        picker.finish()
        return source

    @cached_property
    def _contracts(self) -> dict[str, Contract]:
        return {name: contract_for(self.study, name) for name in self.study.sites}

    def _read_once(self, file: Path, request: Request) -> Selector:
        if (key := (file.resolve(), repr(request))) not in self._shared:
            try:
                self._shared[key] = Selector(read_file(file, request))
            except UnreadableError as error:
                self._shared[key] = error
        if isinstance(found := self._shared[key], UnreadableError):
            raise found
        return found

    def _site_names(self, contract: Contract) -> list[tuple[Value, str]]:
        """The values of the pooled file's site column, each with the site that it stands for."""
        if contract.site_column is None:
            return []
        column = fold(contract.site_column)
        return [
            (value, name)
            for name, site in self.study.sites.items()
            if self.study.pooled_at(name)
            for value in {fold(key): values for key, values in site.where.items()}.get(column, (name,))
        ]


class _Picker:
    """Takes one site's rows and columns from its files, and counts what it leaves."""

    def __init__(
        self, source: Source, names: Sequence[tuple[Value, str]], everything: bool, *, shared: bool
    ) -> None:
        self.source, self.contract, self.everything, self.shared = source, source.contract, everything, shared
        self.values = list(dict.fromkeys(value for value, _ in names))
        self.own = [self.values.index(value) for value, site in names if site == self.contract.site]
        self.left: Counter[str] = Counter()
        self.seen: set[tuple[str, Value]] = set()

    def take(self, file: str, selector: Selector) -> None:
        contract, source, whole = self.contract, self.source, selector.table
        own = self._own_rows(selector)
        picked, seen = selector.meeting(contract, own)
        self.seen |= seen
        if contract.reading.day_first is not None:
            source.day_orders = [contract.reading.day_first]
        elif contract.cluster is not None:
            source.day_orders = [o for o in source.day_orders if o in selector.day_orders(contract.cluster)]
        if contract.where:
            self.left["outside `where`"] += int(own.sum() - picked.sum())
        needed = whole.columns if self.everything else list(map(contract.source, contract.names))
        columns = {name: whole.columns[name] for name in needed if name in whole.columns}
        table = replace(whole, columns=columns, notes=list(whole.notes), warnings=[])
        if not picked.all():
            keep = np.flatnonzero(picked)
            table.columns, table.rows = (
                {n: column.take(keep) for n, column in columns.items()},
                whole.rows[keep],
            )
        if (extra := sum(map(bool, whole.header)) - len({*columns, *contract.picking})) > 0:
            table.note("ignored", f"{counted(extra, 'column')} that the study does not need", extra)
        place = f"{contract.site} ({file})"
        source.warnings += [f"{file if self.shared else place}: {warning}" for warning in whole.warnings]
        source.warnings += [f"{place}: {warning}" for warning in self._renamed(table, whole)]
        source.ignored += [n.model_copy(update={"file": file}) for n in table.notes if n.kind == "ignored"]
        table.notes = [note for note in table.notes if note.kind != "ignored"]
        source.problems += [unreadable(contract, file, fault) for fault in whole.faults]
        source.parts.append(Part(file, table))

    def finish(self) -> None:
        contract, source = self.contract, self.source
        if not source.parts:
            return
        file = source.parts[0].name if len(source.parts) == 1 else None
        source.parts = [part for part in source.parts if len(part.table.rows)] or source.parts[:1]
        source.ignored += [
            Note(kind="ignored", file=file, count=count, message=f"{counted(count, 'row')} {what}")
            for what, count in self.left.items()
            if count or what != _OF_NO_SITE
        ]
        place = contract.site if file is None else f"{contract.site} ({file})"
        for condition in contract.where:
            if unseen := [value for value in condition.values if (condition.column, value) not in self.seen]:
                fact = f"no row has {listed(unseen)} in '{condition.column}', which `where` asks for."
                source.warnings.append(f"{place}: {fact}")
        if self.left[_OF_NO_SITE]:
            source.warnings.append(
                f"{', '.join(contract.path)}: in some rows '{contract.site_column}' names no site of the "
                "study, so they are left out. If a site has joined, add it to `sites`."
            )

    def _own_rows(self, selector: Selector) -> Mask:
        if (column := self.contract.site_column) is None:
            return np.ones(len(selector.table.rows), dtype=bool)
        found = selector.match(self.contract.resolve(column), self.values, "pooled.site_column")
        self.left[_OF_NO_SITE] += int((found < 0).sum())
        return np.isin(found, self.own)

    def _renamed(self, table: RawTable, whole: RawTable) -> Iterator[str]:
        """Note each renaming, and warn of those that found nothing to rename."""
        spellings = set(map(fold, table.header))
        for old, new in self.contract.reading.rename.items():
            if new in whole.columns and fold(old) in spellings:
                table.note("recoded", f"'{old}' renamed to '{new}'", column=new)
            elif new in table.columns:
                yield (
                    f"there is no column '{old}' to rename, so '{new}' was read. If the export has changed, "
                    "check that its units and codes have not."
                )


def _file_settings(contract: Contract) -> Reading:
    return Reading.model_construct(**{key: getattr(contract.reading, key) for key in _OF_THE_FILE})


def _request(contracts: Sequence[Contract], everything: bool, catalogs: tuple[Path, ...]) -> Request:
    """What any of these sites needs of a file."""
    names = (name for c in contracts for name in (*map(c.source, c.names), *c.picking))
    words = (str(word) for contract in contracts for word in _words(contract))
    settings = _file_settings(contracts[0])
    return Request(tuple(dict.fromkeys(names)), settings, tuple(dict.fromkeys(words)), everything, catalogs)


def _words(contract: Contract) -> Iterator[Value]:
    """The values that the study expects in the file."""
    codes = contract.reading.missing_codes
    for values in (
        *(term.values or () for term in contract.terms),
        *(condition.values for condition in contract.where),
        *(rule for rule in contract.reading.recode.values() if isinstance(rule, dict)),
        *(codes.values() if isinstance(codes, dict) else [codes]),
        [contract.site] if contract.site_column else [],
    ):
        yield from values

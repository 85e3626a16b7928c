"""Hold one site's delivery against its contract."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from data_contracts.checks import suite
from data_contracts.checks.cautions import Cautions
from data_contracts.checks.follow_up import REACHES, FollowUp
from data_contracts.checks.gaps import Gaps
from data_contracts.checks.problems import Problems
from data_contracts.checks.reading import Reader, Source
from data_contracts.checks.suite import Rule, Verdict
from data_contracts.checks.summary import validate_summary
from data_contracts.conversion.convert import UNKNOWN, Converted
from data_contracts.conversion.gather import Gatherer
from data_contracts.errors import StudyError
from data_contracts.readers.cells import Integers, Mask
from data_contracts.report import Check, Note, Problem, SiteReport
from data_contracts.study import Study
from data_contracts.study.contract import Term
from data_contracts.words import counted, fold, suggestion
from fushap_lib.sampling_weights import dominant_weights
from fushap_lib.summaries.summary import Summary


@dataclass(frozen=True, eq=False)
class Delivery:
    """A site's usable rows, or None if its contract is broken, and the record of the checks.

    `row_numbers` has each kept row's number in its file. Files follow one another as in `report.files`.
    `suite` and `results` are empty if no file could be read.
    `incomplete` is like `table`, and has the rows that were dropped only for a gap in a feature. It has none
    with `gaps: use`, under which `table` keeps them.
    A site that keeps its rows has a `summary` and no `table`.
    """

    table: pd.DataFrame | None
    row_numbers: Integers
    suite: dict[str, Any]
    results: dict[str, Any]
    report: SiteReport
    incomplete: pd.DataFrame | None = None
    summary: Summary | None = None

    @property
    def content(self) -> pd.DataFrame | Summary | None:
        return self.summary or self.table


def validate_site(
    study: Study, site: str, *, show_values: bool = False, reader: Reader | None = None
) -> Delivery:
    """Read a site's files and run its suite. Bad data never raises: it is in `report.problems`.

    Give all the sites one `reader`, and a file that they share is read once.
    """
    if not study.features:
        raise StudyError("features: the study's features are not known yet. List them in the study file.")
    if site in study.summaries:
        summary, report = validate_summary(study, site)
        return Delivery(None, np.empty(0, np.int64), {}, {}, report, summary=summary)
    return validate_source((reader or Reader(study)).read(site), show_values=show_values)


def validate_source(source: Source, *, show_values: bool = False) -> Delivery:
    contract = source.contract
    report = SiteReport(
        site=contract.site,
        role=contract.role,
        files=source.files,
        problems=tuple(source.problems),
        warnings=tuple(source.warnings),
    )
    if source.parts:
        return _Validation(source, show_values).deliver(report)
    checks = [
        Check(column=r.column, check=r.check, status="not_applicable") for r in suite.rules_for(contract)
    ]
    report = report.model_copy(update={"checks": (_readable(report, 0), *checks)})
    return Delivery(None, np.empty(0, np.int64), {}, {}, report)


class _Validation:
    """Great Expectations gives the verdicts. For a failed one, the rows are found here."""

    def __init__(self, source: Source, show_values: bool) -> None:
        self.contract, self.parts, self.ignored = source.contract, source.parts, source.ignored
        gatherer, parts = Gatherer(self.contract, source.day_orders), self.parts
        self.problems = Problems(self.contract, parts, show_values)
        self.declared = {term.name: term for term in self.contract.terms}
        self.terms = {term.name: gatherer.settle(term, parts) for term in self.contract.terms}
        for part in parts:
            gatherer.convert(part, list(self.terms.values()))
        self.doubts = [f"{self.contract.site}: {d}" for d in gatherer.clusters.doubts(self.contract.cluster)]
        self.weight = weight = self.contract.weight
        for part in parts:
            if weight is not None and weight not in part.columns:
                part.columns[weight] = _empty(len(part.table.rows))
        self.rows = sum(len(part.table.rows) for part in parts)
        joined = {
            n: _join([p.columns[n] for p in parts]) for n in self.terms if all(n in p.columns for p in parts)
        }
        # An empty column is as good as absent.
        self.columns = {name: c for name, c in joined.items() if not (self.rows and c.gaps.all())}
        self.weights = self.columns[weight].values if weight in self.columns else np.ones(self.rows)
        self.gaps = Gaps(self.contract, {name: c.gaps for name, c in self.columns.items()}, self.weights == 0)
        timed = self.contract.follow_up
        self.follow_up = FollowUp(self.problems, timed, self.columns) if timed else None
        self.strays: dict[str, Mask] = {
            name: np.concatenate([p.strays.get(name, np.zeros(len(p.table.rows), dtype=bool)) for p in parts])
            for name in self.contract.missing
        }

    def deliver(self, report: SiteReport) -> Delivery:
        rules = suite.rules_for(self.contract)
        runnable = [rule for rule in rules if self._applies(rule, whole=not report.problems)]
        frame = self._frame()
        # A column with words in it fails as to its type. Its numbers are still checked for their range.
        as_sent = frame.head(1).astype({name: object for name in self.columns if self._misread(name).any()})
        of_form = [rule for rule in runnable if rule.check in (suite.PRESENT, suite.NUMERIC)]
        weighed = self.gaps.weightless.any()
        of_counted = [rule for rule in runnable if rule.check == suite.COMPLETE and weighed]
        of_values = [rule for rule in runnable if rule not in (*of_form, *of_counted)]
        counted_rows = frame[~self.gaps.weightless] if weighed else frame
        suite_json, results, verdicts = suite.run_suite(
            self.contract, [(as_sent, of_form), (frame, of_values), (counted_rows, of_counted)]
        )
        problems, checks = list(report.problems), [_readable(report, self.rows)]
        for rule in rules:
            verdict = verdicts.get((rule.check, rule.column))
            checks.append(self._check(rule, verdict))
            if verdict is not None and not verdict.passed:
                if not (explained := list(self._explain(rule))):
                    raise RuntimeError(f"The check '{rule.check}' failed, and no row shows why.")
                problems += explained
        problems += [*self._other_problems(verdicts), *self.problems.seldom(self.gaps)]
        if self.follow_up:
            problems += self.follow_up.untimed(~self.gaps.weightless)
            checks.append(self._reach(self.follow_up, problems))
        kept = np.empty(0, np.int64) if problems else np.flatnonzero(~self.gaps.left_out)
        weightless = int(self.gaps.weightless.sum())
        counts = {"rows_read": self.rows, "rows": len(kept), "weightless_rows": weightless}
        counts["dropped_rows"] = int(self.gaps.left_out.sum()) - weightless
        counts["incomplete_rows"] = 0 if problems else self.gaps.kept_incomplete
        found = {"checks": tuple(checks), "problems": tuple(problems)}
        cautions = Cautions(self.problems, self.terms, self.columns)
        warnings = (*report.warnings, *self.doubts, *cautions.all(), *self.problems.blank_rows(self.gaps))
        warnings += (*(self.follow_up.warnings() if self.follow_up else ()), *self._weight_warnings(kept))
        remarks = {"warnings": warnings, "notes": tuple(self._notes()), "labels": cautions.labels()}
        report = report.model_copy(update={**counts, **found, **remarks}).with_ignored(self.ignored)
        numbers = np.concatenate([part.table.rows for part in self.parts])[kept]
        if problems:
            return Delivery(None, numbers, suite_json, results, report)
        spare = self._table(np.flatnonzero(self.gaps.spare))
        return Delivery(self._table(kept), numbers, suite_json, results, report, spare)

    def _reach(self, follow_up: FollowUp, problems: list[Problem]) -> Check:
        """Adds to the problems. The counts mean something only once the rest is sound."""
        time, kept = follow_up.outcome.time, np.flatnonzero(~self.gaps.left_out)
        if problems:
            return Check(column=time, check=REACHES, status="not_applicable")
        problems += follow_up.too_short(self._table(kept))
        return Check(
            column=time, check=REACHES, status="failed" if problems else "passed", rows_checked=len(kept)
        )

    def _weight_warnings(self, kept: Integers) -> Iterable[str]:
        if self.weight in self.columns and len(kept) and (warning := dominant_weights(self.weights[kept])):
            yield f"{self.contract.site}: {warning}"

    def _applies(self, rule: Rule, *, whole: bool) -> bool:
        if rule.column is None:
            return whole if rule.check == suite.ENOUGH else not self.gaps.weightless.all()
        if rule.check == suite.PRESENT:
            return True
        if rule.check in (suite.NUMERIC, suite.IN_RANGE) and self.terms[rule.column].type != "number":
            return False
        return self.rows > 0 and (rule.check == suite.ABSENT or rule.column in self.columns)

    def _frame(self) -> pd.DataFrame:
        """What the suite runs on. Unknown categories and stray values are there as marks only."""
        data: dict[str, Any] = {}
        for name, column in self.columns.items():
            if name == self.weight:  # a word there is not a missing weight too
                data[name] = np.where(self._misread(name), 0.0, column.values)
            elif (values := self.declared[name].values) is None:
                data[name] = column.values
            else:
                other = "?" * (1 + max(len(str(value)) for value in values))
                # UNKNOWN and GAP are -2 and -1, and so index the last two.
                data[name] = pd.Series(
                    np.array([*values, other, None], dtype=object)[column.values], dtype=object
                )
        data |= {name: np.where(mask, 1.0, np.nan) for name, mask in self.strays.items()}
        marks = zip(
            suite.added_columns(self.contract), (self.gaps.incomplete, self.gaps.left_out), strict=True
        )
        data |= {name: np.where(mask, np.nan, 1.0) for name, mask in marks}
        return pd.DataFrame(data, copy=False)

    def _misread(self, name: str) -> Mask:
        return self.columns[name].unreadable | self.columns[name].ambiguous

    def _check(self, rule: Rule, verdict: Verdict | None) -> Check:
        if verdict is None:
            return Check(column=rule.column, check=rule.check, status="not_applicable")
        failing = verdict.failing or 0
        if rule.check == suite.NUMERIC and rule.column is not None:
            failing = int(self._misread(rule.column).sum())
        elif rule.check == suite.PRESENT and not verdict.passed:
            failing = self.rows
        return Check(
            column=rule.column,
            check=rule.check,
            status="passed" if verdict.passed else "failed",
            rows_checked=self.rows if verdict.checked is None else verdict.checked,
            rows_failing=failing,
        )

    def _explain(self, rule: Rule) -> Iterable[Problem]:
        problems, name = self.problems, rule.column
        if name is None:
            if rule.check == suite.ENOUGH:
                return [problems.too_few(self.gaps)]
            return problems.incomplete(self.gaps)
        if rule.check == suite.ABSENT:
            return problems.strays(name, self.strays[name])
        if rule.check == suite.PRESENT:
            return problems.absent(self.terms[name])
        if rule.check == suite.NUMERIC:
            return self._misreadings(name)
        if rule.check == suite.IN_RANGE:
            return problems.out_of_range(self.terms[name], self.columns[name].values)
        if rule.check == suite.FILLED:
            return problems.unweighted_rows(name, self.columns[name].gaps)
        if self.follow_up and self.terms[name].part == "event":
            return self.follow_up.unknown_codes(self.terms[name])
        return problems.undeclared(self.terms[name], self.columns[name].values == UNKNOWN)

    def _misreadings(self, name: str) -> list[Problem]:
        term, column = self.terms[name], self.columns[name]
        unreadable = (
            self.follow_up.not_times if self.follow_up and term.part == "time" else self.problems.not_numbers
        )
        return [*unreadable(term, column.unreadable), *self.problems.ambiguous(term, column.ambiguous)]

    def _other_problems(self, verdicts: dict[tuple[str, str | None], Verdict]) -> Iterable[Problem]:
        """Doubts about reading a category, which no expectation states."""
        for name, column in self.columns.items():
            if (suite.NUMERIC, name) not in verdicts:
                yield from self._misreadings(name)
            term = self.terms[name]
            if term.values is None or self.declared[name].values is not None or term.part == "cluster":
                continue
            folded = [fold(str(value)) for value in term.values]
            sizes = np.bincount(column.values[column.values >= 0].astype(np.int64), minlength=len(folded))
            commonest = {folded[index]: index for index in np.argsort(sizes, kind="stable")}
            doubtful = [UNKNOWN, *(index for index, word in enumerate(folded) if commonest[word] != index)]
            way_out = "Write each value in one way, or list the column's `values` in the study file."
            fact = f"'{name}' has a value that is also written in another way"
            yield from self.problems.in_rows(np.isin(column.values, doubtful), name, fact, way_out)

    def _notes(self) -> Iterable[Note]:
        notes = [note.model_copy(update={"file": p.name}) for p in self.parts for note in p.table.notes]
        yield from sorted(notes, key=lambda note: note.column is not None)
        for name, mask in self.strays.items():
            if count := int(mask.sum()):
                message = f"'{name}': {counted(count, 'stray value')} in the missing block"
                yield Note(kind="ignored", column=name, count=count, message=message)
        if self.weight is not None and self.weight not in self.columns:
            wanted = self.contract.name_in_file(self.weight)
            used = set(map(fold, [*self.contract.names, *self.contract.reading.rename]))
            others = [name for part in self.parts for name in part.table.header if fold(name) not in used]
            message = (
                f"no weights in '{wanted}', so the rows count as unweighted.{suggestion(wanted, others)}"
            )
            yield Note(kind="detected", column=self.weight, message=message.removesuffix("."))
        yield from self.gaps.notes()

    def _table(self, kept: Integers) -> pd.DataFrame:
        columns = {
            name: _final(self.terms[name], column.values[kept]) for name, column in self.columns.items()
        }
        return pd.DataFrame(columns, copy=False)


def _readable(report: SiteReport, rows: int) -> Check:
    return Check(
        column=None,
        check="files can be read",
        status="failed" if report.problems else "passed",
        rows_checked=rows + (failing := sum(problem.count or 0 for problem in report.problems)),
        rows_failing=failing,
    )


def _empty(rows: int) -> Converted:
    none = np.zeros(rows, dtype=bool)
    return Converted(np.full(rows, np.nan), ~none, none, none, {})


def _join(pieces: Sequence[Converted]) -> Converted:
    if len(pieces) == 1:
        return pieces[0]
    fields = ("values", "gaps", "unreadable", "ambiguous")
    values, gaps, wrong, ambiguous = (np.concatenate([getattr(p, name) for p in pieces]) for name in fields)
    return Converted(values, gaps, wrong, ambiguous, {})


def _final(term: Term, values: Any) -> Any:
    """Numbers as they are, and categories as plain columns of their values."""
    if term.values is None:
        return values
    if isinstance(term.values[0], str):
        return pd.array([*term.values, None], dtype="str").take(values)
    if (values >= 0).all():
        return np.array(term.values)[values]
    if isinstance(term.values[0], bool):
        return np.array([*term.values, None], dtype=object)[values]
    return np.array([*term.values, np.nan])[values]

"""Problems and warnings in words: the place, the fact and the way out."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_contracts import limits
from data_contracts.checks.gaps import Gaps
from data_contracts.conversion.gather import Part
from data_contracts.errors import UnreadableError
from data_contracts.readers.cells import Mask
from data_contracts.report import Problem
from data_contracts.study.contract import Contract, Term
from data_contracts.study.loading import matching_files
from data_contracts.study.settings import Reading
from data_contracts.words import counted, first_rows, fold, listed, percent, plain_number, suggestion
from fushap_lib.options import least_values

# The columns that tell a record's rows apart, as REDCap names them in raw and in labelled exports.
_REDCAP = dict.fromkeys(("redcap_repeat_instrument", "repeat instrument"), '""')
_REDCAP |= dict.fromkeys(("redcap_event_name", "event name"), "the event's name")
_WEIGHTS = "Give every row a finite weight of zero or more. A row of weight zero is left out."


def no_file(contract: Contract, pattern: str, folder: Path) -> Problem:
    setting = "pooled.path" if contract.site_column else f"sites.{contract.site}.path"
    message = "there is no such file."
    way_out = f"Put the delivery there, or correct {setting}, which is relative to the study file."
    if os.path.isdir(folder / pattern):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        files = matching_files(folder / pattern, "**/*")
        message = "this is a folder, and " + ("not all its files are Parquet." if files else "it is empty.")
        if files:
            kind = Counter(file.suffix for file in files).most_common(1)[0][0]
            deep = any(file.parent != folder / pattern for file in files if file.suffix == kind)
            way_out = f'Name its files in {setting}, as in "{pattern}/{"**/" * deep}*{kind}".'
    return Problem(site=contract.site, file=pattern, message=message, way_out=way_out)


def unreadable(contract: Contract, file: str | None, error: UnreadableError) -> Problem:
    return _problem(contract, file, error.column, error.rows, error.message, error.way_out)


def _problem(
    contract: Contract, file: str | None, column: str | None, rows: Sequence[int], message: str, way_out: str
) -> Problem:
    count, first = len(rows) or None, tuple(rows[: limits.FIRST_ROWS])
    return Problem(
        site=contract.site,
        file=file,
        column=column,
        count=count,
        rows=first,
        message=message,
        way_out=way_out,
    )


@dataclass(frozen=True)
class Problems:
    """Puts one site's problems in words. A mask covers the rows of all its files, one after another."""

    contract: Contract
    parts: Sequence[Part]
    show_values: bool

    def setting(self, key: str) -> str:
        """The place in the study file. How a pooled file is read is said once for all its sites."""
        pooled = self.contract.site_column and key in Reading.model_fields
        return f"pooled.{key}" if pooled else f"sites.{self.contract.site}.{key}"

    def in_rows(
        self, mask: Mask, column: str | None, fact: str, way_out: str, end: str = ""
    ) -> Iterator[Problem]:
        """A problem for each file in which the mask marks rows."""
        start = 0
        for part in self.parts:
            total = len(part.table.rows)
            marked = np.flatnonzero(mask[start : start + total])
            start += total
            if marked.size:
                rows = part.table.rows[marked].tolist()
                message = f"{fact} in {marked.size:,} of {counted(total, 'row')} {first_rows(rows)}{end}."
                raw = part.table.columns.get(self.contract.source(column)) if column else None
                if self.show_values and raw is not None:
                    cells = [
                        c[:60] if isinstance(c, str) else c for c in raw.take(marked).distinct()[0] if c != ""
                    ]
                    message += f" Values: {listed(cells)}." if cells else ""
                yield _problem(self.contract, part.name, column, rows, message, way_out)

    def absent(self, term: Term) -> Iterator[Problem]:
        source, role = self.contract.source(term.name), self.contract.role
        if term.part != "feature":
            need = f"The {term.part} is needed at every {'' if term.part == 'cluster' else 'labelled '}site."
        elif role == "partial":
            need = f"If the site does not record it, add it to {self.setting('missing')}."
        else:
            need = f"A {role} site must have every feature."
        for part in self.parts:
            way_out = need
            if term.name not in part.columns:
                wanted = self.contract.name_in_file(source)
                used = set(map(fold, [*part.table.columns, *self.contract.reading.rename]))
                others = [name for name in part.table.header if fold(name) not in used]
                message = f"there is no column '{wanted}'.{suggestion(wanted, others)}"
                way_out += f" If it has another name here, set {self.setting('rename')}."
                way_out += self._encoding_hint() if not wanted.isascii() else ""
            elif len(part.table.rows) and all(p.columns[term.name].gaps.all() for p in self._having(term)):
                message = f"'{term.name}' is empty in all {counted(len(part.table.rows), 'row')}."
            else:
                continue
            problem = _problem(self.contract, part.name, term.name, (), message, way_out)
            yield problem.model_copy(update={"count": len(part.table.rows)})

    def not_numbers(self, term: Term, mask: Mask) -> Iterator[Problem]:
        if term.part == "cluster":
            fact = f"'{term.name}' has a long number that a spreadsheet or other program has rounded"
            way_out = "Different clusters now look alike. Export the column again from its source, as text."
            return self.in_rows(mask, term.name, fact, way_out)
        if term.dates:
            way_out = (
                f"Write dates as 2026-01-31. List any that stand for gaps in {self.setting('missing_codes')}."
            )
            return self.in_rows(mask, term.name, f"'{term.name}' is not a date", way_out)
        if term.part == "weight":
            return self.in_rows(mask, term.name, f"'{term.name}' is not a number", _WEIGHTS)
        way_out = (
            f"Mend those cells. If they stand for gaps, list them in {self.setting('missing_codes')}; if "
            f"they are codes, use {self.setting('recode')} or declare the column a category."
        )
        if self.contract.reading.decimal:
            way_out += f" Check {self.setting('decimal')} too."
        return self.in_rows(mask, term.name, f"'{term.name}' is not a number", way_out)

    def ambiguous(self, term: Term, mask: Mask) -> Iterator[Problem]:
        if term.part == "cluster" or term.dates:
            fact = f"'{term.name}' has a date that could have the day or the month first"
            way_out = f"Set {self.setting('day_first')} to true or false, or write dates as 2026-01-31."
            return self.in_rows(mask, term.name, fact, way_out)
        if term.type == "number" or self.contract.rules(term.name).comparison:
            fact = f"'{term.name}' is ambiguous"
            end = ": nothing tells whether the comma or point before three digits marks decimals or thousands"
            return self.in_rows(
                mask, term.name, fact, f"""Set {self.setting("decimal")} to "," or ".".""", end
            )
        fact = f"'{term.name}' has a code that means one declared value and a label that means another"
        return self.in_rows(mask, term.name, fact, f"Say what each code means in {self.setting('recode')}.")

    def out_of_range(self, term: Term, values: np.ndarray) -> Iterator[Problem]:
        finite, codes = np.isfinite(values), self.setting("missing_codes")
        way_out = _WEIGHTS if term.part == "weight" else f"Mend those cells, or list the value in {codes}."
        yield from self.in_rows(np.isinf(values), term.name, f"'{term.name}' is infinite", way_out)
        if term.part in ("time", "weight"):  # their range is not the user's to widen
            yield from self.in_rows(finite & (values < 0), term.name, f"'{term.name}' is negative", way_out)
            return
        way_out = (
            f"Mend those cells or widen the range. A code for a gap belongs in {codes}, and other units in "
            f"{self.setting('scale')}."
        )
        if term.min is not None:
            fact = f"'{term.name}' is under its minimum of {plain_number(term.min)}"
            yield from self.in_rows(finite & (values < term.min), term.name, fact, way_out)
        if term.max is not None:
            fact = f"'{term.name}' is over its maximum of {plain_number(term.max)}"
            yield from self.in_rows(finite & (values > term.max), term.name, fact, way_out)

    def undeclared(self, term: Term, mask: Mask) -> Iterator[Problem]:
        way_out = (
            f"Map the site's own codes in {self.setting('recode')}, list codes for a gap in "
            f"{self.setting('missing_codes')}, or add to the declared values.{self._encoding_hint()}"
        )
        fact = f"'{term.name}' is none of {listed(term.values or ())}"
        return self.in_rows(mask, term.name, fact, way_out)

    def unweighted_rows(self, name: str, mask: Mask) -> Iterator[Problem]:
        return self.in_rows(mask, name, f"the weight '{name}' is missing", _WEIGHTS)

    def strays(self, name: str, mask: Mask) -> Iterator[Problem]:
        way_out = (
            f"If the site now records it, take it out of {self.setting('missing')}. To ignore these values, "
            f"set {self.setting('max_stray')} to {np.ceil(100 * mask.mean()) / 100:g}."
        )
        return self.in_rows(mask, name, f"'{name}' is declared missing but has values", way_out)

    def incomplete(self, gaps: Gaps) -> Iterator[Problem]:
        """Blame the columns that pass the limit alone, else those with the most gaps."""
        contract, limit = self.contract, self.contract.max_incomplete or 0
        shares = {name: gaps.share(mask) for name, mask in gaps.by_column.items() if mask.any()}
        ranked = sorted(shares, key=lambda name: -shares[name])
        features = {term.name for term in contract.terms if term.part == "feature"}
        share = percent(gaps.share(gaps.incomplete))
        end = f". In all, {share} of the site's rows have a gap, and {percent(limit)} may"
        if gaps.share(gaps.blank) > limit and (advice := self._one_row_a_record()):
            yield from self.in_rows(gaps.blank, None, "no feature has a value", advice, end)
            return
        for name in [name for name in ranked if shares[name] > limit] or ranked[:5]:
            raised = f"raise {self.setting('max_incomplete')}"
            if contract.uses_gaps:
                way_out = (
                    f"Fill the gaps, or {raised}: with `gaps: use` there is no limit unless one is given."
                )
            elif name in features:
                way_out = (
                    f"Set `gaps: use` to let those rows count, fill the gaps, or {raised} to drop the rows."
                )
                way_out += " If the model takes gaps, declare the feature nullable."
            else:
                way_out = (
                    f"Fill the gaps, or {raised} to drop those rows. `gaps: use` drops them without limit."
                )
            if name in features and contract.role == "partial":
                way_out += f" To give the column up, add it to {self.setting('missing')} with max_stray: 1."
            yield from self.in_rows(gaps.by_column[name], name, f"'{name}' has a gap", way_out, end)

    def seldom(self, gaps: Gaps) -> Iterator[Problem]:
        """Features with too few values to fill their gaps from, at a site that cannot give them up."""
        contract, rows = self.contract, int((~gaps.left_out).sum())
        for name, mask in gaps.by_column.items() if contract.uses_gaps and contract.role != "partial" else ():
            if (count := int((~mask & ~gaps.left_out).sum())) < least_values(rows, contract.role):
                message = f"'{name}' has a value in only {count} of {rows:,} rows, too few to fill the rest."
                way_out = f"Make the site partial, and add the feature to {self.setting('missing')}."
                way_out = way_out if contract.role == "complete" else "Use a target that records it."
                yield Problem(site=contract.site, column=name, count=count, message=message, way_out=way_out)

    def blank_rows(self, gaps: Gaps) -> Iterator[str]:
        """A warning, where no limit on gaps has counted these rows."""
        uncounted = gaps.blank & gaps.left_out & (~gaps.incomplete | self.contract.uses_gaps)
        advice = self._one_row_a_record()
        if uncounted.any() and (advice or self.contract.role == "target"):
            rows = f"{uncounted.sum():,} of {counted(len(uncounted), 'row')}"
            yield f"{self.contract.site}: left out {rows}, with no value in any feature. {advice}".strip()

    def too_few(self, gaps: Gaps) -> Problem:
        rows, way_out = int((~gaps.left_out).sum()), "Send more rows: too few give no honest answer."
        way_out += " The setting is `min_rows`."
        if settings := dict.fromkeys(condition.setting for condition in self.contract.where):
            way_out += f" Check {' and '.join(settings)}."
        if self.contract.site_column and not len(gaps.left_out):
            way_out += f" Check that '{self.contract.site_column}' spells the site's name as the study does."
        if count := int(gaps.weightless.sum()):
            way_out += f" Left out for a weight of zero: {counted(count, 'row')}."
        if gaps.spare.any():
            way_out += f" With `gaps: use`, {counted(int(gaps.spare.sum()), 'more row')} would count."
        return Problem(
            site=self.contract.site,
            file=self.parts[0].name if len(self.parts) == 1 else None,
            count=rows,
            message=f"too few usable rows: {rows:,}, and the site needs at least {self.contract.min_rows:,}.",
            way_out=way_out,
        )

    def _one_row_a_record(self) -> str:
        """REDCap exports a row for each repeated form and each event, empty in the other forms' columns."""
        header = {fold(name) for part in self.parts for name in part.table.header}
        picks = ", ".join(f"{name}: {value}" for name, value in _REDCAP.items() if name in header)
        way_out = f"To keep one, set {self.setting('where')} to {{{picks}}}."
        return f"REDCap exports several rows for a record. {way_out}" if picks else ""

    def _having(self, term: Term) -> list[Part]:
        return [part for part in self.parts if term.name in part.columns]

    def _encoding_hint(self) -> str:
        guessed = any(part.table.encoding_guessed for part in self.parts)
        return (
            f" The file is not UTF-8, so its accents may need {self.setting('encoding')}." if guessed else ""
        )

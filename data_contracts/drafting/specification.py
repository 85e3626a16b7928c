"""What one site must deliver, in words for its data manager."""

from collections.abc import Iterator
from dataclasses import dataclass

from data_contracts.study.contract import Contract, Term
from data_contracts.study.fields import parse_bounds
from data_contracts.words import percent, plain_number, spelled

_ROLES = {
    "complete": "a complete site: it sends the outcome and every feature",
    "partial": "a partial site: it sends the outcome and the features that it records",
    "target": "a target: it sends every feature for a sample of the population of interest, and no outcome",
}
_KEEPS_ROWS = (
    "a partial site that keeps its rows: what is described here goes to `fushap summarize`, on the site's "
    "own machine, and only the summary leaves"
)
HEADER = ("Column", "Use", "Values", "Gaps")


@dataclass(frozen=True)
class Specification:
    """`columns` has a row of HEADER for each column, under the site's own names and in its own codes."""

    introduction: str
    columns: list[tuple[str, str, str, str]]
    rules: list[str]


def specify(contract: Contract, study_name: str, *, keeps_rows: bool = False) -> Specification:
    role = _KEEPS_ROWS if keeps_rows else _ROLES[contract.role]
    introduction = f"In the study '{study_name}', {contract.site} is {role}."
    rows = [_row(contract, term) for term in contract.terms]
    return Specification(
        introduction, rows, [*_use_rules(contract), *_row_rules(contract), *_file_rules(contract, keeps_rows)]
    )


def _row(contract: Contract, term: Term) -> tuple[str, str, str, str]:
    rules, source = contract.rules(term.name), contract.source(term.name)
    if rules.comparison is not None:
        values = f"a number; {rules.comparison.operator} {plain_number(rules.comparison.number)} counts as 1"
    else:
        values = _allowed(term, contract)
    if rules.recode:
        pairs = (f"{old} for {'a gap' if new is None else spelled(new)}" for old, new in rules.recode.items())
        values += f"; you may write {', '.join(pairs)}"
    if rules.scale is not None:
        offset = f" plus {plain_number(rules.scale.offset)}" if rules.scale.offset else ""
        values += f", once yours are multiplied by {plain_number(rules.scale.factor)}{offset}"
    filled = contract.uses_gaps and term.part == "feature" and term.name != contract.cluster
    gaps = "allowed" if term.nullable or filled else "drop the row"
    if term.part == "weight":
        gaps = "not allowed"
    if rules.missing_codes:
        gaps += f"; also written {', '.join(map(spelled, rules.missing_codes))}"
    name = contract.name_in_file(source)
    return name, term.part if name == term.name else f"{term.part} '{term.name}'", values, gaps


def _allowed(term: Term, contract: Contract) -> str:
    if term.part == "event" and (timed := contract.follow_up):
        competing = f", {' or '.join(map(str, timed.competing))} for a competing event" * bool(
            timed.competing
        )
        return f"0 for censored, {timed.code} for the event{competing}"
    if term.values is not None:
        return f"one of: {', '.join(map(spelled, term.values))}"
    if term.part == "cluster":
        return "a label, equal in rows that belong together"
    if term.dates:
        return "a date, such as 2026-01-31"
    if term.type != "number":
        return "a category" if term.type else "a number, or the name of a class"
    low, high = (None if bound is None else plain_number(bound) for bound in (term.min, term.max))
    if low and high:
        return f"a number from {low} to {high}"
    return "a number" + (f", at least {low}" if low else f", at most {high}" if high else "")


def _use_rules(contract: Contract) -> Iterator[str]:
    if timed := contract.follow_up:
        time, horizon = contract.name_in_file(timed.time), plain_number(timed.horizon)
        yield (
            f"{time} is the time from the start of follow-up to the event, or else to the last contact, when "
            "the row is censored. Send a number, not a date, and send censored rows too."
        )
        scaled = ", once yours are converted as above" * bool(contract.rules(timed.time).scale)
        yield (
            f"The study is about the risk by time {horizon}, so times must be in that number's "
            f"units{scaled}. Some people must have been followed that long."
        )
    if contract.weight:
        yield (
            f"{contract.name_in_file(contract.weight)} is the sampling weight: how many people the row "
            "stands for. A row of weight zero is left out. If the rows have no weights, leave the column out."
        )


def _row_rules(contract: Contract) -> list[str]:
    rules = []
    if contract.missing:
        stray = contract.max_stray
        ignored = f" Values in up to {percent(stray)} of the rows are ignored." if stray else ""
        names = ", ".join(map(contract.name_in_file, contract.missing))
        rules.append(f"Leave out, or leave empty, what the site does not record: {names}.{ignored}")
    if contract.site_column:
        rules.append(f"Include the column {contract.site_column}, which names each row's site.")
    for condition in contract.where:
        values = (" and " if parse_bounds(condition.values) else " or ").join(map(spelled, condition.values))
        rules.append(f"Include the column {condition.column}. Only rows with {values} there count.")
    enough = f"Send at least {contract.min_rows:,} rows"
    enough += ". Send those with gaps too." if contract.uses_gaps else " without a gap."
    if contract.max_incomplete is not None:
        fate = "have a gap" if contract.uses_gaps else "be dropped for a gap"
        enough += f" At most {percent(contract.max_incomplete)} of the rows may {fate}."
    return [
        *rules,
        enough,
        "Write a gap as an empty cell or NA. Do not use a code such as 999 unless it is listed above.",
        "Other columns are not needed. Leave out names, and anything else that identifies a person.",
    ]


def _file_rules(contract: Contract, keeps_rows: bool) -> list[str]:
    reading = contract.reading
    if reading.columns:
        layout = f"The file has no header row, and these columns in this order: {', '.join(reading.columns)}."
    else:
        layout = "One row names the columns, in any order."
    fixed = {key: getattr(reading, key) for key in ("sheet", "encoding", "separator", "decimal")}
    formats = "CSV, Parquet, Excel, SAS, SPSS or Stata"
    sent = f"only the summary of an export in {formats}" if keeps_rows else formats
    return [
        f"Send {sent}, to be saved as {', '.join(contract.path)}.",
        layout,
        *(f"Keep to the {key} {value!r}." for key, value in fixed.items() if value is not None),
    ]

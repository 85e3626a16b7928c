"""What a summary holds and how it was made, in words for whoever must approve sending it."""

from collections.abc import Iterable, Iterator

from data_contracts.report import SiteReport
from data_contracts.study.contract import Contract
from data_contracts.study.fields import parse_bounds
from data_contracts.words import counted, plain_number, spelled
from fushap_lib.summaries.brief import Factor
from fushap_lib.summaries.summary import Summary

_USES = {
    "time": "time to the event",
    "weight": "sampling weight",
    "cluster": "label of rows that belong together",
}
_COUNTS = {"events": "had the event", "competing": "had a competing event", "censored": "were censored"}
_COUNTS["at_risk"] = "were followed to the horizon"
_CAUTIONS = {
    "heavy rows": "a few rows carry most of the weight",
    "dropped rows differ": "the rows that were dropped for gaps differ from the others",
    "few whole rows": "few rows have no gap",
}


def statement(contract: Contract, report: SiteReport, summary: Summary) -> dict[str, list[str]]:
    """Sentences under headings. No list is cut short: a brief could hide a rule at the end of one."""
    return {
        "What was read": [*_read(contract, report, summary)],
        "How the brief selects and changes rows": [*_rules(contract)] or ["It selects and changes none."],
        "What the file holds": [*_held(summary)],
        "What was withheld": [*_withheld(contract, summary)],
        "Before you send it": [
            "A summary is no formal guarantee of privacy. Two that differ by a few rows, or whose briefs "
            "differ in a rule above, can reveal those rows. Compare this text with that of any sent before."
        ],
    }


def _read(contract: Contract, report: SiteReport, summary: Summary) -> Iterator[str]:
    yield f"{counted(report.rows_read, 'row')} of {', '.join(report.files)}. They meet the brief's contract."
    for key in ("sheet", "encoding", "separator", "decimal", "day_first"):
        if (value := getattr(contract.reading, key)) is not None:
            yield f"The brief sets the export's `{key}` to {value!r}."
    if contract.reading.columns:
        yield f"The file has no header, and its columns are taken to be {_all(contract.reading.columns)}."
    columns = {term: contract.name_in_file(contract.source(term.name)) for term in contract.terms}
    if plain := [term.name for term in columns if term.part == "feature" and columns[term] == term.name]:
        yield f"As features, the columns {_all(plain)}."
    for term, column in columns.items():
        if term.name not in plain and (term.part != "weight" or summary.weight is not None):
            name = "" if column == term.name else f" '{term.name}'"
            yield f"The column '{column}', as the {_USES.get(term.part, term.part)}{name}."
    yield "No other column enters the summary."


def _rules(contract: Contract) -> Iterator[str]:
    for condition in contract.where:
        column = contract.name_in_file(contract.resolve(condition.column))
        values = (" and " if parse_bounds(condition.values) else " or ").join(map(spelled, condition.values))
        codes = contract.rules(contract.resolve(condition.column)).missing_codes
        spared = f", and is none of {_all(codes)}" if codes and parse_bounds(condition.values) else ""
        yield f"Only those rows count whose '{column}' is {values}{spared}."
    for term in contract.terms:
        rules, column = contract.rules(term.name), contract.name_in_file(contract.source(term.name))
        if rules.missing_codes:
            yield f"In '{column}', these count as a gap: {_all(rules.missing_codes)}."
        if rules.recode:
            pairs = (
                f"'{old}' becomes {'a gap' if new is None else _all([new])}"
                for old, new in rules.recode.items()
            )
            yield f"In '{column}', {', '.join(pairs)}."
        if scale := rules.scale:
            offset = f", and {plain_number(scale.offset)} is added" if scale.offset else ""
            yield f"'{column}' is multiplied by {plain_number(scale.factor)}{offset}."
        if test := rules.comparison:
            holds = f"'{column}' {test.operator} {plain_number(test.number)}"
            yield f"'{term.name}' is 1 where {holds}, and else 0."


def _held(summary: Summary) -> Iterator[str]:
    outcome, rows = summary.outcome, counted(summary.rows, "row")
    clusters = f", in {counted(summary.units, 'cluster')}" if summary.units < summary.rows else ""
    yield f"That {rows} were used{clusters}, and how many they are worth once weighted."
    if summary.dropped_rows is not None:
        yield f"The number of rows that were dropped for a gap: {summary.dropped_rows:,}."
    if filled := [f"{count:,} in '{name}'" for name, count in summary.filled.items() if count]:
        yield f"The numbers of gaps that were filled: {', '.join(filled)}."
    counts = outcome.timing.counts if outcome.timing else {}
    if told := [f"{count:,} {_COUNTS[name]}" for name, count in counts.items() if count is not None]:
        yield f"Of the rows, {', '.join(told)}."
    yield (
        f"One regression of '{outcome.name}' on {counted(len(summary.terms), 'term')} made from "
        f"{_all(summary.recorded)}: its coefficients, their uncertainty, and the variance left unexplained."
    )
    if outcome.classes:
        yield f"The outcome's classes, the commonest first: {_all(outcome.classes)}."
    if features := dict.fromkeys(each.factor[0] for each in summary.balance):
        yield (
            f"The mean and spread, or the levels' shares, of {_all(features)}, before and after the rows are "
            "weighted to resemble the study's population."
        )
    if summary.term_means is not None:
        yield "The mean of each term."
    yield from (f"A caution that {_CAUTIONS[caution]}." for caution in summary.cautions)
    yield "A copy of the brief."


def _withheld(contract: Contract, summary: Summary) -> Iterator[str]:
    units, least = "rows" if summary.cluster is None else "clusters", summary.min_count
    yield "Every row, identifier, minimum, maximum and quantile, and the export's name."
    yield f"Any count from 1 to {least - 1}, and any term that rests on fewer than {least} {units}."
    yield "The name of any level that the brief does not have."
    counts = summary.outcome.timing.counts if summary.outcome.timing else {}
    hidden = ["rows dropped for a gap"] * (summary.dropped_rows is None)
    hidden += [f"gaps filled in '{name}'" for name, count in summary.filled.items() if count is None]
    hidden += [f"rows that {_COUNTS[name]}" for name, count in counts.items() if count is None]
    if hidden:
        yield f"The number of {'; of '.join(hidden)}. The file says only that it is withheld."
    rare = [_mark(factor) for factor in summary.rare if factor[1] != "other"]
    if unnamed := [name for name, part in summary.rare if part == "other"]:
        rare.append(f"a level that the brief does not name in {_all(unnamed)}")
    if rare:
        told = f"The file says only that fewer than {least} {units} do, or none."
        yield f"How many rows have {'; '.join(rare)}. {told}"
    in_terms = {name for term in summary.terms for name, _ in term}
    if unused := [t.name for t in contract.terms if t.part == "feature" and t.name not in in_terms]:
        yield f"Any term for {_all(unused)}."


def _mark(factor: Factor) -> str:
    name, part = factor
    if part in ("gap", "= "):
        return f"a gap in '{name}'"
    if part.startswith("= "):
        return f"'{name}' {part}"
    return f"'{name}' {'below' if part == 'low' else 'above'} the population's mean"


def _all(items: Iterable[object]) -> str:
    return ", ".join(f"'{spelled(item)}'" for item in items)

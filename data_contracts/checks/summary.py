"""Hold a site's summary against the study: it must be of the rows that the site would have sent."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from data_contracts.checks.suite import COMPLETE, ENOUGH
from data_contracts.errors import UnreadableError
from data_contracts.report import Check, Note, Problem, SiteReport
from data_contracts.study import Study, site_files
from data_contracts.study.briefing import BriefContract, study_in
from data_contracts.study.contract import Contract, Rules, Term, contract_for
from data_contracts.study.loading import relative_name, schema_of
from data_contracts.study.matching import Vocabulary
from data_contracts.words import fold, listed, percent, spelled
from fushap_lib.errors import DataError, FushapError
from fushap_lib.summaries.brief import Category
from fushap_lib.summaries.document import MOST_BYTES, Document
from fushap_lib.summaries.intake import SummarySite, summary_site
from fushap_lib.summaries.summary import Summary

D = TypeVar("D", bound=Document)
Fault = tuple[str | None, str, str]  # the column, the fact and the way out

SOUND = "is a sound summary"
FITS = "is of this study's features and outcome"
RECORDS = "records what is not declared missing"
SAME_TERMS = "was made under this contract"
_COMMON = 0.25  # a level's share of the population
_AGAIN = "Write a new brief with `fushap brief`, and have the site run `fushap summarize` on it."


def read_document(kind: type[D], path: Path) -> D:
    """A brief or a summary. Of an oversized file, only the beginning is read."""
    try:
        with path.open("rb") as file:
            return kind.from_json(file.read(MOST_BYTES + 1))
    except (PermissionError, FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
        raise DataError(f"The {kind.noun} cannot be opened: {error.strerror}.") from None


def site_of_summary(study: Study, site: str, summary: Summary) -> SummarySite:
    return summary_site(
        site,
        summary,
        schema_of(study),
        outcome=study.outcome.for_library(),
        cluster=study.cluster,
        weight=study.weight,
    )


def other_spellings(summary: Summary) -> Iterator[str]:
    """Where `values` are not declared, nothing makes a site spell its levels as the population does."""
    for name in summary.recorded:
        feature = summary.brief.features[name]
        if isinstance(feature, Category) and (name, "other") not in summary.rare:
            common = [level for level, share in feature.shares.items() if level and share >= _COMMON]
            if lacking := [level for level in common if (name, f"= {level}") in summary.rare]:
                yield (
                    f"'{name}' seems to be coded in another way than in the population: hardly any row has "
                    f"{listed(lacking, 5)}, and many have a level that the brief has not. If so, the study "
                    "needs the column's `values` and the site's `recode`, and the site a new brief."
                )


def validate_summary(study: Study, site: str) -> tuple[Summary | None, SiteReport]:
    """The summary unless it is refused, and the record of the checks. A bad file never raises."""
    files = site_files(study, site)
    names = tuple(relative_name(study, file) for file in files)
    checks = dict.fromkeys((SOUND, FITS, RECORDS, SAME_TERMS, COMPLETE, ENOUGH), "not_applicable")
    faults: list[Fault] = []
    found: dict[str, object] = {}
    try:
        judge = _Judge(study, site, files)
    except UnreadableError as error:
        summary, checks[SOUND] = None, "failed"
        faults.append((None, error.message, error.way_out))
    else:
        summary, checks[SOUND], found = judge.summary, "passed", judge.facts()
        for check, own in judge.checks():
            checks[check] = "failed" if own else "passed"
            faults += own
            if faults and check != SAME_TERMS:  # what follows would only echo it
                break
    file = names[0] if len(names) == 1 else study.sites[site].summary
    problems = [Problem(site=site, file=file, column=c, message=fact, way_out=way) for c, fact, way in faults]
    report = SiteReport.model_validate(
        {"site": site, "role": "partial", "files": names, "problems": problems, **found}
        | {
            "checks": [
                Check.model_validate({"column": None, "check": c, "status": s}) for c, s in checks.items()
            ]
        }
        | ({"rows": 0} if problems else {})
    )
    return None if problems else summary, report


class _Judge:
    """`made` is the study in the summary's brief. A summary from the library has none."""

    def __init__(self, study: Study, site: str, files: list[Path]) -> None:
        self.study, self.site, self.contract = study, site, contract_for(study, site)
        if len(files) != 1:
            raise UnreadableError(
                f"{len(files):,} files match, and a summary is one." if files else "there is no such file.",
                f"Put the summary there, or correct sites.{site}.summary, relative to the study file.",
            )
        try:
            self.summary = read_document(Summary, files[0])
            self.made = None if self.summary.brief.contract is None else study_in(self.summary.brief)
        except DataError as error:
            way_out = f"sites.{site}.summary names what `fushap summarize` wrote, and `path` a file of rows."
            raise UnreadableError(str(error)[0].lower() + str(error)[1:], way_out) from None

    def checks(self) -> Iterator[tuple[str, list[Fault]]]:
        yield FITS, [*self._other_study()] or [*self._other_levels()]
        yield RECORDS, [*self._other_block()] or [*self._other_design()]
        if self.made is not None:
            yield SAME_TERMS, [*self._other_contract(self.made)]
        summary, contract = self.summary, self.contract
        if contract.max_incomplete is not None and summary.dropped_rows is not None:
            yield COMPLETE, [*self._too_many_gaps(contract.max_incomplete, summary.dropped_rows)]
        fact = f"too few usable rows: {summary.rows:,}, and the site needs at least {contract.min_rows:,}."
        yield ENOUGH, [(None, fact, "The setting is `min_rows`.")] * (summary.rows < contract.min_rows)

    def facts(self) -> dict[str, object]:
        summary, dropped = self.summary, self.summary.dropped_rows or 0
        checked = "were checked at the site" if self.made else "were not checked against a contract"
        message = f"a summary, with no count under {summary.min_count}. Its rows {checked}"
        return {
            "rows_read": summary.rows + dropped,
            "rows": summary.rows,
            "dropped_rows": dropped,
            "notes": [Note(kind="detected", message=message)],
            "warnings": [f"{self.site}: {warning}" for warning in self._warnings()],
        }

    def _warnings(self) -> Iterator[str]:
        reading, gaps = self.contract.reading, self.summary.brief.gaps
        yield from other_spellings(self.summary)
        if self.made is None:
            if self.contract.where or reading.recode or reading.scale or reading.missing_codes:
                yield (
                    "its summary was not made by `fushap summarize`, so nothing shows that the study's "
                    "`where`, `recode`, `scale` and `missing_codes` were applied to its rows."
                )
        elif self.site not in self.made.sites:
            yield f"its summary is from the brief for {listed(self.made.sites)}. Check that it is its own."
        if gaps != self.study.gaps:
            yield f"its brief has `gaps: {gaps}`, and the study `gaps: {self.study.gaps}`. Send a new one."

    def _other_study(self) -> Iterator[Fault]:
        try:
            site_of_summary(self.study, self.site, self.summary)
        except FushapError as error:
            fact = str(error).removeprefix(f"{self.site}: ").removesuffix(" Send the site a new brief.")
            yield None, fact, _AGAIN

    def _other_levels(self) -> Iterator[Fault]:
        summary = self.summary
        for term in self.contract.terms:
            feature = summary.brief.features.get(term.name) if term.name in summary.recorded else None
            levels = [level for level in feature.shares if level] if isinstance(feature, Category) else []
            levels = list(summary.outcome.classes or ()) if term.part == "outcome" else levels
            declared = Vocabulary(term.values or ())
            if term.values and (odd := [level for level in levels if declared.find(level) is None]):
                fact = f"'{term.name}' has {listed(odd, 5)} there, and {listed(term.values)} in the study"
                yield term.name, f"its summary was made for other levels: {fact}.", _AGAIN

    def _other_block(self) -> Iterator[Fault]:
        schema, recorded, setting = schema_of(self.study), self.summary.recorded, f"sites.{self.site}.missing"
        missing = set(self.contract.missing)
        if extra := [name for name in recorded if name in missing]:
            fact = f"its summary records {listed(extra)}, which is declared missing."
            yield extra[0], fact, f"Take it out of {setting}, or send the site a new brief."
        # A site that lacks one feature of a group lacks the group.
        missing.update(*[columns for columns in schema.players.values() if missing.intersection(columns)])
        if split := [name for name in recorded if name in missing and name not in extra]:
            yield split[0], f"its summary records {listed(split)}, whose group the site lacks.", _AGAIN
        if lacking := [name for name in schema.features if name not in missing and name not in recorded]:
            fact = f"its summary does not record {listed(lacking)}, which is not declared missing."
            yield lacking[0], fact, f"Add it to {setting}, or send the site a new brief."

    def _other_design(self) -> Iterator[Fault]:
        study, summary = self.study, self.summary
        declared = study.sites[self.site].align_on
        if summary.align_on != (None if declared is None else tuple(sorted(study.expand(declared)))):
            yield None, "its summary was made with another `align_on`.", _AGAIN
        if summary.weight not in (None, study.weight):
            yield None, f"its summary is weighted by '{summary.weight}', and the study is not.", _AGAIN
        if study.cluster not in (None, summary.cluster):
            yield None, f"its summary has the clusters '{summary.cluster}', not '{study.cluster}'.", _AGAIN

    def _other_contract(self, made: Study) -> Iterator[Fault]:
        """A setting that has since changed matters if it could change the rows, or refuse them."""
        (name,) = made.sites
        then, now = contract_for(made, name), self.contract
        changed = [
            key
            for key in ("sheet", "columns", "decimal", "day_first")
            if getattr(then.reading, key) != getattr(now.reading, key)
        ]
        changed += ["where"] * (_selection(made, name) != _selection(self.study, self.site))
        for key in changed:
            yield None, f"its summary was made with another `{key}` than the study now has.", _AGAIN
        for term in now.terms:
            if keys := [*_changes(term, then, now)]:
                fact = f"its summary was made for other levels or codes: '{term.name}' had another"
                yield term.name, f"{fact} {' and '.join(f'`{key}`' for key in keys)} in its brief.", _AGAIN

    def _too_many_gaps(self, limit: float, dropped: int) -> Iterator[Fault]:
        """A row may have several gaps, so the count is the least that the summary allows."""
        summary = self.summary
        gappy = dropped + max(filter(None, summary.filled.values()), default=0)
        if (share := gappy / (summary.rows + dropped)) > limit + 1e-12:
            fact = f"{percent(share)} of the site's rows have a gap, and {percent(limit)} may."
            yield None, fact, f"Raise sites.{self.site}.max_incomplete, or send a brief with `gaps: use`."


def _selection(study: Study, site: str) -> set[tuple[str, frozenset[str]]]:
    contract = BriefContract.of(study, site)
    conditions = [*contract.where.items(), *contract.reading.where.items()]
    return {(fold(column), frozenset(map(spelled, values))) for column, values in conditions}


def _changes(term: Term, then: Contract, now: Contract) -> Iterator[str]:
    """The keys of a column that differ. A range or a list of values may have grown."""
    if (old := then.names.get(term.name)) is None:
        yield "weight" if term.part == "weight" else "missing"
        return
    if term.values and old.values and any(Vocabulary(term.values).find(v) is None for v in old.values):
        yield "values"
    if term.min is not None and (old.min is None or old.min < term.min):
        yield "min"
    if term.max is not None and (old.max is None or old.max > term.max):
        yield "max"
    if term.nullable != old.nullable:
        yield "nullable"
    if fold(then.name_in_file(then.source(term.name))) != fold(now.name_in_file(now.source(term.name))):
        yield "rename"
    was, has = _meaning(then.rules(term.name)), _meaning(now.rules(term.name))
    yield from (key for key in was if was[key] != has[key])


def _meaning(rules: Rules) -> dict[str, object]:
    return {
        "missing_codes": set(map(spelled, rules.missing_codes)),
        "recode": (dict(rules.recode), rules.comparison and rules.comparison[1:]),
        "scale": rules.scale and (rules.scale.factor, rules.scale.offset),
    }

"""One site's contract: all that validating the site reads from the study, and nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from data_contracts.errors import StudyError
from data_contracts.study.fields import Comparison, parse_comparison
from data_contracts.study.matching import Value, Vocabulary
from data_contracts.study.settings import Column, Reading, Scale, Settings, Study, TimedOutcome, Use
from data_contracts.words import listed, suggestion
from fushap_lib.options import Role

COMPLETE_ROWS = 50  # what the estimator needs of the complete sites together
SITE_ROWS = 10
_AS_TERM: dict[str, dict[str, Any]] = {"date": {"type": "number", "dates": True}}


class Term(Column):
    """One column of a contract."""

    name: str
    part: Use
    nullable: bool = False
    dates: bool = False  # then its numbers are microseconds since 1970


@dataclass(frozen=True)
class Rules:
    """A site's settings for one column."""

    missing_codes: Sequence[Value] = ()
    recode: Mapping[str, Value | None] = field(default_factory=dict)
    comparison: Comparison | None = None
    scale: Scale | None = None


class Condition(Settings):
    """One column of a `where`. `setting` is its place in the study file."""

    column: str
    values: tuple[Value, ...]
    setting: str


class Contract(Settings):
    """`reading` has the pooled file's settings under the site's own, and `where` those of the study too."""

    site: str
    role: Role
    path: tuple[str, ...]
    terms: tuple[Term, ...]
    missing: tuple[str, ...]
    reading: Reading
    where: tuple[Condition, ...]
    site_column: str | None
    max_stray: float
    max_incomplete: float | None
    uses_gaps: bool
    cluster: str | None
    clusters_in_other_files: bool
    min_rows: int
    follow_up: TimedOutcome | None = None  # of a labelled site

    @cached_property
    def names(self) -> dict[str, Term | None]:
        """The terms, then the missing block."""
        return {term.name: term for term in self.terms} | dict.fromkeys(self.missing)

    @property
    def weight(self) -> str | None:
        return next((term.name for term in self.terms if term.part == "weight"), None)

    @property
    def picking(self) -> list[str]:
        """The columns that pick the site's rows."""
        columns = [*(condition.column for condition in self.where), *filter(None, [self.site_column])]
        return list(dict.fromkeys(map(self.resolve, columns)))

    def resolve(self, name: str) -> str:
        """Settings may name a column as the study does, or as the file does."""
        return name if name in self.names else self.reading.rename.get(name, name)

    def name_in_file(self, name: str) -> str:
        return next((old for old, new in self.reading.rename.items() if new == name), name)

    def source(self, name: str) -> str:
        """The column that a term is read from: its own, unless `recode` compares another."""
        comparison = self.rules(name).comparison
        return self.resolve(comparison.column) if comparison and comparison.column else name

    def rules(self, name: str) -> Rules:
        reading, term = self.reading, self.names.get(name)
        recode = next((rule for key, rule in reading.recode.items() if self.resolve(key) == name), {})
        scale = next((scale for key, scale in reading.scale.items() if self.resolve(key) == name), None)
        comparison, mapping = (parse_comparison(recode), {}) if isinstance(recode, str) else (None, recode)
        if isinstance(reading.missing_codes, dict):
            names = {name, self.resolve(comparison.column)} if comparison else {name}
            lists = [codes for key, codes in reading.missing_codes.items() if self.resolve(key) in names]
            codes = [code for codes in lists for code in codes]
        elif not reading.missing_codes or (term is not None and term.part == "cluster"):
            codes = []  # 888 is a patient's number like any other
        else:
            # A code for all columns gives way where this column has a use for it.
            declared = term.values if term and term.values and not comparison else ()
            used = Vocabulary([*mapping, *declared])
            codes = [code for code in reading.missing_codes if used.find(code) is None]
        return Rules(codes, mapping, comparison, scale)


def contract_for(study: Study, name: str) -> Contract:
    if name not in study.sites:
        hint = suggestion(name, study.sites) or f" Its sites are {listed(study.sites)}."
        raise StudyError(f"The study has no site '{name}'.{hint}")
    site = study.sites[name]
    missing = study.missing_at(name)
    terms = [
        Term(name=feature, part="feature", **spec.model_dump(exclude={"label"}) | _AS_TERM.get(spec.type, {}))
        for feature, spec in study.features.items()
        if feature not in missing
    ]
    labelled = site.role != "target"
    for part, column, spec in [*(study.outcome_columns if labelled else []), *study.other_columns]:
        declared = spec.model_dump() | {"name": column, "part": part}
        if part == "outcome" and study.classes and spec.type != "number" and spec.values is None:
            declared |= {"type": "category", "values": study.classes}
        if column not in study.features:  # a feature may mark the clusters too
            terms.append(Term.model_validate(declared))
    least = COMPLETE_ROWS if study.sites_with("complete") == [name] else SITE_ROWS
    pooled = study.pooled_at(name)
    wheres = {"where": study.where, "pooled.where": pooled.where if pooled else {}}
    wheres[f"sites.{name}.where"] = site.where
    return Contract(
        site=name,
        role=site.role,
        path=study.paths_at(name),
        terms=tuple(terms),
        missing=tuple(sorted(missing)),
        reading=_reading(site, pooled or Reading()),
        where=tuple(
            Condition(column=column, values=values, setting=setting)
            for setting, where in wheres.items()
            for column, values in where.items()
        ),
        site_column=pooled.site_column if pooled else None,
        max_stray=site.max_stray,
        max_incomplete=study.max_incomplete if site.max_incomplete is None else site.max_incomplete,
        uses_gaps=study.gaps == "use",
        cluster=study.cluster,
        clusters_in_other_files=bool(study.cluster) and len(set(map(study.paths_at, study.sites))) > 1,
        min_rows=site.min_rows or study.min_rows or least,
        follow_up=study.timed if labelled else None,
    )


def _reading(own: Reading, pooled: Reading) -> Reading:
    """Mappings are merged. Otherwise a site's own setting takes the place of the pooled file's."""
    settings = {}
    for key in Reading.model_fields.keys() - {"where"}:
        site, shared = getattr(own, key), getattr(pooled, key)
        if isinstance(site, dict) and isinstance(shared, dict):
            settings[key] = shared | site
        else:
            settings[key] = shared if site in (None, ()) else site
    return Reading.model_validate(settings)

"""One site's contract: all that validating the site reads from the study, and nothing else."""

from typing import Literal

from data_contracts.errors import StudyError
from data_contracts.settings import Column, Reading, Role, Settings, Study
from data_contracts.words import listed, suggestion

COMPLETE_ROWS = 50  # what the estimator needs of the complete sites together
SITE_ROWS = 10


class Term(Column):
    """One column of a contract."""

    name: str
    part: Literal["feature", "outcome", "cluster"]
    nullable: bool = False


class Contract(Settings):
    site: str
    role: Role
    path: tuple[str, ...]
    terms: tuple[Term, ...]
    missing: tuple[str, ...]
    reading: Reading
    max_stray: float
    max_incomplete: float
    min_rows: int


def contract_for(study: Study, name: str) -> Contract:
    if name not in study.sites:
        hint = suggestion(name, study.sites) or f" Its sites are {listed(study.sites)}."
        raise StudyError(f"The study has no site '{name}'.{hint}")
    site = study.sites[name]
    missing = study.missing_at(name)
    terms = [
        Term(name=feature, part="feature", **spec.model_dump())
        for feature, spec in study.features.items()
        if feature not in missing
    ]
    if site.role != "target":
        terms.append(Term(part="outcome", **study.outcome.model_dump()))
    if study.cluster is not None and study.cluster not in study.features:
        terms.append(Term(name=study.cluster, part="cluster"))
    least = COMPLETE_ROWS if study.sites_with("complete") == [name] else SITE_ROWS
    return Contract(
        site=name,
        role=site.role,
        path=site.path,
        terms=tuple(terms),
        missing=tuple(sorted(missing)),
        reading=Reading(**{key: getattr(site, key) for key in Reading.model_fields}),
        max_stray=site.max_stray,
        max_incomplete=study.max_incomplete if site.max_incomplete is None else site.max_incomplete,
        min_rows=site.min_rows or study.min_rows or least,
    )

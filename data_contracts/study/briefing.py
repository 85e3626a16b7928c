"""A site's contract as it travels in a brief. It has no key that could name a file or code."""

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

from pydantic import Field, JsonValue, ValidationError

from data_contracts.errors import StudyError
from data_contracts.study.conflicts import contract_conflicts
from data_contracts.study.contract import Contract, contract_for
from data_contracts.study.fields import Codes, Count, Name, Names, Share
from data_contracts.study.loading import schema_of
from data_contracts.study.matching import Value
from data_contracts.study.settings import AnyOutcome, Feature, Model, Outcome, Reading, Settings, Site, Study
from data_contracts.words import fold
from fushap_lib.errors import DataError

if TYPE_CHECKING:
    from fushap_lib.summaries.brief import Brief


class BriefContract(Settings):
    """The keys mean what they do in a study file. The brief itself has the groups, weight, gaps and classes.

    `where` holds beside that of `reading`, as a study's does beside a site's.
    """

    site: Name
    outcome: AnyOutcome
    features: dict[Name, Feature]
    missing: Names
    align_on: Names | None = None
    cluster: Name | None = None
    where: dict[Name, Codes] = Field(default_factory=dict)
    reading: Reading = Reading()
    max_stray: Share = 0.0
    max_incomplete: Share | None = None
    min_rows: Count

    @classmethod
    def of(cls, study: Study, site: str) -> Self:
        contract = contract_for(study, site)
        own, shared = _wheres(contract)
        return cls(
            site=site,
            outcome=study.outcome,
            features={name: spec.model_copy(update={"label": None}) for name, spec in study.features.items()},
            missing=contract.missing,
            align_on=study.sites[site].align_on,
            cluster=study.cluster,
            where=shared,
            reading=contract.reading.model_copy(update={"where": own}),
            max_stray=contract.max_stray,
            max_incomplete=contract.max_incomplete,
            min_rows=contract.min_rows,
        )

    def as_json(self) -> dict[str, JsonValue]:
        """Without defaults, so that a site with an earlier fushap meets a later key only where it is used."""
        return self.model_dump(mode="json", exclude_defaults=True)


def study_in(brief: "Brief", paths: Sequence[str] = ()) -> Study:
    """The study as the brief's site sees it: one site, whose files are at `paths`, and no model.

    Raises:
        DataError: `fushap brief` cannot have written this contract.
    """
    try:
        own = BriefContract.model_validate(brief.contract)
        site = Site(
            role="partial",
            missing=own.missing,
            align_on=own.align_on,
            max_stray=own.max_stray,
            **dict(own.reading),
        )
        study = Study(
            outcome=_closed(own.outcome, brief),
            model=Model(),
            features=own.features,
            sites={own.site: site.model_copy(update={"path": tuple(paths)})},
            where=own.where,
            gaps=brief.gaps,
            groups=brief.groups,
            classes=brief.classes,
            cluster=own.cluster,
            weight=brief.weight,
            max_incomplete=own.max_incomplete,
            min_rows=own.min_rows,
        )
    except ValidationError as error:
        first = error.errors()[0]
        unknown = " If the coordinator's fushap is newer, upgrade." * (first["type"] == "extra_forbidden")
        raise _impossible(".".join(map(str, first["loc"])), f"{first['msg']}.{unknown}") from None
    for place, fact in (*contract_conflicts(study, own.site), *_unlike(study, brief)):
        raise _impossible(place, fact)
    return study


def _closed(outcome: AnyOutcome, brief: "Brief") -> AnyOutcome:
    """Unless the brief names its classes it is a number, so that no word of the site's can leave."""
    if isinstance(outcome, Outcome) and outcome.values is None and brief.classes is None:
        return outcome.model_copy(update={"type": "number"})
    return outcome


def _unlike(study: Study, brief: "Brief") -> Iterator[tuple[str, str]]:
    if list(study.features) != list(brief.features) or schema_of(study) != brief.as_schema():
        yield "features", "they are not those of the brief's terms."


def _impossible(place: str, fact: str) -> DataError:
    return DataError(f"The brief's contract is impossible: at {json.dumps(place[:100])}: {fact[:500]}")


def _wheres(contract: Contract) -> tuple[dict[str, tuple[Value, ...]], ...]:
    """The conditions in two mappings, as a column may have two. A pooled file's site column is one."""
    conditions = [(condition.column, condition.values) for condition in reversed(contract.where)]
    own = [fold(each.column) for each in contract.where if each.setting.startswith("sites.")]
    if contract.site_column is not None and fold(contract.site_column) not in own:
        conditions.append((contract.site_column, (contract.site,)))
    wheres: tuple[dict[str, tuple[Value, ...]], ...] = {}, {}
    for column, values in conditions:
        free = next((where for where in wheres if fold(column) not in map(fold, where)), None)
        if free is None:
            raise StudyError(f"where: '{column}' has three conditions at {contract.site}. A brief takes two.")
        free[column] = values
    return wheres

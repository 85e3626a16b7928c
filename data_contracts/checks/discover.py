"""What the files say of features that the study does not list."""

from collections.abc import Iterable

from data_contracts.checks.reading import Reader
from data_contracts.conversion.gather import holds_numbers
from data_contracts.errors import StudyError
from data_contracts.study.settings import Feature, Study
from data_contracts.words import as_in_header, is_index


def default_features(study: Study, names: Iterable[str] | None = None) -> dict[str, Feature]:
    """The model's names, or else the first complete site's columns, with the types that they have there."""
    site = min(study.sites_with("complete"))
    features = {str(name): Feature() for name in names or ()}
    source = Reader(study.model_copy(update={"features": features})).read(site, everything=not features)
    contract, parts, problems = source.contract, source.parts, source.problems
    if not parts and not features:
        raise StudyError(
            "features: the study lists none, and they cannot be taken from the complete site's columns. "
            f"List them in the study file, or mend this:\n{problems[0].text()}"
        )
    columns = parts[0].table.columns if parts else {}
    if parts and (spelt := as_in_header(features, parts[0].table.header)) != list(features):
        return default_features(study, spelt)
    if not features:
        outcome = study.outcome.name
        aside = {outcome, contract.source(outcome), study.cluster, *contract.picking}
        features = {name: Feature() for name in columns if name not in aside and not is_index(name)}
    if not features:
        raise StudyError(f"features: {site} has no column but the outcome. List the features.")
    for name in features.keys() & columns.keys():
        if not holds_numbers(columns[name], contract.rules(name)):
            features[name] = Feature(type="category")
    return features

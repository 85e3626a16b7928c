"""What the model and the files say of features that the study does not list."""

from data_contracts.checks.reading import Reader
from data_contracts.conversion.gather import holds_dates, holds_numbers
from data_contracts.errors import StudyError
from data_contracts.study.matching import as_number
from data_contracts.study.settings import Feature, Study
from data_contracts.words import is_index, tidy
from fushap_lib.scoring.facts import ModelFacts


def default_features(study: Study, model: ModelFacts) -> dict[str, Feature]:
    """The model's names, or else the first complete site's columns, with the types that they have there."""
    site, names = min(study.sites_with("complete")), model.features()
    for _ in range(2):  # the header may show how to spell the names
        features = dict.fromkeys(names, Feature())
        source = Reader(study.model_copy(update={"features": features})).read(site, everything=not features)
        contract, parts = source.contract, source.parts
        header = [tidy(name) for part in parts for name in part.table.header]
        if (names := model.features([contract.reading.rename.get(n, n) for n in header])) == list(features):
            break
    if not parts and not features:
        raise StudyError(
            "features: the study lists none, and they cannot be taken from the complete site's columns. "
            f"List them in the study file, or mend this:\n{source.problems[0].text()}"
        )
    columns = parts[0].table.columns if parts else {}
    if not features:
        others = [term.name for term in contract.terms]
        aside = {*others, *map(contract.source, others), *contract.picking}
        features = {name: Feature() for name in columns if name not in aside and not is_index(name)}
    if not features:
        raise StudyError(f"features: {site} has no column but the outcome. List the features.")
    learned = model.categories(list(features))
    for name in features.keys() & columns.keys():
        words = any(as_number(level) is None for level in learned.get(name, ()))
        if name not in learned and holds_dates(columns[name], contract.rules(name)):
            features[name] = Feature(type="date")
        elif words or not holds_numbers(columns[name], contract.rules(name)):
            features[name] = Feature(type="category")
    return features

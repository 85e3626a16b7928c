"""The study file. Imports no pandas, so that `fushap status` is quick."""

from data_contracts.study.loading import contract_settings, load_study, site_files, with_features
from data_contracts.study.settings import Feature, LossFunction, Model, Outcome, Site, Study, TimedOutcome

__all__ = [
    "Feature",
    "LossFunction",
    "Model",
    "Outcome",
    "Site",
    "Study",
    "TimedOutcome",
    "contract_settings",
    "load_study",
    "site_files",
    "with_features",
]

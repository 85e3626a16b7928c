"""The paper's comparison methods. Each is a mean of row scores, with no fusion."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByPlayer
from fushap_lib.errors import DataError
from fushap_lib.learners.imputation import impute_chained, impute_mean
from fushap_lib.mean import Sample
from fushap_lib.methods import wording
from fushap_lib.methods.base import Batch, Estimator, Evidence, Filling
from fushap_lib.methods.paper import Paper
from fushap_lib.outputs import Calibration, ObservedScores, Preliminary
from fushap_lib.population import with_role
from fushap_lib.result import Result
from fushap_lib.site import Site, pool


class SingleSite(Estimator):
    description = "Attributions were averaged over the complete rows, without weighting"

    def sentences(self, result: Result) -> Iterator[str]:
        description, facts = self.description, self.options.facts
        if facts.reweights and not wording.weighted_sites(result):
            description = SingleSite.description
        if facts.pools and not any(result.missing.values()):
            description = (
                "No site lacked a feature, and attributions were averaged over all rows with an outcome"
            )
        yield f"{description}. This is a comparison method described in [2]."
        if not facts.pools and (result.sites["role"] == "partial").any():
            yield "It uses no partial site."


class Weighted(SingleSite):
    description = (
        "Attributions were averaged over the complete rows, weighted by their estimated density ratio to the "
        "target population"
    )
    weights = Paper.weights


class ImputeMean(SingleSite):
    description = (
        "Missing blocks were filled by mean imputation, and attributions were averaged over all rows with an "
        "outcome"
    )
    impute = staticmethod(impute_mean)

    def filling(self, sites: Sequence[Site]) -> Filling:
        complete = pool(with_role(sites, "complete")).features

        def fill(batch: Batch) -> pd.DataFrame:
            rows = batch.site.features
            return self.impute(rows, complete, self.schema) if batch.site.missing(self.schema) else rows

        return replace(super().filling(sites), fill=fill)

    def preliminary(self, plain: Preliminary, evidence: Evidence) -> Preliminary:
        scores = evidence.scores
        assert isinstance(scores, ObservedScores)
        labelled = Sample.of("labelled", len(scores.rows), scores.rows.get("cluster"))
        mean = replace(labelled.mean(self.deviations(scores)), value=scores.scores.mean(axis=0))
        return replace(plain, estimates=mean)

    def deviations(self, scores: ObservedScores) -> ByPlayer:
        """What the error is judged by."""
        return scores.scores


class ImputeChained(ImputeMean):
    description = (
        "Missing blocks were imputed by chained equations, and attributions were averaged over all rows with "
        "an outcome"
    )
    impute = staticmethod(impute_chained)


class PerSite(ImputeMean):
    description = (
        "Missing blocks were filled by mean imputation, attributions were estimated at each site with an "
        "outcome, and the estimates were averaged in proportion to the sites’ sizes"
    )

    def deviations(self, scores: ObservedScores) -> ByPlayer:
        own_site = pd.DataFrame(scores.scores).groupby(scores.rows["site"]).transform("mean")
        return np.asarray(scores.scores - own_site.to_numpy())


class CompleteCase(ImputeMean):
    """Its filling is never read: the model sees only the background there."""

    description = (
        "Only the features recorded at every site were kept, and their attributions were averaged over all "
        "rows with an outcome"
    )

    def unused(self, sites: Sequence[Site]) -> Sequence[str]:
        absent = sorted({player for site in sites for player in site.missing(self.schema)})
        if len(absent) == len(self.schema.players):
            raise DataError(
                "'complete_case' keeps the features that every site records, and no feature is common to all "
                "sites. Use a method that takes missing blocks, such as 'orthogonal'."
            )
        return absent

    def notes(self, calibration: Calibration, *, has_target: bool) -> Iterator[str]:
        yield from super().notes(calibration, has_target=has_target)
        yield "Under 'complete_case', a feature that any site lacks is never used, and scores zero."

"""What a method can do differently. As it stands, it takes the complete site's weighted mean."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import ClassVar

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome, FloatArray
from fushap_lib.mean import Sample
from fushap_lib.methods.fusion import Fusion, wald_test
from fushap_lib.options import Options
from fushap_lib.outputs import Calibration, ControlVariate, NoVariate, Offer, Preliminary, RowScores
from fushap_lib.performance import Evaluation, Term
from fushap_lib.population import population, reference_rows, with_role
from fushap_lib.result import Result
from fushap_lib.schema import Schema
from fushap_lib.site import Site
from fushap_lib.summaries.intake import SummarySite

# Where rows are sampled, a site gets about this many pairs of permutations in all, and a row at most eight.
_PAIRS_PER_SITE, _MOST_EFFORT = 4000, 8


@dataclass(frozen=True, eq=False)
class Batch:
    """Lines to score, with the `hidden` features filled anew. Batches of one `stream` share their draws."""

    site: Site
    stream: tuple[str, ...]
    effort: int
    hidden: tuple[str, ...] = ()
    draw: int = 0

    @property
    def witnessing(self) -> bool:
        """Whether the lines only show what filling does, and are not a site's own."""
        return self.stream != (self.site.name,)

    @classmethod
    def of(cls, site: Site) -> "Batch":
        return cls(site, (site.name,), int(np.clip(round(_PAIRS_PER_SITE / site.rows), 1, _MOST_EFFORT)))


@dataclass(frozen=True, eq=False)
class Filling:
    """The population's rows with every feature, their weights, and a function that gives a batch's rows."""

    background: pd.DataFrame
    weights: FloatArray
    fill: Callable[[Batch], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a preliminary estimate is made from. `sample` holds the complete rows with their weights."""

    sites: Sequence[Site]
    complete: Site
    sample: Sample
    outcome: ByOutcome
    scores: RowScores
    weights: Mapping[str, FloatArray]


@dataclass(frozen=True)
class Estimator:
    """A method, set up for one study. The steps call these hooks, in this order."""

    schema: Schema
    options: Options

    # For the report: literature beyond SAGE and FUSHAP, and how the intervals were made.
    references: ClassVar[tuple[str, ...]] = ()
    quantiles: ClassVar[str] = ""

    def pairing(self, site: Site, reference: Sequence[Site]) -> tuple[Site, pd.DataFrame, FloatArray]:
        """A site's part in `density_ratio`: which rows are weighted, to resemble which, and their weights."""
        rows = reference_rows(reference, self.options.seed)
        # With no target, the complete sites are the population.
        weighted = site.aligned and site.role != reference[0].role and site.rows > 1
        return site, rows, self.weights(site, rows) if weighted else site.sample.weights

    def weights(self, site: Site, reference: pd.DataFrame) -> FloatArray:
        """Weights with mean 1 that make the site resemble `reference` in its `aligned` features."""
        return site.sample.weights

    @property
    def splits(self) -> bool:
        """Whether to keep a and b of s = a + y·b, so that the target's rows can be scored too."""
        return False

    def unused(self, sites: Sequence[Site]) -> Sequence[str]:
        """The players that take no part in the game."""
        return ()

    def batches(self, sites: Sequence[Site]) -> list[Batch]:
        """What to score, the complete sites first."""
        scored = with_role(sites, "complete") + with_role(sites, "partial")
        return [Batch.of(site) for site in scored + (with_role(sites, "target") if self.splits else [])]

    def filling(self, sites: Sequence[Site]) -> Filling:
        rows = population(sites).plain()
        return Filling(rows.features, rows.versions.weights, lambda batch: batch.site.features)

    def preliminary(self, plain: Preliminary, evidence: Evidence) -> Preliminary:
        """The estimate before fusion. `plain` holds C[w·s]."""
        return plain

    def evaluation(self, preliminary: Preliminary, evidence: Evidence) -> Evaluation:
        """How to average a function of predictions and outcomes over the population."""
        predictions = evidence.scores.predictions[: len(evidence.outcome)]
        return Evaluation([Term(evidence.sample, predictions, evidence.outcome)])

    def variate(self, site: Site, sample: Sample, y: ByOutcome, preliminary: Preliminary) -> Offer:
        """A partial site's control variate, for a method that `fuses`."""
        raise NotImplementedError

    def variate_of_summary(self, site: SummarySite, preliminary: Preliminary) -> Offer:
        """The same for a site that kept its rows."""
        reason = "Left out: it sent a summary, and with a 'population' only a site's rows can help."
        return NoVariate(site=site.name, included=False, reason=reason)

    def test(self, variate: ControlVariate) -> tuple[float, FloatArray]:
        """The screen's p-value, and each player's |z|."""
        return wald_test(variate)

    def fusion(self, preliminary: Preliminary, variates: Sequence[ControlVariate]) -> Fusion:
        """How the variates are added, and how uncertain the sum is."""
        return Fusion(preliminary, variates, self.options)

    def warnings(
        self, preliminary: Preliminary, variates: Sequence[ControlVariate], compared: int
    ) -> Iterator[str]:
        """What all the sites' variates show together. `compared` of them entered the fusion."""
        yield from ()

    def notes(self, calibration: Calibration, *, has_target: bool) -> Iterator[str]:
        yield (
            f"The intervals of '{self.options.method}' cover sampling error only. They leave out the "
            "method's bias and the differences between sites."
        )

    def sentences(self, result: Result) -> Iterator[str]:
        """For a manuscript: what was done in this run, and no step that it had no need of."""
        raise NotImplementedError


def estimator(schema: Schema, options: Options) -> Estimator:
    """The method that the options name."""
    name = options.facts.consortium if options.population else options.facts.estimator
    method: Estimator = resolve_name(str(name))(schema, options)
    return method

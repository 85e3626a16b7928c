"""The default method. Its outcome model and projections are learned on the target's many rows.

T, C and P are means over the target, the complete site and a partial site; with no target, T is C.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome, ByPlayer, FloatArray, IntArray, times
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.outcome import corrected_predictions, outcome_noise
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.learners.weights import balanced
from fushap_lib.mean import Errors, Sample
from fushap_lib.methods import wording
from fushap_lib.methods.base import Estimator, Evidence
from fushap_lib.methods.base_rates import base_rates, every_class
from fushap_lib.methods.between_sites import (
    AllowingFusion,
    ExposedPreliminary,
    ExposedVariate,
    Pooling,
    site_warnings,
)
from fushap_lib.methods.fusion import Fusion, control_variate, with_departure
from fushap_lib.methods.influence import predict_influence, product_mean, with_influence
from fushap_lib.methods.summary_variate import OrthogonalPreliminary, summary_variate
from fushap_lib.options import SPLITTING_LOSSES
from fushap_lib.outputs import Calibration, ControlVariate, NoVariate, Offer, Preliminary, SplitScores
from fushap_lib.performance import Evaluation, Term
from fushap_lib.population import (
    clusters_span,
    population,
    reference_rows,
    sample_rows,
    typical_rows,
    with_role,
)
from fushap_lib.result import Result
from fushap_lib.scoring.labels import spelling
from fushap_lib.seeds import generator
from fushap_lib.site import Site, stack
from fushap_lib.summaries.brief import Brief
from fushap_lib.summaries.briefing import brief_of
from fushap_lib.summaries.disclosure import LEAST_COUNT
from fushap_lib.summaries.intake import SummarySite
from fushap_lib.summaries.summarizing import summarize_site
from fushap_lib.summaries.summary import Summary
from fushap_lib.summaries.terms import Terms

_PROBES = 5000  # enough rows to tell how alike two functions of the features are


class Orthogonal(Estimator):
    references = (
        "Li Y, Wei Y, Liu M. Adaptive learning with blockwise missing and semi-supervised data. "
        "arXiv:2405.18722, 2025.",
    )
    quantiles = " (Student’s t, with Satterthwaite’s degrees of freedom)"

    def pairing(self, site: Site, reference: Sequence[Site]) -> tuple[Site, pd.DataFrame, FloatArray]:
        """A partial site is balanced to the brief, which is all that one that keeps its rows is told."""
        if site.role != "partial":
            return super().pairing(site, reference)
        terms = Terms.of(site, brief_of(reference, self.schema), LEAST_COUNT)
        return site, reference_rows(reference, self.options.seed), terms.weights(site)

    def weights(self, site: Site, reference: pd.DataFrame) -> FloatArray:
        basis = Basis(reference, site.aligned, self.schema)
        return balanced(basis.moments(site.features), site.versions, basis.moments(reference))

    @property
    def splits(self) -> bool:
        return self.options.loss in SPLITTING_LOSSES

    def preliminary(self, plain: Preliminary, evidence: Evidence) -> ExposedPreliminary:
        paper = with_influence(plain, evidence)
        exposure = evidence.sample.exposure(paper.influence)
        noise, pooling = np.ones((len(exposure), 1)), Pooling.of(evidence.sites)
        start = ExposedPreliminary(**vars(paper), exposure=exposure, noise=noise, pooling=pooling)
        rng = generator(self.options.seed, "preliminary")
        target = population(evidence.sites) if with_role(evidence.sites, "target") else None
        folds = Folds(start.complete, rng)
        others = [] if target is None else [folds.assign(target.sample)]
        basis = Basis(reference_rows(evidence.sites, self.options.seed), self.schema.features, self.schema)
        learning = basis, np.concatenate([folds.training, *others])
        if isinstance(evidence.scores, SplitScores):
            return self._with_outcome_model(start, evidence.scores, evidence.sites, target, *learning, rng)
        return self._with_score_model(start, evidence.scores.at(evidence.outcome), target, *learning)

    def _with_outcome_model(
        self,
        start: ExposedPreliminary,
        scores: SplitScores,
        sites: Sequence[Site],
        target: Site | None,
        basis: Basis,
        folds: IntArray,
        rng: np.random.Generator,
    ) -> OrthogonalPreliminary:
        """T[a + m·b] + C[w·(y − m)·b], which is consistent if either m or w is right."""
        a, b, f, y, complete = scores.a, scores.b, scores.predictions, start.outcome, start.complete
        n, tables = complete.lines, [start.complete_features] + ([] if target is None else [target.features])
        linear = np.vstack([basis.linear(table, clip=True) for table in tables])
        versions, classifier = complete.versions, scores.classes is not None
        m = corrected_predictions(
            f, linear, versions.by_row(y), folds, classifier=classifier, weights=versions.line_weights
        )
        del linear

        own, sample = (slice(None), complete) if target is None else (slice(n, None), target.sample)
        # The background is a sample too: a row of it shifts every restricted prediction, by b/2 for a linear
        # model, and that matters as far as the model is off on average.
        background = -b[own] @ (sample.average((m - f)[own]) + complete.average(y - m[:n]))
        background -= sample.average(background)
        if target is None:
            estimates, shared, features = complete.mean(scores.at(y) + background), np.arange(n), tables[0]
        else:
            kept = sample_rows(target.rows, self.options.seed)
            expected = sample.mean(a[own] + times(b[own], m[own]) + background).keeping("target", kept)
            estimates = complete.mean(times(b[:n], y - m[:n])) + expected
            lines = sample.versions.lines(kept)
            shared, sample = np.append(np.arange(n), n + lines), sample.take(kept)
            features = stack([start.complete_features, target.features.iloc[lines]])

        probes = sample.versions.firsts[typical_rows(sample.versions.weights, self.options.seed, _PROBES)]
        probes += len(shared) - sample.lines
        m, b = m[shared], b[shared]
        noise = np.ones((len(probes), 1)) if scores.classes is None else outcome_noise(m[probes], rng)
        start = replace(start, estimates=estimates, exposure=times(b[probes], noise))
        if scores.classes is not None:
            excess = complete.mean(every_class(y - m[:n], 0))
            start = replace(start, rates=base_rates(excess, complete.units, sample, m[-sample.lines :]))
        return OrthogonalPreliminary(
            **vars(replace(start, noise=noise)),
            target=sample,
            features=features,
            fitted=m,
            b=b,
            probes=probes,
            brief=brief_of(sites, self.schema).model_dump_json(),
            clusters_span=clusters_span(sites),
        )

    def _with_score_model(
        self, start: ExposedPreliminary, s: ByPlayer, target: Site | None, basis: Basis, folds: IntArray
    ) -> ExposedPreliminary:
        """T[ŝ] + C[w·(s − ŝ)] with ŝ ≈ E[s | x], for a loss under which the target cannot be scored."""
        note = (
            "The loss does not split into a(x) + y·b(x), so the partial sites enter through the paper's "
            "control variates, which gain less and lean more on the weights."
        )
        start, n = replace(start, notes=(*start.notes, note)), start.complete.lines
        if target is None:
            return start
        own = basis.moments(start.complete_features)
        versions = start.complete.versions
        models = cross_fit(own, versions.by_row(s), folds[:n], [own.shape[1]], versions.line_weights)
        residual = s - models.predict(own, folds[:n])
        expected = target.sample.mean(models.predict(basis.moments(target.features), folds[n:]))
        expected = expected.keeping("target", sample_rows(target.rows, self.options.seed))
        return replace(
            start,
            estimates=start.complete.mean(residual) + expected,
            influence=residual,
            exposure=start.complete.exposure(residual),
        )

    def evaluation(self, preliminary: Preliminary, evidence: Evidence) -> Evaluation:
        """T[h(f, m)] + C[w·(h(f, y) − h(f, m))]."""
        plain, start = super().evaluation(preliminary, evidence), preliminary
        if not isinstance(start, OrthogonalPreliminary) or start.pooling.target is None:
            return plain
        (complete, target), m, versions = start.spans, start.fitted, population(evidence.sites).versions
        lines = start.complete.lines + versions.lines(sample_rows(versions.rows, self.options.seed))
        f = evidence.scores.predictions[np.append(np.arange(start.complete.lines), lines)]
        terms = [Term(start.target, f[target], m[target]), Term(start.complete, f[complete], m[complete], -1)]
        f, m = f[start.probes], m[start.probes]
        return Evaluation(
            [*plain.terms, *terms], lambda h: (h(f, m + start.noise) - h(f, m - start.noise)) / 2
        )

    def variate(self, site: Site, sample: Sample, y: ByOutcome, preliminary: Preliminary) -> Offer:
        """A site that sent its rows is summarized here, as it would have done itself."""
        assert isinstance(preliminary, ExposedPreliminary)
        if not isinstance(preliminary, OrthogonalPreliminary):
            return self._paper_variate(site, sample, y, preliminary)
        terms = Terms.of(site, Brief.model_validate_json(preliminary.brief), LEAST_COUNT)
        if terms.far:
            return NoVariate(site=site.name, included=False, reason=f"Left out: {terms.far_cause()}.")
        classes = preliminary.classes and [spelling(label) for label in preliminary.classes]
        made = summarize_site(site, sample, terms, y, classes or None)
        return self._from_summary(site, made.summary, made.by_cluster, preliminary)

    def variate_of_summary(self, site: SummarySite, preliminary: Preliminary) -> Offer:
        assert isinstance(preliminary, OrthogonalPreliminary)
        return self._from_summary(site, site.summary, None, preliminary)

    def _from_summary(
        self, site: Site, summary: Summary, by_cluster: Errors | None, start: OrthogonalPreliminary
    ) -> ExposedVariate:
        rng = generator(self.options.seed, "control_variates", site.name)
        return summary_variate(site, summary, by_cluster, start, self.schema, rng)

    def _paper_variate(
        self, site: Site, sample: Sample, y: ByOutcome, preliminary: ExposedPreliminary
    ) -> ExposedVariate:
        complete = preliminary.complete
        at_site, held_out, _ = predict_influence(self, site, y, preliminary)
        own, shared = product_mean(sample, at_site), product_mean(complete, held_out)
        variate = control_variate(site, own, shared * -1, complete, self.schema)
        exposure = complete.exposure(held_out)
        return ExposedVariate(
            **vars(with_departure(variate, np.square(_with_sum(exposure)).mean(axis=0))),
            exposure=exposure,
            expected_variance=np.diag(own.covariance()),
        )

    def fusion(self, preliminary: Preliminary, variates: Sequence[ControlVariate]) -> Fusion:
        return AllowingFusion(preliminary, variates, self.options)

    def warnings(
        self, preliminary: Preliminary, variates: Sequence[ControlVariate], compared: int
    ) -> Iterator[str]:
        return site_warnings(preliminary, variates, compared)

    def notes(self, calibration: Calibration, *, has_target: bool) -> Iterator[str]:
        yield from ()

    def sentences(self, result: Result) -> Iterator[str]:
        splits = result.scoring.loss in SPLITTING_LOSSES and not result.scoring.own_loss
        return wording.fusion_sentences(
            result,
            self.options,
            name="an orthogonal variant of FUSHAP [2] that draws on DEFUSE [3]",
            weighting="entropy balancing on",
            modelled="the outcome" if splits else "the rows’ Shapley values",
            test="a test that the control variate has mean zero; one that failed was kept only if it "
            "differed slightly, or moderately and not much more than the other sites",
        )


def _with_sum(by_player: FloatArray) -> FloatArray:
    return np.concatenate([by_player, by_player.sum(axis=1, keepdims=True)], axis=1)

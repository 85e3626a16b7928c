"""The default method. Its outcome model and projections are learned on the target's many rows.

T, C and P are means over the target, the complete site and a partial site; with no target, T is C. The
*shared* rows are those that every control variate uses: the complete rows, then a sample of the target's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import ByOutcome, ByPlayer, FloatArray, IntArray, Slopes, times
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.outcome import corrected_predictions, outcome_noise
from fushap_lib.learners.projection import project
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.learners.weights import balanced, extend_weights
from fushap_lib.mean import Mean, Sample
from fushap_lib.methods import wording
from fushap_lib.methods.base import Estimator, Evidence
from fushap_lib.methods.base_rates import BaseRates, base_rates
from fushap_lib.methods.between_sites import (
    AllowingFusion,
    ExposedPreliminary,
    ExposedVariate,
    Pooling,
    site_warnings,
)
from fushap_lib.methods.fusion import Fusion, control_variate, with_departure
from fushap_lib.methods.influence import predict_influence, product_mean, with_influence
from fushap_lib.options import SPLITTING_LOSSES
from fushap_lib.outputs import Calibration, ControlVariate, Preliminary, SplitScores
from fushap_lib.performance import Evaluation, Term
from fushap_lib.population import population, reference_rows, sample_rows, typical_rows, with_role
from fushap_lib.result import Result
from fushap_lib.seeds import generator
from fushap_lib.site import Site, stack

_PROBES = 5000  # enough rows to tell how alike two functions of the features are
_NOISE_FACTOR, _NOISE_LEVEL = 1.5, 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class OrthogonalPreliminary(ExposedPreliminary):
    """With the features, m and b of the shared rows. Exposures are taken at the `probes` among them."""

    target: Sample
    features: pd.DataFrame
    fitted: ByOutcome
    b: Slopes
    probes: Annotated[IntArray, "row"]

    @property
    def spans(self) -> tuple[slice, slice]:
        """The complete rows and the target's, among the shared."""
        return slice(self.complete.lines), slice(-self.target.lines, None)


class Orthogonal(Estimator):
    references = (
        "Li Y, Wei Y, Liu M. Adaptive learning with blockwise missing and semi-supervised data. "
        "arXiv:2405.18722, 2025.",
    )
    quantiles = " (Student’s t, with Satterthwaite’s degrees of freedom)"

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
            return self._with_outcome_model(start, evidence.scores, target, *learning, rng)
        return self._with_score_model(start, evidence.scores.at(evidence.outcome), target, *learning)

    def _with_outcome_model(
        self,
        start: ExposedPreliminary,
        scores: SplitScores,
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
            at_target = m[-sample.lines :]
            start = replace(start, rates=base_rates(complete, y - m[:n], sample, at_target, at_target))
        return OrthogonalPreliminary(
            **vars(replace(start, noise=noise)),
            target=sample,
            features=features,
            fitted=m,
            b=b,
            probes=probes,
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

    def variate(self, site: Site, sample: Sample, y: ByOutcome, preliminary: Preliminary) -> ControlVariate:
        assert isinstance(preliminary, ExposedPreliminary)
        if not isinstance(preliminary, OrthogonalPreliminary):
            return self._paper_variate(site, sample, y, preliminary)
        variate = self._orthogonal_variate(site, sample, y, preliminary)
        if preliminary.pooling.target is not None or site.align_on != ():
            return variate
        # With no target and no shift, the site's features are news too, and the paper's variate uses them.
        paper = self._paper_variate(site, sample, y, preliminary)
        return replace(paper, exposure=variate.exposure, rates=variate.rates, warnings=variate.warnings)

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

    def _orthogonal_variate(
        self, site: Site, sample: Sample, y: ByOutcome, start: OrthogonalPreliminary
    ) -> ExposedVariate:
        """d = P[w_r·g·(y − m_r)] + T[g·(m_r − m)] − C[w·g·(y − m)].

        Here g ≈ E[b | the site's features] and m_r ≈ E[m | the site's features].
        """
        (complete, target), m = start.spans, start.fitted
        rng = generator(self.options.seed, "control_variates", site.name)
        samples = start.complete, start.target
        g, m_r, g_site, m_site = project(start.b, m, start.features, *samples, site, self.schema, rng)
        # A constant offset in a site's outcome then does no harm, and as b has mean zero, nothing is lost.
        # Under log loss it has not: how common a class is belongs to the answer.
        centred = start.classes is None
        residual, missed = y - m_site, start.outcome - m[complete]
        offset = sample.average(residual) * centred
        residual -= offset
        ratio, p_value, expected_noise, chance = _compare_noise(sample, residual, start, m - m_r)
        # From the size of the residuals alone, this does not rise and fall with the site's own error.
        noise = max(ratio, 1) * expected_noise

        def along(g: Slopes, g_site: Slopes) -> ExposedVariate:
            if centred:
                centre = np.tensordot(start.target.shares, g[target], 1)
                g, g_site = g - centre, g_site - centre
            own = sample.mean(times(g_site, residual))
            shared = start.target.mean(times(g[target], (m_r - m)[target]))
            shared -= start.complete.mean(times(g[complete], missed))
            expected = noise * sample.squared_shares @ np.square(g_site).mean(axis=2)
            variate = control_variate(site, own, shared, start.complete, self.schema, expected)
            return ExposedVariate(
                **vars(with_departure(variate, _outcome_squares(sample, g_site, start.outcome))),
                exposure=times(g[start.probes], start.noise),
                expected_variance=expected,
            )

        # Any g gives mean zero. The screen looks hardest where the site has rows: at x, the comparison has
        # the variance w_r(x)·noise/n_r + noise_C/n, and g is divided by that.
        floor = max(start.complete.squared_shares @ np.square(missed).sum(axis=1) * sample.rows / noise, 0.1)
        basis = Basis(start.features[target], site.features.columns, self.schema)
        everywhere = extend_weights(
            sample.weights, basis.moments(site.features), basis.moments(start.features)
        )
        focus_site, focus = (1 / (1 + v / floor)[:, None, None] for v in everywhere)
        tested = along(g * focus, g_site * focus_site)
        rates = BaseRates() if centred else base_rates(sample, residual, start.target, m_r[target], m[target])
        return replace(
            along(g, g_site),
            rates=rates,
            noise_spread=float(((ratio - 1) * expected_noise + offset @ offset) ** 2 - chance),
            departure=tested.departure,
            contrast=tested.contrast,
            contrast_covariance=tested.contrast_covariance,
            warnings=tuple(_noise_warning(site.name, ratio, p_value)),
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


def _outcome_squares(sample: Sample, g: Slopes, y: ByOutcome) -> FloatArray:
    """P[w·g·Cov(y)·g], for each player and for their sum."""
    g = _with_sum(g)
    return sample.average((g @ np.atleast_2d(np.cov(y.T)) * g).sum(axis=2))


def _compare_noise(
    sample: Sample, residual: ByOutcome, start: OrthogonalPreliminary, lost: ByOutcome
) -> tuple[float, float, float, float]:
    """A/B, its p-value, B and the variance of A − B, where `lost` is m − m_r.

    A = P[w_r·(y − m_r)²] is the site's unexplained variance, and B = T[(m − m_r)²] + C[w·((y − m)² +
    2(y − m)(m − m_r))] is what the target and the complete site say that it should be.
    """

    def total(rows: Sample, squares: ByOutcome) -> tuple[float, float]:
        mean: Mean = rows.mean(squares.sum(axis=1, keepdims=True))
        return mean.value.item(), mean.covariance().item()

    complete, target = start.spans
    missed = start.outcome - start.fitted[complete]
    found, variance = total(sample, residual**2)
    expected, its_variance = np.add(
        total(start.target, lost[target] ** 2), total(start.complete, missed**2 + 2 * missed * lost[complete])
    )
    tiny = 1e-12 * start.outcome.var(axis=0).sum() + 1e-100
    found, expected = found + tiny, max(expected, 0) + tiny
    # On the log scale, a site that is calm by chance does not also look sure of it.
    z = abs(np.log(found / expected)) / max(np.sqrt(variance / found**2 + its_variance / expected**2), 1e-12)
    return float(found / expected), float(2 * special.ndtr(-z)), float(expected), variance + its_variance


def _noise_warning(site: str, ratio: float, p_value: float) -> Iterator[str]:
    if p_value < _NOISE_LEVEL and max(ratio, 1 / ratio) > _NOISE_FACTOR:
        yield (
            f"The outcome at {site} is much {'noisier' if ratio > 1 else 'calmer'} than expected: the "
            f"variance that its features leave unexplained is {ratio:,.2f} times what the complete site "
            "implies. It may be measured differently there, or the features that the site lacks may act "
            "differently."
        )

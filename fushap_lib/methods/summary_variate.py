"""The default method's control variate, from a site's summary: d = T[g·(m_r − m)] − C[w·g·(y − m)].

Here m_r is the site's own regression on the terms φ, and g is the projection of b on φ. As g lies in the
span of φ, d has mean zero however badly m_r fits, if the site's weighted rows are like the target's. Where
the site lacks a kind of row, the target's are weighted by v to lack it too, and g takes v as a factor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import ByOutcome, FloatArray, IntArray, Slopes, times
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.mean import Errors, Mean, Sample
from fushap_lib.methods.base_rates import BaseRates, base_rates, every_class
from fushap_lib.methods.between_sites import ExposedPreliminary, ExposedVariate
from fushap_lib.methods.fusion import control_variate, with_departure
from fushap_lib.schema import Schema
from fushap_lib.site import Site
from fushap_lib.summaries.columns import Columns
from fushap_lib.summaries.intake import coding
from fushap_lib.summaries.summary import Summary

_NOISE_FACTOR, _NOISE_LEVEL = 1.5, 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class OrthogonalPreliminary(ExposedPreliminary):
    """With the features, m and b of the *shared* rows: the complete rows, then a sample of the target's.

    Attributes:
        probes: the shared rows at which exposures are taken.
        brief: the population's, as JSON, for the sites that send rows.
        clusters_span: whether sites may share clusters, as far as the complete sites and the target show.
    """

    target: Sample
    features: pd.DataFrame
    fitted: ByOutcome
    b: Slopes
    probes: Annotated[IntArray, "row"]
    brief: str
    clusters_span: bool

    @property
    def spans(self) -> tuple[slice, slice]:
        """The complete rows and the target's, among the shared."""
        return slice(self.complete.lines), slice(-self.target.lines, None)


def summary_variate(
    site: Site,
    summary: Summary,
    by_cluster: Errors | None,
    start: OrthogonalPreliminary,
    schema: Schema,
    rng: np.random.Generator,
) -> ExposedVariate:
    """`by_cluster` is known of a site that sent its rows, and then takes the place of the covariance."""
    (complete, target), m, k = start.spans, start.fitted, start.fitted.shape[1]
    columns = summary.columns(start.features)
    design, v = columns.design(summary.terms), _likeness(summary, columns, start)
    like = start.target.weighted(v[target])
    unshifted = start.pooling.target is None and summary.align_on == ()
    responses = [start.b.reshape(len(m), -1), m, *([start.influence] if unshifted else [])]
    slopes, m_r, tau = np.split(
        _projection(design, np.hstack(responses), summary, like, start, rng),
        np.cumsum([start.b[0].size, k]),
        axis=1,
    )

    # The site may lack a class. What its classes tell of the study's is then their best linear guess.
    constant, marks = coding(site.name, summary, start.classes)
    sent = slice(-summary.outcome.width, None)
    spread = np.atleast_2d(np.cov(start.outcome.T, aweights=start.complete.versions.line_weights))
    spread += (1e-9 * np.trace(spread) + 1e-100) * np.eye(k)
    back = np.linalg.solve(marks[:, sent].T @ spread @ marks[:, sent], marks[:, sent].T @ spread)
    fitted = m_r + (design @ np.array(summary.coefficients) - (constant + m_r @ marks)[:, sent]) @ back
    g = slopes.reshape(start.b.shape) @ back.T @ marks[:, sent].T
    errors = by_cluster or Errors(summary.root(), mixed=True, overlaps=start.clusters_span)

    def from_site(g: Slopes) -> Mean:
        """The error of T_v[g·m_r] that the site's coefficients cause."""
        pull = np.einsum("nt,npk->tkp", design[target] * like.shares[:, None], g @ back.T, optimize=True)
        own = replace(errors, values=errors.values @ pull.reshape(-1, g.shape[1]))
        return Mean(np.zeros(g.shape[1]), {f"site {site.name}": own})

    # A constant offset in a site's outcome then does no harm, and as b has mean zero, nothing is lost.
    # Under log loss it has not: how common a class is belongs to the answer.
    offset, rates = np.zeros(k), BaseRates()
    if start.classes is None:
        offset = like.average((fitted - m)[target])
        g -= np.tensordot(like.shares, g[target], 1)
    else:
        each = np.broadcast_to(every_class(np.eye(k), 0).T, (like.lines, k + 1, k))
        excess = like.mean(every_class((fitted - m)[target], 0)) + from_site(each)
        rates = base_rates(excess, summary.units, start.target, m[target])

    ratio, p_value, expected_noise, chance = _compare_noise(summary, marks, v, start, m - m_r)
    # From the size of the residuals alone, this does not rise and fall with the site's own error.
    expected = max(ratio, 1) * expected_noise / summary.effective_rows
    expected_variance = expected * like.average(np.square(g[target]).mean(axis=2))
    own, summed = from_site(g[target]), np.concatenate([g[target], g[target].sum(axis=1, keepdims=True)], 1)
    g *= v[:, None, None]
    shared = start.target.mean(times(g[target], (fitted - offset - m)[target]))
    shared -= start.complete.mean(times(g[complete], start.outcome - m[complete]))
    variate = control_variate(site, own, shared, start.complete, schema, expected_variance)
    variate = with_departure(variate, like.average((summed @ spread * summed).sum(axis=2)))
    if unshifted:
        news = _news(site.name, summary, design, tau, start)
        variate = replace(variate, differences=variate.differences + news)
        expected_variance += np.diag(news.errors[f"means of {site.name}"].covariance())
    return ExposedVariate(
        **vars(replace(variate, warnings=tuple(_noise_warning(site.name, ratio, p_value)))),
        exposure=times(g[start.probes], start.noise),
        expected_variance=expected_variance,
        rates=rates,
        noise_spread=float(((ratio - 1) * expected_noise + offset @ offset) ** 2 - chance),
    )


def _likeness(summary: Summary, columns: Columns, start: OrthogonalPreliminary) -> FloatArray:
    """v for the shared rows. It is small at a level, or a side of a number, that the site all but lacks.

    Other imbalance is left to the regression: weighting for it too made real sites' intervals too narrow.
    """
    v, target = np.ones(len(start.fitted)), start.spans[1]
    most = summary.min_count / summary.units
    for mark in columns.table(summary.rare).T:
        # The count is withheld. Unless chance explains it, it is taken as half of what it could be.
        if 2 * most < (share := start.target.average(mark[target])) < 1:
            v *= np.where(mark, most / 2 / share, (1 - most / 2) / (1 - share))
    return np.asarray(v / start.target.average(v[target]))


def _projection(
    design: FloatArray,
    responses: FloatArray,
    summary: Summary,
    like: Sample,
    start: OrthogonalPreliminary,
    rng: np.random.Generator,
) -> FloatArray:
    """Fitted on the target's rows. No shared row is predicted by a model that saw its cluster."""
    target, folds = start.spans[1], Folds(like, rng)
    if not summary.terms:
        return np.tile(like.average(responses[target]), (len(design), 1))
    linear = sum(len(term) == 1 and not term[0][1].startswith("bend") for term in summary.terms)
    weights = like.weights * like.versions.line_weights
    models = cross_fit(
        design[target, 1:], responses[target], folds.training, [linear, len(summary.terms)], weights
    )
    assigned = folds.assign(start.complete, *([] if start.pooling.target is None else [like]))
    assigned[target] = folds.training
    return models.predict(design[:, 1:], assigned)


def _news(
    site: str, summary: Summary, design: FloatArray, tau: FloatArray, start: OrthogonalPreliminary
) -> Mean:
    """P[τ] − C[τ] with τ ≈ E[s | φ]: with no target and no shift, the site's features are news too."""
    root = np.sqrt(start.complete.versions.line_weights)[:, None]
    slopes = np.linalg.lstsq(design * root, tau * root)[0]
    here = start.complete.mean(tau)
    # The site's rows are taken to vary as the complete site's do.
    worth = summary.worth / summary.rows * summary.units
    scale = np.sqrt(start.complete.units / worth)
    errors = Errors(here.errors["complete"].by_unit().values * scale).condensed()
    return Mean(np.array([1, *(summary.term_means or ())]) @ slopes, {f"means of {site}": errors}) - here


def _compare_noise(
    summary: Summary, marks: FloatArray, v: FloatArray, start: OrthogonalPreliminary, lost: ByOutcome
) -> tuple[float, float, float, float]:
    """A/B, its p-value, B and the variance of A − B, where `lost` is m − m_r.

    A is the site's unexplained variance, and B = T[(m − m_r)²] + C[w·((y − m)² + 2(y − m)(m − m_r))] is what
    the target and the complete site say that it should be.
    """
    complete, target = start.spans

    def implied(coded: FloatArray) -> tuple[float, float]:
        missed, gone = (start.outcome - start.fitted[complete]) @ coded, lost @ coded
        mean = start.target.mean((v[:, None] * gone**2)[target]).total()
        rows = start.complete.weighted(start.complete.weights * v[complete])
        mean += rows.mean(missed**2 + 2 * missed * gone[complete]).total()
        tiny = 1e-12 * (start.outcome @ coded).var(axis=0).sum() + 1e-100
        return max(mean.value.item(), 0) + tiny, mean.covariance().item()

    (expected, its_variance), (own_units, _) = implied(marks), implied(np.eye(len(marks)))
    found, variance = max(summary.noise, 1e-12 * expected), summary.noise_variance
    # On the log scale, a site that is calm by chance does not also look sure of it.
    z = abs(np.log(found / expected)) / max(np.sqrt(variance / found**2 + its_variance / expected**2), 1e-12)
    chance = (variance + its_variance) * (own_units / expected) ** 2
    return found / expected, float(2 * special.ndtr(-z)), own_units, chance


def _noise_warning(site: str, ratio: float, p_value: float) -> Iterator[str]:
    if p_value < _NOISE_LEVEL and max(ratio, 1 / ratio) > _NOISE_FACTOR:
        yield (
            f"The outcome at {site} is much {'noisier' if ratio > 1 else 'calmer'} than expected: the "
            f"variance that its features leave unexplained is {ratio:,.2f} times what the complete site "
            "implies. It may be measured differently there, or the features that the site lacks may act "
            "differently."
        )

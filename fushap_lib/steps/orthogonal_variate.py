"""The orthogonal control variate, whose projections are learned on the target's many rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.schema import Schema
from fushap_lib.site import Site
from fushap_lib.steps.contributions import contributions, covariance
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.tables import array, slopes, times
from fushap_lib.steps.variate import ControlVariate, control_variate

# The features that the model leans on most get curves, and the first of those get products too.
_MOST_CURVED = 24
_MOST_PAIRED = 14


def orthogonal_variate(
    site: Site,
    y: FloatArray,
    w_site: FloatArray,
    first: Preliminary,
    schema: Schema,
    rng: np.random.Generator,
) -> ControlVariate:
    """d = P[w_r·g·(y − m_r)] + T[g·(m_r − m)] − C[w·g·(y − m)].

    Here g ≈ E[b | the site's features] and m_r ≈ E[m | the site's features]. With no target, T is C.
    """
    outcome, m = array(first.outcome), array(first.fitted)
    complete = slice(len(outcome))
    target = slice(len(outcome), None) if first.has_target else complete
    w = first.shared["weight"].to_numpy()[complete]
    g, m_r, g_site, m_site = _project(site, first, target, schema, rng)
    # A constant offset in a site's outcome then does no harm, and as b has mean zero, nothing is lost.
    # Under log loss it has not: how common a class is belongs to the answer.
    centred = first.classes is None
    residual, missed = y - m_site, outcome - m[complete]
    if centred:
        residual -= w_site @ residual / site.rows
    ratio, p_value, expected_noise = _compare_noise(site, residual, w_site, first, m - m_r, target)
    # From the size of the residuals alone, this does not rise and fall with the site's own error.
    noise = max(ratio, 1) * expected_noise
    probes = array(first.probes)

    def along(g: FloatArray, g_site: FloatArray) -> ControlVariate:
        if centred:
            g, g_site = g - g[target].mean(axis=0), g_site - g[target].mean(axis=0)
        at_site = times(g_site, residual)
        at_target = times(g[target], (m_r - m)[target])
        at_complete = times(g[complete], missed)
        errors = np.zeros(g.shape[:2])
        errors[target] += contributions(at_target, _clusters(first, target))
        errors[complete] -= contributions(at_complete, _clusters(first, complete), w)
        return control_variate(
            site,
            first,
            schema,
            difference=w_site @ at_site / site.rows + at_target.mean(axis=0) - w @ at_complete / len(w),
            own=contributions(at_site, site.clusters, w_site),
            shared=errors,
            exposure=times(g[probes[:, 0].astype(int)], probes[:, 1:]),
            expected_variance=noise * np.square(w_site / site.rows) @ np.square(g_site).mean(axis=2),
        )

    # Any g gives mean zero. The screen looks hardest where the site has rows: at x, the comparison has the
    # variance w_r(x)·noise/n_r + noise_C/n, and g is divided by that.
    floor = np.square(w) @ np.square(missed).sum(axis=1) / len(w) ** 2 * site.rows / noise
    focus, focus_site = (
        1 / (1 + v / max(floor, 0.1)) for v in _weights_everywhere(site, w_site, first, target, schema)
    )
    tested = along(g * focus[:, None, None], g_site * focus_site[:, None, None])
    return replace(
        along(g, g_site),
        contrast=tested.contrast,
        contrast_covariance=tested.contrast_covariance,
        noise_ratio=ratio,
        noise_p_value=p_value,
    )


def _weights_everywhere(
    site: Site, w_site: FloatArray, first: Preliminary, target: slice, schema: Schema
) -> list[FloatArray]:
    """The site's weights as one function of the features, on the shared rows and on its own."""
    basis = Basis(first.features[target], site.features.columns, schema)
    shared, own = basis.moments(first.features), basis.moments(site.features)
    centre, logs = own.mean(axis=0), np.log(w_site.clip(1e-300))
    theta = np.linalg.lstsq(own - centre, logs - logs.mean(), rcond=1e-6)[0]
    return [np.exp(((rows - centre) @ theta + logs.mean()).clip(-20, 20)) for rows in (shared, own)]


def _project(
    site: Site, first: Preliminary, target: slice, schema: Schema, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """g and m_r on the shared rows, then on the site's, from models that did not see their cluster."""
    b, m = slopes(first.b, schema), array(first.fitted)
    reliance = dict(zip(schema.players, b[target].var(axis=0).sum(axis=1), strict=True))
    ranked = [
        column
        for player in sorted(schema.players, key=lambda player: -reliance[player])
        for column in schema.players[player]
        if column in site.features
    ]
    basis = Basis(first.features[target], ranked, schema)

    def expand(rows: pd.DataFrame) -> list[FloatArray]:
        curves = basis.hinges(rows, ranked[:_MOST_CURVED])
        return [basis.linear(rows), curves, basis.products(rows, ranked[:_MOST_PAIRED], most=_MOST_PAIRED)]

    blocks = expand(first.features)
    design, widths = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks]).tolist()
    responses = np.hstack([b.reshape(len(b), -1), m])
    folds = Folds(len(design[target]), _clusters(first, target), rng)
    models = cross_fit(design[target], responses[target], folds.training, widths)
    shared_folds = folds.assign(len(design), first.shared_clusters)
    shared_folds[target] = folds.training
    shared = models.predict(design, shared_folds)
    own = models.predict(np.hstack(expand(site.features)), folds.assign(site.rows, site.clusters))
    k, shape = m.shape[1], (-1, *b.shape[1:])
    return shared[:, :-k].reshape(shape), shared[:, -k:], own[:, :-k].reshape(shape), own[:, -k:]


def _compare_noise(
    site: Site, residual: FloatArray, w_site: FloatArray, first: Preliminary, lost: FloatArray, target: slice
) -> tuple[float, float, float]:
    """A/B, its p-value and B, where `lost` is m − m_r.

    A = P[w_r·(y − m_r)²] is the site's unexplained variance, and B = T[(m − m_r)²] + C[w·((y − m)² +
    2(y − m)(m − m_r))] is what the target and the complete site say that it should be.
    """
    outcome = array(first.outcome)
    complete = slice(len(outcome))
    w, missed = first.shared["weight"].to_numpy()[complete], outcome - array(first.fitted)[complete]
    terms = [
        (residual**2, site.clusters, w_site),
        (lost[target] ** 2, _clusters(first, target), np.ones(len(lost[target]))),
        (missed**2 + 2 * missed * lost[complete], _clusters(first, complete), w),
    ]
    means, variances = [], []
    for squares, clusters, weights in terms:
        values = squares.sum(axis=1, keepdims=True)
        means.append(float(weights @ values[:, 0] / len(values)))
        variances.append(covariance(contributions(values, clusters, weights), clusters).item())
    tiny = 1e-12 * outcome.var(axis=0).sum() + 1e-100
    found, expected = means[0] + tiny, max(means[1] + means[2], 0) + tiny
    # On the log scale, a site that is calm by chance does not also look sure of it.
    error = np.sqrt(variances[0] / found**2 + (variances[1] + variances[2]) / expected**2)
    z = abs(np.log(found / expected)) / max(error, 1e-12)
    return float(found / expected), float(2 * special.ndtr(-z)), float(expected)


def _clusters(first: Preliminary, rows: slice) -> pd.Series | None:
    return None if first.shared_clusters is None else first.shared_clusters.iloc[rows]

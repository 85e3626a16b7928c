"""The answer before any partial site is fused in, and all that fusing will need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.outcome import corrected_predictions, outcome_noise
from fushap_lib.learners.ridge import cross_fit
from fushap_lib.options import POOLING_METHODS, Options
from fushap_lib.schema import Schema
from fushap_lib.scoring import encode_outcome
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool, stack
from fushap_lib.steps.contributions import cluster_sums, contributions, covariance
from fushap_lib.steps.density_ratio import Weights
from fushap_lib.steps.population import check_enough_rows, sample_rows, with_role
from fushap_lib.steps.row_scores import RowScores
from fushap_lib.steps.tables import array, by_outcome, by_player, slopes, times
from fushap_lib.threads import one_blas_thread

# Enough rows to tell how alike two functions of the features are.
_PROBES = 5000


@dataclass(frozen=True, eq=False, kw_only=True)
class Preliminary:
    """The preliminary estimate, and the *shared* rows: those that every control variate uses too.

    Shared rows are the complete sites', then under `orthogonal` a sample of the target's. The other rows
    that the estimate rests on are kept as a covariance, or as sums per cluster.
    """

    estimates: pd.DataFrame  # feature, value, single_site
    single_site_covariance: pd.DataFrame
    shared: pd.DataFrame  # role, weight and, if there are any, cluster
    contributions: pd.DataFrame  # of the shared rows to the estimate's error
    covariance: pd.DataFrame  # that the other rows add
    clusters: pd.DataFrame | None = None
    cluster_sums: pd.DataFrame | None = None  # of the other rows' contributions

    features: pd.DataFrame  # of the shared rows
    outcome: pd.DataFrame  # of the complete rows
    influence: pd.DataFrame  # of the complete rows: what the paper's control variates try to predict
    fitted: pd.DataFrame | None = None  # m, on the shared rows
    b: pd.DataFrame | None = None  # on the shared rows
    # How a site's own quirks in E[y | x] would move the estimate, at some of the population's rows.
    probes: pd.DataFrame | None = None  # row (among the shared), then the size of the outcome's noise
    exposure: pd.DataFrame | None = None

    sites: pd.DataFrame  # site, role, rows, dropped_rows: the complete sites and the targets
    classes: tuple[Any, ...] | None
    scoring: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    # The model's squared error at the complete site over the outcome model's, and the gap's z statistic.
    refit_ratio: float | None = None
    refit_z: float | None = None

    @property
    def has_target(self) -> bool:
        return bool((self.sites["role"] == "target").any())

    @property
    def shared_clusters(self) -> pd.Series | None:
        return self.shared.get("cluster")

    @property
    def site_clusters(self) -> pd.Series | None:
        """Clusters cut at the border between the complete site and the target."""
        return None if self.shared_clusters is None else self.shared["role"] + ":" + self.shared_clusters


@dataclass(frozen=True, eq=False)
class _Rows:
    """The complete rows, and what is known of them."""

    site: Site
    weights: FloatArray
    outcome: FloatArray
    scores: FloatArray


@one_blas_thread()
def preliminary(
    sites: Sequence[Site], weights: Mapping[str, Weights], scores: RowScores, schema: Schema, options: Options
) -> Preliminary:
    """Estimate from the complete sites and the targets among `sites`, and the complete sites' `weights`."""
    check_enough_rows(sites)
    members, targets = with_role(sites, "complete"), with_role(sites, "target")
    y = np.vstack([encode_outcome(site.outcome, scores.classes, site.name) for site in members])
    if scores.a is None or scores.b is None:
        s = array(scores.scores)[: len(y)]
    else:
        s = array(scores.a[: len(y)]) + times(slopes(scores.b[: len(y)], schema), y)
    w = np.concatenate([array(weights[site.name].weights)[:, 0] for site in members])
    complete = _Rows(pool(members), w, y, s)
    plain = _weighted_mean(complete, [*members, *targets], scores, schema)
    if options.method in POOLING_METHODS:
        return _pooled_mean(plain, scores, schema, options)
    if options.method != "orthogonal":
        return plain
    target = pool(targets) if targets else None
    if scores.b is None:
        return _augmented_mean(plain, complete, target, schema, options)
    return _orthogonal(plain, complete, target, scores, schema, options)


def _weighted_mean(complete: _Rows, sites: list[Site], scores: RowScores, schema: Schema) -> Preliminary:
    """The paper's estimate C[w·s], whose influence function is w·s − φ. `single_site` has w = 1."""
    weighted, clusters = complete.weights[:, None] * complete.scores, complete.site.clusters
    value, players = weighted.mean(axis=0), len(schema.players)
    return Preliminary(
        estimates=pd.DataFrame(
            {"feature": list(schema.players), "value": value, "single_site": complete.scores.mean(axis=0)}
        ),
        single_site_covariance=by_player(
            covariance(contributions(complete.scores, clusters), clusters), schema
        ),
        shared=_shared("complete", complete.weights, clusters),
        contributions=by_player(contributions(weighted, clusters), schema),
        covariance=by_player(np.zeros((players, players)), schema),
        features=complete.site.features,
        outcome=by_outcome(complete.outcome),
        influence=by_player(weighted - value, schema),
        sites=pd.DataFrame(
            [(site.name, site.role, site.rows, site.dropped_rows) for site in sites],
            columns=["site", "role", "rows", "dropped_rows"],
        ),
        classes=scores.classes,
        scoring=scores.scoring,
        notes=tuple(scores.notes),
        warnings=tuple(scores.warnings),
    )


def _pooled_mean(plain: Preliminary, scores: RowScores, schema: Schema, options: Options) -> Preliminary:
    """The mean over all labelled rows. `per_site` is the same mean, seen as an average of the sites' own."""
    s, clusters = array(scores.scores), scores.rows.get("cluster")
    if options.method == "per_site":
        within = s - pd.DataFrame(s).groupby(scores.rows["site"]).transform("mean").to_numpy()
    errors = contributions(within if options.method == "per_site" else s, clusters)
    complete = len(plain.shared)
    pooled = replace(
        plain,
        estimates=plain.estimates.assign(value=s.mean(axis=0)),
        contributions=by_player(errors[:complete], schema),
    )
    return _with_other_rows(pooled, errors[complete:], _take(clusters, np.arange(complete, len(s))), schema)


def _orthogonal(
    plain: Preliminary,
    complete: _Rows,
    target: Site | None,
    scores: RowScores,
    schema: Schema,
    options: Options,
) -> Preliminary:
    """T[a + m·b] + C[w·(y − m)·b], which is consistent if either m or w is right."""
    rng = generator(options.seed, "preliminary")
    y, w, n = complete.outcome, complete.weights, complete.site.rows
    a, b, f = array(scores.a), slopes(scores.b, schema), array(scores.predictions)
    sites = [complete.site] if target is None else [complete.site, target]
    basis = Basis(_reference(sites[-1], options), schema.features, schema)
    linear = np.vstack([basis.linear(site.features, clip=True) for site in sites])
    folds = _folds(complete.site, target, rng)
    m = corrected_predictions(f, linear, y, folds, classifier=scores.classes is not None)
    del linear

    own = slice(0, None) if target is None else slice(n, None)
    correction = times(b[:n], y - m[:n])
    # The background is a sample too: a row of it shifts every restricted prediction, by b/2 for a linear
    # model, and that matters as far as the model is off on average.
    offset = (m - f)[own].mean(axis=0) + w @ (y - m[:n]) / n
    background = -b[own] @ offset
    if target is None:
        errors = contributions(complete.scores + background, complete.site.clusters)
        result, shared = replace(plain, contributions=by_player(errors, schema)), np.arange(n)
    else:
        expected = a[own] + times(b[own], m[own])
        expected += background - background.mean(axis=0)
        result, shared = _two_samples(plain, complete, correction, target, expected, schema, options)

    first = 0 if target is None else n
    probes = first + sample_rows(len(shared) - first, options.seed, _PROBES)
    m, b = m[shared], b[shared]
    noise = np.ones((len(probes), 1)) if scores.classes is None else outcome_noise(m[probes], rng)
    before, after = (np.square(y - fit[:n]).sum(axis=1) for fit in (f, m))
    tiny = 1e-12 * y.var(axis=0).sum() + np.finfo(float).tiny
    return replace(
        result,
        fitted=by_outcome(m),
        b=by_player(b, schema),
        probes=pd.concat([pd.DataFrame({"row": probes}), by_outcome(noise)], axis=1),
        exposure=by_player(times(b[probes], noise), schema),
        refit_ratio=float((before.mean() + tiny) / (after.mean() + tiny)),
        refit_z=float((before - after).mean() * np.sqrt(n) / ((before - after).std() + tiny)),
    )


def _augmented_mean(
    plain: Preliminary, complete: _Rows, target: Site | None, schema: Schema, options: Options
) -> Preliminary:
    """T[ŝ] + C[w·(s − ŝ)] with ŝ ≈ E[s | x], for a loss under which the target cannot be scored."""
    result, residual, n = plain, array(plain.influence), complete.site.rows
    if target is not None:
        basis = Basis(_reference(target, options), schema.features, schema)
        folds = _folds(complete.site, target, generator(options.seed, "preliminary"))
        own, theirs = basis.moments(complete.site.features), basis.moments(target.features)
        models = cross_fit(own, complete.scores, folds[:n], [own.shape[1]])
        residual = complete.scores - models.predict(own, folds[:n])
        expected = models.predict(theirs, folds[n:])
        result, _ = _two_samples(plain, complete, residual, target, expected, schema, options)
    note = (
        "The loss does not split into a(x) + y·b(x), so the partial sites enter through the paper's control "
        "variates, which gain less and lean more on the weights."
    )
    return replace(
        result,
        influence=by_player(residual, schema),
        exposure=by_player(np.sqrt(complete.weights)[:, None] * residual, schema),
        notes=(*plain.notes, note),
    )


def _two_samples(
    plain: Preliminary,
    complete: _Rows,
    correction: FloatArray,
    target: Site,
    expected: FloatArray,
    schema: Schema,
    options: Options,
) -> tuple[Preliminary, IntArray]:
    """T[expected] + C[w·correction], and the shared rows' positions among the complete and target rows."""
    n, w = complete.site.rows, complete.weights
    sample = sample_rows(target.rows, options.seed)
    others = np.setdiff1d(np.arange(target.rows), sample, assume_unique=True)
    errors = contributions(expected, target.clusters)
    shared = _shared("target", np.ones(len(sample)), _take(target.clusters, sample))
    result = replace(
        plain,
        estimates=plain.estimates.assign(value=expected.mean(axis=0) + w @ correction / n),
        shared=pd.concat([plain.shared, shared], ignore_index=True),
        contributions=by_player(
            np.vstack([contributions(correction, complete.site.clusters, w), errors[sample]]), schema
        ),
        features=stack([complete.site.features, target.features.iloc[sample]]),
    )
    result = _with_other_rows(result, errors[others], _take(target.clusters, others), schema)
    return result, np.concatenate([np.arange(n), n + sample])


def _with_other_rows(
    result: Preliminary, errors: FloatArray, clusters: pd.Series | None, schema: Schema
) -> Preliminary:
    if clusters is not None and len(errors):
        names, errors = cluster_sums(errors, clusters)
        result = replace(result, clusters=names, cluster_sums=by_player(errors, schema))
    return replace(result, covariance=by_player(errors.T @ errors, schema))


def _folds(complete: Site, target: Site | None, rng: np.random.Generator) -> IntArray:
    folds = Folds(complete.rows, complete.clusters, rng)
    if target is None:
        return folds.training
    return np.concatenate([folds.training, folds.assign(target.rows, target.clusters)])


def _reference(site: Site, options: Options) -> pd.DataFrame:
    return site.features.iloc[sample_rows(site.rows, options.seed)]


def _shared(role: str, weights: FloatArray, clusters: pd.Series | None) -> pd.DataFrame:
    table = pd.DataFrame({"role": role, "weight": weights})
    return table if clusters is None else table.assign(cluster=clusters.array)


def _take(clusters: pd.Series | None, rows: IntArray) -> pd.Series | None:
    return None if clusters is None else clusters.iloc[rows]

"""The fused estimate: the preliminary one plus Σ δ_r·d_r, with δ chosen for the least variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.options import Options
from fushap_lib.steps.between_sites import Pooling, likeliest_spread
from fushap_lib.steps.contributions import by_unit
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.screen import Verdict, varies
from fushap_lib.steps.tables import array
from fushap_lib.steps.variate import ControlVariate
from fushap_lib.threads import one_blas_thread

_PAPER_RIDGE = 0.1  # of the mean diagonal
# Of the preliminary estimate's variance. It silences a variate that is only its learner's noise.
_RIDGE = 1e-3
# A site's own estimate of its variance counts for half when it rests on this many rows.
_TRUSTED_UNITS = 500
# A site this many times further above its expected variance than the others says nothing about theirs.
_WILD = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    # freedom is the degrees of freedom of the variance, and between_sites the allowance's part of it.
    estimates: pd.DataFrame  # feature, value, freedom, between_sites, preliminary_freedom
    covariance: pd.DataFrame
    preliminary_covariance: pd.DataFrame  # with the same allowance
    sites: pd.DataFrame  # site, weight: each included site's mean δ over the features that it records
    coefficients: pd.DataFrame  # δ, a row for each of those sites
    leave_one_out: pd.DataFrame  # the values without each of those sites
    spread: float  # κ


@dataclass(frozen=True, eq=False)
class _System:
    """By player, the covariance of (preliminary, d_1, …): from sampling, and between sites for κ = 1."""

    d: FloatArray  # (players, sites)
    shared: FloatArray  # (players, 1 + sites, 1 + sites): all but what the partial sites' own rows add
    own: FloatArray  # (players, sites): what those add
    expected: FloatArray  # and what they were expected to add
    units: FloatArray  # (sites,)
    between: FloatArray | None  # None where the method has no allowance

    def solve(self, sites: IntArray, options: Options) -> tuple[FloatArray, float]:
        """δ as (players, sites), zero but for `sites`, and κ."""
        delta = np.zeros(self.d.shape)
        players = np.flatnonzero(varies(self.shared[:, 0, 0]))
        if not len(sites) or not len(players):
            return delta, 0.0
        terms = np.append(0, sites + 1)
        block = np.ix_(players, terms, terms)
        v, identity, spread = self.shared[block], np.eye(len(sites)), 0.0
        d, own, expected = (table[np.ix_(players, sites)] for table in (self.d, self.own, self.expected))
        if self.between is None:
            v[:, 1:, 1:] += own[:, None] * identity
            diagonal = np.einsum("jrr->j", v[:, 1:, 1:]) / len(sites)
            v[:, 1:, 1:] += (_PAPER_RIDGE * diagonal + 1e-12 * v[:, 0, 0])[:, None, None] * identity
        else:
            own = _smoothed(own, expected, self.units[sites])
            v[:, 1:, 1:] += (own[:, None] + _RIDGE * v[:, :1, :1]) * identity
            between = self.between[block]
            spread = likeliest_spread(d, v[:, 1:, 1:], between[:, 1:, 1:])
            v += spread * between
        if options.calibrates == "per_site":
            v = v.sum(axis=0, keepdims=True)
        delta[np.ix_(players, sites)] = -np.linalg.solve(v[:, 1:, 1:], v[:, 1:, :1])[:, :, 0]
        return delta, spread


@one_blas_thread()
def calibrate(
    first: Preliminary, variates: Sequence[ControlVariate], verdicts: Sequence[Verdict], options: Options
) -> Calibration:
    passed = {verdict.site for verdict in verdicts if verdict.included}
    fused = sorted(
        (v for v in variates if v.site in passed and v.differences is not None), key=lambda v: v.site
    )
    players, start = list(first.estimates["feature"]), first.estimates["value"].to_numpy()
    system, everyone = _system(first, fused, options), np.arange(len(fused))
    delta, spread = system.solve(everyone, options)
    without = [system.solve(np.delete(everyone, site), options)[0] for site in everyone]
    covariance, between, freedom = _uncertainty(first, fused, delta, spread, len(fused), options)
    alone, _, alone_freedom = _uncertainty(first, [], delta[:, :0], spread, len(fused), options)

    def table(rows: Sequence[FloatArray] | FloatArray) -> pd.DataFrame:
        return pd.DataFrame(np.reshape(rows, (-1, len(players))), columns=players)

    counted = (_column(fused, "recorded", len(players)) > 0) & varies(system.shared[:, 0, 0])[:, None]
    estimates = {
        "feature": players,
        "value": start + (delta * system.d).sum(axis=1),
        "freedom": freedom,
        "between_sites": between,
        "preliminary_freedom": alone_freedom,
    }
    weights = (delta * counted).sum(axis=0) / counted.sum(axis=0).clip(1)
    return Calibration(
        estimates=pd.DataFrame(estimates),
        covariance=table(covariance),
        preliminary_covariance=table(alone),
        sites=pd.DataFrame({"site": pd.array([v.site for v in fused], dtype="str"), "weight": weights}),
        coefficients=table(delta.T),
        leave_one_out=table([start + (others * system.d).sum(axis=1) for others in without]),
        spread=spread,
    )


def _system(first: Preliminary, fused: list[ControlVariate], options: Options) -> _System:
    """Clusters count within a site only: across sites they made δ noisier, and doubled the error."""
    players, paper = len(first.estimates), options.method != "orthogonal"
    tables = [first.contributions, *(v.fit_contributions if paper else v.contributions for v in fused)]
    shared = _products(tables, first.site_clusters)
    shared[:, 0, 0] += np.diag(array(first.covariance))
    between = None
    if first.exposure is not None:
        products = _products([first.exposure, *(v.exposure for v in fused)], None) / len(first.exposure)
        pooling = Pooling.of(first.sites)
        between = np.stack([pooling.unit_covariance(matrix) for matrix in products])
    return _System(
        d=_column(fused, "difference", players),
        shared=shared,
        own=np.reshape([np.diag(array(v.covariance)) for v in fused], (-1, players)).T,
        expected=_column(fused, "expected_variance", players),
        units=np.array([v.units for v in fused], dtype=float),
        between=between,
    )


def _smoothed(own: FloatArray, expected: FloatArray, units: FloatArray) -> FloatArray:
    """Small sites' variances, pulled to what is expected of them: else δ favours sites calm by chance."""
    ratios = own / np.where(expected > 0, expected, np.inf)
    typical = np.quantile(ratios, 0.5, axis=1, method="lower", keepdims=True)
    counted = units * (ratios <= _WILD * typical)
    total = (expected * counted).sum(axis=1, keepdims=True)
    pooled = expected * (own * counted).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1)
    return np.asarray((units * own + _TRUSTED_UNITS * pooled) / (units + _TRUSTED_UNITS))


def _uncertainty(
    first: Preliminary,
    fused: list[ControlVariate],
    delta: FloatArray,
    spread: float,
    sites: int,
    options: Options,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The estimate's covariance, the allowance's part of each variance, and its degrees of freedom."""
    errors = array(first.contributions).copy()
    for variate, coefficients in zip(fused, delta.T, strict=True):
        errors += array(variate.contributions) * coefficients
    others: list[tuple[Preliminary | ControlVariate, FloatArray]] = [(first, np.ones(len(delta)))]
    others += zip(fused, delta.T, strict=True)
    if first.shared_clusters is None:
        covariance = errors.T @ errors + sum(np.outer(c, c) * array(part.covariance) for part, c in others)
    else:
        others = [(part, c) for part, c in others if part.clusters is not None]
        names = [
            first.shared_clusters,
            *(part.clusters["cluster"] for part, _ in others if part.clusters is not None),
        ]
        sums = np.vstack([errors, *(array(part.cluster_sums) * c for part, c in others)])
        errors = by_unit(sums, pd.concat(names))
        covariance = errors.T @ errors
    if first.exposure is None:
        freedom = np.inf if first.shared_clusters is None else len(errors) - 1.0
        return covariance, np.zeros(len(delta)), np.full(len(delta), freedom)

    exposures = [array(v.exposure) * c for v, c in zip(fused, delta.T, strict=True)]
    allowance = spread * Pooling.of(first.sites).covariance(array(first.exposure), exposures)
    between, total = np.diag(allowance), np.diag(covariance + allowance)
    # Satterthwaite: a variance that rests on a few rows, or on a few sites, is itself uncertain.
    scale = np.where(total > 0, total, np.inf)
    doubt = np.square(errors**2 / scale).sum(axis=0) / 2
    doubt += np.square(between / scale) / (max(sites, 1) * _independent_players(array(first.exposure)))
    freedom = np.clip(1 / doubt.clip(1e-12), 3, None if first.shared_clusters is None else len(errors) - 1)
    return covariance + allowance, between, freedom


def _independent_players(exposure: FloatArray) -> float:
    """How many separate looks at a site's quirk the players give: (tr R)² / tr R²."""
    products = exposure.T @ exposure
    used = varies(np.diag(products))
    scale = np.sqrt(np.diag(products)[used])
    correlation = products[np.ix_(used, used)] / np.outer(scale, scale)
    return float(used.sum() ** 2 / np.square(correlation).sum()) if used.any() else 1.0


def _products(tables: Sequence[pd.DataFrame | None], clusters: pd.Series | None) -> FloatArray:
    """For each player, the sums of products of its columns in the tables: (players, tables, tables)."""
    arrays = [table.to_numpy() for table in tables if table is not None]
    columns = (by_unit(np.array([a[:, j] for a in arrays]).T, clusters) for j in range(arrays[0].shape[1]))
    return np.stack([block.T @ block for block in columns])


def _column(fused: list[ControlVariate], name: str, players: int) -> FloatArray:
    """One column of every site's `differences`, as (players, sites)."""
    columns = [v.differences[name].to_numpy(dtype=float) for v in fused if v.differences is not None]
    return np.reshape(columns, (-1, players)).T

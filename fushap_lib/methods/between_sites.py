"""An allowance for sites that really differ in E[y | x].

Each site is taken to have its own quirk h(x), independent of the others' and equally large: for any two
functions, Cov(T[g·h], T[g'·h]) = κ·T[g·g']. The preliminary estimate is then off by T[b·(h_C − h_T)], and
a control variate by T[g·(h_r − h_C)]. An estimate's *exposure* to quirks is its b or g at some of the
target's rows, so that the mean products of exposures give these covariances for κ = 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from fushap_lib.arrays import ByPlayer, FloatArray, IntArray, varies
from fushap_lib.learners.weights import effective_rows
from fushap_lib.mean import Mean
from fushap_lib.methods.fusion import Answer, Fusion
from fushap_lib.methods.influence import InfluencePreliminary
from fushap_lib.options import Options
from fushap_lib.outputs import ControlVariate, Preliminary
from fushap_lib.population import with_role
from fushap_lib.site import Site

# Of the preliminary estimate's variance. It silences a variate that is only its learner's noise.
_RIDGE = 1e-3
# A site's own estimate of its variance counts for half when it rests on this many rows.
_TRUSTED_UNITS = 500
# A site this many times further above its expected variance than the others says nothing about theirs.
_WILD = 20
# As multiples of the κ at which the most telling contrast between sites doubles in variance.
_CANDIDATES = np.concatenate([[0], np.geomspace(1e-2, 1e7, 400)])


@dataclass(frozen=True)
class Pooling:
    """How much of one site's quirk, in variance, is left in the pooled complete sites and in the target."""

    complete: float
    target: float | None  # None: the complete sites are the target, and their quirk is part of the answer

    @classmethod
    def of(cls, sites: Sequence[Site]) -> "Pooling":
        complete = np.array([site.rows for site in with_role(sites, "complete")], dtype=float)
        target = np.array([site.rows for site in with_role(sites, "target")], dtype=float)
        return cls(1 / effective_rows(complete), 1 / effective_rows(target) if len(target) else None)

    def unit_covariance(self, products: FloatArray) -> FloatArray:
        """U, the covariance of (preliminary, d_1, …) for κ = 1, from the mean products of their exposures."""
        signs = np.array([0.0 if self.target is None else 1.0] + [-1.0] * (len(products) - 1))
        alone = np.array([self.target or 0.0] + [1.0] * (len(products) - 1))
        return np.asarray(
            self.complete * np.outer(signs, signs) * products + np.diag(alone * np.diag(products))
        )

    def covariance(self, exposure: FloatArray, fused: list[FloatArray]) -> FloatArray:
        """The fused estimate's covariance between players for κ = 1. `fused` holds each site's δ·g."""
        own = np.zeros_like(exposure) if self.target is None else exposure
        left = own - sum(fused)
        total = self.complete * left.T @ left + (self.target or 0.0) * own.T @ own
        return np.asarray((total + sum(part.T @ part for part in fused)) / len(exposure))


@dataclass(frozen=True, eq=False, kw_only=True)
class ExposedPreliminary(InfluencePreliminary):
    exposure: ByPlayer
    pooling: Pooling


@dataclass(frozen=True, eq=False, kw_only=True)
class ExposedVariate(ControlVariate):
    exposure: ByPlayer
    expected_variance: Annotated[FloatArray, "variance"]  # by player: what the site's rows should add


class AllowingFusion(Fusion):
    """κ is estimated from the variates, and enters both δ and the covariance."""

    def __init__(
        self, preliminary: Preliminary, variates: Sequence[ControlVariate], options: Options
    ) -> None:
        super().__init__(preliminary, variates, options)
        assert isinstance(preliminary, ExposedPreliminary)
        exposed = [variate for variate in variates if isinstance(variate, ExposedVariate)]
        self.pooling, self.exposures = (
            preliminary.pooling,
            [preliminary.exposure, *(v.exposure for v in exposed)],
        )
        self.expected = self.by_site([variate.expected_variance for variate in exposed])
        self.units = np.array([variate.units for variate in variates], dtype=float)
        columns = (np.array([table[:, j] for table in self.exposures]) for j in range(len(self.shared)))
        self.between = np.stack([self.pooling.unit_covariance(c @ c.T / c.shape[1]) for c in columns])

    @cached_property
    def spread(self) -> float:  # type: ignore[override]
        everyone = np.arange(len(self.variates))
        return self._spread(self._sampling(everyone), everyone) if len(everyone) else 0.0

    def system(self, kept: IntArray) -> FloatArray:
        sampling = self._sampling(kept)
        return sampling + self._spread(sampling, kept) * self.block(self.between, kept)

    def _sampling(self, kept: IntArray) -> FloatArray:
        v, cells = self.block(self.shared, kept), np.ix_(self.players, kept)
        own = _smoothed(self.own[cells], self.expected[cells], self.units[kept])
        v[:, 1:, 1:] += (own[:, None] + _RIDGE * v[:, :1, :1]) * np.eye(len(kept))
        return v

    def _spread(self, sampling: FloatArray, kept: IntArray) -> float:
        d, between = self.d[np.ix_(self.players, kept)], self.block(self.between, kept)
        return likeliest_spread(d, sampling[:, 1:, 1:], between[:, 1:, 1:])

    def answer(self, kept: IntArray) -> Answer:
        delta = self.coefficients(kept)
        fused = [self.exposures[site + 1] * delta[:, site] for site in kept]
        allowance = self.spread * self.pooling.covariance(self.exposures[0], fused)
        looks = max(len(self.variates), 1) * independent_players(self.exposures[0])
        return with_allowance(self.mean(kept, delta), allowance, looks)


def with_allowance(mean: Mean, allowance: FloatArray, looks: float | FloatArray) -> Answer:
    """Satterthwaite: a variance that rests on a few rows, or on few `looks` at sites, is itself uncertain."""
    covariance, units = mean.covariance() + allowance, mean.units()
    between, total = np.diag(allowance), np.diag(covariance)
    scale = np.where(total > 0, total, np.inf)
    doubt = np.square(units.values**2 / scale).sum(axis=0) / 2 + np.square(between / scale) / looks
    most = None if units.clusters is None else len(units.values) - 1
    return Answer(mean.value, covariance, between, np.clip(1 / doubt.clip(1e-12), 3, most))


def independent_players(exposure: ByPlayer) -> float:
    """How many separate looks at a site's quirk the players give: (tr R)² / tr R²."""
    products = exposure.T @ exposure
    used = varies(np.diag(products))
    scale = np.sqrt(np.diag(products)[used])
    correlation = products[np.ix_(used, used)] / np.outer(scale, scale)
    return float(used.sum() ** 2 / np.square(correlation).sum()) if used.any() else 1.0


def _smoothed(own: FloatArray, expected: FloatArray, units: FloatArray) -> FloatArray:
    """Small sites' variances, pulled to what is expected of them: else δ favours sites calm by chance."""
    ratios = own / np.where(expected > 0, expected, np.inf)
    typical = np.quantile(ratios, 0.5, axis=1, method="lower", keepdims=True)
    counted = units * (ratios <= _WILD * typical)
    total = (expected * counted).sum(axis=1, keepdims=True)
    pooled = expected * (own * counted).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1)
    return np.asarray((units * own + _TRUSTED_UNITS * pooled) / (units + _TRUSTED_UNITS))


def likeliest_spread(d: FloatArray, sampling: FloatArray, unit: FloatArray) -> float:
    """The κ under which d_j ~ N(0, V_j + κ·U_j) is likeliest, taking the players j as independent.

    Shapes are (players, sites) and (players, sites, sites).
    """
    if not d.size:
        return 0.0
    whiten = np.linalg.inv(np.linalg.cholesky(sampling))
    reach, axes = np.linalg.eigh(whiten @ unit @ whiten.transpose(0, 2, 1))
    z = np.einsum("jrc,jrs,js->jc", axes, whiten, d).ravel()
    reach = reach.ravel().clip(0)
    if not reach.any():
        return 0.0
    candidates = _CANDIDATES / reach.max()
    variances = 1 + candidates[:, None] * reach
    return float(candidates[np.argmin((np.log(variances) + z**2 / variances).sum(axis=1))])

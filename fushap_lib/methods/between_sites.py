"""An allowance for sites that really differ in E[y | x].

Each site is taken to have its own quirk h(x), independent of the others' and equally large: for any two
functions, Cov(T[g·h], T[g'·h]) = κ·T[g·g']. The preliminary estimate is then off by T[b·(h_C − h_T)], and
a control variate by T[g·(h_r − h_C)]. An estimate's *exposure* to quirks is its b or g at some of the
target's rows, so that the mean products of exposures give these covariances for κ = 1.

Real quirks favour some directions, so an exposure is split into three orthogonal parts, each with its own κ:
along a classifier's base rate, along the model's prediction as a whole, and the rest, by player.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from fushap_lib.arrays import ByOutcome, ByPlayer, FloatArray, IntArray, varies
from fushap_lib.mean import Mean, covariances
from fushap_lib.methods.base_rates import BaseRates, base_rate_warning, every_class
from fushap_lib.methods.fusion import Answer, Fusion
from fushap_lib.methods.influence import InfluencePreliminary
from fushap_lib.methods.spread import Likelihood, Spread
from fushap_lib.methods.spread import likeliest_spread as likeliest_spread
from fushap_lib.options import Options
from fushap_lib.outputs import ControlVariate, Preliminary
from fushap_lib.population import with_role
from fushap_lib.sampling_weights import effective_rows
from fushap_lib.site import Site

# Of the preliminary estimate's variance. It silences a variate that is only its learner's noise.
_RIDGE = 1e-3
# A site's own estimate of its variance counts for half when it rests on this many rows.
_TRUSTED_UNITS = 500
# A site this many times further above its expected variance than the others says nothing about theirs.
_WILD = 20
_NONE = Spread(0.0, 1.0)


@dataclass(frozen=True)
class Pooling:
    """How much of one site's quirk, in variance, is left in the pooled complete sites and in the target."""

    complete: float
    target: float | None  # None: the complete sites are the target, and their quirk is part of the answer

    @classmethod
    def of(cls, sites: Sequence[Site]) -> "Pooling":
        target = np.array([site.size for site in with_role(sites, "target")], dtype=float)
        complete = np.array([s.rows if len(target) else s.size for s in with_role(sites, "complete")], float)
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
    noise: ByOutcome  # the size of the outcome's noise at the rows of the exposure
    pooling: Pooling
    rates: BaseRates = field(default_factory=BaseRates)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExposedVariate(ControlVariate):
    exposure: ByPlayer
    expected_variance: Annotated[FloatArray, "variance"]  # by player: what the site's rows should add
    noise_spread: float = 0.0  # the square of how far its outcome's noise is off, less what chance gives
    rates: BaseRates = field(default_factory=BaseRates)


@dataclass(frozen=True, eq=False)
class _Part:
    """Some directions of a quirk: the exposures along them, and U by player and for the players' sum."""

    exposures: list[FloatArray]
    pooling: Pooling

    @cached_property
    def units(self) -> FloatArray:
        players = range(self.exposures[0].shape[1])
        return np.stack([self._unit([table[:, j] for table in self.exposures]) for j in players])

    @cached_property
    def total_unit(self) -> FloatArray:
        return self._unit([table.sum(axis=1) for table in self.exposures])

    def _unit(self, columns: list[FloatArray]) -> FloatArray:
        stacked = np.array(columns)
        return self.pooling.unit_covariance(stacked @ stacked.T / stacked.shape[1])

    def covariance(self, delta: FloatArray, kept: IntArray, spread: Spread) -> FloatArray:
        fused = [self.exposures[site + 1] * delta[:, site] for site in kept]
        scale = np.sqrt(spread.size) * np.ones(len(delta))
        return np.asarray(self.pooling.covariance(self.exposures[0], fused) * np.outer(scale, scale))


@dataclass(frozen=True, eq=False)
class _Spreads:
    base_rate: Spread
    prediction: Spread
    players: Spread
    common: float


class AllowingFusion(Fusion):
    """The spreads are estimated from the variates, and enter both δ and the covariance."""

    def __init__(
        self, preliminary: Preliminary, variates: Sequence[ControlVariate], options: Options
    ) -> None:
        super().__init__(preliminary, variates, options)
        assert isinstance(preliminary, ExposedPreliminary)
        self.preliminary, self.exposed = preliminary, [v for v in variates if isinstance(v, ExposedVariate)]
        self.expected = self.by_site([variate.expected_variance for variate in self.exposed])
        self.recorded = self.by_site([np.array(variate.recorded) for variate in variates]).astype(bool)
        self.units = np.array([variate.units for variate in variates], dtype=float)
        self.independence = independent_players(preliminary.exposure) / max(len(self.players), 1)
        exposures = [preliminary.exposure, *(variate.exposure for variate in self.exposed)]
        self.whole = _Part(exposures, preliminary.pooling)
        self.base_rate, self.prediction = _favoured_parts(preliminary, exposures)
        totals = [mean.total() for mean in (self.start, *self.judged())]
        self.total_sampling = covariances(totals, sorted({name for mean in totals for name in mean.errors}))[
            0
        ]

    @cached_property
    def spreads(self) -> _Spreads:
        return self._spreads(np.arange(len(self.variates)))

    @property
    def spread(self) -> float:  # type: ignore[override]
        return self.spreads.common

    def system(self, kept: IntArray) -> FloatArray:
        """δ relies on the players' κ alone. The other two rest on few looks, and would make it noisy."""
        counted = np.union1d(kept, self.left_out)
        spreads = self.spreads if len(counted) == len(self.variates) else self._spreads(counted)
        between = np.reshape(spreads.players.size, (-1, 1, 1)) * self.whole.units
        return self._sampling(kept) + self.block(between, kept)

    def _sampling(self, kept: IntArray) -> FloatArray:
        v, cells = self.block(self.shared, kept), np.ix_(self.players, kept)
        own = _smoothed(self.own[cells], self.expected[cells], self.units[kept])
        v[:, 1:, 1:] += (own[:, None] + _RIDGE * v[:, :1, :1]) * np.eye(len(kept))
        return v

    def _spreads(self, sites: IntArray) -> _Spreads:
        """The base rate's comes from the sites' rates. The others explain what it leaves of their d."""
        if not len(sites) or not len(self.players):
            return _Spreads(_NONE, _NONE, _NONE, 0.0)
        base_rate, cells = self._base_rate_spread(sites), np.ix_(self.players, sites)
        rated = self.block(self.base_rate.units, sites)
        known, unit = (
            self._sampling(sites) + base_rate.size * rated,
            self.block(self.whole.units, sites) - rated,
        )
        # A site's d for a feature that it lacks is about the features that stand in for it.
        likelihood = Likelihood(self.d[cells], known[:, 1:, 1:], unit[:, 1:, 1:], self.recorded[cells])
        common, varying = likelihood.by_player(self.independence)
        size, looks = np.zeros(len(self.d)), np.ones(len(self.d))
        size[self.players], looks[self.players] = varying.size, varying.looks

        pairs = np.ix_(sites + 1, sites + 1)
        rated = self.base_rate.total_unit[pairs]
        known = self.total_sampling[pairs] + base_rate.size * rated
        known += _RIDGE * self.total_sampling[0, 0] * np.eye(len(sites))
        unit = self.whole.total_unit[pairs] - rated
        total = likeliest_spread(self.d[:, sites].sum(axis=0)[None], known[None], unit[None])
        return _Spreads(base_rate, Spread(max(total, common), len(sites)), Spread(size, looks), common)

    def _base_rate_spread(self, sites: IntArray) -> Spread:
        """A quirk along the base rate moves a class's share with the variance κ·T[m·(1 − m)]."""
        own, others = self.preliminary.rates, [self.exposed[site].rates for site in sites]
        if not (classes := len(own.shares)):
            return _NONE
        d = np.array([each.shares - own.shares for each in others]).T
        variances, alone = np.array([each.variances for each in others]).T, np.eye(len(sites))
        sampling = variances[:, None] * alone + own.variances[:, None, None]
        noise = np.square(every_class(self.preliminary.noise, 0)).mean(axis=0)
        unit = noise[:, None, None] * (alone + self.preliminary.pooling.complete)
        return Likelihood(d, sampling, unit).above_zero((classes - 1) / classes)

    def answer(self, kept: IntArray) -> Answer:
        delta, spreads = self.coefficients(kept), self.spreads
        favoured = {self.base_rate: spreads.base_rate, self.prediction: spreads.prediction}
        rest = self.whole.covariance(delta, kept, spreads.players)
        rest -= sum(part.covariance(delta, kept, spreads.players) for part in favoured)
        parts = [(part.covariance(delta, kept, spread), spread.looks) for part, spread in favoured.items()]
        parts.append((rest, spreads.players.looks))
        allowance = np.sum([covariance for covariance, _ in parts], axis=0)
        scale = np.where(np.diag(allowance) > 0, np.diag(allowance), np.inf)
        doubt = np.sum(
            [np.square(np.diag(covariance) / scale) / looks for covariance, looks in parts], axis=0
        )
        mean = self.mean(kept, delta)
        # However many players there are, each site gives one look at their sum.
        gain = with_allowance(mean.total(), allowance.sum(keepdims=True), max(len(self.variates), 1))
        return replace(
            with_allowance(mean, allowance, 1 / doubt.clip(1e-12)), gain_freedom=gain.freedom.item()
        )

    @property
    def noise_allowance(self) -> float:
        pooling, spreads = self.preliminary.pooling, [variate.noise_spread for variate in self.exposed]
        if pooling.target is None or not spreads:
            return 0.0
        return max(float(np.mean(spreads)), 0) * (pooling.complete + pooling.target) / (pooling.complete + 1)

    def allowance(self, exposure: FloatArray) -> FloatArray:
        spreads, pooling = self.spreads, self.preliminary.pooling
        base_rate, prediction = (part.exposures[0] for part in _favoured_parts(self.preliminary, [exposure]))
        along = [np.square(table).mean(axis=0) for table in (base_rate, prediction, exposure)]
        sizes = [
            spreads.base_rate.size - spreads.common,
            spreads.prediction.size - spreads.common,
            spreads.common,
        ]
        return np.asarray(
            (pooling.complete + (pooling.target or 0)) * (np.array(sizes) @ np.array(along)).clip(0)
        )


def _favoured_parts(preliminary: ExposedPreliminary, exposures: list[FloatArray]) -> tuple[_Part, _Part]:
    """The exposures' coordinates along the base rate, and along what it leaves of the prediction."""
    rates = preliminary.noise if len(preliminary.rates.shares) else preliminary.noise[:, :0]
    axes = np.linalg.qr(np.column_stack([rates, preliminary.exposure.sum(axis=1)]))[0]

    def along(axes: FloatArray) -> _Part:
        axes = axes if axes.size else np.zeros((len(axes), 1))
        scale = np.sqrt(axes.shape[1] / len(axes))  # as a part takes means over its rows
        return _Part([scale * axes.T @ table for table in exposures], preliminary.pooling)

    return along(axes[:, :-1]), along(axes[:, -1:])


def site_warnings(
    preliminary: Preliminary, variates: Sequence[ControlVariate], compared: int
) -> Iterator[str]:
    """Reasons to doubt the allowance, which rests on `compared` sites. They need a target."""
    assert isinstance(preliminary, ExposedPreliminary)
    if preliminary.pooling.target is None:
        return
    if compared == 0:
        yield (
            "With no partial site to compare, the intervals cannot allow for differences between sites: "
            "they assume that the outcome depends on the features in the target as it does at the "
            "complete site. Real sites differ, so they are probably too narrow."
        )
    if compared == 1:
        yield (
            "With only one partial site to compare, differences between sites can hardly be estimated. The "
            "intervals are too narrow if the target differs more than it and the complete site happen to."
        )
    if preliminary.classes is not None and len(preliminary.rates.shares):
        rates = {v.site: v.rates for v in variates if isinstance(v, ExposedVariate)}
        yield from base_rate_warning({"the complete site": preliminary.rates} | rates, preliminary.classes)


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
    return np.where(counted, (units * own + _TRUSTED_UNITS * pooled) / (units + _TRUSTED_UNITS), own)

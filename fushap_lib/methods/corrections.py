"""The corrections of a consortium's filled blocks, fused over their witnesses.

What filling does to a block differs from site to site. Each site is taken to have its own quirk, whose
covariance is κ times that of one row's contrast; `exposure` holds those contrasts, centred and weighted. The
witnesses' disagreement gives κ, which enters both δ and the intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fushap_lib.arrays import Arrays, ByPlayer, FloatArray, IntArray, varies
from fushap_lib.mean import Mean, Sample, covariances
from fushap_lib.methods.between_sites import likeliest_spread, with_allowance
from fushap_lib.methods.fusion import Answer, Fusion
from fushap_lib.options import Options
from fushap_lib.outputs import ControlVariate, Preliminary
from fushap_lib.site import Site

_RIDGE = 1e-3  # of the correction's variance; it silences a variate that is only noise
_LEAST_ROWS = 15  # of a complete site, for it to be compared with the others
# A feature's own κ counts for half when it rests on this many comparisons between sites.
_TRUSTED_LOOKS = 3


@dataclass(frozen=True, eq=False)
class Member(Arrays):
    """A site of the population, with its corrected mean. `block` is the place of its correction."""

    site: str
    share: float
    units: int
    block: int | None
    mean: Mean


@dataclass(frozen=True, eq=False)
class Correction(Arrays):
    """C[w·(s − s_r)] for one block, with w for all the sites that lack it.

    Attributes:
        shares: of those sites in the population; `like` is a sample of their rows.
        pooling: how much of one site's quirk, in variance, is left in the pooled complete sites.
        apart: where there are several complete sites, how far each lies from `mean`, with its `noise`.
    """

    mean: Mean
    exposure: ByPlayer
    shares: tuple[float, ...]
    like: Site
    pooling: float
    apart: ByPlayer
    noise: ByPlayer

    @classmethod
    def of(
        cls, sample: Sample, contrast: ByPlayer, site_of: IntArray, shares: list[float], like: Site
    ) -> "Correction":
        mean, parts = sample.mean(contrast), np.bincount(site_of, sample.shares)
        rows = np.bincount(site_of[sample.versions.firsts], minlength=len(parts))
        compared = np.flatnonzero((parts * sample.rows >= _LEAST_ROWS) & (rows >= _LEAST_ROWS))
        own = [sample.weighted(sample.weights * (site_of == k)).mean(contrast) for k in compared]
        own, players = own if len(own) > 1 else [], len(mean.value)
        apart = np.reshape([each.value - mean.value for each in own], (-1, players))
        noise = np.reshape([np.diag(each.covariance()) for each in own], (-1, players))
        return cls(
            mean, exposure_of(sample, contrast), tuple(shares), like, float(parts @ parts), apart, noise
        )


@dataclass(frozen=True, eq=False)
class Testimony(Arrays):
    """What hiding a block does at a partial witness, and what hiding the same does at the complete sites."""

    site: str
    block: int
    at_site: ByPlayer
    at_complete: Mean
    exposure: ByPlayer

    @classmethod
    def of(cls, site: str, block: int, at_site: ByPlayer, sample: Sample, contrast: ByPlayer) -> "Testimony":
        return cls(site, block, at_site, sample.mean(contrast), exposure_of(sample, contrast))


@dataclass(frozen=True, eq=False, kw_only=True)
class ConsortiumPreliminary(Preliminary):
    members: tuple[Member, ...]
    corrections: tuple[Correction, ...]
    testimonies: tuple[Testimony, ...]
    complete_units: int


@dataclass(frozen=True, eq=False, kw_only=True)
class WitnessVariate(ControlVariate):
    parts: tuple[Mean, ...]  # of `differences`: one for each of the site's testimonies


class _Block:
    """One correction and its variates. `sites` holds each variate's place among all the fused sites."""

    def __init__(self, correction: Correction, variates: list[tuple[int, Mean, ByPlayer]]) -> None:
        self.correction, self.sites = correction, np.array([site for site, _, _ in variates], dtype=int)
        self.means = [mean for _, mean, _ in variates]
        self.exposures = [correction.exposure, *(exposure for _, _, exposure in variates)]
        means = [correction.mean, *self.means]
        self.sampling = covariances(means, sorted({sample for mean in means for sample in mean.errors}))
        self.sampling[:, 1:, 1:] += _RIDGE * self.sampling[:, :1, :1] * np.eye(len(variates))
        self.d = np.reshape([mean.value for mean in self.means], (-1, len(self.sampling))).T
        self.players = np.flatnonzero(varies(self.sampling[:, 0, 0]))
        products = np.einsum("anp,bnp->pab", self.exposures, self.exposures) / len(correction.exposure)
        signs, alone = np.append(1, -np.ones(len(variates))), np.diag(np.append(0, np.ones(len(variates))))
        self.unit = (correction.pooling * np.outer(signs, signs) + alone) * products

    def looks(self, player: int) -> tuple[FloatArray, FloatArray]:
        """Independent comparisons between sites, each with variance 1 + κ·reach: their values and reaches."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.sampling[player, 1:, 1:]))
        reach, axes = np.linalg.eigh(whiten @ self.unit[player, 1:, 1:] @ whiten.T)
        own, size = self.correction, np.mean(self.correction.exposure[:, player] ** 2)
        # A site that was calm by chance must not look sure of its difference.
        noise = np.maximum(own.noise[:, player], np.median(own.noise[:, player]) if len(own.noise) else 0)
        noise = noise + _RIDGE * self.sampling[player, 0, 0]
        apart = own.apart[:, player] / np.sqrt(noise * (1 - 1 / max(len(noise), 2)))
        return np.append(axes.T @ whiten @ self.d[player], apart), np.append(reach.clip(0), size / noise)

    def coefficients(self, kept: IntArray, spread: FloatArray, per_site: bool) -> FloatArray:
        delta, own = np.zeros(self.d.shape), np.flatnonzero(np.isin(self.sites, kept))
        if len(own) and len(self.players):
            terms = np.append(0, own + 1)
            v = (self.sampling + spread[:, None, None] * self.unit)[np.ix_(self.players, terms, terms)]
            v = v.sum(axis=0, keepdims=True) if per_site else v
            delta[np.ix_(self.players, own)] = -np.linalg.solve(v[:, 1:, 1:], v[:, 1:, :1])[:, :, 0]
        return delta

    def fused(self, start: Mean, delta: FloatArray, share: float = 1) -> Mean:
        return sum((mean * (share * each) for mean, each in zip(self.means, delta.T, strict=True)), start)

    def allowance(self, delta: FloatArray, spread: FloatArray, shares: Sequence[float]) -> FloatArray:
        """For the sites with these shares: the witnesses' quirks that are left, and their own."""
        own, parts = (
            self.exposures[0],
            [e * each for e, each in zip(self.exposures[1:], delta.T, strict=True)],
        )
        left = own - sum(parts)
        shared = self.correction.pooling * left.T @ left + sum(part.T @ part for part in parts)
        unit = sum(shares) ** 2 * shared + np.square(shares).sum() * own.T @ own
        return np.asarray(np.sqrt(np.outer(spread, spread)) * unit / len(own))


class ConsortiumFusion(Fusion):
    """Each block's correction is fused by itself, so that the answer stays the mean of the sites' values."""

    def __init__(
        self, preliminary: Preliminary, variates: Sequence[ControlVariate], options: Options
    ) -> None:
        assert isinstance(preliminary, ConsortiumPreliminary)
        self.start, self.variates, self.options = preliminary.estimates, variates, options
        self.own_answers, self.players = preliminary.members, np.arange(len(self.start.value))
        by_block: list[list[tuple[int, Mean, ByPlayer]]] = [[] for _ in preliminary.corrections]
        for place, variate in enumerate(variates):
            assert isinstance(variate, WitnessVariate)
            own = [each for each in preliminary.testimonies if each.site == variate.site]
            for testimony, part in zip(own, variate.parts, strict=True):
                by_block[testimony.block].append((place, part, testimony.exposure))
        self.blocks = [_Block(*pair) for pair in zip(preliminary.corrections, by_block, strict=True)]
        looks = [{player: block.looks(player) for player in block.players.tolist()} for block in self.blocks]
        self.spread = _likeliest([look for own in looks for look in own.values()])
        self.spreads = np.full((len(self.blocks), len(self.players)), self.spread)
        for spreads, own_looks in zip(self.spreads, looks, strict=True):
            for player, look in own_looks.items():
                trust = len(look[0]) / (len(look[0]) + _TRUSTED_LOOKS)
                spreads[player] += trust * (_likeliest([look]) - self.spread)

    def _deltas(self, kept: IntArray) -> list[FloatArray]:
        per_site = self.options.calibrates == "per_site"
        return [
            b.coefficients(kept, spread, per_site)
            for b, spread in zip(self.blocks, self.spreads, strict=True)
        ]

    def coefficients(self, kept: IntArray) -> FloatArray:
        """Each site's δ, summed over the blocks by their shares."""
        total = np.zeros((len(self.players), len(self.variates)))
        for block, delta in zip(self.blocks, self._deltas(kept), strict=True):
            total[:, block.sites] += sum(block.correction.shares) * delta
        return total

    def values(self, kept: IntArray) -> FloatArray:
        """Without the other sites' variates, and without their rows."""
        gone = {variate.site for place, variate in enumerate(self.variates) if place not in kept}
        moves = [
            (delta * block.d).sum(axis=1)
            for block, delta in zip(self.blocks, self._deltas(kept), strict=True)
        ]
        left = [member for member in self.own_answers if member.site not in gone] or self.own_answers
        values = [each.mean.value + (0 if each.block is None else moves[each.block]) for each in left]
        return np.asarray(np.average(values, axis=0, weights=[each.share for each in left]))

    def answer(self, kept: IntArray) -> Answer:
        mean, allowance = self.start, np.zeros((len(self.players),) * 2)
        for block, delta, spread in zip(self.blocks, self._deltas(kept), self.spreads, strict=True):
            mean = block.fused(mean, delta, sum(block.correction.shares))
            allowance += block.allowance(delta, spread, block.correction.shares)
        return with_allowance(mean, allowance, self._looks)

    def members(self, players: list[str]) -> pd.DataFrame:
        deltas, tables = self._deltas(np.arange(len(self.variates))), []
        for member in self.own_answers:
            mean, allowance = member.mean, np.zeros((len(players),) * 2)
            if member.block is not None:
                block, delta = self.blocks[member.block], deltas[member.block]
                mean, allowance = (
                    block.fused(mean, delta),
                    block.allowance(delta, self.spreads[member.block], [1]),
                )
            answer = with_allowance(mean, allowance, self._looks)
            error = np.sqrt(np.diag(answer.covariance).clip(0)) if member.units > 1 else np.nan
            freedom = np.minimum(answer.freedom, max(member.units - 1, 1))
            columns = {"feature": players, "value": answer.value, "std_error": error, "freedom": freedom}
            tables.append(pd.DataFrame({"site": member.site} | columns))
        return pd.concat(tables, ignore_index=True)

    def allowance(self, exposure: FloatArray) -> FloatArray:
        return np.asarray(self.spread * np.square(exposure).sum(axis=0) / max(len(exposure), 1))

    @cached_property
    def _looks(self) -> float:
        """How many separate comparisons between sites the allowance rests on."""
        counts = [len(block.means) + max(len(block.correction.apart) - 1, 0) for block in self.blocks]
        return max(sum(counts), 1)


def exposure_of(sample: Sample, contrast: ByPlayer) -> ByPlayer:
    return sample.exposure(contrast - sample.average(contrast))


def _likeliest(looks: list[tuple[FloatArray, FloatArray]]) -> float:
    z, reach = (np.concatenate([np.empty(0), *(look[part] for look in looks)]) for part in (0, 1))
    return likeliest_spread(z[:, None], np.ones((len(z), 1, 1)), reach[:, None, None])

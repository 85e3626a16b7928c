"""Algorithm 1 of the FUSHAP paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import ThreadpoolController

from fushap_lib.arrays import ByOutcome, ByPlayer, FloatArray, IntArray, varies
from fushap_lib.learners.basis import Basis
from fushap_lib.mean import Errors, Mean, Sample
from fushap_lib.methods import wording
from fushap_lib.methods.base import Estimator, Evidence
from fushap_lib.methods.fusion import Fusion, control_variate
from fushap_lib.methods.influence import InfluencePreliminary, predict_influence, product_mean, with_influence
from fushap_lib.outputs import ControlVariate, Preliminary
from fushap_lib.result import Result
from fushap_lib.seeds import generator
from fushap_lib.site import Site

_RIDGE = 0.1  # on δ, as a share of the variates' mean variance


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperVariate(ControlVariate):
    """With w·τ for each row or cluster, which the permutation test needs, and d from the fit on all rows."""

    complete_values: ByPlayer
    site_values: ByPlayer
    refitted: Mean


class Paper(Estimator):
    def weights(self, site: Site, reference: pd.DataFrame) -> FloatArray:
        basis = Basis(reference, site.aligned, self.schema)
        rng = generator(self.options.seed, "density_ratio", site.name)
        own, versions = basis.linear(site.features), site.versions
        weights = boosted_weights(own[versions.firsts], basis.linear(reference), rng, versions.weights)
        return weights[versions.origin]

    def preliminary(self, plain: Preliminary, evidence: Evidence) -> InfluencePreliminary:
        return with_influence(plain, evidence)

    def variate(self, site: Site, sample: Sample, y: ByOutcome, preliminary: Preliminary) -> PaperVariate:
        """d = P[w_r·τ] − C[w·τ]."""
        assert isinstance(preliminary, InfluencePreliminary)
        complete = preliminary.complete
        at_site, held_out, refitted = predict_influence(self, site, y, preliminary)
        own, shared = product_mean(sample, at_site), product_mean(complete, held_out)
        variate = control_variate(site, own, shared * -1, complete, self.schema)
        errors = (own.condensed() - product_mean(complete, refitted)).errors
        return PaperVariate(
            **vars(variate),
            complete_values=_unit_values(complete, held_out),
            site_values=_unit_values(sample, at_site),
            refitted=Mean(variate.differences.value, errors),
        )

    def test(self, variate: ControlVariate) -> tuple[float, FloatArray]:
        assert isinstance(variate, PaperVariate)
        rng = generator(self.options.seed, "screen", variate.site)
        p_value = permutation_test(
            variate.complete_values, variate.site_values, self.options.permutations, rng
        )
        return p_value, super().test(variate)[1]

    def fusion(self, preliminary: Preliminary, variates: Sequence[ControlVariate]) -> Fusion:
        return _RidgeFusion(preliminary, variates, self.options)

    def sentences(self, result: Result) -> Iterator[str]:
        count = self.options.permutations
        return wording.fusion_sentences(
            result,
            self.options,
            name="FUSHAP [2]",
            weighting="estimated density ratios of",
            test=f"a studentized permutation test ({count:,} permutation{'s' * (count > 1)})",
        )


class _RidgeFusion(Fusion):
    def judged(self) -> list[Mean]:
        return [variate.refitted for variate in self.variates if isinstance(variate, PaperVariate)]

    def system(self, kept: IntArray) -> FloatArray:
        v = super().system(kept)
        ridge = _RIDGE * np.einsum("jrr->j", v[:, 1:, 1:]) / len(kept) + 1e-12 * v[:, 0, 0]
        v[:, 1:, 1:] += ridge[:, None, None] * np.eye(len(kept))
        return v


def boosted_weights(
    site: FloatArray, target: FloatArray, rng: np.random.Generator, base: FloatArray | None = None
) -> FloatArray:
    """A boosted classifier's odds on its own training rows, clipped to [0.1, 10]. `base` has mean 1."""
    classifier = HistGradientBoostingClassifier(
        max_iter=100, max_depth=3, learning_rate=0.1, early_stopping=False, random_state=rng.integers(2**31)
    )
    weights = None if base is None or np.ptp(base) < 1e-9 else np.append(base, np.ones(len(target)))
    # Sites are fitted side by side, and OpenMP's threads would only spin against each other.
    with ThreadpoolController().select(user_api="openmp").limit(limits=1):
        classifier.fit(np.vstack([site, target]), np.repeat([0, 1], [len(site), len(target)]), weights)
        odds = np.exp(classifier.decision_function(site))
    ratio = np.clip(odds * len(site) / len(target), 0.1, 10)
    return np.asarray(ratio / np.average(ratio, weights=base))


def permutation_test(one: ByPlayer, other: ByPlayer, permutations: int, rng: np.random.Generator) -> float:
    """Σ_j d_j² / Var(d_j), against random relabellings of the two sites' values."""
    groups = sorted([one, other], key=len)
    pooled = np.vstack(groups)
    pooled = pooled[:, varies(pooled.var(axis=0))]
    pooled = pooled - pooled.mean(axis=0)
    powers = np.hstack([pooled, pooled**2])
    size, rest = len(groups[0]), len(groups[1])
    draws = (rng.choice(len(pooled), size, replace=False) for _ in range(permutations))
    sums = np.stack([powers[:size].sum(axis=0), *(powers[rows].sum(axis=0) for rows in draws)])

    def mean_and_its_variance(totals: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        mean, square = np.hsplit(totals / count, 2)
        return mean, (square - mean**2) / (count - 1)

    mean, variance = mean_and_its_variance(sums, size)
    other_mean, other_variance = mean_and_its_variance(powers.sum(axis=0) - sums, rest)
    statistics = ((mean - other_mean) ** 2 / (variance + other_variance).clip(1e-300)).sum(axis=1)
    return float(np.mean(statistics >= statistics[0]))


def _unit_values(sample: Sample, values: ByPlayer) -> ByPlayer:
    """w·v for each cluster, with the rows' mean, so that a permutation moves whole clusters."""
    sums = Errors(sample.weights[:, None] * values, sample.clusters).by_unit().values
    return sums * (len(sums) / len(values))

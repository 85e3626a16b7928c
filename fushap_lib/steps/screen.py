"""Whether a partial site agrees with the complete site well enough to be fused."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fushap_lib.arrays import BoolArray, FloatArray
from fushap_lib.options import FUSING_METHODS, POOLING_METHODS, Options
from fushap_lib.seeds import generator
from fushap_lib.steps.tables import array
from fushap_lib.steps.variate import ControlVariate
from fushap_lib.threads import one_blas_thread

_MOST_NAMED = 5
# Of the screen's level. A fault in many features is found with ease, so most goes to the test for one.
_SINGLE_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class Verdict:
    site: str
    included: bool
    reason: str
    p_value: float | None = None
    disagreeing: tuple[str, ...] = ()  # the worst first
    noise_ratio: float | None = None  # as in `ControlVariate`
    noise_p_value: float | None = None


@one_blas_thread()
def screen(variate: ControlVariate, options: Options) -> Verdict:
    """Test d = 0. The p-value is reported even when the screen is switched off."""
    if options.method in POOLING_METHODS:
        return Verdict(site=variate.site, included=True, reason="Its rows are pooled, with no screen.")
    if options.method not in FUSING_METHODS:
        return Verdict(site=variate.site, included=False, reason="This method uses no partial site.")
    if variate.differences is None:
        return Verdict(site=variate.site, included=False, reason=f"Left out: {variate.unusable}.")

    p_value, z = _wald_test(variate)
    if options.method == "paper":
        p_value = _permutation_test(variate, options)
    included = not options.screen or p_value >= options.level
    disagreeing: tuple[str, ...] = ()
    if not options.screen:
        reason = "Included: the screen is switched off."
    elif included:
        reason = "Included: the screen found no large disagreement with the complete site."
    else:
        standing_out = max(int((z > -special.ndtri(0.025 / len(z))).sum()), 1)
        worst = np.argsort(-z, kind="stable")[: min(standing_out, _MOST_NAMED)]
        disagreeing = tuple(variate.differences["feature"].iloc[worst])
        reason = (
            "Left out: its outcome depends on the features differently than at the complete site, by more "
            f"than chance explains. The disagreement is largest for {', '.join(disagreeing)}."
        )
    return Verdict(
        site=variate.site,
        included=included,
        reason=reason,
        p_value=p_value,
        disagreeing=disagreeing,
        noise_ratio=variate.noise_ratio,
        noise_p_value=variate.noise_p_value,
    )


def varies(variances: FloatArray) -> BoolArray:
    """Which players have more than rounding error for a variance. The others, the model ignores."""
    return np.asarray(variances > 1e-20 * variances.max(initial=0))


def _wald_test(variate: ControlVariate) -> tuple[float, FloatArray]:
    """The p-value and each player's |z|, over the features that the site records.

    Hotelling's test finds a fault that touches many features and the largest |z| one that touches a single
    feature, so both are run, sharing the level. Missing features are not tested: harmless shifts move them.
    """
    assert variate.differences is not None
    d, total = array(variate.contrast)[0], array(variate.contrast_covariance)
    tested = varies(np.diag(total)) & variate.differences["recorded"].to_numpy(dtype=bool)
    z = np.zeros(len(d))
    if not tested.any():
        return 1.0, z
    scale = np.sqrt(np.diag(total)[tested])
    z[tested] = d[tested] / scale
    freedom = min(variate.units, variate.complete_units) - 1
    largest = _best_of(tested.sum(), 2 * special.stdtr(freedom, -np.abs(z).max()))
    spread, axes = np.linalg.eigh(total[np.ix_(tested, tested)] / np.outer(scale, scale))
    rank = int((kept := spread > 1e-6).sum())
    if rank > freedom / 2:
        return largest, np.abs(z)
    statistic = np.sum((z[tested] @ axes[:, kept]) ** 2 / spread[kept])
    joint = float(
        special.fdtrc(rank, freedom - rank + 1, statistic * (freedom - rank + 1) / (freedom * rank))
    )
    return min(_best_of(1 / _SINGLE_SHARE, largest), _best_of(1 / (1 - _SINGLE_SHARE), joint)), np.abs(z)


def _best_of(tries: float, p_value: float) -> float:
    """Šidák's correction, 1 − (1 − p)^tries."""
    return float(-special.expm1(tries * special.log1p(-p_value)))


def _permutation_test(variate: ControlVariate, options: Options) -> float:
    """The paper's test: Σ_j d_j² / Var(d_j), against random relabellings of the two sites' values."""
    groups = sorted([array(variate.complete_values), array(variate.site_values)], key=len)
    pooled = np.vstack(groups)
    pooled = pooled[:, varies(pooled.var(axis=0))]
    pooled = pooled - pooled.mean(axis=0)
    powers = np.hstack([pooled, pooled**2])
    size, rest = len(groups[0]), len(groups[1])
    rng = generator(options.seed, "screen", variate.site)
    draws = (rng.choice(len(pooled), size, replace=False) for _ in range(options.permutations))
    sums = np.stack([powers[:size].sum(axis=0), *(powers[rows].sum(axis=0) for rows in draws)])

    def mean_and_its_variance(totals: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        mean, square = np.hsplit(totals / count, 2)
        return mean, (square - mean**2) / (count - 1)

    mean, variance = mean_and_its_variance(sums, size)
    other_mean, other_variance = mean_and_its_variance(powers.sum(axis=0) - sums, rest)
    statistics = ((mean - other_mean) ** 2 / (variance + other_variance).clip(1e-300)).sum(axis=1)
    return float(np.mean(statistics >= statistics[0]))

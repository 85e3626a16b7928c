"""How common a classifier's classes are at each labelled site, among rows like the target's."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from scipy import special

from fushap_lib.arrays import Arrays, ByOutcome, FloatArray
from fushap_lib.mean import Mean, Sample

_ODDS_FACTOR, _LEVEL = 1.5, 0.01


@dataclass(frozen=True, eq=False)
class BaseRates(Arrays):
    """For every class, the first too. A regression has none."""

    shares: Annotated[FloatArray, "share"] = field(default_factory=lambda: np.zeros(0))
    variances: Annotated[FloatArray, "variance"] = field(default_factory=lambda: np.zeros(0))


def base_rates(excess: Mean, units: int, target: Sample, m: ByOutcome) -> BaseRates:
    """From a site's `excess` of every class over m. The error of T[m] is common to all sites."""
    chances = every_class(m, 1)
    # A site that drew no row of a rare class looks surer of its share than it is.
    least = target.average((chances * (1 - chances)).clip(1e-3)) / units
    return BaseRates(target.average(chances) + excess.value, np.maximum(np.diag(excess.covariance()), least))


def base_rate_warning(rates: Mapping[str, BaseRates], classes: tuple[object, ...]) -> Iterator[str]:
    """About the two sites and the class that differ most surely, among those whose odds differ much."""
    names = list(rates)
    shares, variances = np.array([(each.shares, each.variances) for each in rates.values()]).swapaxes(0, 1)
    shares = shares.clip(1e-3, 1 - 1e-3)
    z = (shares[:, None] - shares) / np.sqrt(variances[:, None] + variances)
    z *= special.logit(shares[:, None]) - special.logit(shares) > np.log(_ODDS_FACTOR)
    z = z[:, :, 1:] if len(classes) == 2 else z  # one class of two says it all
    tries = max(len(names) * (len(names) - 1) * z.shape[2], 1)
    if z.max() > -special.ndtri(_LEVEL / tries):
        high, low, place = np.unravel_index(z.argmax(), z.shape)
        place += len(classes) - z.shape[2]
        yield (
            f"The outcome's base rate differs much between sites: among rows like the target's, class "
            f"'{classes[place]}' makes up {shares[low, place]:.1%} at {names[low]} and "
            f"{shares[high, place]:.1%} at {names[high]}. The target's own rate cannot be seen, and the "
            "attributions depend on it. The intervals hold only if it is about as far from these sites' "
            "rates as they are from each other."
        )


def every_class(values: ByOutcome, total: float) -> FloatArray:
    return np.column_stack([total - values.sum(axis=1), values])

"""What the methods with control variates share: the variate's form, its test, and the fused estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray, IntArray, varies
from fushap_lib.mean import Mean, Sample, covariances
from fushap_lib.options import Options
from fushap_lib.outputs import ControlVariate, Preliminary
from fushap_lib.schema import Schema
from fushap_lib.site import Site

# Of the screen's level. A fault in many features is found with ease, so most goes to the test for one.
_SINGLE_SHARE = 0.8
_CLEAR_Z = 2.5


def control_variate(
    site: Site, own: Mean, shared: Mean, complete: Sample, schema: Schema, least: FloatArray | float = 0
) -> ControlVariate:
    """d = own + shared, of which the site's `own` rows are kept only as far as they may leave it.

    A small site that drew no rare class or large residual looks calmer than it is. So the screen takes its
    rows to add at `least` this variance.
    """
    found, missing = own.covariance(), site.missing(schema)
    floor = np.diag((least - np.diag(found)).clip(0))
    return ControlVariate(
        site=site.name,
        differences=own.condensed() + shared,
        recorded=tuple(player not in missing for player in schema.players),
        units=site.units,
        complete_units=complete.units,
        contrast=(own.value + shared.value)[None],
        contrast_covariance=found + floor + shared.covariance(apart=True),
    )


def wald_test(variate: ControlVariate) -> tuple[float, FloatArray]:
    """The p-value of d = 0 and each player's |z|, over the features that the site records.

    Hotelling's test finds a fault that touches many features and the largest |z| one that touches a single
    feature, so both are run, sharing the level. Missing features are not tested: harmless shifts move them.
    """
    d, total = variate.contrast[0], variate.contrast_covariance
    tested = varies(np.diag(total)) & np.array(variate.recorded)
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


def with_departure(variate: ControlVariate, squares: FloatArray) -> ControlVariate:
    """Its largest contrast that is clear of zero, in one recorded feature or in all together.

    `squares` has, for each player and last for their sum, the squared contrast that an outcome would cause
    if it were off by one standard deviation.
    """
    contrast, covariance = variate.contrast[0], variate.contrast_covariance
    found = np.square(np.append(contrast, contrast.sum()))
    variances = np.append(np.diag(covariance), covariance.sum())
    clear = np.append(variate.recorded, True) & varies(variances) & (found > _CLEAR_Z**2 * variances)
    largest = (found[clear] / np.maximum(squares, variances)[clear]).max(initial=0)
    return replace(variate, departure=float(np.sqrt(largest)))


def _best_of(tries: float, p_value: float) -> float:
    """Šidák's correction, 1 − (1 − p)^tries."""
    return float(-special.expm1(tries * special.log1p(-p_value)))


@dataclass(frozen=True, eq=False)
class Answer:
    """By player. `between` is the part of the variance that allows for differences between sites."""

    value: FloatArray
    covariance: FloatArray
    between: FloatArray
    freedom: FloatArray
    gain_freedom: float | None = None  # None: that of the players, on average


class Fusion:
    """The preliminary estimate plus Σ δ_r·d_r, with δ chosen for the least variance.

    `kept` holds the places of the variates that take part. For δ, clusters count within a site only: across
    sites they made it noisier, and doubled the error. `left_out` holds the places of variates that never
    take part, and only show how much sites differ.
    """

    spread = 0.0
    left_out: IntArray = np.arange(0)

    def __init__(
        self, preliminary: Preliminary, variates: Sequence[ControlVariate], options: Options
    ) -> None:
        self.start, self.variates, self.options = preliminary.estimates, variates, options
        means, common = [self.start, *self.judged()], list(self.start.errors)
        self.shared = covariances(means, common)  # (players, 1 + sites, 1 + sites)
        self.players = np.flatnonzero(varies(self.shared[:, 0, 0]))
        self.d = self.by_site([mean.value for mean in means[1:]])
        self.own = self.by_site([covariances([m], sorted(m.errors.keys() - common)) for m in means[1:]])

    def judged(self) -> list[Mean]:
        """The variates whose covariances choose δ."""
        return [variate.differences for variate in self.variates]

    def by_site(self, columns: Sequence[FloatArray]) -> FloatArray:
        """(players, sites)."""
        return np.reshape(columns, (len(columns), len(self.start.value))).T

    def block(self, matrices: FloatArray, kept: IntArray) -> FloatArray:
        terms = np.append(0, kept + 1)
        return np.asarray(matrices[np.ix_(self.players, terms, terms)])

    def system(self, kept: IntArray) -> FloatArray:
        """For each player that varies, the covariance of (preliminary, d_1, …) that δ is to rely on."""
        system = self.block(self.shared, kept)
        system[:, 1:, 1:] += self.own[np.ix_(self.players, kept)][:, None] * np.eye(len(kept))
        return system

    def coefficients(self, kept: IntArray) -> FloatArray:
        """δ as (players, sites), zero but for `kept`."""
        delta = np.zeros(self.d.shape)
        if len(kept) and len(self.players):
            v = self.system(kept)
            if self.options.calibrates == "per_site":
                v = v.sum(axis=0, keepdims=True)
            delta[np.ix_(self.players, kept)] = -np.linalg.solve(v[:, 1:, 1:], v[:, 1:, :1])[:, :, 0]
        return delta

    def values(self, kept: IntArray) -> FloatArray:
        return np.asarray(self.start.value + (self.coefficients(kept) * self.d).sum(axis=1))

    def mean(self, kept: IntArray, delta: FloatArray) -> Mean:
        return sum((self.variates[site].differences * delta[:, site] for site in kept), self.start)

    def answer(self, kept: IntArray) -> Answer:
        mean = self.mean(kept, self.coefficients(kept))
        units, zeros = mean.units(), np.zeros(len(mean.value))
        freedom = np.inf if units.clusters is None else len(units.values) - 1
        return Answer(mean.value, mean.covariance(), zeros, zeros + freedom)

    @property
    def noise_allowance(self) -> float:
        """What differences between sites add to the variance of a mean squared error."""
        return 0.0

    def allowance(self, exposure: FloatArray) -> FloatArray:
        """What differences between sites add to the variance of estimates that take no control variate."""
        return np.zeros(exposure.shape[1])

    def members(self, players: list[str]) -> pd.DataFrame:
        """Each site's own answer, if the population is made of labelled sites."""
        numbers = dict.fromkeys(["value", "std_error", "freedom"], float)
        return pd.DataFrame(columns=["site", "feature", *numbers], dtype="str").astype(numbers)

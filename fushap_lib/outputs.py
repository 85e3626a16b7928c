"""What each step hands on. A method that needs more hands on a subclass of its own.

Fields are tables, labelled arrays, means or plain values, so that the store needs to know no class.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import Arrays, ByOutcome, ByPlayer, FloatArray, Slopes, times
from fushap_lib.mean import Mean

COUNTS = "Included: its rows are part of the population."


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights(Arrays):
    site: str
    effective_rows: float
    weights: Annotated[FloatArray, "weight"]  # with mean 1
    # By recorded player: the gap in means before and after weighting, in the target's standard deviations,
    # and the share of the target that lies outside the site's range or categories.
    balance: pd.DataFrame  # feature, before, after, outside
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(Arrays):
    """How the model was scored."""

    classes: tuple[Any, ...] | None
    scoring: dict[str, Any]  # the fields of `result.Scoring`
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class RowScores(Scored):
    """The complete sites' rows, then those of any other sites that the method scores."""

    rows: pd.DataFrame  # site, role and, if there are any, cluster
    predictions: ByOutcome
    refits: ByPlayer  # with `trained_on`, each refit's values on some common rows

    def at(self, outcome: ByOutcome) -> ByPlayer:
        """The scores of the first rows, whose outcomes these are."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedScores(RowScores):
    scores: ByPlayer

    def at(self, outcome: ByOutcome) -> ByPlayer:
        return self.scores[: len(outcome)]


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitScores(RowScores):
    """a and b of s(x, y) = a(x) + y·b(x), which need no outcome."""

    a: ByPlayer
    b: Slopes

    def at(self, outcome: ByOutcome) -> ByPlayer:
        return self.a[: len(outcome)] + times(self.b[: len(outcome)], outcome)


@dataclass(frozen=True, eq=False)
class Performance(Arrays):
    """How good the model is. A point of a class's calibration curve has a `label` and is `predicted`."""

    measures: pd.DataFrame  # measure, label, predicted, value, variance, freedom, by_noise
    exposure: Annotated[FloatArray, "measures"]  # to differences between sites


@dataclass(frozen=True, eq=False, kw_only=True)
class Preliminary(Scored):
    """The answer before any partial site is fused in, and the complete site's plain mean."""

    estimates: Mean
    single_site: Mean
    performance: Performance = Performance(pd.DataFrame(), np.zeros((0, 1)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Offer(Arrays):
    """What a partial site has to add."""

    site: str


@dataclass(frozen=True, eq=False, kw_only=True)
class NoVariate(Offer):
    included: bool
    reason: str


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlVariate(Offer):
    """A difference d with mean zero at a sound site, which moves with the preliminary estimate's error."""

    differences: Mean
    recorded: tuple[bool, ...]  # by player
    units: int  # independent rows or clusters at the site
    complete_units: int
    # What the screen tests: d, or a more telling difference of its kind, and all of its covariance.
    contrast: ByPlayer  # one row
    contrast_covariance: ByPlayer
    # How far the site's outcome is off, in standard deviations. None: any disagreement is a gross fault.
    departure: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Verdict:
    site: str
    included: bool
    reason: str
    p_value: float | None = None  # None if there was nothing to test
    disagreeing: tuple[str, ...] = ()  # the worst first
    departure: float | None = None  # the variate's, or 0 if chance explains it
    counted: bool = False  # towards the allowance for differences between sites, though it is left out
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Arrays):
    # freedom is the degrees of freedom of the variance, and between_sites the allowance's part of it.
    estimates: pd.DataFrame  # feature, value, freedom, between_sites, preliminary_freedom
    covariance: ByPlayer
    preliminary_covariance: ByPlayer  # with the same allowance
    sites: pd.DataFrame  # site, weight: each included site's mean δ over the features that it records
    coefficients: ByPlayer  # δ, a row for each of those sites
    leave_one_out: ByPlayer  # the values without each of those sites
    by_site: pd.DataFrame  # site, feature, value, std_error, freedom: for the sites of a `population`
    performance: pd.DataFrame  # the preliminary step's measures, with the allowance in their variance
    spread: float  # κ, as far as the method allows for differences between sites
    gain_freedom: float | None = None  # None: that of the players, on average
    warnings: tuple[str, ...] = ()

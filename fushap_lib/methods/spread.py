"""How much sites differ, from differences d_j ~ N(0, V_j + κ_j·U_j) that are taken as independent.

Shapes are (players, sites) for d, and (players, sites, sites) for the sampling covariance V and for U.
"""

from dataclasses import dataclass

import numpy as np

from fushap_lib.arrays import BoolArray, FloatArray

# As multiples of the κ at which the most telling contrast between sites doubles in variance.
_CANDIDATES = np.concatenate([[0], np.geomspace(1e-2, 1e7, 400)])
# What a κ of its own adds to a player's log likelihood when it starts to count, and when it counts in full.
_DOUBTFUL, _CREDIBLE = 0.5, 3.5


@dataclass(frozen=True, eq=False)
class Spread:
    """κ, and the degrees of freedom on which it rests. Either is one number, or one for each player."""

    size: FloatArray | float
    looks: FloatArray | float


class Likelihood:
    """Each player's log likelihood at every candidate for κ. Only the `counted` differences enter."""

    def __init__(
        self, d: FloatArray, sampling: FloatArray, unit: FloatArray, counted: BoolArray | None = None
    ) -> None:
        counted = np.ones(d.shape, dtype=bool) if counted is None else counted
        counted = counted & (np.einsum("jrr->jr", sampling) > 0)
        pairs = counted[:, :, None] & counted[:, None, :]
        whiten = np.linalg.inv(np.linalg.cholesky(np.where(pairs, sampling, np.eye(d.shape[1]))))
        reach, axes = np.linalg.eigh(whiten @ (unit * pairs) @ whiten.transpose(0, 2, 1))
        z, reach = np.einsum("jrc,jrs,js->jc", axes, whiten, d * counted), reach.clip(0)
        self.looks = counted.sum(axis=1)
        self.candidates = _CANDIDATES / reach.max() if reach.any() else np.zeros(len(_CANDIDATES))
        self.logs = np.zeros((len(d), len(_CANDIDATES)))
        for logs, its_z, its_reach in zip(self.logs, z, reach, strict=True):
            variances = 1 + self.candidates[:, None] * its_reach
            logs -= (np.log(variances) + its_z**2 / variances).sum(axis=1) / 2

    def likeliest(self) -> float:
        """The one κ for all players."""
        return float(self.candidates[self.logs.sum(axis=0).argmax()])

    def above_zero(self, weight: float) -> Spread:
        """One κ that is known not to be zero: the likeliest log κ under Jeffreys's prior.

        A player counts as `weight` of an independent one.
        """
        prior = np.log(_CANDIDATES[1:] / (1 + _CANDIDATES[1:]))
        best = 1 + (weight * self.logs.sum(axis=0)[1:] + prior).argmax()
        return Spread(float(self.candidates[best]), max(weight * float(self.looks.sum()), 1))

    def by_player(self, weight: float) -> tuple[float, Spread]:
        """The common κ, and each player's: the common one or a larger of its own, by how credible each is.

        So one player in which sites differ neither hides among the rest nor widens their intervals.
        """
        larger = np.maximum.accumulate(self.logs[:, ::-1], axis=1)[:, ::-1]
        best = np.logaddexp(self.logs, larger - _CREDIBLE).sum(axis=0).argmax()
        common = self.candidates[best]
        credit = np.interp(larger[:, best] - self.logs[:, best], [_DOUBTFUL, _CREDIBLE], [0, 1])
        own = credit * np.maximum(self.candidates[self.logs.argmax(axis=1)], common)
        size, seen = own + (1 - credit) * common, self.looks > 0
        share = np.square(own / np.where(size > 0, size, 1))
        doubt = share / self.looks.clip(1) + (1 - share) / max(weight * self.looks.sum(), 1)
        # A player that no site records may be like any of the others.
        return float(common), Spread(np.where(seen, size, size[seen].mean() if seen.any() else 0), 1 / doubt)


def likeliest_spread(d: FloatArray, sampling: FloatArray, unit: FloatArray) -> float:
    """The one κ under which all the differences are likeliest."""
    return Likelihood(d, sampling, unit).likeliest() if d.size else 0.0

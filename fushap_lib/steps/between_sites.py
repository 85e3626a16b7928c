"""An allowance for sites that really differ in E[y | x].

Each site is taken to have its own quirk h(x), independent of the others' and equally large: for any two
functions, Cov(T[g·h], T[g'·h]) = κ·T[g·g']. The preliminary estimate is then off by T[b·(h_C − h_T)], and
a control variate by T[g·(h_r − h_C)]. The rows of `exposure` are b or g at rows of the target, so their mean
products give these covariances for κ = 1.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.learners.weights import effective_rows

# As multiples of the κ at which the most telling contrast between sites doubles in variance.
_CANDIDATES = np.concatenate([[0], np.geomspace(1e-2, 1e7, 400)])


@dataclass(frozen=True)
class Pooling:
    """How much of one site's quirk, in variance, is left in the pooled complete sites and in the target."""

    complete: float
    target: float | None  # None: the complete sites are the target, and their quirk is part of the answer

    @classmethod
    def of(cls, sites: pd.DataFrame) -> "Pooling":
        roles, rows = sites["role"].to_numpy(), sites["rows"].to_numpy(dtype=float)
        complete, target = rows[roles == "complete"], rows[roles == "target"]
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

"""Simulated designs in which the model is not the truth, so that trusting it does not pay.

All have the paper's sizes, blocks and shifts, applied to latent normals whose neighbours correlate at 0.4. A
partial site's missing block follows the target's distribution given the rest, as Assumption 1 asks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import comb

import numpy as np
import pandas as pd
from scipy import special, stats

from fushap_lib import Consortium
from fushap_lib.arrays import FloatArray

NAMES = [f"x{j + 1}" for j in range(10)]
CORRELATION = 0.4 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
SLOPES = np.arange(10, 0, -1) / 10
_STALE = SLOPES + np.array([-0.5, 0.3, 0, -0.4, 0.3, 0, 0.4, -0.3, 0, 0.3])
_LEVELS = np.array(["a", "b", "c", "d"])
_LOGIT_SLOPES, _LOGIT_TRUTH, _LOGIT_BASE = 0.5 * SLOPES, 0.3 * SLOPES + 0.15 * _STALE, -0.8


@dataclass(frozen=True)
class Additive:
    """A regression whose model is a sum of one term per feature."""

    features: Callable[[FloatArray], pd.DataFrame]
    terms: Callable[[pd.DataFrame], FloatArray]
    outcome: Callable[[pd.DataFrame, np.random.Generator], FloatArray]

    def model(self, rows: pd.DataFrame) -> FloatArray:
        return self.terms(rows).sum(axis=1)

    def truth(self) -> FloatArray:
        """φ_j = Cov(f_j, 2y − f), which holds for any additive model, on four million fresh rows."""
        rng, values = np.random.default_rng(0), []
        for _ in range(16):
            rows = self.features(_latent(250_000, (0, 1), [], rng))
            terms = self.terms(rows)
            gain = 2 * self.outcome(rows, rng) - terms.sum(axis=1)
            values.append((terms - terms.mean(axis=0)).T @ (gain - gain.mean()) / len(rows))
        return np.mean(values, axis=0)


@dataclass(frozen=True)
class Binary:
    """A logistic model whose coefficients are somewhat off."""

    offset: float = 0.0  # of the true log odds

    def features(self, latent: FloatArray) -> pd.DataFrame:
        return _normal(latent)

    def model(self, rows: pd.DataFrame) -> FloatArray:
        risk = special.expit(_LOGIT_BASE + rows[NAMES].to_numpy() @ _LOGIT_SLOPES)
        return np.column_stack([1 - risk, risk])

    def outcome(self, rows: pd.DataFrame, rng: np.random.Generator) -> FloatArray:
        return rng.binomial(1, special.expit(_LOGIT_BASE + self.offset + rows.to_numpy() @ _LOGIT_TRUTH))

    def truth(self) -> FloatArray:
        """Every coalition's log loss by Gauss–Hermite quadrature, then Shapley's formula."""
        nodes, mass = np.polynomial.hermite_e.hermegauss(40)
        mass = mass / mass.sum()

        def risk(index: FloatArray, variance: float) -> FloatArray:
            return special.expit(_LOGIT_BASE + index[:, None] + np.sqrt(variance) * nodes) @ mass

        values = np.zeros(10)
        for members in map(np.array, product([0, 1], repeat=10)):
            kept, removed = _LOGIT_SLOPES * members, _LOGIT_SLOPES * (1 - members)
            scale = np.sqrt(kept @ CORRELATION @ kept)
            link = kept @ CORRELATION @ _LOGIT_TRUTH / scale if scale else 0.0
            predicted = risk(scale * nodes, removed @ CORRELATION @ removed)
            true = risk(link * nodes + self.offset, _LOGIT_TRUTH @ CORRELATION @ _LOGIT_TRUTH - link**2)
            value = mass @ (true * np.log(predicted) + (1 - true) * np.log1p(-predicted))
            size = int(members.sum())
            joins, stays_out = (1 / comb(9, s) if 0 <= s <= 9 else 0 for s in (size - 1, size))
            values += value * np.where(members, joins, -stays_out) / 10
        return values


def _normal(latent: FloatArray) -> pd.DataFrame:
    return pd.DataFrame(latent, columns=NAMES)


def _heavy(latent: FloatArray) -> pd.DataFrame:
    """Log-normal and Student's t features by turns."""
    values = np.exp(0.6 * latent)
    values[:, 1::2] = np.sign(latent[:, 1::2]) * stats.t.isf(special.ndtr(-np.abs(latent[:, 1::2])), 6)
    return _normal(values)


def _mixed(latent: FloatArray) -> pd.DataFrame:
    """Every other feature is a category of four unequal levels."""
    return _normal(latent).assign(
        **{NAMES[j]: _LEVELS[np.digitize(latent[:, j], [-0.5, 0.4, 1.3])] for j in range(0, 10, 2)}
    )


def _scored(rows: pd.DataFrame, effects: list[float]) -> FloatArray:
    levels = dict(zip(_LEVELS, effects, strict=True))
    return np.column_stack([rows[x].map(levels) if j % 2 == 0 else rows[x] for j, x in enumerate(NAMES)])


DESIGNS: dict[str, Additive | Binary] = {
    "out of date": Additive(
        _normal,
        lambda rows: rows[NAMES].to_numpy() * _STALE,
        lambda rows, rng: (
            rows.to_numpy() @ SLOPES + 0.3 * rows["x1"] * rows["x3"] + rng.normal(0, 0.5, len(rows))
        ),
    ),
    "binary": Binary(),
    "heavy tails": Additive(
        _heavy,
        lambda rows: rows[NAMES].to_numpy() * (0.7 * SLOPES + 0.3 * _STALE),
        lambda rows, rng: rows.to_numpy() @ SLOPES + 0.5 * rng.standard_t(4, len(rows)),
    ),
    "categories": Additive(
        _mixed,
        lambda rows: _scored(rows, [-1, 0.5, -0.3, 2]) * SLOPES,
        lambda rows, rng: _scored(rows, [-1.2, 0.4, 0, 1.6]) @ SLOPES + rng.normal(0, 0.5, len(rows)),
    ),
}


def _latent(
    rows: int, shift: tuple[float, float], missing: list[int], rng: np.random.Generator
) -> FloatArray:
    latent = rng.multivariate_normal(np.zeros(10), CORRELATION, rows)
    recorded = [j for j in range(10) if j not in missing]
    moved = shift[0] + (shift[1] - 1) * latent[:, recorded]
    return latent + moved @ np.linalg.solve(CORRELATION[np.ix_(recorded, recorded)], CORRELATION[recorded])


@cache
def _truth(name: str) -> pd.Series:
    return pd.Series(DESIGNS[name].truth(), index=NAMES)


def draw(name: str, seed: int) -> Consortium:
    return consortium([DESIGNS[name]] * 5, _truth(name), seed)


def consortium(by_site: Sequence[Additive | Binary], truth: pd.Series, seed: int) -> Consortium:
    """From the designs of the complete site, the three partial sites and the target, in that order."""
    remaining, rng = iter(by_site), np.random.default_rng([seed, 4])

    def site(rows: int, shift: tuple[float, float], missing: list[int]) -> pd.DataFrame:
        design = next(remaining)
        table = design.features(_latent(rows, shift, missing, rng))
        return table.assign(y=design.outcome(table, rng)).drop(columns=[NAMES[j] for j in missing])

    shifts = [(-0.15, 0.9), (0.2, 1.1), (-0.1, 0.95)]
    return Consortium(
        model=by_site[0].model,
        complete=site(300, (0.1, 1.05), []),
        partial={f"site{r + 1}": site(2000, shift, [2 * r, 2 * r + 1]) for r, shift in enumerate(shifts)},
        target=site(5000, (0, 1), [])[NAMES],
        outcome="y",
        truth=truth,
        hidden={},
    )

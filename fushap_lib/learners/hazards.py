"""Proportional hazards in discrete time, with a ridge.

Follow-up is a series of *stages*. A row that reaches stage k fails there with the chance 1 − exp(−λ_k·r),
where r = exp(θ·x). With θ = 0 that is the Kaplan–Meier estimate. A site must be able to fit this with no
survival library installed, and with many tied times, which Cox's partial likelihood only approximates.
"""

from dataclasses import dataclass

import numpy as np

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.sampling_weights import effective_rows

_PRIOR_VARIANCES = np.geomspace(1e-4, 1, 25)  # of a coefficient, for columns of about unit variance


@dataclass(frozen=True)
class Hazard:
    rates: FloatArray  # λ, by stage
    slopes: FloatArray  # θ

    def ratios(self, design: FloatArray) -> FloatArray:
        return np.asarray(np.exp((design @ self.slopes).clip(-20, 20)))


def fit_hazard(
    design: FloatArray, last: IntArray, fails: BoolArray, weights: FloatArray, stages: int
) -> Hazard:
    """Each row reaches its `last` stage, and there it `fails` or leaves unobserved. Some outlast them all."""
    weights = weights * effective_rows(weights) / weights.sum()
    failing = np.bincount(last, weights * fails, stages)
    used, rates = np.flatnonzero(failing), np.zeros(stages)
    if not len(used):
        return Hazard(rates, np.zeros(design.shape[1]))
    likelihood = _Likelihood(design, np.searchsorted(used, last), fails, weights, len(used))
    odds = failing[used] / likelihood.over_survivors(weights)
    start = np.append(np.log(np.log1p(odds)), np.zeros(design.shape[1]))
    variance = _likeliest_variance(*likelihood.slope_and_curvature(start), len(used))
    best = likelihood.maximum(start, 1 / variance) if variance else start
    rates[used] = np.exp(best[: len(used)])
    return Hazard(rates, best[len(used) :])


@dataclass(frozen=True)
class _Likelihood:
    """Of (log λ, θ), in which it is concave. Each row has `passed` so many of the stages."""

    design: FloatArray
    passed: IntArray
    fails: BoolArray
    weights: FloatArray
    stages: int

    def over_survivors(self, values: FloatArray) -> FloatArray:
        """For each stage, the sum over the rows that pass it."""
        return np.asarray(
            np.bincount(self.passed, values, self.stages + 1)[:0:-1].cumsum()[::-1], dtype=float
        )

    def _hazards(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """λ, r, each row's hazard summed over the stages that it passed, and a failing row's at its last."""
        rates = np.exp(point[: self.stages].clip(-50, 50))
        ratios = Hazard(rates, point[self.stages :]).ratios(self.design)
        summed = np.append(0, rates.cumsum())[self.passed] * ratios
        return rates, ratios, summed, (rates[self.passed[self.fails]] * ratios[self.fails]).clip(None, 50)

    def value(self, point: FloatArray) -> float:
        *_, summed, final = self._hazards(point)
        return float(self.weights[self.fails] @ np.log(-np.expm1(-final)) - self.weights @ summed)

    def slope_and_curvature(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        (rates, ratios, summed, final), w = self._hazards(point), self.weights
        pull, bend = np.zeros((2, len(w)))
        pull[self.fails] = final / np.expm1(final)
        bend[self.fails] = pull[self.fails] * (pull[self.fails] + final - 1)

        def by_stage(values: FloatArray) -> FloatArray:
            return np.asarray(np.bincount(self.passed, values, self.stages + 1)[:-1], dtype=float)

        def joint(column: FloatArray) -> FloatArray:
            return rates * self.over_survivors(w * ratios * column) + by_stage(w * bend * column)

        slope = by_stage(w * pull) - rates * self.over_survivors(w * ratios)
        mixed = np.reshape([joint(column) for column in self.design.T], (-1, self.stages))
        inner = (self.design.T * (w * (summed + bend))) @ self.design
        curvature = np.block([[np.diag(joint(np.ones(len(w)))), mixed.T], [mixed, inner]])
        return np.append(slope, (w * (pull - summed)) @ self.design), curvature

    def maximum(self, point: FloatArray, penalty: float) -> FloatArray:
        """Newton's method with halved steps."""
        ridge = np.where(np.arange(len(point)) < self.stages, 0, penalty)

        def objective(point: FloatArray) -> float:
            return self.value(point) - float(ridge @ point**2) / 2

        for _ in range(50):
            slope, curvature = self.slope_and_curvature(point)
            slope -= ridge * point
            step = np.linalg.solve(curvature + np.diag(ridge + 1e-12), slope)
            if slope @ step < 1e-9:
                break
            before = objective(point)
            while objective(point + step) < before:
                step /= 2
            point = point + step
        return point


def _likeliest_variance(slope: FloatArray, curvature: FloatArray, stages: int) -> float:
    """Empirical Bayes for θ ~ N(0, v·I), from the score at θ = 0. It is 0 if chance explains that score."""
    mixed = curvature[stages:, :stages]
    information = curvature[stages:, stages:] - (mixed / np.diag(curvature)[:stages]) @ mixed.T
    spread, axes = np.linalg.eigh(information)
    varies, choices = spread > 1e-8, np.append(0, _PRIOR_VARIANCES)
    variances = spread[varies] + choices[:, None] * spread[varies] ** 2
    deviance = np.log(variances) + (slope[stages:] @ axes)[varies] ** 2 / variances
    return float(choices[np.argmin(deviance.sum(axis=1))])

"""A weighted, clustered mean and its error. Means add and subtract, and keep track of the rows they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
import pandas as pd

from fushap_lib.arrays import Arrays, ByOutcome, ByPlayer, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Versions(Arrays):
    """For a table in which a row may take several lines, side by side, and rows may count unequally.

    A row's first line is the row itself. Others have its gaps filled anew, or the other outcome. A row's
    shares add up to its sampling weight, and those have mean 1. A single share may be negative.
    """

    origin: Annotated[IntArray, "row"]
    shares: Annotated[FloatArray, "share"]

    @classmethod
    def single(cls, rows: int) -> "Versions":
        return cls(np.arange(rows), np.ones(rows))

    @classmethod
    def weighing(cls, weights: FloatArray) -> "Versions":
        """One line for each row."""
        weights = weights / weights.max()
        return cls(np.arange(len(weights)), weights / weights.mean())

    @property
    def rows(self) -> int:
        return int(self.origin[-1]) + 1

    @property
    def weights(self) -> FloatArray:
        """Each row's sampling weight."""
        return np.asarray(np.bincount(self.origin, self.shares), dtype=float)

    @property
    def line_weights(self) -> FloatArray:
        """The sampling weight of each line's row. Learners take these, as a share may be negative."""
        return self.weights[self.origin]

    @property
    def firsts(self) -> IntArray:
        return np.flatnonzero(np.diff(self.origin, prepend=-1))

    def by_row(self, values: ByOutcome) -> ByOutcome:
        """For each line, the mean of these values over its row's lines."""
        if self.rows == len(values):
            return values
        sums = np.add.reduceat(values * self.shares[:, None], self.firsts)
        return np.asarray((sums / self.weights[:, None])[self.origin])

    def lines(self, rows: IntArray) -> IntArray:
        """All the lines of these rows."""
        return np.flatnonzero(np.isin(self.origin, rows))

    def take(self, lines: IntArray) -> "Versions":
        """For some of the rows. Their twins may no longer cancel, so the shares are scaled."""
        origin, shares = np.unique(self.origin[lines], return_inverse=True)[1], self.shares[lines]
        return Versions(origin, shares * (origin[-1] + 1) / shares.sum())


@dataclass(frozen=True, eq=False)
class Sample(Arrays):
    """The lines of a table, to average over. Means over samples of one name are over the same rows."""

    name: str
    weights: Annotated[FloatArray, "weight"]
    versions: Versions
    clusters: pd.Series | None = None

    @classmethod
    def of(cls, name: str, rows: int, clusters: pd.Series | None = None) -> "Sample":
        return cls(name, np.ones(rows), Versions.single(rows), clusters)

    @property
    def rows(self) -> int:
        return self.versions.rows

    @property
    def lines(self) -> int:
        return len(self.weights)

    @property
    def units(self) -> int:
        """How many independent units the rows make."""
        return self.rows if self.clusters is None else int(self.clusters.nunique())

    @property
    def shares(self) -> FloatArray:
        """What each line counts for in a mean."""
        shares = self.weights * self.versions.shares
        return np.asarray(shares / shares.sum())

    def weighted(self, weights: FloatArray) -> Self:
        return replace(self, weights=weights)

    def take(self, rows: IntArray) -> "Sample":
        lines = self.versions.lines(rows)
        return Sample(self.name, self.weights[lines], self.versions.take(lines), _take(self.clusters, lines))

    def average(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.shares @ values)

    def exposure(self, values: FloatArray) -> FloatArray:
        """The rows' own values, scaled so that their plain mean products are the weighted ones."""
        rows = self.versions.firsts
        weights = self.weights[rows] * self.versions.weights
        return np.asarray(np.sqrt(weights / weights.mean())[:, None] * values[rows])

    def mean(self, values: ByPlayer) -> "Mean":
        """A row contributes w·(v − mean)/n to the error, with Bessel's correction for the units."""
        value, units = self.average(values), self.units
        errors = Errors(
            (values - value) * (self.shares * np.sqrt(units / max(units - 1, 1)))[:, None], self.clusters
        )
        if self.lines > self.rows:
            firsts = self.versions.firsts
            errors = Errors(np.add.reduceat(errors.values, firsts), _take(self.clusters, firsts))
        return Mean(value, {self.name: errors})


@dataclass(frozen=True, eq=False)
class Errors(Arrays):
    """What one sample's rows contribute to a mean's error. Their outer products add up to its covariance."""

    values: ByPlayer
    clusters: pd.Series | None = None
    mixed: bool = False  # the rows are only a square root of the covariance
    overlaps: bool = False  # and they may stand for clusters that other samples have too

    def take(self, rows: IntArray) -> "Errors":
        return Errors(self.values[rows], _take(self.clusters, rows))

    def by_unit(self) -> "Errors":
        """One row for each cluster."""
        if self.clusters is None:
            return self
        sums = pd.DataFrame(self.values).groupby(self.clusters.to_numpy(), sort=False).sum()
        return Errors(sums.to_numpy(), pd.Series(sums.index, dtype="str"))

    def covariance(self) -> FloatArray:
        sums = self.by_unit().values
        return sums.T @ sums

    def condensed(self) -> "Errors":
        """The same covariance with no row's own value: sums per cluster, or its square root."""
        if self.clusters is not None:
            return self.by_unit()
        scale = np.linalg.norm(self.values, axis=0)
        safe = np.where(scale > 0, scale, 1)
        spread, axes = np.linalg.eigh(self.covariance() / np.outer(safe, safe))
        return replace(self, values=(axes * np.sqrt(spread.clip(0))) @ axes.T * scale, mixed=True)


@dataclass(frozen=True, eq=False)
class Mean(Arrays):
    """An estimate for each player, and by sample what the rows contribute to its error."""

    value: FloatArray
    errors: Mapping[str, Errors]

    def __add__(self, other: "Mean") -> "Mean":
        errors = dict(self.errors)
        for name, part in other.errors.items():
            errors[name] = replace(part, values=errors[name].values + part.values) if name in errors else part
        return Mean(self.value + other.value, errors)

    def __mul__(self, factor: float | FloatArray) -> "Mean":
        errors = {name: replace(part, values=part.values * factor) for name, part in self.errors.items()}
        return Mean(self.value * factor, errors)

    def __sub__(self, other: "Mean") -> "Mean":
        return self + other * -1

    def total(self) -> "Mean":
        """The sum over the players."""
        sums = {
            name: replace(e, values=e.values.sum(axis=1, keepdims=True)) for name, e in self.errors.items()
        }
        return Mean(self.value.sum(keepdims=True), sums)

    def condensed(self) -> "Mean":
        """For a mean whose rows no other mean shares."""
        return Mean(self.value, {name: part.condensed() for name, part in self.errors.items()})

    def keeping(self, sample: str, rows: IntArray) -> "Mean":
        """The same mean, to be added to others over these of a sample's rows. The rest are condensed."""
        part = self.errors[sample]
        rest = np.setdiff1d(np.arange(len(part.values)), rows, assume_unique=True)
        others = {f"rest of {sample}": part.take(rest).condensed()} if len(rest) else {}
        return Mean(self.value, {**self.errors, sample: part.take(rows), **others})

    def units(self) -> Errors:
        """What each independent row or cluster contributes. A cluster may span samples."""
        parts = [part for part in self.errors.values() if not part.mixed]
        if not parts:
            return Errors(np.empty((0, len(self.value))))
        clusters = None if parts[0].clusters is None else pd.concat([part.clusters for part in parts])
        return Errors(np.vstack([part.values for part in parts]), clusters).by_unit()

    def covariance(self, *, apart: bool = False) -> FloatArray:
        """With `apart`, a cluster counts within each sample only.

        Samples that `overlap` are taken at the worst: their standard errors add to the rest's.
        """
        parts = list(self.errors.values())
        if not apart and any(part.clusters is not None for part in parts):
            parts = [self.units(), *(part for part in parts if part.mixed)]
        loose = [part.covariance() for part in parts if part.overlaps and not apart]
        known = np.asarray(sum(part.covariance() for part in parts if apart or not part.overlaps))
        if not loose:
            return known
        matrices = np.array([known + 0 * loose[0], *loose])
        errors = np.sqrt(np.einsum("sjj->sj", matrices).clip(1e-300))
        factors = np.sqrt(errors.sum(axis=0) / errors)
        return np.asarray(np.einsum("sj,sjk,sk->jk", factors, matrices, factors))


def covariances(means: Sequence[Mean], samples: Sequence[str]) -> FloatArray:
    """What these samples, each apart, add to the means' covariances: (players, means, means)."""
    total = np.zeros((len(means[0].value), len(means), len(means)))
    for sample in samples:
        parts = {place: mean.errors[sample] for place, mean in enumerate(means) if sample in mean.errors}
        clusters, block = next(iter(parts.values())).clusters, np.ix_(list(parts), list(parts))
        for player, matrix in enumerate(total):
            columns = np.array([part.values[:, player] for part in parts.values()]).T
            matrix[block] += Errors(columns, clusters).covariance()
    return total


def _take(clusters: pd.Series | None, rows: IntArray) -> pd.Series | None:
    return None if clusters is None else clusters.iloc[rows].reset_index(drop=True)

"""Draws for the features that a row lacks, from those that it has.

One feature after another is regressed on the rest, and gets the residual of a row with a like prediction. So
a drawn value is always one that some row really has. No row is filled by a regression that saw it.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, FloatArray, IntArray, tied
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import FOLDS
from fushap_lib.schema import Schema
from fushap_lib.site import stack

_MOST_ROWS = 20_000
_MOST_DONORS = 2000
_NEIGHBOURS = 20
_ROUNDS = 8  # of the EM algorithm, which only has to complete the other features
_ROWS_PER_SQUARE = 40  # with fewer rows for each feature, the regressions are linear
_RIDGE = 0.2  # times columns over rows


class Filler:
    """Learns from `table`, whose cells are to be drawn where `lacking`. Its rows belong to these `folds`."""

    def __init__(
        self,
        table: pd.DataFrame,
        lacking: BoolArray,
        folds: IntArray,
        schema: Schema,
        rng: np.random.Generator,
    ) -> None:
        rows = _learning_rows(lacking, rng)
        self._table, self._lacking, self._folds = table.iloc[rows], lacking[rows], folds[rows]
        self._names, self._schema = list(table.columns), schema
        known = [self._table.loc[~self._lacking[:, j], [name]] for j, name in enumerate(self._names)]
        self._bases = [Basis(column, column.columns, schema) for column in known]
        self._curved = min(map(len, known)) >= _ROWS_PER_SQUARE * len(known)
        blocks = self._encode(self._table)
        self._owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self._completed, self._spreads = _complete(np.hstack(blocks), self._lacking, self._owner)
        self._moments = cache(self._moments_without_folds)

    def fill(
        self, table: pd.DataFrame, lacking: BoolArray, folds: IntArray, chances: FloatArray
    ) -> pd.DataFrame:
        """`table` with draws where it is `lacking`. Equal uniform `chances` give like draws."""
        design, lacking, filled = np.hstack(self._encode(table)), lacking.copy(), {}
        for j in np.flatnonzero(lacking.any(axis=0)).tolist():
            rows, own = np.flatnonzero(lacking[:, j]), self._owner == j
            source = np.empty(len(rows), dtype=np.int64)
            for group in groups(np.column_stack([lacking[rows], folds[rows, None] == np.arange(FOLDS)])):
                some = rows[group]
                source[group] = self._draw(
                    j, design[some], lacking[some[0]], folds[some[0]], chances[some, j]
                )
            design[np.ix_(rows, own)], lacking[rows, j] = self._completed[np.ix_(source, own)], False
            name, places = self._names[j], np.arange(len(table))
            places[rows] = len(table) + source
            filled[name] = _joined(table[name], self._table[name]).take(places).set_axis(table.index)
        return table.assign(**filled)

    def _encode(self, table: pd.DataFrame) -> list[FloatArray]:
        return [b.moments(table) if self._curved else b.linear(table, clip=True) for b in self._bases]

    def _moments_without_folds(self, j: int) -> list[tuple[IntArray, FloatArray, FloatArray]]:
        """Over the rows that have feature j, less each fold: some donors, the means and the precision."""
        has, found = ~self._lacking[:, j], []
        unseen = sum(spread for pattern, spread in self._spreads if not pattern[j]) / has.sum()
        for fold in range(FOLDS):
            rows = np.flatnonzero(has & (self._folds != fold))
            rows = rows if len(rows) else np.flatnonzero(has)
            centred = self._completed[rows] - (mean := self._completed[rows].mean(axis=0))
            precision = _precision(centred.T @ centred / len(rows) + unseen, len(rows))
            found.append((rows[:_MOST_DONORS], mean, precision))
        return found

    def _draw(
        self, j: int, design: FloatArray, lacking: BoolArray, fold: int, chances: FloatArray
    ) -> IntArray:
        """For rows that lack the same features, the rows whose value of feature j they take."""
        donors, mean, precision = self._moments(j)[fold]
        unknown, own = lacking[self._owner], self._owner == j
        slopes = -np.linalg.solve(precision[np.ix_(unknown, unknown)], precision[unknown]).T[:, own[unknown]]
        slopes[unknown] = 0
        predicted, values = (design - mean) @ slopes + mean[own], self._completed[np.ix_(donors, own)]
        if self._names[j] in self._schema.categories:
            return np.asarray(donors[_draw_levels(predicted, values, chances)])
        theirs = self._completed[donors] @ slopes[:, 0] - mean @ slopes[:, 0] + mean[own][0]
        numbers = self._table[self._names[j]].to_numpy()[donors]
        return np.asarray(donors[_draw_numbers(predicted[:, 0], theirs, numbers, values[:, 0], chances)])


def groups(marks: BoolArray) -> Iterator[IntArray]:
    """The positions of the rows that have the same marks."""
    packed = np.packbits(marks, axis=1)
    order = np.lexsort(packed.T)
    starts = np.flatnonzero((packed[order[1:]] != packed[order[:-1]]).any(axis=1)) + 1
    yield from np.split(order, starts) if len(order) else ()


def _learning_rows(lacking: BoolArray, rng: np.random.Generator) -> IntArray:
    """In random order. Of many rows a sample, with enough of those that have each feature."""
    order = rng.permutation(len(lacking))
    has = ~lacking[order]
    return np.asarray(
        order[(np.arange(len(order)) < _MOST_ROWS) | (has & (has.cumsum(0) <= _MOST_DONORS)).any(1)]
    )


def _complete(
    design: FloatArray, lacking: BoolArray, owner: IntArray
) -> tuple[FloatArray, list[tuple[BoolArray, FloatArray]]]:
    """EM for a normal model: expected values in the gaps, and by pattern the sum of their covariances."""
    unknown = lacking[:, owner]
    design = np.where(unknown, (design * ~unknown).sum(axis=0) / (~unknown).sum(axis=0), design)
    patterns = [(rows, lacking[rows[0]]) for rows in groups(lacking) if lacking[rows[0]].any()]
    spreads: list[tuple[BoolArray, FloatArray]] = []
    for _ in range(_ROUNDS if patterns else 0):
        centred = design - design.mean(axis=0)
        precision = _precision((centred.T @ centred + sum(s for _, s in spreads)) / len(design), len(design))
        pull, spreads = centred @ precision, []
        for rows, pattern in patterns:
            columns = np.flatnonzero(pattern[owner])
            square, spread = np.ix_(columns, columns), np.zeros_like(precision)
            covariance = np.linalg.inv(precision[square])
            design[np.ix_(rows, columns)] -= pull[np.ix_(rows, columns)] @ covariance
            spread[square] = len(rows) * covariance
            spreads.append((pattern, spread))
    return design, spreads


def _precision(covariance: FloatArray, rows: int) -> FloatArray:
    ridge = _RIDGE * len(covariance) / rows + 1e-5
    return np.asarray(np.linalg.inv(covariance + ridge * np.eye(len(covariance))))


def _draw_numbers(
    predicted: FloatArray, theirs: FloatArray, numbers: FloatArray, scaled: FloatArray, chances: FloatArray
) -> IntArray:
    """The donor whose value is nearest to the prediction plus a neighbour's residual."""
    predicted, theirs = tied(predicted), tied(theirs)
    order, count = np.argsort(theirs, kind="stable"), min(_NEIGHBOURS, len(theirs))
    # With coarse features many donors share a row's prediction, and each should have its turn.
    low, high = (np.searchsorted(theirs[order], predicted, side) for side in ("left", "right"))
    within, rank = np.modf(chances * count)
    first = (low + (within * (high - low + 1)).astype(int) - count // 2).clip(0, len(order) - count)
    neighbours = order[first[:, None] + np.arange(count)]
    # By the size of their residuals, so that the same chance gives a like draw under another regression.
    ranked = np.argsort((scaled - theirs)[neighbours], axis=1, kind="stable")
    rows = np.arange(len(first))
    neighbour = neighbours[rows, ranked[rows, rank.astype(int)]]
    present = np.flatnonzero(~np.isnan(numbers))  # a nullable feature's gap is a value like any other
    if not len(present) or not np.ptp(scaled[present]):
        return np.asarray(neighbour)
    present = present[np.argsort(numbers[present], kind="stable")]
    unit = numbers[present].std() / scaled[present].std()
    wanted = numbers[neighbour] + (predicted - theirs[neighbour]) * unit
    nearest = np.searchsorted((numbers[present[1:]] + numbers[present[:-1]]) / 2, wanted)
    return np.asarray(np.where(np.isnan(wanted), neighbour, present[nearest]))


def _draw_levels(predicted: FloatArray, marks: FloatArray, chances: FloatArray) -> IntArray:
    """A donor of a level that is drawn by its predicted share. Rare levels have no mark, and count as one."""
    least, step = marks.min(axis=0), np.ptp(marks, axis=0)
    marked = marks > least
    level = np.where(marked.any(axis=1), marked.argmax(axis=1), marks.shape[1])
    counts = np.bincount(level, minlength=marks.shape[1] + 1)
    shares = (predicted - least) / np.where(step > 0, step, np.inf)
    shares = np.column_stack([shares, 1 - shares.sum(axis=1)]).clip(0.02 * counts / len(level)) * (counts > 0)
    edges = np.column_stack([np.zeros(len(shares)), shares.cumsum(axis=1) / shares.sum(axis=1)[:, None]])
    drawn, rows = (edges[:, 1:-1] <= chances[:, None]).sum(axis=1), np.arange(len(edges))
    within = (chances - edges[rows, drawn]) / (edges[rows, drawn + 1] - edges[rows, drawn])
    place = (counts.cumsum() - counts)[drawn] + (within * counts[drawn]).astype(int)
    return np.asarray(np.argsort(level, kind="stable")[place.clip(0, len(level) - 1)])


def _joined(first: pd.Series, second: pd.Series) -> pd.Series:
    return stack([first.to_frame(), second.to_frame()])[first.name]

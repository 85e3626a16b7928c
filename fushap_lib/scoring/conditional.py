"""Conditional removal: absent features follow the present ones, as they do in the background.

A draw is made in two steps. Among a few dozen background rows, the one most like the scored row in its
present features is the donor; it gives the absent categories and gaps. Its absent numbers are then moved by
their regression on what difference remains. Numbers are handled as normal scores, so the draw is right for a
Gaussian copula, and it takes only values that the background has.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.columns import Columns
from fushap_lib.scoring.compiling import compiled
from fushap_lib.scoring.labels import spelling

_CANDIDATES = 64
_MOST_LEVELS = 24  # a category's rarer levels are alike to the sampler
_LIKENESS = 0.02  # the weight of plain distance, against that of the donor's chances of absent categories
_DRAW_BLOCK = 32


class _Fit(NamedTuple):
    """A trait is a number's normal score, or a standardised indicator of a level or a gap."""

    background: FloatArray  # (columns, rows)
    ordered: FloatArray  # the urn's rows, with each column sorted, gaps last
    counts: IntArray  # by column: the rows without a gap
    owners: IntArray  # by column
    score_of: IntArray  # by column: its normal score among the traits, or -1
    traits: FloatArray  # (rows, traits)
    trait_owners: IntArray
    discrete: BoolArray  # by trait
    covariance: FloatArray
    candidates: IntArray  # (rows, candidates): whom each draw may take as its donor, itself first
    alone: BoolArray  # by row: whether no other row equals it


class Conditional:
    """The sampler, fitted on a background. A draw depends only on the row, the coalition and its position."""

    def __init__(
        self,
        background: FloatArray,
        urn: IntArray,
        owners: IntArray,
        columns: Columns,
        rng: np.random.Generator,
    ) -> None:
        """The `urn` repeats the rows by their weights."""
        size, repeated = background.shape[1], background[:, urn]
        self._ordered, self._counts = np.sort(repeated, axis=1), (~np.isnan(repeated)).sum(axis=1)
        self._kinds = [
            (column, level)
            for column, name in sorted(enumerate(columns.names), key=lambda pair: pair[1])
            for level in _trait_levels(repeated[column], columns, name)
        ]
        raw = self._raw_traits(background)
        discrete = np.array([level is not None for _, level in self._kinds], dtype=bool)
        self._scales = np.where(discrete, raw[urn].std(axis=0).clip(1e-3), 1.0)
        traits = raw / self._scales
        centred = traits[urn] - traits[urn].mean(axis=0)
        ridge = 1e-6 + 0.1 * len(discrete) / size
        score_of = np.full(len(background), -1)
        for trait in np.flatnonzero(~discrete):
            score_of[self._kinds[trait][0]] = trait
        candidates = urn[rng.integers(len(urn), size=(size, min(_CANDIDATES, math.isqrt(size))))]
        candidates[:, 0] = np.arange(size)
        self._fit = _Fit(
            background=background,
            ordered=self._ordered,
            counts=self._counts,
            owners=owners,
            score_of=score_of,
            traits=traits,
            trait_owners=owners[np.array([column for column, _ in self._kinds], dtype=np.int64)],
            discrete=discrete,
            covariance=np.einsum("ri,rj->ij", centred, centred) / len(urn) + ridge * np.eye(len(discrete)),
            candidates=candidates,
            alone=~pd.DataFrame(background.T).duplicated(keep=False).to_numpy(),
        )

    def fill(self, own: FloatArray, present: BoolArray, draws: IntArray) -> FloatArray:
        mixed = np.empty((len(own), *present.shape[:2], draws.shape[1]))
        _draw(self._fit, own, self._raw_traits(own) / self._scales, present, draws, mixed)
        return mixed.reshape(len(own), -1)

    def _raw_traits(self, matrix: FloatArray) -> FloatArray:
        traits = np.empty((matrix.shape[1], len(self._kinds)))
        for trait, (column, level) in enumerate(self._kinds):
            line, count = matrix[column], self._counts[column]
            if level is None:
                known = self._ordered[column, :count]
                rank = (np.searchsorted(known, line, "left") + np.searchsorted(known, line, "right")) / 2
                traits[:, trait] = np.where(
                    np.isnan(line), 0, special.ndtri(rank.clip(0.5, count - 0.5) / count)
                )
            else:
                traits[:, trait] = np.isnan(line) if np.isnan(level) else line == level
        return traits


def _trait_levels(line: FloatArray, columns: Columns, name: str) -> list[float | None]:
    """A column's traits: None for its normal score, NaN for its gaps, and else the code of a level."""
    gaps = np.isnan(line)
    codes, counts = np.unique(line[~gaps], return_counts=True)
    levels: list[float | None] = [np.nan] if gaps.any() else []
    if name not in columns.levels:
        # A shift would blur a flag of two values, so it goes by the donor, like a category.
        return levels + ([None] if len(codes) > 2 else list(codes[1:]))
    words = [spelling(columns.levels[name].values[int(code)]) for code in codes]
    return levels + list(codes[np.lexsort((np.array(words, dtype=str), -counts))][:_MOST_LEVELS])


@compiled
def _regress(covariance: FloatArray, known: IntArray, slopes: FloatArray) -> None:
    """Write in row i the slopes of all traits on the i-th known one, by Gauss-Jordan elimination."""
    count, traits = len(known), len(covariance)
    for i in range(count):
        for trait in range(traits):
            slopes[i, trait] = covariance[known[i], trait]
    for i in range(count):
        pivot = slopes[i]
        scale = 1 / pivot[known[i]]
        for trait in range(traits):
            pivot[trait] *= scale
        for other in range(count):
            if other != i:
                line = slopes[other]
                factor = line[known[i]]
                for trait in range(traits):
                    line[trait] -= factor * pivot[trait]


@compiled
def _distances(
    apart: FloatArray, known: IntArray, wanted: IntArray, slopes: FloatArray, distances: FloatArray
) -> None:
    """Add how far candidates are from the row, in known traits and in what those predict of wanted ones."""
    for trait in known:
        line = apart[trait]
        for entry in range(len(line)):
            distances[entry] += _LIKENESS * line[entry] * line[entry]
    predicted = np.empty(len(distances))
    for trait in wanted:
        predicted[:] = 0
        for i in range(len(known)):
            line, slope = apart[known[i]], slopes[i, trait]
            for entry in range(len(line)):
                predicted[entry] += slope * line[entry]
        for entry in range(len(predicted)):
            distances[entry] += predicted[entry] * predicted[entry]


@compiled
def _draw(
    fit: _Fit, own: FloatArray, traits: FloatArray, present: BoolArray, draws: IntArray, mixed: FloatArray
) -> None:
    count, choices = traits.shape[1], fit.candidates.shape[1]
    slopes, known, wanted = np.empty((count, count)), np.empty(count, np.int64), np.empty(count, np.int64)
    for row in range(len(draws)):
        for start in range(0, draws.shape[1], _DRAW_BLOCK):
            block = min(_DRAW_BLOCK, draws.shape[1] - start)
            apart, barred = np.empty((count, block * choices)), np.zeros(block * choices)
            for entry in range(block * choices):
                candidate, same = fit.candidates[draws[row, start + entry // choices], entry % choices], True
                for trait in range(count):
                    apart[trait, entry] = traits[row, trait] - fit.traits[candidate, trait]
                    same &= apart[trait, entry] == 0
                # A row of the background would be its own best donor, and give its absent features away.
                if same and fit.alone[candidate]:
                    barred[entry] = np.inf
            for coalition in range(present.shape[1]):
                here, knowns, wanteds = present[row, coalition], 0, 0
                for trait in range(count):
                    if fit.trait_owners[trait] >= 0 and here[fit.trait_owners[trait]]:
                        known[knowns], knowns = trait, knowns + 1
                    elif fit.discrete[trait]:
                        wanted[wanteds], wanteds = trait, wanteds + 1
                _regress(fit.covariance, known[:knowns], slopes)
                distances = barred.copy()
                _distances(apart, known[:knowns], wanted[:wanteds], slopes, distances)
                for draw in range(block):
                    choice = distances[draw * choices : (draw + 1) * choices].argmin() if knowns else 0
                    donor = fit.candidates[draws[row, start + draw], choice]
                    for column in range(len(own)):
                        value, trait = fit.background[column, donor], fit.score_of[column]
                        if fit.owners[column] >= 0 and here[fit.owners[column]]:
                            value = own[column, row]
                        elif trait >= 0 and not np.isnan(value):
                            score = fit.traits[donor, trait]
                            for i in range(knowns):
                                score += slopes[i, trait] * apart[known[i], draw * choices + choice]
                            rank = int(0.5 * math.erfc(-score / math.sqrt(2)) * fit.counts[column])
                            value = fit.ordered[column, min(rank, fit.counts[column] - 1)]
                        mixed[column, row, coalition, start + draw] = value

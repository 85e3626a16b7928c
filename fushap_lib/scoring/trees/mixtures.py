"""A forest's predictions along permutations, computed on its trees.

Leaves are added up as whole numbers of a small unit. A sum is then the same in any order, so a step that
changes no leaf changes nothing, and both kernels give the same sums on any processor.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.scoring.checks import agree
from fushap_lib.scoring.ensembles.forest import Forest
from fushap_lib.scoring.trees import splits
from fushap_lib.scoring.trees.descent import Descent
from fushap_lib.scoring.trees.kernels import Leaves, find_leaves
from fushap_lib.scoring.trees.leaf_sets import LeafSets, limb_bits
from fushap_lib.scoring.work import spans

_ROUNDING = 4e-6  # of a sum that goes through a link: about what XGBoost's own single precision allows
_MOST_SPLITS = 2**15  # different ones. A kernel keeps a bit for each, for every row.
_ENCODED_ENTRIES = 2**22
# Rough costs for one draw and tree, by which the kernel is chosen.
_LEAF_NANOSECONDS = 0.5
_LEVEL_NANOSECONDS = 4.5  # times depth^1.5, since ranges divide on their way down


def tree_mixtures(forest: Forest, players: int, background: pd.DataFrame) -> "TreeMixtures | None":
    """On the quicker kernel, or None if the rows' turns would take too much memory for either."""
    # Columns that are always absent join last, so that every order ends at the row itself.
    forest = replace(forest, owners=np.where(forest.owners < 0, players, forest.owners))
    nodes = forest.nodes
    leaves = _ends(forest) if forest.diagrams else find_leaves(nodes, forest.owners, players + 1)
    values, unit, offset = _whole_numbers(forest, leaves)
    shallow = not forest.diagrams and _is_shallow(leaves, values.size * (1 if forest.link else 2))
    for kernel in (LeafSets, Descent) if shallow else (Descent,):
        chosen, split_of = splits.distinct(nodes, kernel.turned_in_advance(nodes))
        if len(chosen) <= _MOST_SPLITS:
            built = kernel(forest, leaves, players + 1, values, chosen, split_of)
            return TreeMixtures(forest, built, unit, offset, _prepare(forest, built, background))
    return None


@dataclass(frozen=True, eq=False)
class TreeMixtures:
    """The `Mixtures` of `sampling`. A sum is `offset` plus a number of units."""

    forest: Forest
    kernel: LeafSets | Descent
    unit: float
    offset: FloatArray
    background: Any

    def prepare(self, table: pd.DataFrame) -> Any:
        return _prepare(self.forest, self.kernel, table)

    def along(self, rows: Any, ranks: IntArray, draws: IntArray, ends: FloatArray) -> FloatArray | None:
        (pairs, players), order = ranks.shape, ranks.argsort(axis=1)
        orders = np.full((pairs, 2, max(players, self.forest.owners.max() + 1)), players)
        orders[:, 0, :players], orders[:, 1, :players] = order, order[:, ::-1]
        sums = self.kernel.sums(rows, self.background, draws, orders)
        forward, backward = sums[:, 0], sums[:, 1, players - 1 : 0 : -1]
        parts = forward[:, :players], backward, forward[:, players : players + 1], forward[:, -1:]
        margins = np.concatenate(parts, axis=1, out=np.empty((pairs, 2 * players + 1, *sums.shape[3:])))
        margins *= self.unit
        margins += self.offset[:, None]
        predictions = self.forest.linked(margins.reshape(-1, *margins.shape[2:]))
        predictions = predictions.reshape(pairs, -1, *predictions.shape[1:])
        return predictions[:, :-1] if agree(predictions[:, [0, -1]], ends, self.forest.magnitude) else None


def _ends(forest: Forest) -> Leaves:
    """The leaves of diagrams, which have no one path each, and so no parent, depth or size."""
    nodes, none = forest.nodes, np.empty(0, dtype=np.int64)
    ends = np.flatnonzero(nodes.left < 0)
    return Leaves(none, forest.owners[nodes.column], ends, none, none, np.searchsorted(ends, nodes.starts))


def _is_shallow(leaves: Leaves, values: int) -> bool:
    depths = np.add.reduceat(leaves.depth, leaves.starts[:-1]) / np.diff(leaves.starts)
    return bool(_LEAF_NANOSECONDS * values <= (_LEVEL_NANOSECONDS * depths**1.5).sum())


def _prepare(forest: Forest, kernel: LeafSets | Descent, table: pd.DataFrame) -> Any:
    parts = []
    for span in spans(len(table), _ENCODED_ENTRIES // len(forest.owners)):
        matrix = forest.encode(table.iloc[span])
        if forest.diagrams and matrix[-1].any():
            return None
        parts.append(kernel.prepare(matrix))
    return np.concatenate(parts)


def _whole_numbers(forest: Forest, leaves: Leaves) -> tuple[IntArray, float, FloatArray]:
    """Each leaf's units above its tree's lowest, the unit, and the sums if every tree is at its lowest."""
    values, trees = forest.nodes.value[leaves.node], len(leaves.starts) - 1
    low, high = (extreme.reduceat(values, leaves.starts[:-1]) for extreme in (np.minimum, np.maximum))
    outputs = forest.nodes.output[:, None] + np.arange(values.shape[1])
    offset, reach = (
        np.bincount(outputs.ravel(), part.ravel(), len(forest.offset)) for part in (low, high - low)
    )
    unit = float(reach.max() or 1) / (2**32 - 1 - trees)
    # A forest's probabilities must come to exactly 0 and 1, which takes twice the digits.
    if forest.link is None or unit * np.sqrt(trees) > _ROUNDING:
        unit /= 2 ** limb_bits(trees)
    whole = np.rint((values - low.repeat(np.diff(leaves.starts), axis=0)) / unit).astype(np.int64)
    return whole, unit, forest.offset + offset

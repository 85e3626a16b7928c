"""Mixtures on trees of any depth, for sixteen draws at once.

All the steps of a permutation go down a tree together. Where the row and a draw turn the same way, so does
every mixture. Where they part, the steps before that node's player joins follow the draw, and the others
the row. So a range of steps reaches each node, and only the nodes where some range is left are visited.

Turns are too random for the processor to guess. Many visits therefore go down one level at a time, through
loops that do not branch on them.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.compiling import compiled
from fushap_lib.scoring.ensembles.forest import Forest, Nodes
from fushap_lib.scoring.trees import splits
from fushap_lib.scoring.trees.kernels import Leaves
from fushap_lib.scoring.trees.lanes import (
    LANES,
    exceeds,
    lines,
    load,
    lowest_bit,
    side_by_side,
    split_ranges,
    spread,
    store,
    where,
)
from fushap_lib.scoring.work import spans

_BLOCKS = 16  # of draws, that go down together
_WALKS = 2 * LANES  # in a block: each draw along both orders
_LEAF = np.uint32(
    2**31
)  # marks a child that is a position among the kinds of leaves, and not among the forks
# A row turns right if the masked bits of one of its prepared words exceed the limit.
_FORK = np.dtype(
    [*((name, np.uint32) for name in ("word", "mask", "limit", "player")), ("children", np.uint32, 2)]
)
# `walks` has a bit for each walk whose range is not empty.
_VISIT = np.dtype([(name, np.uint32) for name in ("node", "block", "walks")])


class Descent:
    """Does what `LeafSets` does, and is called in the same way."""

    def __init__(
        self,
        forest: Forest,
        leaves: Leaves,
        players: int,
        values: IntArray,
        chosen: IntArray,
        split_of: IntArray,
    ) -> None:
        nodes = forest.nodes
        self._forest, self._chosen = forest, chosen
        kinds, self._values, self._moved = _kinds(values)
        widest = _WALKS * (players + 1)  # the visits of one block that have any steps, on one level
        self._widest = widest if forest.diagrams else min(widest, int(np.diff(leaves.starts).max()))
        inner, place = np.flatnonzero(nodes.left >= 0), np.zeros(len(nodes.left), dtype=np.uint32)
        place[inner], place[leaves.node] = np.arange(len(inner)), _LEAF + kinds
        self._roots, self._forks = place[nodes.starts[:-1]], np.zeros(len(inner), dtype=_FORK)
        forks, column, split = self._forks, nodes.column[inner], split_of[inner]
        forks["player"] = leaves.player[inner]
        forks["children"] = place[np.column_stack([nodes.left[inner], nodes.right[inner]])]
        # Each row is prepared as its ranks among the thresholds of each column, and then its other turns.
        ranked = np.flatnonzero(split < 0)
        self._ranked, words = np.unique(
            2 * column[ranked] + nodes.gap_left[inner[ranked]], return_inverse=True
        )
        forks["word"], forks["mask"] = len(self._ranked) + split // 32, 1 << split % 32
        forks["word"][ranked], forks["mask"][ranked] = words, 2**32 - 1
        self._thresholds = []
        for word in range(len(self._ranked)):
            own = ranked[words == word]
            thresholds, forks["limit"][own] = np.unique(nodes.threshold[inner[own]], return_inverse=True)
            self._thresholds.append(thresholds)

    @staticmethod
    def turned_in_advance(nodes: Nodes) -> BoolArray:
        """Those that test more than a threshold, and those whose column has only one, as a flag does."""
        inner = nodes.left >= 0
        thresholds = pd.Series(np.where(inner, nodes.threshold, np.nan)).groupby(nodes.column)
        flags = (thresholds.transform("min") == thresholds.transform("max")).to_numpy()
        return np.asarray(inner & (flags | nodes.zero_is_gap | (np.diff(nodes.set_starts) > 0)))

    def prepare(self, matrix: FloatArray) -> NDArray[np.int32]:
        ranks = np.empty((matrix.shape[1], len(self._ranked)), dtype=np.int32)
        for word, (column, gap_left) in enumerate(zip(*np.divmod(self._ranked, 2), strict=True)):
            ranks[:, word] = np.searchsorted(self._thresholds[word], matrix[column])  # gaps come last
            if gap_left:
                ranks[np.isnan(matrix[column]), word] = 0
        return np.hstack([ranks, ~splits.packed_turns(self._forest.nodes, self._chosen, matrix)])

    def sums(self, own: Any, background: Any, draws: IntArray, orders: IntArray) -> NDArray[Any]:
        (pairs, _, players), drawn = orders.shape, side_by_side(background[draws])
        # The first step at which each player is present, with the two orders in the halves of a word.
        joins = (orders.argsort(axis=-1).swapaxes(1, 2) + 1).astype(np.uint16, order="C").view(np.int32)
        own, joins = (part.repeat(drawn.shape[1], axis=0) for part in (own, joins[..., 0]))
        drawn = drawn.reshape(len(own), *drawn.shape[2:])
        changes = np.zeros((len(own), _WALKS, players + 2, len(self._forest.offset)), dtype=np.int64)
        room = 2 * _BLOCKS * self._widest
        visits, ranges = np.empty((2, room), _VISIT), lines(2, room, 2, zeros=False).view(np.uint16)
        trees = self._roots, self._forest.nodes.output, self._forks, self._values, self._moved
        for part in spans(len(own), _BLOCKS):
            _add_trees(*trees, own[part], drawn[part], joins[part], visits, ranges, changes[part])
        sums = changes[:, :, :-1].cumsum(axis=2).reshape(pairs, -1, 2, players + 1, changes.shape[3])
        return sums[:, : draws.shape[1]].transpose(0, 2, 3, 4, 1)


def _kinds(values: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Each leaf's kind, and by kind its values and the range of them that are not zero.

    A fully grown classifier has a kind for each class, with one such value.
    """
    kinds = pd.DataFrame(values).groupby(list(range(values.shape[1])), sort=False).ngroup().to_numpy()
    different = np.zeros((kinds.max() + 1, values.shape[1]), dtype=np.int64)
    different[kinds] = values
    first, last = (different != 0).argmax(axis=1), (np.arange(values.shape[1]) * (different != 0)).max(axis=1)
    return kinds, different, np.column_stack([first, last + 1]).astype(np.uint32)


@compiled
def _add_trees(
    roots: Any,
    outputs: IntArray,
    forks: Any,
    values: IntArray,
    moved: Any,
    own: Any,
    drawn: Any,
    joins: Any,
    visits: Any,
    ranges: Any,
    changes: IntArray,
) -> None:
    """Add how the sums change from step to step.

    A visit's ranges are a line of starts and a line of stops. Levels take turns in two lists of each.
    """
    waiting, arrived = np.empty(visits.shape[1], np.uint32), np.empty(visits.shape[1], np.uint32)
    for tree, root in enumerate(roots):
        for block in range(len(own)):
            _put(visits[0, block], root, block, 2**_WALKS - 1)
            for walk in range(_WALKS):
                ranges[0, block, 0, walk], ranges[0, block, 1, walk] = 0, changes.shape[2] - 1
        count, now = len(own), 0
        while count:
            inner, leaves = _sort(visits[now, :count], waiting, arrived)
            _add_leaves(values, moved, outputs[tree], arrived[:leaves], visits[now], ranges[now], changes)
            following = visits[1 - now], ranges[1 - now]
            _divide(forks, own, drawn, joins, waiting[:inner], visits[now], ranges[now], *following)
            count, now = 2 * inner, 1 - now


@compiled
def _sort(visits: Any, waiting: Any, arrived: Any) -> tuple[int, int]:
    """List the visits that have any steps: those to forks, and those to leaves. Returns how many."""
    inner = leaves = np.uint64(0)
    for place, visit in enumerate(visits):
        leaf, some = visit.node >= _LEAF, visit.walks != 0
        waiting[inner] = arrived[leaves] = place
        inner += np.uint64(some & ~leaf)
        leaves += np.uint64(some & leaf)
    return np.int64(inner), np.int64(leaves)  # type: ignore[return-value]


@compiled
def _add_leaves(
    values: IntArray, moved: Any, first: int, arrived: Any, visits: Any, ranges: Any, changes: IntArray
) -> None:
    for place in arrived:
        kind, block = visits[place].node ^ _LEAF, visits[place].block
        for column in range(moved[kind, 0], moved[kind, 1]):
            output, value, walks = np.uint64(first + column), values[kind, column], visits[place].walks
            while walks:
                walk = lowest_bit(walks)
                walks &= walks - np.uint32(1)
                changes[block, walk, ranges[place, 0, walk], output] += value
                changes[block, walk, ranges[place, 1, walk], output] -= value


@compiled
def _divide(
    forks: Any,
    own: Any,
    drawn: Any,
    joins: Any,
    waiting: Any,
    visits: Any,
    ranges: Any,
    next_visits: Any,
    next_ranges: Any,
) -> None:
    """Write two visits for each: to the child that the row turns to, and to the other."""
    for count, place in enumerate(waiting):
        fork, block = forks[visits[place].node], visits[place].block
        right = np.uint8(own[block, fork.word] & fork.mask > fork.limit)
        words = load(drawn, block * drawn.shape[1] + fork.word) & spread(fork.mask)
        parting = exceeds(words, spread(fork.limit)) ^ -np.int64(right)
        cuts = where(parting, spread(joins[block, fork.player]), spread(0))
        starts, stops = load(ranges, 2 * place), load(ranges, 2 * place + 1)
        earlier, later, with_draw, with_row = split_ranges(starts, stops, cuts)
        _put(next_visits[2 * count], fork.children[right], block, with_row)
        store(next_ranges, 4 * count, later)
        store(next_ranges, 4 * count + 1, stops)
        _put(next_visits[2 * count + 1], fork.children[np.uint8(1 - right)], block, with_draw)
        store(next_ranges, 4 * count + 2, starts)
        store(next_ranges, 4 * count + 3, earlier)


@compiled
def _put(visit: Any, node: int, block: int, walks: int) -> None:
    visit.node, visit.block, visit.walks = node, block, walks

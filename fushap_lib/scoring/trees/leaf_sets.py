"""Mixtures on trees of up to a few hundred leaves, for sixteen draws at once.

A player's value allows a set of a tree's leaves, which is kept as bits. A mixture reaches the one leaf that
all its players allow: the row's sets for those present, and the draw's for the others. With running
intersections from both ends of a permutation, a step touches only the trees that use its player.

A set has 32 bits, so trees are cut into pieces of 32 leaves. A piece with no leaf left adds nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.compiling import compiled
from fushap_lib.scoring.ensembles.forest import Forest, Nodes
from fushap_lib.scoring.trees import splits
from fushap_lib.scoring.trees.kernels import Leaves
from fushap_lib.scoring.trees.lanes import (
    LANES,
    TABLE,
    exceeds,
    lines,
    load,
    pick,
    side_by_side,
    spread,
    store,
    where,
)
from fushap_lib.scoring.work import spans

_GROUP = 128  # pieces that are worked on together, and stay in the processor's cache
_ALL = -1  # the set of every leaf


class Pieces(NamedTuple):
    """Pieces in groups, each of which adds to one output. A slot is a player that a piece splits on.

    Pieces and slots are numbered within their group.

    Attributes:
        output: by group.
        values: (groups, pieces, 2, LANES): the leaves' values, in whole units.
        slot_starts: (groups, players + 1): where each player's slots start.
        piece_starts, rule_starts: where each group starts in `piece` and in `rules`.
        piece: by slot.
        rules: each is a slot, a split's word and bit, and the leaves allowed by a left and by a right turn.
    """

    output: IntArray
    values: NDArray[np.int32]
    slot_starts: NDArray[np.uint32]
    piece_starts: IntArray
    piece: NDArray[np.uint32]
    rule_starts: IntArray
    rules: NDArray[np.uint32]


def limb_bits(trees: int) -> int:
    """Sums beyond 32 bits are made in two parts. The lower takes this many bits of each tree's value."""
    return 32 - trees.bit_length()


class LeafSets:
    """Sums of the leaves' `values`, which are whole and not negative. Every column must have a player.

    `chosen` and `split_of` are the distinct splits among the nodes that are `turned_in_advance`.
    """

    def __init__(
        self,
        forest: Forest,
        leaves: Leaves,
        players: int,
        values: IntArray,
        chosen: IntArray,
        split_of: IntArray,
    ) -> None:
        self._nodes, self._chosen, first = forest.nodes, chosen, forest.nodes.output
        outputs = first[:, None] + np.arange(values.shape[1])
        reach = np.bincount(outputs.ravel(), np.maximum.reduceat(values, leaves.starts[:-1]).ravel())
        self._shift = limb_bits(len(first)) if reach.max() >= 2**32 else 0
        self._outputs = len(forest.offset) * (2 if self._shift else 1)
        if self._shift:
            values = np.hstack(np.divmod(values, 1 << self._shift))
            outputs = np.hstack([outputs, outputs + len(forest.offset)])
        self._pieces = _cut(forest, leaves, players, values, outputs, split_of)

    @staticmethod
    def turned_in_advance(nodes: Nodes) -> BoolArray:
        return nodes.left >= 0

    def prepare(self, matrix: FloatArray) -> NDArray[np.int32]:
        """What `sums` needs of some rows: which way each turns at each split."""
        return splits.packed_turns(self._nodes, self._chosen, matrix)

    def sums(self, own: Any, background: Any, draws: IntArray, orders: IntArray) -> NDArray[Any]:
        """(pairs, ways, players + 1, outputs, m) sums, as the players of a row replace those of its draws.

        Args:
            own: a prepared row for each pair.
            draws: (pairs, m) positions among the prepared `background`.
            orders: (pairs, ways, players): the orders in which the players join.
        """
        (pairs, ways, players), drawn = orders.shape, side_by_side(background[draws])
        sums = lines(pairs, ways, players + 1, self._outputs, drawn.shape[1])
        scratch = (*lines(3, int(self._pieces.slot_starts.max(initial=0))), lines(_GROUP))
        _add_groups(self._pieces, side_by_side(own[None])[0], drawn, orders, sums, *scratch)
        whole = sums.view(np.uint32).reshape(*sums.shape[:4], -1)[..., : draws.shape[1]]
        if not self._shift:
            return whole
        high, low = np.split(whole, 2, axis=3)
        return (high.astype(np.int64) << self._shift) + low


def _cut(
    forest: Forest, leaves: Leaves, players: int, values: IntArray, outputs: IntArray, split_of: IntArray
) -> Pieces:
    """`outputs` tells by tree which output each column of `values` adds to."""
    tree = np.arange(len(leaves.starts) - 1).repeat(np.diff(leaves.starts))
    place = (np.arange(len(tree)) - leaves.starts[tree]) % TABLE
    run = np.cumsum(place == 0) - 1  # each leaf's run of 32, which is a piece for each output that it moves
    tables = np.zeros((run[-1] + 1, values.shape[1], TABLE), dtype=np.uint32)
    tables[run, :, place] = values
    moves = np.where(tables.any(axis=2), outputs[tree[place == 0]], -1)
    groups = []
    for output in range(moves.max() + 1):
        runs, columns = np.nonzero(moves == output)
        groups += [(output, runs[span], columns[span]) for span in spans(len(runs), _GROUP)]
    rules = _rules(forest, leaves, run, 1 << TABLE - 1 - place, split_of)
    grouped, slot_starts = lines(len(groups), _GROUP, TABLE // LANES), np.zeros((len(groups), players + 1))
    slot_pieces, group_rules = [np.empty(0)], [np.empty((0, 5))]
    for group, (_, runs, columns) in enumerate(groups):
        grouped[group, : len(runs)] = tables[runs, columns].reshape(len(runs), -1, LANES)
        near = rules[slice(*np.searchsorted(rules[:, 0], [runs[0], runs[-1] + 1]))]
        own = near[np.isin(near[:, 0], runs)]
        slots, slot = np.unique(own[:, 1] * _GROUP + np.searchsorted(runs, own[:, 0]), return_inverse=True)
        slot_starts[group] = np.searchsorted(slots, np.arange(players + 1) * _GROUP)
        slot_pieces.append(slots % _GROUP)
        group_rules.append(np.column_stack([slot, own[:, 2:]]))
    return Pieces(
        output=np.array([output for output, _, _ in groups], dtype=np.int64),
        values=grouped,
        slot_starts=slot_starts.astype(np.uint32),
        piece_starts=np.cumsum([len(part) for part in slot_pieces]),
        piece=np.concatenate(slot_pieces).astype(np.uint32),
        rule_starts=np.cumsum([len(part) for part in group_rules]),
        rules=np.concatenate(group_rules).astype(np.uint32),
    )


def _rules(forest: Forest, leaves: Leaves, run: IntArray, bit: IntArray, split_of: IntArray) -> IntArray:
    """For each run of leaves and split above it: the run, the split's player, and a rule without its slot."""
    leaf, child, found = np.arange(len(run)), leaves.node, []
    while len(leaf):
        below = leaves.parent[child] >= 0
        leaf, child = leaf[below], child[below]
        parent = leaves.parent[child]
        found.append((leaf, parent, forest.nodes.left[parent] == child))
        child = parent
    leaf, node, on_left = map(np.concatenate, zip(*found, strict=True))
    keys = run[leaf] * len(split_of) + split_of[node]
    _, first, rule = np.unique(keys, return_index=True, return_inverse=True)
    forbidden = np.zeros((len(first), 2), dtype=np.int64)
    np.bitwise_or.at(forbidden, (rule, on_left.astype(np.intp)), bit[leaf])
    word, place = np.divmod(split_of[node[first]], 32)
    return np.column_stack(
        [run[leaf[first]], leaves.player[node[first]], word, 1 << place, 2**TABLE - 1 ^ forbidden]
    )


@compiled
def _add_groups(
    pieces: Pieces,
    own: Any,
    drawn: Any,
    orders: IntArray,
    sums: Any,
    own_sets: Any,
    drawn_sets: Any,
    later: Any,
    absent: Any,
) -> None:
    pairs, ways, _, _, blocks, _ = sums.shape
    present, totals = np.empty(_GROUP, np.int32), np.empty((sums.shape[2], LANES), np.int32)
    for first in range(0, pairs, LANES):
        for group, output in enumerate(pieces.output):
            rules = pieces.rules[pieces.rule_starts[group] : pieces.rule_starts[group + 1]]
            starts, piece = pieces.slot_starts[group], pieces.piece[pieces.piece_starts[group] :]
            _allow(rules, starts[-1], own[first // LANES], own_sets)  # each pair's in one lane
            for pair in range(first, min(first + LANES, pairs)):
                mine = own_sets[:, pair - first]
                for block in range(blocks):
                    _allow(rules, starts[-1], drawn[pair, block], drawn_sets)
                    for way in range(ways):
                        slots = orders[pair, way], starts, piece
                        _from_the_end(*slots, drawn_sets, later, absent)
                        _join(*slots, pieces.values[group], mine, later, absent, present, totals)
                        for step in range(len(totals)):
                            line = sums[pair, way, step, output, block]
                            store(line, 0, load(line, 0) + load(totals, step))


@compiled
def _allow(rules: Any, slots: int, turns: Any, sets: Any) -> None:
    """Write the leaves that each slot's player allows."""
    for slot in range(slots):
        store(sets, slot, spread(_ALL))
    for rule in range(len(rules)):
        slot, left = rules[rule, 0], exceeds(load(turns, rules[rule, 1]) & spread(rules[rule, 2]), spread(0))
        store(sets, slot, load(sets, slot) & where(left, spread(rules[rule, 3]), spread(rules[rule, 4])))


@compiled
def _from_the_end(order: IntArray, starts: Any, piece: Any, sets: Any, later: Any, absent: Any) -> None:
    """Write by slot the leaves that the players after its own allow, and by piece those that all allow."""
    for each in range(_GROUP):
        store(absent, each, spread(_ALL))
    for player in order[::-1]:
        for slot in range(starts[player], starts[player + 1]):
            allowed = load(absent, piece[slot])
            store(later, slot, allowed)
            store(absent, piece[slot], allowed & load(sets, slot))


@compiled
def _join(
    order: IntArray,
    starts: Any,
    piece: Any,
    values: Any,
    own_sets: Any,
    later: Any,
    reached: Any,
    present: Any,
    totals: Any,
) -> None:
    """Write a group's total at each step. `reached` comes as the draws' leaves, and turns into values."""
    total = spread(0)
    for each in range(_GROUP):
        value = pick(values, 2 * each, load(reached, each))
        present[each], total = _ALL, total + value
        store(reached, each, value)
    store(totals, 0, total)
    for step, player in enumerate(order):
        for slot in range(starts[player], starts[player + 1]):
            at = piece[slot]
            present[at] &= own_sets[slot]
            value = pick(values, 2 * at, spread(present[at]) & load(later, slot))
            total = total + (value - load(reached, at))
            store(reached, at, value)
        store(totals, step + 1, total)

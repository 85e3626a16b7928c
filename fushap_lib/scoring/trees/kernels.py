"""The loops of the tree path.

Let t_j = 1 if player j is absent. A row's mean prediction is then a polynomial in t, with one term for each
set of players that share a leaf's path. If a row fails the conditions of the players F on a leaf's path, and
passes the others', then the leaf adds its value times

    Σ over A among the others of (−1)^|A| · P(a background row passes F, fails all of A) · Π_{F ∪ A} t_j.

So all that a leaf needs of the background is the weight of the rows with each pattern of failures.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.scoring.compiling import compiled
from fushap_lib.scoring.ensembles.forest import Nodes
from fushap_lib.scoring.trees.splits import write_turns

_BARRED = 30  # the bit for the conditions of players who are always absent


class Leaves(NamedTuple):
    """Where the leaves are. A leaf with d players has the 2^d entries of a table from places[leaf] on.

    Attributes:
        parent, player: by node. The player is negative if it is always absent.
        node, depth, size: by leaf. The size is the number of players on its path.
        starts: each tree's first leaf.
    """

    parent: IntArray
    player: IntArray
    node: IntArray
    depth: IntArray
    size: IntArray
    starts: IntArray


@compiled
def find_leaves(nodes: Nodes, owners: IntArray, players: int) -> Leaves:
    left, right, count = nodes.left, nodes.right, len(nodes.left)
    parent, player = np.full(count, -1), np.full(count, -1)
    leaf, depth, size = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    starts, stack, met_by = (
        np.zeros(len(nodes.starts), np.int64),
        np.empty(count, np.int64),
        np.full(players, -1),
    )
    found = 0
    for tree in range(len(starts) - 1):
        stack[0], height = nodes.starts[tree], 1
        while height:
            node = stack[height - 1]
            if left[node] >= 0:
                player[node] = owners[nodes.column[node]]
                parent[left[node]] = parent[right[node]] = node
                stack[height - 1], stack[height] = right[node], left[node]
                height += 1
                continue
            leaf[found], depth[found], size[found] = node, 0, 0
            while parent[node] >= 0:
                node = parent[node]
                depth[found] += 1
                if player[node] >= 0 and met_by[player[node]] != found:
                    met_by[player[node]] = found
                    size[found] += 1
            found, height = found + 1, height - 1
        starts[tree + 1] = found
    return Leaves(parent, player, leaf[:found], depth[:found], size[:found], starts)


@compiled
def _path_players(parent: IntArray, player: IntArray, node: int, players: IntArray) -> None:
    """Write the players on a leaf's path in ascending order, which is the order of its patterns' bits."""
    count = 0
    while parent[node] >= 0:
        node = parent[node]
        place = 0
        while place < count and players[place] < player[node]:
            place += 1
        if player[node] >= 0 and (place == count or players[place] != player[node]):
            for later in range(count, place, -1):
                players[later] = players[later - 1]
            players[place] = player[node]
            count += 1


@compiled
def number_terms(leaves: Leaves, places: IntArray, players: int, terms: NDArray[np.int32]) -> IntArray:
    """Write the term of each entry of each leaf's table. Term 0 is the constant.

    Returns the links between terms, each as (term, the term without one of its players, that player, how many
    players the shorter has).
    """
    # A term is known by its greatest player and the term of its other players.
    known = {-1: 0}
    links, linked = np.empty((1024, 4), np.int64), 0
    path = np.empty(_BARRED, np.int64)
    for leaf in range(len(leaves.node)):
        _path_players(leaves.parent, leaves.player, leaves.node[leaf], path)
        table = terms[places[leaf] : places[leaf + 1]]
        table[0] = 0
        for top in range(leaves.size[leaf]):
            for rest in range(1 << top):
                key, subset = table[rest] * players + path[top], rest | 1 << top
                if key in known:
                    table[subset] = known[key]
                    continue
                term = len(known)
                known[key] = table[subset] = term
                if linked + top >= len(links):
                    links = np.concatenate((links, links))
                first = linked
                for bit in range(top + 1):
                    if subset >> bit & 1:
                        links[linked, 0], links[linked, 1] = term, table[subset ^ 1 << bit]
                        links[linked, 2] = path[bit]
                        linked += 1
                for link in range(first, linked):
                    links[link, 3] = linked - first - 1
    return links[:linked]


@compiled
def _failures(
    left: IntArray, leaves: Leaves, leaf: int, root: int, turns: Any, path: IntArray, patterns: Any
) -> None:
    """Write for each row the pattern of the leaf's players whose conditions it fails."""
    node, parent, player = leaves.node[leaf], leaves.parent, leaves.player
    _path_players(parent, player, node, path)
    for row in range(len(patterns)):
        patterns[row] = 0
    while parent[node] >= 0:
        wanted = np.uint8(left[parent[node]] == node)
        node = parent[node]
        bit = _BARRED if player[node] < 0 else 0
        while bit < _BARRED and path[bit] != player[node]:
            bit += 1
        flag, line = np.int32(1 << bit), turns[node - root]
        for row in range(len(patterns)):
            patterns[row] |= flag if line[row] != wanted else np.int32(0)


@compiled
def count_patterns(
    nodes: Nodes,
    leaves: Leaves,
    places: IntArray,
    first: int,
    last: int,
    matrix: FloatArray,
    weights: Any,
    counts: Any,
) -> None:
    """Add a block of background rows to the tables of the trees from `first` up to `last`."""
    rows = matrix.shape[1]
    path, patterns = np.empty(_BARRED, np.int64), np.empty(rows, np.int32)
    for tree in range(first, last):
        root = nodes.starts[tree]
        turns = np.empty((nodes.starts[tree + 1] - root, rows), np.uint8)
        write_turns(nodes, tree, matrix, turns)
        for leaf in range(leaves.starts[tree], leaves.starts[tree + 1]):
            _failures(nodes.left, leaves, leaf, root, turns, path, patterns)
            table = counts[places[leaf] : places[leaf + 1]]
            for row, pattern in enumerate(patterns):
                if pattern < 1 << _BARRED:
                    table[np.uint32(pattern)] += weights[row]


@compiled
def add_polynomials(
    nodes: Nodes,
    leaves: Leaves,
    places: IntArray,
    counts: Any,
    terms: Any,
    values: FloatArray,
    matrix: FloatArray,
    polynomials: FloatArray,
) -> None:
    """Add every leaf to the rows' (terms, outputs, rows) coefficients. `values` are per background row."""
    rows, longest = matrix.shape[1], 1 << leaves.size.max()
    path, patterns = np.empty(_BARRED, np.int64), np.empty(rows, np.int32)
    # Rows with the same pattern get the same coefficients, so they are chained together.
    heads, following, met = np.full(longest, -1), np.empty(rows, np.int64), np.empty(rows, np.int64)
    subsets, sums = np.empty(longest, np.int64), np.empty(longest)
    flat, outputs = polynomials.reshape(-1), polynomials.shape[1]
    for tree in range(len(nodes.starts) - 1):
        root = nodes.starts[tree]
        turns = np.empty((nodes.starts[tree + 1] - root, rows), np.uint8)
        write_turns(nodes, tree, matrix, turns)
        for leaf in range(leaves.starts[tree], leaves.starts[tree + 1]):
            _failures(nodes.left, leaves, leaf, root, turns, path, patterns)
            place, everyone, distinct = places[leaf], (1 << leaves.size[leaf]) - 1, 0
            for row in range(rows):
                failed = patterns[row] & everyone
                met[distinct] = failed
                distinct += heads[failed] < 0
                following[row], heads[failed] = heads[failed], row
            for failed in met[:distinct]:
                size = _signed_counts(counts, place, everyone ^ failed, subsets, sums)
                for entry in range(size):
                    subsets[entry] = terms[place + (failed | subsets[entry])] * outputs * rows
                for output in range(outputs):
                    value, row = values[leaf, output], heads[failed]
                    while row >= 0 and value != 0:
                        start = output * rows + row
                        for entry in range(size):
                            flat[np.uint64(subsets[entry] + start)] += value * sums[entry]
                        row = following[row]
                heads[failed] = -1


@compiled
def _signed_counts(counts: Any, place: int, passed: int, subsets: IntArray, sums: FloatArray) -> int:
    """Write each A within `passed`, and (−1)^|A| times the rows that fail all of A and only within `passed`.

    Leaves out zeros, and returns how many there are left.
    """
    size, subset, total = 0, 0, 0.0
    while True:
        subsets[size], sums[size] = subset, counts[place + subset]
        total += sums[size]
        size += 1
        if subset == passed:
            break
        subset = (subset - passed) & passed
    if total == 0:
        return 0
    step = 1
    while step < size:
        for pair in range(size >> 1):
            low = np.uint64(pair + (pair & -step))
            high = low + np.uint64(step)
            sums[low], sums[high] = sums[low] + sums[high], -sums[high]
        step <<= 1
    kept = 0
    for entry in range(size):
        subsets[kept], sums[kept] = subsets[entry], sums[entry]
        kept += sums[entry] != 0
    return kept


@compiled
def integrate(
    polynomials: FloatArray,
    links: IntArray,
    points: FloatArray,
    weights: FloatArray,
    plain: FloatArray,
    squared: FloatArray,
) -> None:
    """Add the Shapley values of (terms, n) polynomials in t, and of their squares, to (players, n) arrays.

    A Shapley value is the integral over q of a player's mean effect when each other player joins with chance
    q. In powers of t − q the terms are orthogonal, so the mean effect on the square needs only each term and
    its neighbour without the player. Links must be in the order of their players.
    """
    centre, count = 0.0, polynomials.shape[1]
    for point in range(len(points)):
        q = points[point]
        for link in range(len(links)):
            longer, shorter = polynomials[links[link, 0]], polynomials[links[link, 1]]
            for entry in range(count):
                shorter[entry] += (q - centre) * longer[entry]
        centre = q
        for link in range(len(links)):
            longer, shorter = polynomials[links[link, 0]], polynomials[links[link, 1]]
            weight, total = weights[point] * (q * (1 - q)) ** links[link, 3], squared[links[link, 2]]
            for entry in range(count):
                total[entry] += weight * longer[entry] * (2 * shorter[entry] + (1 - 2 * q) * longer[entry])
            if links[link, 3] == 0:
                for entry in range(count):
                    plain[links[link, 2], entry] += weight * longer[entry]

"""Which way rows go at the nodes of a forest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fushap_lib.arrays import FloatArray
from fushap_lib.scoring.compiling import compiled
from fushap_lib.scoring.trees.forest import Forest, Nodes

_NEAR_ZERO = float(np.float32(1e-35))  # LightGBM's


def predict(forest: Forest, matrix: FloatArray) -> FloatArray:
    """The (rows, k) sums of the trees as they were read, to be checked against the model's own."""
    sums = np.zeros((matrix.shape[1], len(forest.offset)))
    _add_leaves(forest.nodes, matrix, sums)
    return sums + forest.offset


@compiled
def _goes_left(
    value: float, threshold: float, gap_left: bool, zero_is_gap: bool, words: Any, start: int, stop: int
) -> bool:
    if np.isnan(value) or (zero_is_gap and abs(value) <= _NEAR_ZERO):
        return gap_left
    if start == stop:
        return value <= threshold
    if not -1 < value < 32 * (stop - start):
        return False
    return bool(words[start + int(value) // 32] >> (int(value) % 32) & 1)


@compiled
def _add_leaves(nodes: Nodes, matrix: FloatArray, sums: FloatArray) -> None:
    starts, left, right, column, threshold, gap_left, zero_is_gap, set_starts, words, value = nodes
    for root in starts[:-1]:
        for row in range(matrix.shape[1]):
            node = root
            while left[node] >= 0:
                first, last = set_starts[node], set_starts[node + 1]
                entry = matrix[column[node], row]
                turn = _goes_left(
                    entry, threshold[node], gap_left[node], zero_is_gap[node], words, first, last
                )
                node = left[node] if turn else right[node]
            for output in range(value.shape[1]):
                sums[row, output] += value[node, output]


@compiled
def write_turns(nodes: Nodes, tree: int, matrix: FloatArray, turns: NDArray[np.uint8]) -> None:
    """Write for each of a tree's nodes and each row whether it would go left."""
    root, words = nodes.starts[tree], nodes.set_words
    for node in range(root, nodes.starts[tree + 1]):
        if nodes.left[node] < 0:
            continue
        line, threshold, out = matrix[nodes.column[node]], nodes.threshold[node], turns[node - root]
        gap_left, zero_is_gap = nodes.gap_left[node], nodes.zero_is_gap[node]
        first, last = nodes.set_starts[node], nodes.set_starts[node + 1]
        if zero_is_gap or first < last:
            for row in range(len(line)):
                out[row] = _goes_left(line[row], threshold, gap_left, zero_is_gap, words, first, last)
        else:  # the same, in a form that the compiler vectorises
            for row in range(len(line)):
                out[row] = (line[row] <= threshold) | (gap_left & (line[row] != line[row]))

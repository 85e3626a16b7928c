"""Which way rows go at the nodes of a forest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.compiling import compiled
from fushap_lib.scoring.ensembles.forest import Forest, Nodes

_NEAR_ZERO = float(np.float32(1e-35))  # LightGBM's


def predict(forest: Forest, matrix: FloatArray) -> FloatArray:
    """The (rows, k) predictions of the trees as they were read, to be checked against the model's own."""
    sums = np.zeros((matrix.shape[1], len(forest.offset)))
    _add_leaves(forest.nodes, matrix, sums)
    return forest.linked(sums + forest.offset)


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
    starts, left, right, column, threshold, gap_left, zero_is_gap, set_starts, words, value, outputs = nodes
    for tree, root in enumerate(starts[:-1]):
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
                sums[row, outputs[tree] + output] += value[node, output]


@compiled
def write_turns(nodes: Nodes, tree: int, matrix: FloatArray, turns: NDArray[np.uint8]) -> None:
    """Write for each of a tree's nodes and each row whether it would go left."""
    root = nodes.starts[tree]
    _write_turns(nodes, np.arange(root, nodes.starts[tree + 1]), matrix, turns)


def distinct(nodes: Nodes, among: BoolArray) -> tuple[IntArray, IntArray]:
    """One node for each different split among some, and by node its split's position there, or −1."""
    inner, set_of = np.flatnonzero(among), np.zeros(len(nodes.left))
    sets: dict[bytes, int] = {}
    for node in np.flatnonzero(np.diff(nodes.set_starts)):
        words = nodes.set_words[nodes.set_starts[node] : nodes.set_starts[node + 1]]
        set_of[node] = sets.setdefault(words.tobytes(), len(sets) + 1)
    parts = nodes.column, np.where(set_of, 0, nodes.threshold), nodes.gap_left, nodes.zero_is_gap, set_of
    keys = np.column_stack(parts)[inner].view(f"V{8 * len(parts)}").ravel()
    split_of = np.full(len(nodes.left), -1)
    _, first, split_of[inner] = np.unique(keys, return_index=True, return_inverse=True)
    return inner[first], split_of


@compiled
def packed_turns(nodes: Nodes, chosen: IntArray, matrix: FloatArray) -> NDArray[np.int32]:
    """(rows, words): whether each row would go left at each chosen node, as 32 bits to a word."""
    rows = matrix.shape[1]
    packed = np.empty((rows, (len(chosen) + 31) // 32), np.int32)
    turns, bits = np.empty((32, rows), np.uint8), np.empty(rows, np.int32)
    for word in range(packed.shape[1]):
        part = chosen[32 * word : 32 * word + 32]
        _write_turns(nodes, part, matrix, turns)
        for row in range(rows):
            bits[row] = 0
        for bit in range(len(part)):
            for row in range(rows):
                bits[row] |= turns[bit, row] << bit
        for row in range(rows):
            packed[row, word] = bits[row]
    return packed


@compiled
def _write_turns(nodes: Nodes, chosen: IntArray, matrix: FloatArray, turns: NDArray[np.uint8]) -> None:
    words = nodes.set_words
    for place, node in enumerate(chosen):
        if nodes.left[node] < 0:
            continue
        line, threshold, out = matrix[nodes.column[node]], nodes.threshold[node], turns[place]
        gap_left, zero_is_gap = nodes.gap_left[node], nodes.zero_is_gap[node]
        first, last = nodes.set_starts[node], nodes.set_starts[node + 1]
        if zero_is_gap or first < last:
            for row in range(len(line)):
                out[row] = _goes_left(line[row], threshold, gap_left, zero_is_gap, words, first, last)
        else:  # the same, in a form that the compiler vectorises
            for row in range(len(line)):
                out[row] = (line[row] <= threshold) | (gap_left & (line[row] != line[row]))

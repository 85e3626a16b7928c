"""Splits that read several columns, spelled out as forks on one line each."""

from collections.abc import Callable, Sequence

import numpy as np

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.ensembles.forest import Tree

Test = tuple[int, float, bool]  # a line, a threshold, and whether a gap goes left
# A diagram has a row for each fork, the first one first: its test, and then its left and right child.
LEFT, RIGHT = -1, -2  # the children that end it


def plain(test: Test) -> FloatArray:
    return np.array([[*test, LEFT, RIGHT]])


def tabulated(table: BoolArray, ordered: Sequence[bool], test: Callable[[int, IntArray], Test]) -> FloatArray:
    """The diagram of a split that goes right where `table`, with an axis for each column, is true.

    Args:
        ordered: by axis, whether it may only be cut between neighbours.
        test: for an axis and some of its positions, the test that sends those left and its others right.
    """
    forks: list[list[float]] = []
    known: dict[tuple[int, bytes], int] = {}

    def place(part: BoolArray, positions: IntArray) -> int:
        """`part` lacks the axes that are settled, and has only these positions of the next."""
        if (part == part[0]).all():
            if part.ndim == 1:
                return RIGHT if part[0] else LEFT
            if (key := (part.ndim, part[0].tobytes())) not in known:
                known[key] = place(part[0], np.arange(part.shape[1]))
            return known[key]
        axis, slices = table.ndim - part.ndim, part.reshape(len(part), -1)
        if ordered[axis]:
            kinds = np.append(0, (slices[1:] != slices[:-1]).any(axis=1).cumsum())
        else:
            kinds = np.unique(slices, axis=0, return_inverse=True)[1].ravel()
        left, at = kinds <= kinds.max() // 2, len(forks)
        forks.append(list(test(axis, positions[left])))
        forks[at] += [place(part[side], positions[side]) for side in (left, ~left)]
        return at

    first = place(table, np.arange(len(table)))
    return np.array(forks or [[0, 0, True, first, first]], dtype=np.float64)


def stacked(diagrams: Sequence[FloatArray], leaves: FloatArray) -> Tree:
    """The tree in which all nodes of one depth share a split. The first gives a leaf's highest bit."""
    levels, start = [], 0
    for depth, forks in enumerate(diagrams):
        copies, below = np.arange(1 << depth)[:, None, None], start + (len(forks) << depth)
        size = len(diagrams[depth + 1]) if depth + 1 < len(diagrams) else 1
        level, children = np.tile(forks, (len(copies), 1, 1)), forks[:, 3:]
        within, beyond = (
            start + copies * len(forks) + children,
            below + (2 * copies + (children == RIGHT)) * size,
        )
        level[..., 3:], start = np.where(children < 0, beyond, within), below
        levels.append(level.reshape(-1, 5))
    line, threshold, gap_left, left, right = np.vstack(
        [*levels, np.tile([0, 0, 0, -1, -1], (len(leaves), 1))]
    ).T
    value = np.vstack([np.zeros((start, leaves.shape[1])), leaves])
    return Tree(left.astype(int), right.astype(int), line.astype(int), threshold, gap_left > 0, value)

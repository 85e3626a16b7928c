"""One form for the trees of every library."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.scoring.ensembles.links import Link


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes, the root first. A row goes left if it is at most the threshold, or in the node's set of codes.

    Attributes:
        left: negative at a leaf.
        value: (nodes, k), read at the leaves.
        gap_left: where a gap goes.
        zero_is_gap: whether a zero goes there too.
        sets: for the nodes that split on a category, the codes that go left, as 32 bits to a word.
        output: the first of the k outputs that it adds to. A booster grows separate trees for each class.
    """

    left: NDArray[Any]
    right: NDArray[Any]
    column: NDArray[Any]
    threshold: NDArray[Any]
    gap_left: NDArray[Any]
    value: NDArray[Any]
    zero_is_gap: BoolArray | None = None
    sets: Mapping[int, NDArray[np.uint32]] = field(default_factory=dict)
    output: int = 0


class Nodes(NamedTuple):
    """Trees laid end to end. Tree t has the nodes from starts[t] up to starts[t + 1], and output[t]."""

    starts: IntArray
    left: IntArray
    right: IntArray
    column: IntArray
    threshold: FloatArray
    gap_left: BoolArray
    zero_is_gap: BoolArray
    set_starts: IntArray
    set_words: NDArray[np.uint32]
    value: FloatArray
    output: IntArray


@dataclass(frozen=True, eq=False)
class Forest:
    """A model that is `offset` plus the sum of its trees, passed through `link` if it has one.

    Attributes:
        encode: turns the model's input into the matrix that the nodes compare.
        owners: the player of each line of that matrix.
        diagrams: whether branches may meet again. The matrix's last line then marks the rows with a level
            that the nodes do not know.
    """

    nodes: Nodes
    offset: FloatArray
    encode: Callable[[Any], FloatArray]
    owners: IntArray
    link: Link | None = None
    diagrams: bool = False

    @cached_property
    def magnitude(self) -> float:
        """About how large the sums behind a prediction get, which decides its rounding."""
        if self.link is not None:
            return 0.0  # their rounding becomes a share of the prediction itself
        return float(np.abs(self.offset).max() + np.abs(self.nodes.value[self.nodes.left < 0]).max())

    def linked(self, sums: FloatArray) -> FloatArray:
        return sums if self.link is None else self.link(sums)

    @classmethod
    def of(
        cls,
        trees: Sequence[Tree],
        offset: Any,
        encode: Callable[[Any], FloatArray],
        owners: IntArray,
        link: Link | None = None,
    ) -> Self:
        sizes = [len(tree.left) for tree in trees]
        starts = np.cumsum([0, *sizes])

        def joined(name: str, dtype: type) -> Any:
            return np.ascontiguousarray(np.concatenate([getattr(tree, name) for tree in trees]), dtype=dtype)

        left, shift = joined("left", np.int64), starts[:-1].repeat(sizes)
        set_sizes, zero_is_gap = np.zeros(len(left) + 1, dtype=np.int64), np.zeros(len(left), dtype=bool)
        words = [np.empty(0, dtype=np.uint32)]
        for start, tree in zip(starts, trees, strict=False):
            for node in sorted(tree.sets):
                set_sizes[start + node + 1] = len(tree.sets[node])
                words.append(tree.sets[node])
            if tree.zero_is_gap is not None:
                zero_is_gap[start : start + len(tree.left)] = tree.zero_is_gap
        nodes = Nodes(
            starts=starts,
            left=np.where(left < 0, -1, left + shift),
            right=joined("right", np.int64) + shift,
            column=joined("column", np.int64),
            threshold=joined("threshold", np.float64),
            gap_left=joined("gap_left", bool),
            zero_is_gap=zero_is_gap,
            set_starts=set_sizes.cumsum(),
            set_words=np.concatenate(words),
            value=joined("value", np.float64),
            output=np.array([tree.output for tree in trees], dtype=np.int64),
        )
        return cls(nodes, np.asarray(offset, dtype=np.float64).ravel(), encode, owners, link)

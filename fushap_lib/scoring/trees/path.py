"""The tree path, and what it would cost."""

from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.scoring.background import Background
from fushap_lib.scoring.checks import confirm
from fushap_lib.scoring.coalitions import shapley_values
from fushap_lib.scoring.ensembles.forest import Forest
from fushap_lib.scoring.losses import Loss, SquaredError
from fushap_lib.scoring.model import Model
from fushap_lib.scoring.trees import kernels, splits
from fushap_lib.scoring.work import Request, cores, each, spans

_MOST_ENTRIES = 2**26  # in all leaves' tables, at 8 bytes each
_MOST_LINKS = 2**23
_BLOCK_ENTRIES = 2**22  # coefficients that one thread holds
_BLOCK_ROWS = 512
_MOST_TABULATED = 20  # players, for a loss that needs every coalition's prediction


class TreePlan:
    """The shape of a forest, from which costs follow. Seconds are rough, and for one core."""

    def __init__(self, forest: Forest, players: int, loss: Loss) -> None:
        self.forest, self.players, self.loss = forest, players, loss
        self.leaves = kernels.find_leaves(forest.nodes, forest.owners, players)
        self.used = np.unique(self.leaves.player[self.leaves.player >= 0])
        self.squared = isinstance(loss, SquaredError)
        width = len(forest.offset)
        # With several classes, the first one's square is that of the sum of the others.
        self.outputs = width + (self.squared and width > 1)
        self._sizes = self.leaves.size.clip(max=100).astype(np.float64)
        self._entries = float(np.exp2(self._sizes).sum())
        # Leaves share most of their terms: siblings have the same players, and cousins nearly.
        self._terms = min(2.0 ** min(len(self.used), 100), self._entries / 4 + 1)
        self._links = self._terms * min(self._sizes.max(), len(self.used)) / 2

    @property
    def feasible(self) -> bool:
        """Whether the tables fit in memory."""
        small = self._entries <= _MOST_ENTRIES and self._links <= _MOST_LINKS
        return small and (self.squared or len(self.used) <= _MOST_TABULATED)

    @property
    def points(self) -> int:
        """How many Gauss points integrate the square exactly."""
        return max(min(int(self._sizes.max()), ceil(len(self.used) / 2)), 1)

    @property
    def call_seconds(self) -> float:
        """For one prediction by the model itself."""
        depths = np.add.reduceat(self.leaves.depth, self.leaves.starts[:-1]) / np.diff(self.leaves.starts)
        return float(1e-9 * ((depths * (2.5 + depths / 4)).sum() + 100 + 8 * len(self.forest.owners)))

    @property
    def setup_seconds(self) -> float:
        return 3e-8 * self._entries + 3e-8 * self._links

    @property
    def background_seconds(self) -> float:
        """For each background row."""
        return 2e-9 * len(self._sizes) + 2 * self.call_seconds

    @property
    def row_seconds(self) -> float:
        block = self.block(self._terms)
        spread = (4 + 300 / block) * len(self._sizes) + (1.5**self._sizes).sum() * (1 + 0.5 * self.outputs)
        if self.squared:
            finish = self._links * self.points * (self.outputs + 8 / block)
        else:
            finish = 2.0 ** len(self.used) * (self.outputs + 1) * (10 + 2 * len(self.used))
        return float(1e-9 * (spread + 1.4 * finish))

    def block(self, terms: float) -> int:
        """How many rows one thread takes at once."""
        held = terms if self.squared else 2 ** len(self.used) * 4
        return int(np.clip(_BLOCK_ENTRIES // (held * self.outputs), 1, _BLOCK_ROWS))


class Trees:
    name = "trees"

    def __init__(self, plan: TreePlan, model: Model, background: Background) -> None:
        self.background_rows = len(background)
        self._plan, self._model = plan, model
        nodes, leaves = plan.forest.nodes, plan.leaves
        self._places = np.concatenate([[0], np.cumsum(1 << leaves.size)])
        self._terms = np.empty(self._places[-1], dtype=np.int32)
        links = kernels.number_terms(leaves, self._places, plan.players, self._terms)
        self._links = links[np.argsort(links[:, 2], kind="stable")]
        self._term_count = int(links[:, 0].max(initial=0)) + 1
        self._values = self._outputs(nodes.value[leaves.node]) / background.weights.sum()
        weights = background.weights if background.weighted else np.ones(len(background), dtype=np.int32)
        self._counts = np.zeros(self._places[-1], dtype=weights.dtype)  # whole counts take half the memory
        trees = len(nodes.starts) - 1
        groups = spans(trees, ceil(trees / cores()))
        for part in spans(len(background), 2**22 // len(plan.forest.owners)):
            count = partial(self._count, self._matrix(background.table.iloc[part]), weights[part])
            list(each(count, groups, threads=True))

    def shapley(self, request: Request) -> FloatArray:
        matrix, plan = self._matrix(request.features), self._plan
        count = matrix.shape[1]

        def score(span: slice) -> FloatArray:
            polynomials = self._polynomials(matrix[:, span].copy())
            if isinstance(plan.loss, SquaredError):
                values = self._integrate(polynomials, plan.loss)
            else:
                values = self._tabulate(polynomials, request.outcome_of(span))
            request.advance(len(values))
            return values

        # No sum runs across rows, so the blocks may follow the number of cores.
        blocks = cores() * ceil(count / (cores() * plan.block(self._term_count)))
        return np.concatenate(list(each(score, spans(count, ceil(count / blocks)), threads=True)))

    def _matrix(self, table: pd.DataFrame) -> FloatArray:
        expected, matrix = self._model.predict(table), self._plan.forest.encode(table)
        confirm(self.name, splits.predict(self._plan.forest, matrix), expected, self._plan.forest.magnitude)
        return matrix

    def _count(self, matrix: FloatArray, weights: Any, trees: slice) -> None:
        nodes, leaves = self._plan.forest.nodes, self._plan.leaves
        for span in spans(matrix.shape[1], 2 * _BLOCK_ROWS):
            block = matrix[:, span].copy(), weights[span]
            kernels.count_patterns(nodes, leaves, self._places, trees.start, trees.stop, *block, self._counts)

    def _outputs(self, values: FloatArray) -> FloatArray:
        if self._plan.outputs == values.shape[-1]:
            return values
        return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)

    def _polynomials(self, matrix: FloatArray) -> FloatArray:
        plan = self._plan
        polynomials = np.zeros((self._term_count, plan.outputs, matrix.shape[1]))
        tables = (self._places, self._counts, self._terms, self._values)
        kernels.add_polynomials(plan.forest.nodes, plan.leaves, *tables, matrix, polynomials)
        polynomials[0] += self._outputs(plan.forest.offset)[:, None]
        return polynomials

    def _integrate(self, polynomials: FloatArray, loss: SquaredError) -> FloatArray:
        terms, outputs, rows = polynomials.shape
        polynomials[0] -= self._outputs(loss.origin)[:, None]
        plain, squared = np.zeros((2, self._plan.players, outputs * rows))
        points, weights = np.polynomial.legendre.leggauss(self._plan.points)
        flat = polynomials.reshape(terms, -1)
        kernels.integrate(flat, self._links, (points + 1) / 2, weights / 2, plain, squared)
        # The polynomials are in who is absent, which turns every sign.
        plain, squared = (-values.reshape(-1, outputs, rows) for values in (plain, squared))
        pull = plain if outputs == 1 else plain[:, :-1] + plain[:, -1:]
        square = sum(squared[:, output, None] for output in range(outputs))
        return np.ascontiguousarray(np.concatenate([-square, 2 * pull], axis=1).transpose(2, 0, 1))

    def _tabulate(self, polynomials: FloatArray, outcome: FloatArray | None) -> FloatArray:
        """Evaluate the polynomials at every coalition of the players that the trees use."""
        used = self._plan.used
        table = np.zeros((1 << len(used), *polynomials.shape[1:]))
        table[self._masks] = polynomials
        for bit in range(len(used)):
            halves = table.reshape(-1, 2, table[0].size << bit)
            halves[:, 1] += halves[:, 0]
        worth = self._plan.loss.terms(np.ascontiguousarray(table[::-1].transpose(2, 0, 1)), outcome)
        values = np.zeros((len(worth), self._plan.players, worth.shape[2]))
        values[:, used] = shapley_values(worth)
        return values

    @cached_property
    def _masks(self) -> IntArray:
        """Each term's players, as bits."""
        masks = np.zeros(self._term_count, dtype=np.int64)
        np.add.at(masks, self._links[:, 0], 1 << np.searchsorted(self._plan.used, self._links[:, 2]))
        return masks

"""CatBoost's models, and its binary and JSON files."""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import catboost
import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles import diagrams, links
from fushap_lib.scoring.ensembles.forest import Forest, Tree
from fushap_lib.scoring.libraries.base import Adapter, Sample, placeholders, single
from fushap_lib.scoring.outputs import Scale

_COUNTS = ("Poisson", "Tweedie")
_RANKS = ("PairLogit", "YetiRank", "LambdaMart", "Stochastic", "QuerySoftMax", "QueryRMSE", "GroupQuantile")
_MOST_NODES = 2**22
_MOST_CELLS = 2**13  # combinations of levels that one split may read


class CatBoost(Adapter):
    @staticmethod
    def load(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
        if content.startswith(b"CBM1"):
            return catboost.CatBoost().load_model(blob=content)
        json.loads(content)  # CatBoost reads half a file without complaint
        with TemporaryDirectory() as folder:
            (path := Path(folder, "model.json")).write_bytes(content)
            return catboost.CatBoost().load_model(str(path), format="json")

    @cached_property
    def loss(self) -> str:
        if not self.model.is_fitted():
            raise ModelError(f"The model, a {type(self.model).__name__}, is not fitted. Fit it first.")
        return str(self.model._object._get_loss_function_name() or "").partition(":")[0]

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        names = tuple(self.model.feature_names_ or ())
        return None if not any(names) or placeholders(names, "", columns) else names

    def count(self) -> int:
        return len(self.model.feature_names_)

    def reads_words(self) -> bool:
        return bool(self.model.get_text_feature_indices())

    def reads_types(self) -> bool:
        return not self.kind

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        """It keeps only hashes of its levels, as spelled in training."""
        return {names[at]: Levels(names[at], (), "label") for at in self.model.get_cat_feature_indices()}

    def unlisted_categories(self, names: Sequence[str]) -> list[str]:
        places = self.model.get_cat_feature_indices()
        with suppress(catboost.CatBoostError):  # some losses need the training rows for this
            importances = self.model.get_feature_importance(type="PredictionValuesChange") if places else []
            return [names[at] for at in places if importances[at] > 1]  # percent
        return []

    def predictor(self) -> Callable[[Any], Any]:
        kind = "Exponent" if self.loss in _COUNTS else "Probability" if self.classes() else "RawFormulaVal"
        # A file is loaded as a plain CatBoost, whose `predict` would give raw scores.
        return partial(self.model.predict, prediction_type=kind) if self.kind else super().predictor()

    def scale(self, outcome: str | None) -> Scale:
        cause = f"loss function, {self.loss},"
        if self.loss == "Cox":
            return Scale.hazards(cause)
        if self.loss.startswith(_RANKS):
            return Scale.scores(cause)
        if self.loss == "SurvivalAft":
            return Scale(refusal="The model gives the logarithm of a time. Pass a function that converts it.")
        if self.loss in _COUNTS:
            return Scale.count(cause.rstrip(","))
        if self.loss == "RMSEWithUncertainty":
            return Scale(convert=lambda output: output[:, :1], note="The model's variance was not used.")
        if self.loss.startswith("PythonUserDefined") or not self.loss:
            return Scale.custom(classifier=bool(self.classes()))
        return Scale("classes" if self.classes() else "number")

    def forest(self, owners: IntArray) -> Forest | None:
        return self._read(owners, None)

    def diagrams(self, owners: IntArray, sample: Callable[[], Any]) -> Forest | None:
        return self._read(owners, sample()) if self.model.get_cat_feature_indices() else None

    def _read(self, owners: IntArray, sample: Any) -> Forest | None:
        if self.loss in ("RMSEWithUncertainty", "MultiClassOneVsAll") or self.reads_words():
            return None
        if (
            self.model.get_embedding_feature_indices()
            or self.model.get_tree_leaf_counts().sum() > _MOST_NODES
        ):
            return None
        with TemporaryDirectory() as folder:
            self.model.save_model(str(path := Path(folder, "model.json")), format="json")
            saved = json.loads(path.read_bytes())
        weight, offset = saved["scale_and_bias"]
        lines = _Lines(self.model, saved["features_info"], sample)
        try:
            trees = [
                lines.symmetric_tree(tree, at) for at, tree in enumerate(saved.get("oblivious_trees", ()))
            ]
            trees += [lines.nested_tree(tree) for tree in saved.get("trees", ())]
        except _SharedSplitError:
            return None
        trees = [replace(tree, value=weight * tree.value) for tree in trees]
        offset = offset or np.zeros(trees[0].value.shape[1])
        link = links.exponential if self.loss in _COUNTS else None
        if self.classes():
            link = links.logistic if len(offset) == 1 else links.softmax
        forest = Forest.of(trees, offset, lines.encode, owners[lines.columns], link)
        return (
            forest if sample is None else replace(forest, owners=np.append(forest.owners, 0), diagrams=True)
        )


class _SharedSplitError(Exception):
    """A split that reads several features, with no sample or too many levels to spell it out."""


class _Lines:
    """The lines of the matrix that the trees compare: each number, then 0 or 1 for each split on a category.

    CatBoost splits on a level's hash, or on a statistic of the outcome at that level. Rather than compute
    those, we ask it which way each level goes. For a statistic of several features, we ask about each
    combination of the sample's levels, and add a line for each set of levels that the answers tell apart.
    """

    def __init__(self, model: Any, features: dict[str, Any], sample: Any) -> None:
        self._model, self._sample, self._numbers = model, sample, features.get("float_features", [])
        self.columns = [number["flat_feature_index"] for number in self._numbers]
        categories = features.get("categorical_features", [])
        # What each split reads, in the order in which CatBoost numbers them: columns, with numbers' borders.
        self._reads: list[dict[int, list[float]]] = [
            {} for n in self._numbers for _ in n.get("borders") or ()
        ]
        self._reads += [{c["flat_feature_index"]: []} for c in categories for _ in c.get("values", ())]
        for statistic in features.get("ctrs", ()):
            reads: dict[int, list[float]] = {}
            for element in statistic["elements"]:
                if "border" in element:
                    reads.setdefault(self.columns[element["float_feature_index"]], []).append(
                        element["border"]
                    )
                else:
                    reads[categories[element["cat_feature_index"]]["flat_feature_index"]] = []
            self._reads += [reads] * len(statistic["borders"])
        self._asked: dict[int, tuple[int, int, int]] = {}  # by split: its line, and a tree and depth with it
        self._diagrams: dict[int, FloatArray] = {}  # by split
        self._levels: dict[int, pd.Index] = {}  # by column
        self._sets: dict[tuple[int, ...], int] = {}  # the line for a column and some positions of its levels
        self._nodes = 0

    def _split(self, split: dict[str, Any], place: tuple[int, int] | None = None) -> diagrams.Test:
        if split["split_type"] == "FloatFeature":
            return self._number(split["float_feature_index"], split["border"])
        if place is None:
            raise _SharedSplitError
        if split["split_index"] not in self._asked:
            self._asked[split["split_index"]] = (len(self.columns), *place)
            self.columns += self._reads[split["split_index"]]
        return self._asked[split["split_index"]][0], 0.5, True

    def _number(self, line: int, border: float) -> diagrams.Test:
        return line, float(np.float32(border)), self._numbers[line]["nan_value_treatment"] != "AsTrue"

    def _diagram(self, split: dict[str, Any], tree: int, bit: int) -> FloatArray:
        if split["split_type"] == "FloatFeature" or len(reads := self._reads[split["split_index"]]) == 1:
            return diagrams.plain(self._split(split, (tree, bit)))
        if split["split_index"] not in self._diagrams:
            self._diagrams[split["split_index"]] = self._tabulate(reads, tree, bit)
        return self._diagrams[split["split_index"]]

    def _tabulate(self, reads: dict[int, list[float]], tree: int, bit: int) -> FloatArray:
        if self._sample is None:
            raise _SharedSplitError
        table, axes = pd.DataFrame(self._sample), []
        for column, borders in reads.items():
            if not borders and column not in self._levels:
                self._levels[column] = pd.Index(table.iloc[:, column].to_numpy(dtype=object)).unique()
            axes.append(np.unique([*borders, np.inf]) if borders else self._levels[column].to_numpy())
        if np.prod(shape := [len(axis) for axis in axes], dtype=float) > _MOST_CELLS:
            raise _SharedSplitError
        cells = np.indices(shape).reshape(len(shape), -1)
        grid = table.iloc[:1].to_numpy(dtype=object).repeat(cells.shape[1], axis=0)
        for column, axis, positions in zip(reads, axes, cells, strict=True):
            grid[:, column] = axis[positions]
        right = self._model.calc_leaf_indexes(grid, tree, tree + 1, thread_count=1)[:, 0] >> bit & 1 > 0

        def test(axis: int, left: IntArray) -> diagrams.Test:
            if reads[column := list(reads)[axis]]:
                return self._number(self.columns.index(column), axes[axis][left[-1]])
            if (key := (column, *left)) not in self._sets:
                self._sets[key] = len(self.columns)
                self.columns.append(column)
            return self._sets[key], 0.5, True

        return diagrams.tabulated(right.reshape(shape), [bool(borders) for borders in reads.values()], test)

    def symmetric_tree(self, saved: dict[str, Any], tree: int) -> Tree:
        """All nodes of one depth share a split, and split d gives bit d of the leaf's number."""
        splits = [self._diagram(split, tree, bit) for bit, split in enumerate(saved.get("splits") or ())][
            ::-1
        ]
        self._nodes += sum(len(forks) << depth for depth, forks in enumerate(splits))
        if self._nodes > _MOST_NODES or len(self._sets) > _MOST_CELLS:
            raise _SharedSplitError
        return diagrams.stacked(splits, np.reshape(saved["leaf_values"], (1 << len(splits), -1)))

    def nested_tree(self, root: dict[str, Any]) -> Tree:
        nodes, left = [root], []
        for node in nodes:  # which grows meanwhile
            left.append(len(nodes) if "split" in node else -1)
            nodes += [node["left"], node["right"]] if "split" in node else []
        splits = [self._split(node["split"]) if "split" in node else (0, 0.0, True) for node in nodes]
        column, threshold, gap_left = map(np.array, zip(*splits, strict=True))
        value = np.array(np.broadcast_arrays(*(np.atleast_1d(node.get("value", 0.0)) for node in nodes)))
        return Tree(np.array(left), np.array(left) + 1, column, threshold, gap_left, value)

    def encode(self, data: Any) -> FloatArray:
        table = pd.DataFrame(data.toarray() if hasattr(data, "toarray") else data)
        matrix = np.zeros((len(self.columns) + (self._sample is not None), len(table)))
        numbers = table.iloc[:, self.columns[: len(self._numbers)]]
        matrix[: len(self._numbers)] = single(numbers.to_numpy(dtype=np.float64).T)
        for column in {self.columns[line] for line, _, _ in self._asked.values()}:
            codes = pd.factorize(table.iloc[:, column])[0]
            examples = table.iloc[np.unique(codes, return_index=True)[1]]
            leaves = self._model.calc_leaf_indexes(examples if hasattr(data, "iloc") else examples.to_numpy())
            for line, tree, bit in self._asked.values():
                if self.columns[line] == column:
                    matrix[line] = (leaves[:, tree] >> bit & 1)[codes]
        places = {
            at: levels.get_indexer(table.iloc[:, at].to_numpy(object)) for at, levels in self._levels.items()
        }
        for (column, *left), line in self._sets.items():
            matrix[line] = ~np.isin(places[column], left)
        for found in places.values():
            matrix[-1, found < 0] = 1
        return matrix


ADAPTER = CatBoost

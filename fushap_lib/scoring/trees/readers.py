"""Read the trees of scikit-learn, XGBoost and LightGBM, with each library's own way of comparing."""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fushap_lib.arrays import FloatArray
from fushap_lib.scoring import libraries
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.pipelines import Cut
from fushap_lib.scoring.trees.forest import Forest, Tree

_MOST_NODES = 2**22  # a larger forest's tables cannot fit in memory, so it is not worth copying
_SINGLE_TREES = ("DecisionTree", "ExtraTree")
_XGBOOST_SUMS = ("squarederror", "squaredlogerror", "absoluteerror", "pseudohubererror", "quantileerror")
_LIGHTGBM_SUMS = ("regression", "regression_l1", "huber", "fair", "quantile", "mape", "custom")


def read_forest(cut: Cut) -> Forest | None:
    """The model's trees, or None if it is no plain sum of trees: a link, a median or a vote is not."""
    if len(cut.tail) > 1:
        return None
    model, kind = cut.tail[0], libraries.kind(cut.tail[0])
    if kind and libraries.library(model) == "xgboost":
        return _xgboost(model, cut)
    if kind and libraries.library(model) == "lightgbm":
        return _lightgbm(model, cut)
    if kind == "HistGradientBoostingRegressor":
        return _histogram(model, cut)
    if kind == "GradientBoostingRegressor":
        if model.init_ != "zero" and libraries.kind(model.init_) != "DummyRegressor":
            return None
        trees = [_sklearn_tree(member, model.learning_rate) for member in model.estimators_[:, 0]]
        return Forest.of(trees, getattr(model.init_, "constant_", 0), _single(cut.matrix), cut.owners)
    members = model.estimators_ if kind.startswith(("RandomForest", "ExtraTrees", "Bagging")) else [model]
    if not all(libraries.kind(member).startswith(_SINGLE_TREES) for member in members):
        return None
    if sum(member.tree_.node_count for member in members) > _MOST_NODES:
        return None
    classes = len(getattr(model, "classes_", ()))
    subsets = getattr(model, "estimators_features_", [None] * len(members))
    trees = [
        _sklearn_tree(member, 1 / len(members), classes, subset)
        for member, subset in zip(members, subsets, strict=True)
    ]
    return Forest.of(trees, np.zeros(trees[0].value.shape[1]), _single(cut.matrix), cut.owners)


def _single(encode: Callable[[pd.DataFrame], FloatArray]) -> Callable[[pd.DataFrame], FloatArray]:
    """For trees that round their input to single precision before they compare."""
    return lambda table: encode(table).astype(np.float32).astype(np.float64)


def _sklearn_tree(member: Any, weight: float, classes: int = 0, subset: Any = None) -> Tree:
    tree = member.tree_
    value = tree.value[:, 0]
    if classes:
        # A bagged tree may not have met every class. Its own are then positions among the ensemble's.
        met = np.arange(classes) if value.shape[1] == classes else member.classes_.astype(np.int64)
        shares = np.zeros((len(value), classes))
        shares[:, met] = value / value.sum(axis=1, keepdims=True)
        value = shares[:, 1:]
    column = tree.feature if subset is None else subset[tree.feature.clip(0)]
    left, right = tree.children_left, tree.children_right
    return Tree(left, right, column, tree.threshold, tree.missing_go_to_left, weight * value)


def _histogram(model: Any, cut: Cut) -> Forest | None:
    if model.loss not in ("squared_error", "absolute_error", "quantile"):
        return None
    trees = []
    for (predictor,) in model._predictors:
        nodes = predictor.nodes
        sets = {
            int(node): predictor.raw_left_cat_bitsets[nodes["bitset_idx"][node]]
            for node in np.flatnonzero(nodes["is_categorical"])
        }
        left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
        splits = (nodes[name] for name in ("right", "feature_idx", "num_threshold", "missing_go_to_left"))
        right, column, threshold, gap_left = splits
        trees.append(Tree(left, right, column, threshold, gap_left, nodes["value"][:, None], sets=sets))
    if model.is_categorical_ is None:
        return Forest.of(trees, model._baseline_prediction, cut.matrix, cut.owners)

    def encode(table: pd.DataFrame) -> FloatArray:
        coded = cut.model.guarded(model._preprocessor.transform, cut.transformed(table), cut.model.columns)
        return np.ascontiguousarray(np.asarray(coded, dtype=np.float64).T)

    categories_first = np.argsort(~model.is_categorical_, kind="stable")
    return Forest.of(trees, model._baseline_prediction, encode, cut.owners[categories_first])


def _coded(cut: Cut) -> Callable[[pd.DataFrame], FloatArray]:
    """Categories as their codes in training, which is what XGBoost and LightGBM split on."""
    if cut.head:
        return cut.matrix

    def encode(table: pd.DataFrame) -> FloatArray:
        columns = cut.model.columns.including(table)
        matrix = columns.matrix(table)[: len(cut.owners)]
        for line, name in zip(matrix, cut.model.inputs, strict=True):
            if (levels := columns.levels.get(name)) is None:
                continue
            if levels.form == "number":
                line[:] = levels.column(line)
            elif libraries.library(cut.tail[0]) == "xgboost":
                _recode_unseen(line, levels)
        return matrix

    return encode


def _recode_unseen(codes: FloatArray, levels: Levels) -> None:
    """Where XGBoost does not refuse an unseen level, it takes it for the next one in sorted order."""
    known = sorted((level, code) for code, level in enumerate(levels.values[: levels.trained]))
    for code, unseen in enumerate(levels.values[levels.trained :], start=levels.trained):
        codes[codes == code] = next((later for level, later in known if level > unseen), code)


def _xgboost(model: Any, cut: Cut) -> Forest | None:
    trained = libraries.booster(model)
    if libraries.objective(trained).removeprefix("reg:") not in _XGBOOST_SUMS:
        return None
    learner = json.loads(trained.save_raw("json"))["learner"]
    part = learner["gradient_booster"]
    if part["name"] == "gblinear":
        return None
    saved = part.get("gbtree", part)["model"]
    count = saved["iteration_indptr"][libraries.boosting_rounds(model)]
    weights = part.get("weight_drop") or [1.0] * count
    trees = [_xgboost_tree(saved["trees"][place], weights[place]) for place in range(count)]
    base = np.float32(learner["learner_model_param"]["base_score"].strip("[]"))
    single, gap = _single(_coded(cut)), getattr(model, "missing", np.nan)

    def encode(table: pd.DataFrame) -> FloatArray:
        matrix = single(table)
        matrix[matrix == np.float32(gap)] = np.nan
        return matrix

    return Forest.of(trees, base, encode, cut.owners) if trees else None


def _xgboost_tree(saved: dict[str, Any], weight: float) -> Tree:
    left, right = np.array(saved["left_children"]), np.array(saved["right_children"])
    gap_left = np.array(saved["default_left"], dtype=bool)
    conditions = np.array(saved["split_conditions"], dtype=np.float32).astype(np.float64)
    sets = {}
    segments = zip(saved["categories_segments"], saved["categories_sizes"], strict=True)
    for node, (start, size) in zip(saved["categories_nodes"], segments, strict=True):
        # XGBoost sends the listed codes to the right.
        left[node], right[node], gap_left[node] = right[node], left[node], ~gap_left[node]
        sets[node] = _words(saved["categories"][start : start + size])
    below = np.nextafter(conditions, -np.inf)  # it tests <, not ≤
    column = np.array(saved["split_indices"])
    return Tree(left, right, column, below, gap_left, weight * conditions[:, None], sets=sets)


def _words(codes: list[int]) -> NDArray[np.uint32]:
    members = np.zeros(32 * (max(codes, default=0) // 32 + 1), dtype=bool)
    members[codes] = True
    return np.packbits(members, bitorder="little").view("<u4")


def _lightgbm(model: Any, cut: Cut) -> Forest | None:
    if libraries.objective(model) not in _LIGHTGBM_SUMS:
        return None
    text = libraries.booster(model).model_to_string()  # up to the best round, as `predict` goes
    header, *sections = re.split(r"\nTree=\d+\n", text.partition("\nend of trees")[0])
    if "\nis_linear=1" in text or " sqrt\n" in header or not sections:
        return None
    weight = 1 / len(sections) if "\naverage_output" in header else 1
    saved = (dict(line.split("=", 1) for line in section.splitlines() if line) for section in sections)
    return Forest.of([_lightgbm_tree(tree, weight) for tree in saved], 0, _coded(cut), cut.owners)


def _lightgbm_tree(saved: dict[str, str], weight: float) -> Tree:
    """LightGBM numbers its leaves apart from its splits. Here they follow the splits."""

    def numbers(name: str, dtype: type = np.int64) -> Any:
        return np.array(saved.get(name, "").split(), dtype=dtype)

    leaves, threshold = numbers("leaf_value", np.float64), numbers("threshold", np.float64)
    decision = numbers("decision_type")
    on_category, gap_kind = decision & 1 > 0, decision >> 2 & 3  # gaps: 0 count as zero, 1 include zero
    gap_left = ~on_category & np.where(gap_kind == 0, threshold >= 0, decision & 2 > 0)
    bounds, words = numbers("cat_boundaries"), numbers("cat_threshold", np.uint32)
    sets = {
        int(node): words[bounds[int(threshold[node])] : bounds[int(threshold[node]) + 1]]
        for node in np.flatnonzero(on_category)
    }

    def padded(splits: Any, fill: Any = 0) -> Any:
        return np.concatenate([splits, np.full(len(leaves), fill, dtype=splits.dtype)])

    left, right = (np.where(c < 0, len(c) + ~c, c) for c in (numbers("left_child"), numbers("right_child")))
    return Tree(
        left=padded(left, -1),
        right=padded(right),
        column=padded(numbers("split_feature")),
        threshold=padded(threshold),
        gap_left=padded(gap_left),
        value=np.concatenate([np.zeros(len(threshold)), weight * leaves])[:, None],
        zero_is_gap=padded(~on_category & (gap_kind == 1)),
        sets=sets,
    )

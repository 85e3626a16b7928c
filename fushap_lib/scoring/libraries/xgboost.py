"""XGBoost's estimators and Boosters, and its JSON and UBJSON files."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xgboost
from numpy.typing import NDArray
from scipy import special

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.libraries.base import Adapter, Predictor, coded, fitted, single
from fushap_lib.scoring.trees import links
from fushap_lib.scoring.trees.forest import Forest, Tree

_VERSION = re.compile(rb'"version":\s*\[\s*(\d+),\s*(\d+)|version\[#L.{8}i(.)i(.)', re.DOTALL)
_SUMS = ("squarederror", "squaredlogerror", "absoluteerror", "pseudohubererror", "quantileerror")
_LOGARITHMS = ("count:poisson", "reg:gamma", "reg:tweedie", "survival:cox", "survival:aft")
# By objective: the link, and what turns the stored base score into a sum.
_LINKS: dict[str, tuple[links.Link | None, Callable[[Any], Any]]] = {
    **{f"reg:{name}": (None, np.asarray) for name in _SUMS},
    **dict.fromkeys(("binary:logistic", "reg:logistic"), (links.logistic, special.logit)),
    **dict.fromkeys(("multi:softprob", "multi:softmax"), (links.softmax, np.asarray)),
    **dict.fromkeys(_LOGARITHMS, (links.exponential, np.log)),
}


class XGBoost(Adapter):
    is_estimator, reads_words, unstored = True, False, np.nan

    @staticmethod
    def load(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
        if found := _VERSION.search(content[-200:]):
            saved = (int(found[1]), int(found[2])) if found[1] else (ord(found[3]), ord(found[4]))
            # An older XGBoost can misread a newer file without a word.
            if saved > tuple(map(int, xgboost.__version__.split(".")[:2])):
                raise ModelError(
                    f"{name} was saved by a later version of XGBoost, {saved[0]}.{saved[1]}; this is "
                    f"{xgboost.__version__}. Run: pip install 'xgboost>={saved[0]}.{saved[1]}'"
                )
        return xgboost.Booster(model_file=bytearray(content))

    @cached_property
    def booster(self) -> Any:
        bare = isinstance(self.model, xgboost.Booster)
        return self.model if bare else fitted(self.model, self.model.get_booster)

    @cached_property
    def config(self) -> Any:
        return json.loads(self.booster.save_config())["learner"]

    @property
    def rounds(self) -> int:
        """Estimators stop at the best round, also after they were saved to a file. A Booster does not."""
        best = self.booster.attr("best_iteration")
        stops = best is not None and (self.booster is not self.model or self.booster.attr("scikit_learn"))
        return int(best) + 1 if stops else int(self.booster.num_boosted_rounds())

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        return tuple(self.booster.feature_names or ()) or None

    def count(self) -> int:
        return int(self.booster.num_features())

    def levels(self, names: Sequence[str], categories: frozenset[str]) -> dict[str, Levels]:
        return {names[at]: Levels.learned(names[at], known, "category") for at, known in self._levels.items()}

    @cached_property
    def _levels(self) -> dict[int, list[Any]]:
        """By the column's position."""
        if "c" not in (self.booster.feature_types or ()):
            return {}
        stored = self.booster.get_categories(export_to_arrow=True)
        columns = () if stored.empty() else stored.to_arrow()
        return {at: levels.to_pylist() for at, (_, levels) in enumerate(columns) if levels is not None}

    def predictor(self) -> Predictor:
        if self.kind != "Booster":
            return super().predictor()
        booster, objective, rounds = self.booster, self.config["objective"]["name"], (0, self.rounds)
        if objective in ("binary:hinge", "binary:logitraw"):
            raise ModelError(
                f"The model's objective, {objective}, gives no probabilities. Pass a function that returns "
                "them."
            )

        def predict(table: Any) -> Any:
            if self.config["gradient_booster"]["name"] == "gblinear":
                return booster.predict(xgboost.DMatrix(table))
            if objective == "multi:softmax":  # would return classes
                return special.softmax(
                    booster.inplace_predict(table, iteration_range=rounds, predict_type="margin"), axis=1
                )
            return booster.inplace_predict(table, iteration_range=rounds)

        return predict, objective == "binary:logistic" or objective.startswith("multi:")

    def notes(self) -> list[str]:
        if (best := self.booster.attr("best_iteration")) is None or self.rounds <= int(best) + 1:
            return []
        return [
            "The XGBoost Booster stopped early, but like its own `predict` it was called with all its "
            "rounds. To stop at the best one, train it with EarlyStopping(save_best=True)."
        ]

    def forest(self, owners: IntArray) -> Forest | None:
        if (objective := self.config["objective"]["name"]) not in _LINKS:
            return None
        learner = json.loads(self.booster.save_raw("json"))["learner"]
        part = learner["gradient_booster"]
        if part["name"] == "gblinear":
            return None
        saved = part.get("gbtree", part)["model"]
        count = saved["iteration_indptr"][self.rounds]
        weights = part.get("weight_drop") or [1.0] * count
        trees = [_tree(saved["trees"][at], weights[at], saved["tree_info"][at]) for at in range(count)]
        settings, (link, to_sum) = learner["learner_model_param"], _LINKS[objective]
        base = np.array(settings["base_score"].strip("[]").split(","), dtype=np.float32).astype(np.float64)
        offset = np.resize(to_sum(base), max(int(settings["num_class"]), 1))
        return Forest.of(trees, offset, self._encode, owners, link) if trees else None

    def _encode(self, data: Any) -> FloatArray:
        matrix = single(self.matrix(coded(data)))
        for place, known in self._levels.items() if hasattr(data, "iloc") else ():
            # Where XGBoost does not refuse an unseen level, it takes it for the next one in sorted order.
            column, codes = data.iloc[:, place], matrix[place]
            unseen = column.cat.categories[len(known) :] if column.dtype == "category" else ()
            for code, level in enumerate(unseen, start=len(known)):
                later = [other for other in known if other > level]
                codes[codes == code] = known.index(min(later)) if later else code
        matrix[matrix == np.float32(getattr(self.model, "missing", np.nan))] = np.nan
        return matrix


def _tree(saved: dict[str, Any], weight: float, output: int) -> Tree:
    left, right = np.array(saved["left_children"]), np.array(saved["right_children"])
    gap_left = np.array(saved["default_left"], dtype=bool)
    conditions = np.array(saved["split_conditions"], dtype=np.float32).astype(np.float64)
    value, sets = conditions[:, None], {}
    if (width := int(saved["tree_param"]["size_leaf_vector"])) > 1:  # one tree for all classes
        value = np.array(saved["base_weights"], dtype=np.float32).astype(np.float64).reshape(-1, width)
        if "leaf_weights" in saved:  # from 3.2 on, where a leaf's `right` is its place among them
            value[left < 0] = np.array(saved["leaf_weights"], np.float32).reshape(-1, width)[right[left < 0]]
    segments = zip(saved["categories_segments"], saved["categories_sizes"], strict=True)
    for node, (start, size) in zip(saved["categories_nodes"], segments, strict=True):
        # XGBoost sends the listed codes to the right.
        left[node], right[node], gap_left[node] = right[node], left[node], ~gap_left[node]
        sets[node] = _words(saved["categories"][start : start + size])
    below = np.nextafter(conditions, -np.inf)  # it tests <, not ≤
    column = np.array(saved["split_indices"])
    return Tree(left, right, column, below, gap_left, weight * value, sets=sets, output=output)


def _words(codes: list[int]) -> NDArray[np.uint32]:
    members = np.zeros(32 * (max(codes, default=0) // 32 + 1), dtype=bool)
    members[codes] = True
    return np.packbits(members, bitorder="little").view("<u4")


ADAPTER = XGBoost

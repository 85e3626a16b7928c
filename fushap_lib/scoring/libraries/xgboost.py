"""XGBoost's estimators and Boosters, and its JSON and UBJSON files."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xgboost
from numpy.typing import NDArray
from scipy import special

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles import links
from fushap_lib.scoring.ensembles.forest import Forest, Tree
from fushap_lib.scoring.labels import as_number, plain
from fushap_lib.scoring.libraries.base import Adapter, Sample, coded, fitted, placeholders, single
from fushap_lib.scoring.outputs import Scale

_VERSION = re.compile(rb'"version":\s*\[\s*(\d+),\s*(\d+)|version\[#L.{8}i(.)i(.)', re.DOTALL)
_SUMS = ("squarederror", "squaredlogerror", "absoluteerror", "pseudohubererror", "quantileerror")
_LOGARITHMS = ("count:poisson", "reg:gamma", "reg:tweedie", "survival:cox", "survival:aft")
# By objective: the link, and what turns the stored base score into a sum.
_LINKS: dict[str, tuple[links.Link | None, Callable[[Any], Any]]] = {
    **{f"reg:{name}": (None, np.asarray) for name in _SUMS},
    **dict.fromkeys(("binary:logistic", "reg:logistic"), (links.logistic, special.logit)),
    "binary:logitraw": (links.logistic, np.asarray),  # as its scale converts it
    **dict.fromkeys(("multi:softprob", "multi:softmax"), (links.softmax, np.asarray)),
    **dict.fromkeys(_LOGARITHMS, (links.exponential, np.log)),
}


class XGBoost(Adapter):
    unstored = np.nan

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
        names, known = tuple(self.booster.feature_names or ()), set(map(str, columns))
        # Versions before 1.4 made up names. Later ones have them only from a table.
        return (
            None
            if not names or (known and known.isdisjoint(names) and placeholders(names, "f", ()))
            else names
        )

    def count(self) -> int:
        return int(self.booster.num_features())

    def reads_words(self) -> bool:
        return False

    def reads_types(self) -> bool:
        return not self.kind

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        found = {
            names[at]: Levels.learned(names[at], known, "category") for at, known in self._levels.items()
        }
        for at in self._unlisted:
            if names[at] in sample and (levels := self._coded_levels(at, sample[names[at]])):
                found[names[at]] = levels
        return found

    @property
    def _unlisted(self) -> list[int]:
        """The categories whose levels it does not have: before 3.1, XGBoost kept none."""
        types = self.booster.feature_types or ()
        return [at for at, kind in enumerate(types) if kind == "c" and at not in self._levels]

    def _coded_levels(self, place: int, column: pd.Series) -> Levels | None:
        """It splits on codes: those of a pandas category, or else the column's own numbers."""
        name, dtype = str(column.name), column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return Levels(name, tuple(map(plain, dtype.categories)), "category", ordered=dtype.ordered)
        if not self.booster.feature_names:
            return None  # it was trained on numbers, and not on a pandas category
        values = {as_number(label) for label in column.dropna().unique()}
        fact = (
            f"The XGBoost model takes '{name}' as the codes 0, 1, ... of a category whose levels it did not "
            "keep"
        )
        way_out = (
            "Give it the pandas category used in training, in the table or in a function around the model, "
            "or recode each level to its position there."
        )
        told = self.booster is not self.model and self.model.feature_types  # which a file also sets
        if None in values or (0 not in values and not told):
            raise ModelError(f"{fact}, and the values here are not such codes. {way_out}")
        doubt = f"{fact}. The values here skip some, so they may be the levels themselves. If so: {way_out}"
        return None if values == set(range(len(values))) else Levels(name, (), "number", doubt=doubt)

    @cached_property
    def _levels(self) -> dict[int, list[Any]]:
        """By the column's position."""
        if "c" not in (self.booster.feature_types or ()):
            return {}
        stored = self.booster.get_categories(export_to_arrow=True)
        columns = () if stored.empty() else stored.to_arrow()
        return {at: levels.to_pylist() for at, (_, levels) in enumerate(columns) if levels is not None}

    def scale(self, outcome: str | None) -> Scale:
        objective, classifier = self.config["objective"]["name"], hasattr(self.model, "predict_proba")
        cause = f"objective, {objective},"
        if callable(getattr(self.model, "objective", None)):
            # An estimator applies the link of its default objective to whatever a custom one fitted.
            return Scale.custom(classifier=classifier)
        if objective == "survival:cox":
            return Scale.hazards(cause)
        if objective == "binary:hinge" or objective.startswith("rank:"):
            return Scale.scores(cause)
        if objective == "binary:logitraw":
            return Scale.log_odds(cause)
        if objective == "survival:aft":
            doubt = (
                "The model predicts times to an event. They were compared with the outcome as if none were "
                "censored."
            )
            return Scale(doubt=doubt)
        if objective in ("count:poisson", "reg:gamma", "reg:tweedie"):
            return Scale.count(cause.rstrip(","))
        if objective.endswith(":logistic"):
            return Scale("classes") if classifier else Scale.share(cause)
        if classifier and not objective.startswith("multi:"):
            return Scale.scores(cause)
        return Scale("classes" if objective.startswith("multi:") else "number")

    def predictor(self) -> Callable[[Any], Any]:
        if self.kind != "Booster":
            return super().predictor()
        booster, objective, rounds = self.booster, self.config["objective"]["name"], (0, self.rounds)

        def predict(table: Any) -> Any:
            if self.config["gradient_booster"]["name"] == "gblinear":
                return booster.predict(xgboost.DMatrix(table))
            if objective == "multi:softmax":  # would return classes
                return special.softmax(
                    booster.inplace_predict(table, iteration_range=rounds, predict_type="margin"), axis=1
                )
            return booster.inplace_predict(table, iteration_range=rounds)

        return predict

    def notes(self) -> list[str]:
        notes = []
        if (best := self.booster.attr("best_iteration")) is not None and self.rounds > int(best) + 1:
            notes.append(
                "The XGBoost Booster stopped early, but like its own `predict` it was called with all its "
                "rounds. To stop at the best one, train it with EarlyStopping(save_best=True)."
            )
        if self._unlisted:
            notes.append(
                "The XGBoost model kept no levels for its categories, so it got their codes. A pandas "
                "category must have the levels used in training, in the same order."
            )
        return notes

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

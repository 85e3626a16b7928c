"""LightGBM's estimators and Boosters, and its text files."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import lightgbm
import numpy as np

from fushap_lib.arrays import IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.libraries.base import Adapter, Predictor, coded, fitted
from fushap_lib.scoring.trees import links
from fushap_lib.scoring.trees.forest import Forest, Tree

_SUMS = ("regression", "regression_l1", "huber", "fair", "quantile", "mape", "custom")
_LINKS: dict[str, links.Link | None] = {
    **dict.fromkeys(_SUMS),
    **dict.fromkeys(("binary", "cross_entropy"), links.logistic),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), links.exponential),
    "multiclass": links.softmax,
    "cross_entropy_lambda": links.softplus,
}


class LightGBM(Adapter):
    is_estimator, reads_words, keeps_spaces = True, False, False

    @staticmethod
    def load(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
        text = content.decode(errors="replace").replace("\r\n", "\n")
        # LightGBM ends the process on a cut file, and one cut after its trees has lost the levels.
        if "\nend of trees" not in text or ("\nparameters:" in text and "\nend of parameters" not in text):
            raise EOFError
        # Without the trees' sizes it parses on one thread, where it can raise.
        return lightgbm.Booster(model_str=re.sub(r"\ntree_sizes=.*", "", text, count=1))

    @cached_property
    def booster(self) -> Any:
        bare = isinstance(self.model, lightgbm.Booster)
        return self.model if bare else fitted(self.model, lambda: self.model.booster_)

    @property
    def objective(self) -> str:
        return self._setting(r"objective=(\S+)") or "custom"

    def _setting(self, line: str) -> str:
        found = re.search(f"^{line}", self.booster.model_to_string(num_iteration=1), re.MULTILINE)
        return found[1] if found else ""

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        names = self.booster.feature_name()
        if names == [f"Column_{place}" for place in range(len(names))]:
            return None
        spelled = {str(column).replace(" ", "_"): str(column) for column in columns}
        return tuple(spelled.get(name, name) for name in names)

    def count(self) -> int:
        return int(self.booster.num_feature())

    def levels(self, names: Sequence[str], categories: frozenset[str]) -> dict[str, Levels]:
        if not (stored := self.booster.pandas_categorical):
            return {}
        # LightGBM keeps the lists of levels in the columns' order, but not which columns they belong to.
        listed = self._setting(r"\[categorical_feature: ([\d,]+)\]")
        split = {names[int(place)] for place in listed.split(",") if place}
        for chosen in (split, split | categories):
            if len(columns := [name for name in names if name in chosen]) == len(stored):
                return {
                    n: Levels.learned(n, known, "category") for n, known in zip(columns, stored, strict=True)
                }
        raise ModelError(
            f"The LightGBM model was trained on {len(stored)} pandas categories, and does not say which "
            "columns they were. Declare exactly those features as categories."
        )

    def predictor(self) -> Predictor:
        if self.kind != "Booster":
            return super().predictor()
        return self.model.predict, self.objective in ("binary", "multiclass", "multiclassova")

    def forest(self, owners: IntArray) -> Forest | None:
        if self.objective not in _LINKS:
            return None
        text = self.booster.model_to_string()  # up to the best round, as `predict` goes
        header, *sections = re.split(r"\nTree=\d+\n", text.partition("\nend of trees")[0])
        if "\nis_linear=1" in text or not sections:
            return None
        outputs = self.booster.num_model_per_iteration()
        weight = float(self._setting(r"objective=binary sigmoid:(\S+)") or 1)
        weight /= len(sections) // outputs if "\naverage_output" in header else 1
        saved = (dict(line.split("=", 1) for line in section.splitlines() if line) for section in sections)
        trees = [_tree(tree, weight, place % outputs) for place, tree in enumerate(saved)]
        link = links.signed_square if " sqrt\n" in header else _LINKS[self.objective]
        return Forest.of(trees, np.zeros(outputs), lambda data: self.matrix(coded(data)), owners, link)


def _tree(saved: dict[str, str], weight: float, output: int) -> Tree:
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
        output=output,
    )


ADAPTER = LightGBM

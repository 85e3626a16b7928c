"""LightGBM's estimators and Boosters, and its text files."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import lightgbm
import numpy as np
import pandas as pd

from fushap_lib.arrays import IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles import links
from fushap_lib.scoring.ensembles.forest import Forest, Tree
from fushap_lib.scoring.labels import as_number, positions
from fushap_lib.scoring.libraries.base import Adapter, Sample, coded, fitted, placeholders
from fushap_lib.scoring.outputs import OFFSET_WAY_OUT, Scale

_SUMS = ("regression", "regression_l1", "huber", "fair", "quantile", "mape", "custom")
_LINKS: dict[str, links.Link | None] = {
    **dict.fromkeys(_SUMS),
    **dict.fromkeys(("binary", "cross_entropy"), links.logistic),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), links.exponential),
    "multiclass": links.softmax,
    "cross_entropy_lambda": links.softplus,
}


class LightGBM(Adapter):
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
        """It turns spaces into underscores."""
        names, known = self.booster.feature_name(), list(map(str, columns))
        spelled = {column.replace(" ", "_"): column for column in known} | {
            column: column for column in known
        }
        return None if placeholders(names, "Column_", known) else tuple(spelled.get(n, n) for n in names)

    def count(self) -> int:
        return int(self.booster.num_feature())

    def reads_words(self) -> bool:
        return False

    def reads_types(self) -> bool:
        return not self.kind

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        """It keeps the lists of levels in the columns' order, but not which columns they belong to."""
        if not (stored := self.booster.pandas_categorical):
            return {}
        ranges = self._setting("feature_infos=(.*)").split()
        columns = [
            sample[name].dropna().drop_duplicates()[:1000] if name in sample else None for name in names
        ]
        fits = np.array(
            [[_fit(known, *pair) for pair in zip(columns, ranges, strict=True)] for known in stored]
        )
        earliest = _best_columns(fits)
        latest = [len(names) - 1 - place for place in _best_columns(fits[::-1, ::-1])[::-1]]
        # Where the levels are 0, 1, ... in order, a level is its code, and any column will do.
        pairs = zip(earliest, latest, stored, strict=True)
        doubtful = [at for a, b, known in pairs if a != b and known != [*range(len(known))] for at in (a, b)]
        if doubtful or not np.isfinite(fits[np.arange(len(stored)), earliest]).all():
            among = f", among {', '.join(sorted({repr(names[at]) for at in doubtful}))}" if doubtful else ""
            raise ModelError(
                f"The LightGBM model was trained on {len(stored)} pandas categories, and does not say which "
                f"columns they were. Nor do the data tell{among}. Make exactly those features categories, or "
                "do so in a function around the model."
            )
        return {
            names[at]: Levels.learned(names[at], known, "category")
            for at, known in zip(earliest, stored, strict=True)
        }

    def scale(self, outcome: str | None) -> Scale:
        objective, classifier = self.objective, hasattr(self.model, "predict_proba")
        cause = f"objective, {objective},"
        if objective == "custom" and classifier:
            return Scale(
                refusal="The model was trained with a custom objective, so its `predict_proba` gives raw "
                "scores. Pass a function that turns them into probabilities, as scipy.special.expit does "
                "for log odds."
            )
        if objective == "custom":
            return Scale.custom()
        if objective in ("binary", "cross_entropy"):
            return Scale("classes") if classifier else Scale.share(cause)
        if objective.startswith("multiclass"):
            return Scale("classes")
        if classifier or objective in ("lambdarank", "rank_xendcg"):
            return Scale.scores(cause)
        if objective == "cross_entropy_lambda":
            return Scale(
                doubt="The model gives intensities. For probabilities, pass a function of 1 - exp(-those)."
            )
        if objective not in ("poisson", "gamma", "tweedie"):
            return Scale()
        # Its first tree holds the outcome's mean, unshrunk, unless an `init_score` took the place of that.
        offset = (
            self._setting(r"\[boost_from_average: (\d)") == "1" and self._setting("shrinkage=(.*)") != "1"
        )
        doubt = (
            f"The model was trained with an `init_score`, an offset that it does not keep. {OFFSET_WAY_OUT}"
        )
        return Scale.count(cause.rstrip(","), doubt if offset else "")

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


def _fit(levels: list[Any], values: pd.Series | None, seen: str) -> float:
    """How well a list of levels suits a column, given its values here and those `seen` in training."""
    # A number's range, as [0:3], or a category's codes, as -1:0:2. An ordered category counts as a number.
    codes = [float(code) for code in seen.strip("[]").split(":")] if seen != "none" else []
    ranged = seen.startswith("[")
    if not all(code.is_integer() and -(not ranged) <= code < len(levels) for code in codes):
        return -np.inf
    fit = (max(codes, default=-1) == len(levels) - 1) + (bool(codes) and not ranged) / 2
    if values is None or not len(values):
        return fit
    numbers = [as_number(value) for value in values]
    as_they_are = [x is not None and min(codes, default=x) <= x <= max(codes, default=x) for x in numbers]
    declared = values.dtype != np.float64  # the steps hold numbers as floats
    return float(fit + 8 * (positions(values, levels) >= 0).mean() - 4 * np.mean(as_they_are) + 2 * declared)


def _best_columns(fits: Any) -> list[int]:
    """A column for each list, in order, with the best sum of fits. Ties go to the earlier columns."""
    totals = [fits[0]]
    for row in fits[1:]:
        totals.append(row + np.append(-np.inf, np.maximum.accumulate(totals[-1])[:-1]))
    places, end = [], fits.shape[1]
    for total in reversed(totals):
        places.append(end := int(np.argmax(total[: max(end, 1)].round(9))))
    return places[::-1]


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

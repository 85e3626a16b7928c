"""scikit-survival's models and its encoder."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.checks import agree
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles import links
from fushap_lib.scoring.ensembles.forest import Forest, Tree
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.libraries.base import Sample, single
from fushap_lib.scoring.libraries.survival import CURVE_ENTRIES, Survival, last_step, some_rows
from fushap_lib.scoring.work import spans

_CHECKED_ROWS = 8
_MOST_NODES = 2**22
_LINEAR = ("CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis")
_TREES = ("SurvivalTree", "ExtraSurvivalTree", "RandomSurvivalForest", "ExtraSurvivalTrees")


class ScikitSurvival(Survival):
    def times(self) -> FloatArray | None:
        from sklearn.exceptions import NotFittedError
        from sklearn.utils.validation import check_is_fitted

        model = self.model
        try:
            check_is_fitted(model)
        except NotFittedError:
            raise ModelError(f"The model, a {type(model).__name__}, is not fitted. Fit it first.") from None
        for setting, without in (("fit_baseline_model", False), ("low_memory", True)):
            if self.horizon is not None and getattr(model, setting, None) is without:
                raise ModelError(
                    f"The model gives only risk scores, as it was fitted with {setting}={without}. Fit it "
                    f"again with {setting}={not without}, which keeps its survival curves."
                )
        try:
            return np.asarray(model.unique_times_) if hasattr(model, "predict_survival_function") else None
        except (AttributeError, ValueError):  # a booster has curves only under Cox's loss
            return None

    def risk(self, data: Any) -> FloatArray:
        """The library builds each row's whole curve, so it only vouches for a few rows of each call."""
        few = slice(None, None, -(-data.shape[0] // _CHECKED_ROWS))
        quick = self._quick(data)
        if quick is not None and agree(quick[few], self._from_curves(some_rows(data, few)), 1):
            return quick
        return self._from_curves(data)

    def _from_curves(self, data: Any) -> FloatArray:
        parts = spans(data.shape[0], CURVE_ENTRIES // len(self.model.unique_times_))
        curves = (self.model.predict_survival_function(some_rows(data, p), return_array=True) for p in parts)
        return np.concatenate([1 - part[:, self._step] for part in curves])

    def _quick(self, data: Any) -> FloatArray | None:
        model = self.model
        if self.kind == "Stacking":
            last = adapt(model.final_estimator_, self.horizon)
            return last.risk(model._predict_estimators(data)) if isinstance(last, Survival) else None
        if self.kind in _TREES:
            # A single tree's own `apply` takes no DataFrame.
            rows = data if hasattr(model, "estimators_") else np.asarray(self.matrix(data).T, np.float32)
            leaves = model.apply(rows).reshape(data.shape[0], -1).T
            return np.asarray(sum(t.value[own, 0] for t, own in zip(self._trees, leaves, strict=True)))
        return None if self._baseline is None else links.cloglog(model.predict(data) + self._baseline)

    @cached_property
    def _step(self) -> int:
        return last_step(self.model.unique_times_, self.horizon)

    @cached_property
    def _baseline(self) -> float | None:
        """Under proportional hazards, the logarithm of the cumulative hazard of a row that scores 0."""
        model = self.model
        breslow = getattr(model, "_baseline_model", None) or getattr(model, "_baseline_models", [None])[-1]
        if breslow is None or not self.kind:
            return None
        with np.errstate(divide="ignore"):
            return float(np.log(breslow.cum_baseline_hazard_.y[self._step]))

    @cached_property
    def _trees(self) -> list[Tree]:
        """A forest's risk is the mean of its leaves'. A node holds cumulative hazards, then survivals."""
        members = [member.tree_ for member in getattr(self.model, "estimators_", [self.model])]
        return [_tree(tree, (1 - tree.value[:, self._step, 1:]) / len(members)) for tree in members]

    def reads_types(self) -> bool:
        return self.kind in ("", "OneHotEncoder", "Stacking")

    def reads_words(self) -> bool:
        return self.kind not in (*_LINEAR, *_TREES) and "Boosting" not in self.kind

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        known = getattr(self.model, "categories_", {}) if self.kind == "OneHotEncoder" else {}
        return {name: Levels.learned(name, known[name], "category") for name in names if name in known}

    def trace(self, owners: IntArray) -> IntArray | None:
        if self.kind != "OneHotEncoder":
            return None
        names, outputs = self.names() or (), list(self.model.encoded_columns_)
        source = {name: place for place, name in enumerate(names)}
        for name, levels in self.model.categories_.items():
            source |= {f"{name}={level}": source[name] for level in levels}
        return owners[[source[output] for output in outputs]] if source.keys() >= {*outputs} else None

    def forest(self, owners: IntArray) -> Forest | None:
        model, link = self.model, None
        if not self.gives_risk():
            return None
        if self.kind in _TREES:
            trees, offset = self._trees, 0.0
        elif self.kind == "GradientBoostingSurvivalAnalysis" and self._baseline is not None:
            members = [member.tree_ for member in model.estimators_[:, 0]]
            rates = model.learning_rate * getattr(model, "_scale", np.ones(len(members)))  # after dropout
            trees = [_tree(tree, rate * tree.value[:, 0]) for tree, rate in zip(members, rates, strict=False)]
            offset, link = self._baseline, links.cloglog
        else:
            return None
        if sum(len(tree.left) for tree in trees) > _MOST_NODES:
            return None
        return Forest.of(trees, offset, lambda data: single(self.matrix(data)), owners, link)

    def direct(self) -> Callable[[FloatArray], FloatArray] | None:
        if self.kind not in _LINEAR or not self.gives_risk() or (baseline := self._baseline) is None:
            return None
        model = self.model
        slopes = model.coef_.reshape(len(model.coef_), -1)[:, -1]  # the end of a path of penalties
        intercept = baseline - getattr(model, "offset_", [0])[-1]
        return lambda rows: links.cloglog(np.einsum("rc,c->r", rows, slopes) + intercept)


def _tree(tree: Any, value: FloatArray) -> Tree:
    left, right = tree.children_left, tree.children_right
    return Tree(left, right, tree.feature, tree.threshold, tree.missing_go_to_left, value)


ADAPTER = ScikitSurvival

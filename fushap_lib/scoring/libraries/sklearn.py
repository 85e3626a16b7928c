"""scikit-learn's estimators, transformers and wrappers, and the skops, joblib and pickle files of any."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from importlib import import_module, metadata
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError, UntrustedModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.libraries.base import Adapter, single
from fushap_lib.scoring.trees import links
from fushap_lib.scoring.trees.forest import Forest, Tree
from fushap_lib.scoring.work import spans

_ONE_TO_ONE = ("Binarizer", "OrdinalEncoder", "PowerTransformer", "QuantileTransformer")  # and the scalers
_MOST_NODES = 2**22  # a larger forest's tables cannot fit in memory, so it is not worth copying
# By the link of a booster's loss: ours, and a factor for the sums.
_LINKS: dict[str, tuple[links.Link | None, int]] = {
    "IdentityLink": (None, 1),
    "LogLink": (links.exponential, 1),
    "LogitLink": (links.logistic, 1),
    "HalfLogitLink": (links.logistic, 2),
    "MultinomialLogit": (links.softmax, 1),
}
_BLOCK_ENTRIES = 2**17
_ACTIVATIONS: dict[str, Callable[[FloatArray], Any]] = {
    "identity": lambda units: units,
    "relu": lambda units: units.clip(0, np.inf, out=units),  # twice as quick as np.maximum
    "tanh": lambda units: np.tanh(units, out=units),
    "logistic": lambda units: special.expit(units, out=units),
    "exp": lambda units: np.exp(units, out=units),
    "softmax": lambda units: special.softmax(units, axis=0),
}


class ScikitLearn(Adapter):
    is_estimator = True

    @staticmethod
    def load(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = _unpack(content, name, trusted)
            except Exception:
                _other_versions(caught, name, failed=True)
                raise
        for fact in _other_versions(caught, name, failed=False):
            warn(fact)
        return model

    def steps(self) -> list[Adapter]:
        if self.kind == "FrozenEstimator":
            parts = [self.model.estimator]
        elif self.kind.endswith("SearchCV") and hasattr(self.model, "best_estimator_"):
            parts = [self.model.best_estimator_]
        elif self.kind == "Pipeline":
            parts = [step for _, step in self.model.steps if step is not None and not isinstance(step, str)]
        else:
            return [self]
        return [step for part in parts for step in adapt(part).steps()]

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        first = next(iter(self.steps()), self)
        return super().names() if first is self else first.names(columns)

    def count(self) -> int | None:
        return super().count() if (first := self.steps()[0]) is self else first.count()

    def unread(self) -> set[str]:
        if (first := self.steps()[0]).kind != "ColumnTransformer":
            return set()
        read = {place for _, inputs, _ in _branches(first.model) for place in inputs}
        return {name for place, name in enumerate(first.names() or ()) if place not in read}

    def levels(self, names: Sequence[str], categories: frozenset[str]) -> dict[str, Levels]:
        """Those of the columns that reach an encoder, or a model with categories of its own, unchanged."""
        model = self.model
        if (steps := self.steps()) != [self]:
            return _levels_along(steps, names, categories)
        if getattr(model, "_preprocessor", None):  # histogram boosters encode for themselves
            return adapt(model._preprocessor).levels(names, categories)
        if self.kind.endswith("Encoder") and len(getattr(model, "categories_", ())) == len(names):
            return {
                n: Levels.learned(n, known, "plain")
                for n, known in zip(names, model.categories_, strict=True)
            }
        parts = [(adapt(member), names) for member in self._members()]
        if self.kind == "ColumnTransformer":
            parts = [(part, [names[place] for place in inputs]) for part, inputs, _ in _branches(model)]
        return {name: found for part, own in parts for name, found in part.levels(own, categories).items()}

    def _members(self) -> list[Any]:
        """The estimators to which a wrapper hands its input as it is."""
        if self.kind == "CalibratedClassifierCV":
            return [member.estimator for member in getattr(self.model, "calibrated_classifiers_", ())]
        if self.kind.startswith(("Voting", "Stacking")):
            return list(getattr(self.model, "estimators_", ()))
        return [self.model.regressor_] if hasattr(self.model, "regressor_") else []

    def trace(self, owners: IntArray) -> IntArray | None:
        step, kind = self.model, self.kind
        if kind in _ONE_TO_ONE or kind.endswith("Scaler"):
            return owners
        if kind == "FunctionTransformer":
            elementwise = isinstance(step.func, np.ufunc) and step.func.signature is None
            return owners if step.func is None or elementwise else None
        if kind == "Pipeline":
            traced: IntArray | None = owners
            for inner in self.steps():
                traced = None if traced is None else inner.trace(traced)
            return traced
        if kind == "ColumnTransformer":
            parts: list[Any] = [
                # Whatever a branch does to one player's columns, its outputs are that player's.
                owners[inputs[:1]].repeat(width)
                if np.ptp(owners[inputs]) == 0
                else part.trace(owners[inputs])
                for part, inputs, width in _branches(step)
            ]
            return None if any(part is None for part in parts) else np.concatenate(parts)
        if kind == "SimpleImputer":
            kept = owners if step.keep_empty_features else owners[~pd.isna(step.statistics_)]
            return np.concatenate([kept, owners[step.indicator_.features_]]) if step.add_indicator else kept
        if kind == "MissingIndicator":
            return np.asarray(owners[step.features_])
        if kind == "OneHotEncoder":
            return owners.repeat(step._n_features_outs)
        if kind == "KBinsDiscretizer":
            return owners if step.encode == "ordinal" else owners.repeat(step.n_bins_)
        if kind in ("SplineTransformer", "TargetEncoder"):
            return owners.repeat(len(step.get_feature_names_out()) // len(owners))
        return np.asarray(owners[step.get_support()]) if kind and hasattr(step, "get_support") else None

    def linear(self) -> tuple[FloatArray, float] | None:
        model = self.model
        if hasattr(model, "_base_loss") or not (hasattr(model, "coef_") and hasattr(model, "intercept_")):
            return None  # the first has a link function
        return np.asarray(model.coef_, dtype=np.float64).ravel(), float(np.ravel(model.intercept_)[0])

    def forest(self, owners: IntArray) -> Forest | None:
        model, kind = self.model, self.kind
        if kind.startswith(("GradientBoosting", "HistGradientBoosting")):
            return self._boosted_forest(owners)
        ensembles = ("RandomForest", "ExtraTrees", "Bagging", "AdaBoostClassifier")
        members = model.estimators_ if kind.startswith(ensembles) else [model]
        if not all(adapt(member).kind.startswith(("DecisionTree", "ExtraTree")) for member in members):
            return None
        if sum(member.tree_.node_count for member in members) > _MOST_NODES:
            return None
        classes, link = len(getattr(model, "classes_", ())), None
        if kind == "AdaBoostClassifier":
            weights = model.estimator_weights_ / model.estimator_weights_.sum() * classes / (classes - 1) ** 2
            trees, link = [_vote(m, w) for m, w in zip(members, weights, strict=False)], links.softmax
        else:
            subsets = getattr(model, "estimators_features_", [None] * len(members))
            trees = [_tree(m, 1 / len(members), classes, s) for m, s in zip(members, subsets, strict=True)]
        return Forest.of(trees, np.zeros(trees[0].value.shape[1]), self._single, owners, link)

    def _single(self, data: Any) -> FloatArray:
        return single(self.matrix(data))

    def _boosted_forest(self, owners: IntArray) -> Forest | None:
        model = self.model
        if (name := type(model._loss.link).__name__) not in _LINKS:
            return None
        link, factor = _LINKS[name]
        if self.kind.startswith("GradientBoosting"):
            if model.init_ != "zero" and not adapt(model.init_).kind.startswith("Dummy"):
                return None
            weight, members = factor * model.learning_rate, np.ndenumerate(model.estimators_)
            trees = [replace(_tree(member, weight), output=output) for (_, output), member in members]
            offset = factor * model._raw_predict_init(np.zeros((1, model.n_features_in_)))
            return Forest.of(trees, offset, self._single, owners, link)
        trees = [_histogram_tree(p, output) for stage in model._predictors for output, p in enumerate(stage)]
        if model.is_categorical_ is None:
            return Forest.of(trees, model._baseline_prediction, self.matrix, owners, link)
        encode = model._preprocessor.transform
        owners = owners[np.argsort(~model.is_categorical_, kind="stable")]  # it puts the categories first
        return Forest.of(trees, model._baseline_prediction, lambda x: self.matrix(encode(x)), owners, link)

    def direct(self) -> Callable[[FloatArray], FloatArray] | None:
        if not self.kind.startswith(("RandomForest", "ExtraTrees")):
            return _network(self.model) if self.kind.startswith("MLP") else None
        calls = [getattr(tree, "predict_proba", tree.predict) for tree in self.model.estimators_]

        def predict(rows: FloatArray) -> FloatArray:
            rounded = np.ascontiguousarray(rows, dtype=np.float32)
            return np.asarray(sum(call(rounded, check_input=False) for call in calls) / len(calls))

        return predict


def _unpack(content: bytes, name: str, trusted: bool) -> object:
    if not content.startswith(b"PK"):
        if not trusted:
            raise UntrustedModelError(f"{name} is a pickle or joblib file, and loading one can run any code.")
        return import_module("joblib").load(io.BytesIO(content))
    skops = import_module("skops.io")
    if (unknown := skops.get_untrusted_types(data=content)) and not trusted:
        raise UntrustedModelError(
            f"{name} holds types that skops does not know to be safe: {', '.join(unknown)}."
        )
    return skops.loads(content, trusted=unknown)


def _other_versions(caught: list[warnings.WarningMessage], name: str, *, failed: bool) -> list[str]:
    """Only the version that saved a model is sure to understand it. Another patch version may pass."""
    current, facts = metadata.version("scikit-learn"), []
    for saved in {getattr(warning.message, "original_sklearn_version", None) for warning in caught} - {None}:
        facts.append(f"{name} was saved by another version of scikit-learn, {saved}; this is {current}.")
        if failed or str(saved).split(".")[:2] != current.split(".")[:2]:
            raise ModelError(
                f"{facts[-1]} Its predictions could be wrong. Train and save it again with this version, or "
                f"run: pip install scikit-learn=={saved}"
            )
    return facts


def _branches(transformer: Any) -> Iterator[tuple[Adapter, list[int], int]]:
    """The parts of a ColumnTransformer that give columns, with their inputs and their number of outputs."""
    for name, part, _ in getattr(transformer, "transformers_", ()):
        outputs = transformer.output_indices_[name]
        if width := outputs.stop - outputs.start:
            yield adapt(part), list(transformer._transformer_to_input_indices[name]), width


def _levels_along(
    steps: list[Adapter], names: Sequence[str], categories: frozenset[str]
) -> dict[str, Levels]:
    *head, last = steps
    if head and head[0].kind == "SimpleImputer" and hasattr(head[0].model, "statistics_"):
        kept = [
            name for name, gone in zip(names, pd.isna(head[0].model.statistics_), strict=True) if not gone
        ]
        return _levels_along(steps[1:], kept, categories)
    found = steps[0].levels(names, categories)
    if head and not last.reads_words and all(step.kind == "ColumnTransformer" for step in head):
        # A column that passes through a ColumnTransformer keeps its name, behind a prefix.
        passed = [name if name in names else name.split("__", len(head))[-1] for name in last.names() or ()]
        found |= {
            n: own for n, own in (last.levels(passed, categories) if passed else {}).items() if n in names
        }
    return found


def _tree(member: Any, weight: float, classes: int = 0, subset: Any = None) -> Tree:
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


def _vote(member: Any, weight: float) -> Tree:
    """A tree of AdaBoost's, which gives all its weight to a leaf's likeliest class."""
    shares = member.tree_.value[:, 0]
    return replace(_tree(member, 1), value=weight * np.eye(shares.shape[1])[shares.argmax(axis=1)])


def _histogram_tree(predictor: Any, output: int) -> Tree:
    nodes, bitsets = predictor.nodes, predictor.raw_left_cat_bitsets
    sets = {int(node): bitsets[nodes["bitset_idx"][node]] for node in np.flatnonzero(nodes["is_categorical"])}
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
    column, threshold, gap_left = nodes["feature_idx"], nodes["num_threshold"], nodes["missing_go_to_left"]
    value = nodes["value"][:, None]
    return Tree(left, nodes["right"], column, threshold, gap_left, value, sets=sets, output=output)


def _network(model: Any) -> Callable[[FloatArray], FloatArray] | None:
    """A network, evaluated in blocks that stay in the processor's cache."""
    names = [model.activation] * (len(model.coefs_) - 1) + [model.out_activation_]
    if not _ACTIVATIONS.keys() >= set(names):
        return None
    layers = list(zip(model.coefs_, model.intercepts_, names, strict=True))
    block = max(_BLOCK_ENTRIES // max(map(len, model.intercepts_)), 256)

    def predict(rows: FloatArray) -> FloatArray:
        outputs = np.empty((len(rows), model.n_outputs_))
        for span in spans(len(rows), block):
            units = rows[span].T
            for weights, intercepts, activation in layers:
                units = weights.T @ units
                units += intercepts[:, None]
                units = _ACTIVATIONS[activation](units)
            outputs[span] = units.T
        return outputs

    return predict


ADAPTER = ScikitLearn

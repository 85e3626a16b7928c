"""scikit-learn's estimators, transformers and wrappers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles import links
from fushap_lib.scoring.ensembles.forest import Forest, Tree
from fushap_lib.scoring.libraries import adapt
from fushap_lib.scoring.libraries.base import Adapter, Sample, chained, placeholders, single
from fushap_lib.scoring.libraries.pickles import load_object
from fushap_lib.scoring.outputs import Scale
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
    @staticmethod
    def load(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
        return load_object(content, name, trusted, warn)

    def steps(self) -> list[Adapter]:
        if self.kind == "FrozenEstimator":
            parts = [self.model.estimator]
        elif self.kind.endswith("SearchCV") and hasattr(self.model, "best_estimator_"):
            parts = [self.model.best_estimator_]
        elif self.kind == "Pipeline":
            parts = [step for _, step in self.model.steps if step is not None and not isinstance(step, str)]
        else:
            return [self]
        return [step for part in parts for step in adapt(part, self.horizon).steps()]

    def gives_risk(self) -> bool:
        return self.horizon is not None and (last := self.steps()[-1]) is not self and last.gives_risk()

    def classes(self) -> tuple[Any, ...]:
        return self.steps()[-1].classes() if self.gives_risk() else super().classes()

    def predictor(self) -> Callable[[Any], Any]:
        return chained(self.steps()) if self.gives_risk() else super().predictor()

    def _members(self) -> list[Adapter]:
        """What gets the model's input as it is: a Pipeline's first step, or a wrapper's estimators."""
        model = self.model
        if (steps := self.steps()) != [self]:
            return steps[:1]
        if self.kind.startswith(("Voting", "Stacking", "OneVsRest")):
            members = getattr(model, "estimators_", [])
        elif self.kind == "FeatureUnion":
            members = [part for _, part in model.transformer_list if not isinstance(part, str)]
        elif "Threshold" in self.kind and self.kind.endswith(("Classifier", "ClassifierCV")):
            members = [getattr(model, "estimator_", model.estimator)]
        else:
            members = [calibrated.estimator for calibrated in getattr(model, "calibrated_classifiers_", ())]
            members += [
                getattr(model, name) for name in ("regressor_", "best_estimator_") if hasattr(model, name)
            ]
        return [adapt(member) for member in members]

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        # A wrapper copies its member's names, with any underscores and placeholders.
        members, known, own = self._members(), list(columns), super().names()
        made_up = own and members and any(placeholders(own, prefix, known) for prefix in ("Column_", ""))
        return next(filter(None, (member.names(known) for member in members)), None if made_up else own)

    def count(self) -> int | None:
        return next(filter(None, (member.count() for member in self._members())), super().count())

    def unread(self) -> set[str]:
        if self.kind != "ColumnTransformer":
            return set.intersection(*[member.unread() for member in self._members()] or [set()])
        read = {place for _, inputs, _ in _branches(self.model) for place in inputs}
        return {name for place, name in enumerate(self.names() or ()) if place not in read}

    def reads_words(self) -> bool:
        return any(member.reads_words() for member in self._members()) or not self._members()

    def reads_types(self) -> bool:
        if (steps := self.steps()) != [self]:
            return len(steps) > 1 or any(step.reads_types() for step in steps)
        # A bagged estimator may be a Pipeline.
        inner = self._members() or [
            adapt(m) for m in [getattr(self.model, "estimator", None)] if m is not None
        ]
        return not self.kind or any(member.reads_types() for member in inner)

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        """Those of the columns that reach an encoder, or a model with categories of its own, unchanged."""
        model = self.model
        if (steps := self.steps()) != [self]:
            passes = all(step.kind == "ColumnTransformer" for step in steps[:-1])
            later = self.later_levels(names, sample) if passes and len(steps) > 1 else {}
            return _levels_along(steps, names, sample) | later
        if getattr(model, "_preprocessor", None):  # histogram boosters encode for themselves
            return adapt(model._preprocessor).levels(names, sample)
        if self.kind.endswith("Encoder") and len(getattr(model, "categories_", ())) == len(names):
            return {
                n: Levels.learned(n, known, "plain")
                for n, known in zip(names, model.categories_, strict=True)
            }
        parts = [(member, names) for member in self._members()]
        if self.kind == "ColumnTransformer":
            parts = [(part, [names[place] for place in inputs]) for part, inputs, _ in _branches(model)]
        return _merged(part.levels(own, sample) for part, own in parts)

    def later_levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        *head, last = self.steps()
        if not head:
            return _merged(member.later_levels(names, sample) for member in self._members())
        # A column that passes through a ColumnTransformer keeps its name, behind a prefix.
        spelled = [
            name.rpartition("__")[0] + "__" + column for name in last.names() or () for column in names
        ]
        passed = [
            n if n in names else n.split("__", len(head))[-1] for n in last.names([*names, *spelled]) or ()
        ]
        found = last.levels(passed, sample) if passed else {}
        return {name: levels for name, levels in found.items() if name in names and levels.form != "plain"}

    def scale(self, outcome: str | None) -> Scale:
        model, last = self.model, self.steps()[-1]
        if last is not self:
            return last.scale(outcome)
        if hasattr(model, "final_estimator_"):
            return adapt(model.final_estimator_).scale(outcome)
        if hasattr(model, "_base_loss") or getattr(model, "loss", None) in ("poisson", "gamma"):
            link = getattr(getattr(model, "_base_loss", None), "link", None)
            return Scale() if type(link).__name__ == "IdentityLink" else Scale.count("log link")
        own = super().scale(outcome)
        if self.kind == "CalibratedClassifierCV":
            return own
        # Any other wrapper passes on, or averages, what its members give.
        bagged = getattr(model, "estimators_", ()) if self.kind.startswith(("Bagging", "AdaBoost")) else ()
        scales = [member.scale(outcome) for member in self._members() or map(adapt, bagged[:1])]
        for scale in scales:
            if scale.refusal or scale.convert:
                return scale if scale.refusal else Scale.scores("member that gives raw scores")
        kind = scales[0].kind if {scale.kind for scale in scales} == {"count"} else own.kind
        return replace(own, kind=kind, doubt=next(filter(None, (scale.doubt for scale in scales)), ""))

    def notes(self) -> list[str]:
        inner = self._members() if (last := self.steps()[-1]) is self else [last]
        return list(dict.fromkeys(note for member in inner for note in member.notes()))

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

    def linear(self, names: Sequence[str]) -> tuple[FloatArray, float] | None:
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


def _branches(transformer: Any) -> Iterator[tuple[Adapter, list[int], int]]:
    """The parts of a ColumnTransformer that give columns, with their inputs and their number of outputs."""
    for name, part, _ in getattr(transformer, "transformers_", ()):
        outputs = transformer.output_indices_[name]
        if width := outputs.stop - outputs.start:
            yield adapt(part), list(transformer._transformer_to_input_indices[name]), width


def _levels_along(steps: list[Adapter], names: Sequence[str], sample: Sample) -> dict[str, Levels]:
    first, *rest = steps
    if rest and first.kind == "SimpleImputer" and hasattr(first.model, "statistics_"):
        kept = [name for name, gone in zip(names, pd.isna(first.model.statistics_), strict=True) if not gone]
        return _levels_along(rest, kept, sample)
    if rest and first.kind == "FunctionTransformer" and first.model.func is None and not first.model.validate:
        return _levels_along(rest, names, sample)
    return first.levels(names, sample)


def _merged(found: Iterable[dict[str, Levels]]) -> dict[str, Levels]:
    """Members that were fitted on different folds may have met different levels. All can take a category."""
    merged: dict[str, Levels] = {}
    for name, levels in (item for each in found for item in each.items()):
        one, other = sorted([merged.get(name, levels), levels], key=lambda known: known.form != "category")
        one = one.including(pd.Series(other.values, dtype=object))
        merged[name] = replace(one, trained=len(one.values) if one.trained else 0)
    return merged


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

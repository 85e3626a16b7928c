"""What scikit-learn, XGBoost and LightGBM models record of their training. Imports neither booster."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
from scipy import special

from fushap_lib.errors import ModelError

_ENCODERS = ("OneHotEncoder", "OrdinalEncoder", "TargetEncoder")
_BINARY_OBJECTIVES = ("binary", "binary:logistic")


def library(model: Any) -> str:
    """The package that a model's class comes from or builds on, if it is one of the three."""
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return next((name for name in ("xgboost", "lightgbm", "sklearn") if name in packages), "")


def kind(model: Any) -> str:
    """The name of a library's own class, and "" for a user's, whose methods may do anything."""
    package = type(model).__module__.partition(".")[0]
    return type(model).__name__ if package in ("xgboost", "lightgbm", "sklearn") else ""


def unwrap(model: Any) -> Any:
    """The estimator that a search or a frozen estimator passes its calls to."""
    while True:
        if kind(model) == "FrozenEstimator":
            model = model.estimator
        elif kind(model).endswith("SearchCV") and hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            return model


def steps(model: Any) -> list[Any]:
    """A Pipeline's steps, nested ones too. Any other model is its own single step."""
    model = unwrap(model)
    if kind(model) != "Pipeline":
        return [model]
    parts = [step for _, step in model.steps if step is not None and not isinstance(step, str)]
    return [inner for step in parts for inner in steps(step)]


def booster(model: Any) -> Any:
    """The Booster of an XGBoost or LightGBM model."""
    if kind(model) == "Booster":
        return model
    try:
        return model.get_booster() if library(model) == "xgboost" else model.booster_
    except (AttributeError, ValueError) as error:
        raise ModelError(f"The model, a {type(model).__name__}, is not fitted. Fit it first.") from error


def model_features(model: Any, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
    """The names of the features that the model was trained on, in their order, if it has them.

    LightGBM turns spaces into underscores. Pass a table's `columns` to get its spelling back.
    """
    first = next(iter(steps(model)), model)
    if library(first) == "lightgbm":
        names = booster(first).feature_name()
        if names == [f"Column_{place}" for place in range(len(names))]:
            return None
        spelled = {str(column).replace(" ", "_"): str(column) for column in columns}
        return tuple(spelled.get(name, name) for name in names)
    if library(first) == "xgboost":
        names = booster(first).feature_names
    else:
        names = getattr(first, "feature_names_in_", getattr(first, "feature_names_", None))
    return None if names is None else tuple(str(name) for name in names)


def unread_features(model: Any) -> set[str]:
    """The training columns that a leading ColumnTransformer drops. It does not ask for them again."""
    first = steps(model)[0]
    if kind(first) != "ColumnTransformer" or not hasattr(first, "feature_names_in_"):
        return set()
    read = {place for _, inputs, _ in branches(first) for place in inputs}
    return {name for place, name in enumerate(first.feature_names_in_) if place not in read}


def feature_count(model: Any) -> int | None:
    """How many columns the model takes, if it says."""
    first = steps(model)[0]
    if kind(first) == "Booster":
        return int(first.num_features() if library(first) == "xgboost" else first.num_feature())
    return getattr(first, "n_features_in_", None)


def objective(model: Any) -> str:
    """What an XGBoost or LightGBM model was trained to predict."""
    if library(model) == "xgboost":
        return str(json.loads(booster(model).save_config())["learner"]["objective"]["name"])
    found = re.search(r"^objective=(\S+)", booster(model).model_to_string(num_iteration=1), re.MULTILINE)
    return found[1] if found else "custom"


def predictor(model: Any) -> tuple[Callable[[Any], Any], bool]:
    """The call that predicts, and whether the model says that it returns probabilities."""
    if kind(model) == "Booster":
        aim = objective(model)
        if aim in ("binary:hinge", "binary:logitraw"):
            raise ModelError(
                f"The model's objective, {aim}, gives no probabilities. Pass a function that returns them."
            )
        call = model.predict if library(model) == "lightgbm" else _xgboost_predictor(model)
        return call, aim in _BINARY_OBJECTIVES
    if hasattr(model, "predict_proba"):
        return model.predict_proba, True
    if len(getattr(model, "classes_", ())):
        raise ModelError(
            f"The model, a {type(model).__name__}, gives classes but no probabilities, and classes cannot be "
            "averaged. Wrap it in CalibratedClassifierCV, or pass a function that returns probabilities."
        )
    if hasattr(model, "predict"):
        return model.predict, False
    if callable(model):
        return model, False
    raise ModelError(
        f"The model is a {type(model).__name__}, which cannot predict. Pass a fitted estimator or Pipeline, "
        "or a function of a DataFrame."
    )


def boosting_rounds(model: Any) -> int:
    """The rounds that an XGBoost model predicts with.

    XGBRegressor and its kin stop at the best one, also after they were saved to a file. A Booster does not.
    """
    trained = booster(model)
    best, wrapped = trained.attr("best_iteration"), trained is not model or trained.attr("scikit_learn")
    return int(best) + 1 if best is not None and wrapped else int(trained.num_boosted_rounds())


def passes_best_round(model: Any) -> bool:
    """Whether an XGBoost Booster predicts with rounds that early stopping found worse."""
    if (library(model), kind(model)) != ("xgboost", "Booster") or model.attr("best_iteration") is None:
        return False
    return boosting_rounds(model) > int(model.attr("best_iteration")) + 1


def _xgboost_predictor(trained: Any) -> Callable[[Any], Any]:
    from xgboost import DMatrix

    if json.loads(trained.save_config())["learner"]["gradient_booster"]["name"] == "gblinear":
        return lambda table: trained.predict(DMatrix(table))
    rounds = (0, boosting_rounds(trained))
    if objective(trained) == "multi:softmax":  # would return classes
        return lambda table: special.softmax(
            trained.inplace_predict(table, iteration_range=rounds, predict_type="margin"), axis=1
        )
    return lambda table: trained.inplace_predict(table, iteration_range=rounds)


def branches(transformer: Any) -> Iterator[tuple[Any, list[int], slice]]:
    """The parts of a fitted ColumnTransformer that give columns, with their inputs and outputs."""
    for name, part, _ in transformer.transformers_:
        outputs = transformer.output_indices_[name]
        if outputs.stop > outputs.start:
            yield part, list(transformer._transformer_to_input_indices[name]), outputs


def encoder_levels(model: Any, names: Sequence[str]) -> dict[str, list[Any]]:
    """The levels that scikit-learn's encoders learned, for the columns that reach one unchanged."""
    found: dict[str, list[Any]] = {}
    for step in steps(model):
        step = getattr(step, "_preprocessor", None) or step  # histogram boosters encode for themselves
        if kind(step) in _ENCODERS and len(getattr(step, "categories_", ())) == len(names):
            return {name: list(levels) for name, levels in zip(names, step.categories_, strict=True)}
        if kind(step) == "ColumnTransformer" and hasattr(step, "transformers_"):
            for part, inputs, _ in branches(step):
                found |= encoder_levels(part, [names[place] for place in inputs])
        elif kind(step) == "SimpleImputer" and hasattr(step, "statistics_"):
            names = [name for name, gone in zip(names, pd.isna(step.statistics_), strict=True) if not gone]
            continue
        else:
            for inner in _members(step):
                found |= encoder_levels(inner, names)
        break
    return found


def _members(model: Any) -> list[Any]:
    """The estimators to which a wrapper hands its input as it is."""
    if kind(model) == "CalibratedClassifierCV":
        return [member.estimator for member in getattr(model, "calibrated_classifiers_", ())]
    if kind(model).startswith(("Voting", "Stacking")):
        return list(getattr(model, "estimators_", ()))
    return [model.regressor_] if hasattr(model, "regressor_") else []


def native_levels(model: Any, names: Sequence[str], categories: frozenset[str]) -> dict[str, list[Any]]:
    """The levels of the pandas categories that XGBoost or LightGBM was trained on, in their order."""
    *head, last = steps(model)
    if library(last) not in ("xgboost", "lightgbm") or any(
        kind(step) != "ColumnTransformer" for step in head
    ):
        return {}
    if not head:
        return _stored_levels(last, names, categories)
    # A column that passes through a ColumnTransformer keeps its name, behind a prefix.
    passed = [
        name if name in names else name.split("__", len(head))[-1] for name in model_features(last) or ()
    ]
    stored = _stored_levels(last, passed, categories) if passed else {}
    return {name: levels for name, levels in stored.items() if name in names}


def _stored_levels(model: Any, names: Sequence[str], categories: frozenset[str]) -> dict[str, list[Any]]:
    trained = booster(model)
    if library(model) == "xgboost":
        if "c" not in (trained.feature_types or ()):
            return {}
        stored = trained.get_categories(export_to_arrow=True)
        pairs = [] if stored.empty() else zip(names, stored.to_arrow(), strict=True)
        return {name: levels.to_pylist() for name, (_, levels) in pairs if levels is not None}
    stored = trained.pandas_categorical
    if not stored:
        return {}
    # LightGBM keeps the lists of levels in the columns' order, but not which columns they belong to.
    text = trained.model_to_string(num_iteration=1)
    listed = re.search(r"^\[categorical_feature: ([\d,]+)\]", text, re.MULTILINE)
    split = {names[int(place)] for place in listed[1].split(",")} if listed else set()
    for chosen in (split, split | categories):
        if len(columns := [name for name in names if name in chosen]) == len(stored):
            return dict(zip(columns, stored, strict=True))
    raise ModelError(
        f"The LightGBM model was trained on {len(stored)} pandas categories, and does not say which columns "
        "they were. Declare exactly those features as categories."
    )

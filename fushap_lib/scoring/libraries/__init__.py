"""The model libraries. Each is a line here and a file of its name, which is loaded for its models only."""

from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from fushap_lib.scoring.libraries.base import Adapter

COMPRESSED = rb"\x78[\x01\x5e\x9c\xda]|\x1f\x8b|BZh|\xfd7zXZ|\x5d\x00|\x04\x22\x4d\x18"  # by joblib
_SKOPS_OR_PICKLE = rb"PK\x03\x04|\x80|ccopy_reg\n|" + COMPRESSED


class Library(NamedTuple):
    packages: tuple[str, ...]  # as pip names them; their versions are in the key of the row scores
    formats: str = ""  # of its own files, as a message names them
    file_start: bytes = rb"(?!)"  # a regular expression


# By the name that Python imports. A library comes after those that it builds on.
LIBRARIES = {
    "sklearn": Library(("scikit-learn", "skops", "joblib"), "skops, joblib, pickle", _SKOPS_OR_PICKLE),
    "xgboost": Library(("xgboost",), "XGBoost (JSON or UBJSON)", rb"(?s)\{.{0,4096}learner"),
    "lightgbm": Library(("lightgbm",), "LightGBM", rb"tree\r?\nversion="),
    "catboost": Library(("catboost",), "CatBoost", rb'CBM1|\{\s*"(ctr_data|features_info)"'),
    "statsmodels": Library(("statsmodels", "patsy", "formulaic")),
    "sksurv": Library(("scikit-survival",)),
    "lifelines": Library(("lifelines", "autograd")),
}
PACKAGES = tuple(package for library in LIBRARIES.values() for package in library.packages)


def adapter_of(library: str) -> "type[Adapter]":
    found: type[Adapter] = import_module(f"{__name__}.{library}").ADAPTER
    return found


def adapt(model: Any, horizon: float | None = None) -> "Adapter":
    """The model behind the adapter of the library that its class comes from, or builds on."""
    if isinstance(model, adapter_of("base")):
        return replace(model, horizon=horizon)
    packages = [parent.__module__.partition(".")[0] for parent in type(model).__mro__]
    library = next((name for name in reversed(LIBRARIES) if name in packages), "base")
    return adapter_of(library)(model, type(model).__name__ if packages[0] in LIBRARIES else "", horizon)


def model_features(model: Any, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
    """The features that the model was trained on, in their order, spelled as among a table's `columns`."""
    adapter, known = adapt(model), list(map(str, columns))
    names, unread = adapter.names(known), adapter.unread()
    # What the model does not read, the table need not have.
    return names and tuple(name for name in names if name in known or name not in unread)

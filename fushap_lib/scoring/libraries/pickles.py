"""A model from a skops, joblib or pickle file, if it is trusted and this scikit-learn understands it."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module, metadata
from typing import Any

from fushap_lib.errors import ModelError, UntrustedModelError


def load_object(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
    with _saved_versions() as saved:
        try:
            model = _unpack(content, name, trusted)
        except Exception:
            _other_versions(saved, name, failed=True)
            raise
    for fact in _other_versions(saved, name, failed=False):
        warn(fact)
    return model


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


@contextmanager
def _saved_versions() -> Iterator[set[str]]:
    """The other versions that scikit-learn warns of while it loads.

    Each is noted when its warning is made. Catching it is not sure: any thread can change Python's filters.
    """
    base: Any = import_module("sklearn.base")
    warning, saved = import_module("sklearn.exceptions").InconsistentVersionWarning, set()

    def noted(**facts: str) -> Any:
        saved.add(facts["original_sklearn_version"])
        return warning(**facts)

    with warnings.catch_warnings(action="ignore"):
        base.InconsistentVersionWarning = noted
        try:
            yield saved
        finally:
            base.InconsistentVersionWarning = warning


def _other_versions(versions: set[str], name: str, *, failed: bool) -> list[str]:
    """Only the version that saved a model is sure to understand it. Another patch version may pass."""
    current, facts = metadata.version("scikit-learn"), []
    for saved in sorted(versions):
        facts.append(f"{name} was saved by another version of scikit-learn, {saved}; this is {current}.")
        if failed or saved.split(".")[:2] != current.split(".")[:2]:
            raise ModelError(
                f"{facts[-1]} Its predictions could be wrong. Train and save it again with this version, or "
                f"run: pip install scikit-learn=={saved}"
            )
    return facts

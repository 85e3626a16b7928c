"""Load a study's model from a file or a function. Whatever can run code loads only if it is trusted."""

import re
import sys
import warnings
from collections.abc import Callable
from functools import reduce
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fushap_lib.errors import ModelError
from tasks.model.modules import StudyModules, find_in

# A pickle's first bytes, plain or as joblib compresses it.
_PICKLE_STARTS = (
    *(b"\x80", b"ccopy_reg\n", b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda"),
    *(b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x5d\x00", b"\x04\x22\x4d\x18"),
)
_XGBOOST_VERSION = re.compile(rb'"version":\s*\[\s*(\d+),\s*(\d+)|version\[#L.{8}i(.)i(.)', re.DOTALL)
_TRUST = "If you trust its author, set 'trusted: true' under 'model' in the study file."

_installed_sources: dict[str, bytes] = {}  # as they were when last run

Warn = Callable[[str], None]


class UntrustedModelError(ModelError):
    """Loading the model could run code, and the study does not say that it is trusted."""


def load_model(
    *, path: Path | None, function: str | None, trusted: bool, folder: Path, warn: Warn = warnings.warn
) -> object:
    """The model in a skops, XGBoost, LightGBM, joblib or pickle file, or the function `module:name`.

    A file's format is told by its content. Modules are looked for in `folder`, the study's, or installed.
    """
    if function is not None and path is None:
        return _load_function(function, trusted, folder)
    if function is not None or path is None:
        raise ModelError("Give the model as either 'path' or 'function'.")
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise ModelError(f"The model file {path.name} cannot be read: {error.strerror}.") from error
    if start.startswith(b"{") and b"learner" in start:
        return _load_xgboost(path)
    if re.match(rb"tree\r?\nversion=", start):
        return _load_lightgbm(path)
    if start.startswith(b"PK\x03\x04"):
        return _rebuild(path, folder, lambda: _load_skops(path, trusted), warn)
    if start.startswith(_PICKLE_STARTS):
        if not trusted:
            raise UntrustedModelError(
                f"{path.name} is a pickle or joblib file, and loading one can run any code. {_TRUST}"
            )
        return _rebuild(path, folder, lambda: import_module("joblib").load(path), warn)
    raise ModelError(
        f"{path.name} is not a skops, XGBoost (JSON or UBJSON), LightGBM, joblib or pickle file. Save the "
        "model in one of those formats, or wrap it in a function."
    )


def function_source(function: str, folder: Path) -> bytes:
    """The content of the file that defines `module:name`. Nothing is imported."""
    module, _ = _split(function)
    top, *inner = module.split(".")
    spec = find_in([str(folder)], top)
    if spec is None or (spec.origin is None and not inner):
        spec = getattr(sys.modules[top], "__spec__", None) if top in sys.modules else find_spec(top)
    for name in inner:
        spec = spec and find_in(list(spec.submodule_search_locations or ()), name)
    if spec is None or not spec.has_location or spec.origin is None:
        raise ModelError(
            f"The model's module '{module}' is neither beside the study file nor installed. Put "
            f"{module.replace('.', '/')}.py there, or install its package."
        )
    return Path(spec.origin).read_bytes()


def _split(function: str) -> tuple[str, str]:
    module, _, name = function.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), *name.split("."))):
        raise ModelError(f"The model's function must be written as module:name, not '{function}'.")
    return module, name


def _load_function(function: str, trusted: bool, folder: Path) -> object:
    module_name, name = _split(function)
    if not trusted:
        raise UntrustedModelError(f"The model is the function {function}, and calling it runs code. {_TRUST}")
    source = function_source(function, folder)
    top = module_name.partition(".")[0]
    with StudyModules(folder).importable() as modules:
        try:
            if find_in([str(folder)], top) is not None:
                module = import_module(modules.import_name(module_name))
            else:
                module = import_module(module_name)
                if _installed_sources.setdefault(module_name, source) != source:
                    exec(compile(source, str(module.__file__), "exec"), vars(module))
                    _installed_sources[module_name] = source
        except ModuleNotFoundError as error:
            raise _lacking(f"The model's module '{module_name}'", error) from error
        except (Exception, SystemExit) as error:
            raise ModelError(
                f"The model's module '{module_name}' raised {type(error).__name__} on import. To see why, "
                f"run this beside the study file: python -c 'import {module_name}'"
            ) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        raise ModelError(f"The model's module '{module_name}' defines no '{name}'.") from None


def _load_skops(path: Path, trusted: bool) -> object:
    import skops.io

    unknown = skops.io.get_untrusted_types(file=path)
    if unknown and not trusted:
        raise UntrustedModelError(
            f"{path.name} holds types that skops does not know to be safe: {', '.join(unknown)}. {_TRUST}"
        )
    return skops.io.load(path, trusted=unknown)


def _rebuild(path: Path, folder: Path, load: Callable[[], object], warn: Warn) -> object:
    """Load a file of Python objects, which only the library versions that saved it are sure to understand."""
    failure = None
    with StudyModules(folder).importable(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = load()
        except UntrustedModelError:
            raise
        except Exception as error:
            failure = error
    current = metadata.version("scikit-learn")
    for saved in {getattr(warning.message, "original_sklearn_version", None) for warning in caught} - {None}:
        fact = f"{path.name} was saved by another version of scikit-learn, {saved}; this is {current}."
        if failure is not None or str(saved).split(".")[:2] != current.split(".")[:2]:
            raise ModelError(
                f"{fact} Its predictions could be wrong. Train and save it again with this version, or run: "
                f"pip install scikit-learn=={saved}"
            ) from failure
        warn(fact)
    if isinstance(failure, ModuleNotFoundError):
        raise _lacking(path.name, failure) from failure
    if failure is not None:
        raise ModelError(
            f"{path.name} could not be loaded ({type(failure).__name__}). It is damaged, was saved by "
            "another version of its library, or needs a class from the script that saved it. Save it again "
            "with the installed versions, and keep your own classes in a module beside the study file."
        ) from failure
    return model


def _load_xgboost(path: Path) -> object:
    xgboost, content = _extra("xgboost", path), path.read_bytes()
    if found := _XGBOOST_VERSION.search(content[-200:]):
        saved = (int(found[1]), int(found[2])) if found[1] else (ord(found[3]), ord(found[4]))
        # An older XGBoost can misread a newer file without a word.
        if saved > tuple(map(int, xgboost.__version__.split(".")[:2])):
            raise ModelError(
                f"{path.name} was saved by a later version of XGBoost, {saved[0]}.{saved[1]}; this is "
                f"{xgboost.__version__}. Run: pip install 'xgboost>={saved[0]}.{saved[1]}'"
            )
    try:
        return xgboost.Booster(model_file=bytearray(content))
    except Exception as error:
        raise _unreadable(path, "XGBoost") from error


def _load_lightgbm(path: Path) -> object:
    lightgbm, text = _extra("lightgbm", path), path.read_text(encoding="utf-8", errors="replace")
    # LightGBM ends the process on a cut file, and one cut after its trees has lost the categories' levels.
    if "\nend of trees" not in text or ("\nparameters:" in text and "\nend of parameters" not in text):
        raise _unreadable(path, "LightGBM")
    try:
        # Without the trees' sizes it parses on one thread, where it can raise; nor do line endings matter.
        return lightgbm.Booster(model_str=re.sub(r"\ntree_sizes=.*", "", text, count=1))
    except Exception as error:
        raise _unreadable(path, "LightGBM") from error


def _unreadable(path: Path, library: str) -> ModelError:
    return ModelError(
        f"{library} cannot read {path.name}. It is damaged, or was saved by another version of {library}. "
        "Save it again with the installed one."
    )


def _extra(package: str, path: Path) -> Any:
    try:
        return import_module(package)
    except ModuleNotFoundError as error:
        raise _lacking(path.name, error) from error


def _lacking(subject: str, error: ModuleNotFoundError) -> ModelError:
    name = str(error.name)
    package = name.partition(".")[0]
    if package in ("xgboost", "lightgbm") and sys.modules.get(package) is None:
        return ModelError(f"{subject} needs {package}, which is not installed. Run: pip install {package}")
    if package != name and package in sys.modules:
        return ModelError(
            f"{subject} needs '{name}', which the installed {package} lacks, so it was made with another "
            "version. Install that version, or save the model again with this one."
        )
    return ModelError(f"{subject} needs the module '{name}'. Install it, or put it beside the study file.")

"""Load a study's model from a file or a function. Whatever can run code loads only if it is trusted."""

import re
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import reduce
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from fushap_lib.errors import ModelError
from fushap_lib.errors import UntrustedModelError as UntrustedModelError
from fushap_lib.scoring.libraries import LIBRARIES, adapter_of
from tasks.model.modules import StudyModules, find_in

_TRUST = "If you trust its author, set 'trusted: true' under 'model' in the study file."

_installed_sources: dict[str, bytes] = {}  # as they were when last run

Warn = Callable[[str], None]


def load_model(
    *, path: Path | None, function: str | None, trusted: bool, folder: Path, warn: Warn = warnings.warn
) -> object:
    """The model in a file, or the function `module:name`.

    A file's format is told by its content. Modules are looked for in `folder`, the study's, or installed.
    """
    if function is not None and path is None:
        return _load_function(function, trusted, folder)
    if function is not None or path is None:
        raise ModelError("Give the model as either 'path' or 'function'.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"The model file {path.name} cannot be read: {error.strerror}.") from error
    library = next((name for name, entry in LIBRARIES.items() if re.match(entry.file_start, content)), None)
    if library is None:
        *others, last = (entry.formats for entry in LIBRARIES.values())
        raise ModelError(
            f"{path.name} is not a {', '.join(others)} or {last} file. Save the model in one of those "
            "formats, or wrap it in a function."
        )
    try:
        with StudyModules(folder).importable() if trusted else nullcontext():
            return adapter_of(library).load(content, path.name, trusted, warn)
    except UntrustedModelError as error:
        raise UntrustedModelError(f"{error} {_TRUST}") from None
    except ModelError:
        raise
    except ModuleNotFoundError as error:
        raise _lacking(path.name, error) from error
    except Exception as error:
        raise ModelError(
            f"{path.name} could not be loaded ({type(error).__name__}). It is damaged, was saved by "
            "another version of its library, or needs a class from the script that saved it. Save it again "
            "with the installed versions, and keep your own classes in a module beside the study file."
        ) from error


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


def _lacking(subject: str, error: ModuleNotFoundError) -> ModelError:
    name = str(error.name)
    package = name.partition(".")[0]
    if package in LIBRARIES and sys.modules.get(package) is None:
        package = LIBRARIES[package].packages[0]
        return ModelError(f"{subject} needs {package}, which is not installed. Run: pip install {package}")
    if package != name and package in sys.modules:
        return ModelError(
            f"{subject} needs '{name}', which the installed {package} lacks, so it was made with another "
            "version. Install that version, or save the model again with this one."
        )
    return ModelError(f"{subject} needs the module '{name}'. Install it, or put it beside the study file.")

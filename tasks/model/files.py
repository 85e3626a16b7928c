"""Load a study's model from a file or a function. Whatever can run code loads only if it is trusted."""

import re
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import reduce
from importlib import import_module
from pathlib import Path

from fushap_lib.errors import ModelError, UntrustedModelError
from fushap_lib.scoring.libraries import LIBRARIES, adapter_of
from tasks.model.imports import Imports, pickled_modules
from tasks.model.modules import StudyModules, find_in, locate

_TRUST = "If you trust its author, set 'trusted: true' under 'model' in the study file."

_last_run: dict[Path, str] = {}  # the hashes of the user's modules that stay imported

Warn = Callable[[str], None]


def load_model(
    *,
    path: Path | None,
    function: str | None,
    trusted: bool,
    folder: Path,
    link: str | None = None,
    warn: Warn = warnings.warn,
) -> object:
    """The model in a file, or the function `module:name`.

    With a `link`, the file is a table of coefficients. Any other's format is told by its content. Modules are
    looked for in `folder`, the study's, or installed.
    """
    if function is not None and path is None:
        return _load_function(function, trusted, folder)
    if function is not None or path is None:
        raise ModelError("Give the model as either 'path' or 'function'.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"The model file {path.name} cannot be read: {error.strerror}.") from error
    if link is not None:
        from fushap_lib.scoring.libraries.coefficients import Coefficients

        return Coefficients.read(content, path.name, link)
    library = next((name for name, entry in LIBRARIES.items() if re.match(entry.file_start, content)), None)
    if library is None:
        *others, last = (entry.formats for entry in LIBRARIES.values() if entry.formats)
        raise ModelError(
            f"{path.name} is not a {', '.join(others)} or {last} file. Save the model in one of those "
            "formats, or wrap it in a function. A table of coefficients goes under 'coefficients', with a "
            "'link'."
        )
    try:
        with StudyModules(folder).importable() if trusted else nullcontext():
            if trusted:
                _run_again(Imports(folder).follow(pickled_modules(content, folder)))
            return adapter_of(library).load(content, path.name, trusted, warn)
    except UntrustedModelError as error:
        raise UntrustedModelError(f"{error} {_TRUST}") from None
    except ModelError:
        raise
    except ModuleNotFoundError as error:
        raise _lacking(path.name, error) from error
    except Exception as error:
        absent = re.search(r"module '([\w.]+)'", str(error)) if isinstance(error, AttributeError) else None
        if absent and absent[1] == "__main__":
            raise ModelError(
                f"{path.name} needs a class or a function of the script or notebook that saved it. Move "
                "that into a module beside the study file, import it from there, and save the model again."
            ) from error
        if absent:
            raise ModelError(
                f"{path.name} needs a class or a function that the module '{absent[1]}' lacks. It was saved "
                "with another version of that module, or with another module of that name."
            ) from error
        raise ModelError(
            f"{path.name} could not be loaded ({type(error).__name__}). It is damaged, or was saved by "
            "another version of its library. Copy it anew, or install the version that saved it."
        ) from error


def function_source(function: str, folder: Path) -> bytes:
    """The content of the file that defines `module:name`. Nothing is imported."""
    module, _ = _split(function)
    spec = locate(module, folder)
    if spec is None or not spec.has_location or spec.origin is None:
        raise ModelError(
            f"The module '{module}' is neither beside the study file nor installed. Put "
            f"{module.replace('.', '/')}.py there, or install its package."
        )
    return Path(spec.origin).read_bytes()


def _split(function: str) -> tuple[str, str]:
    module, _, name = function.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), *name.split("."))):
        raise ModelError(f"A function must be written as module:name, not '{function}'.")
    return module, name


def _load_function(function: str, trusted: bool, folder: Path) -> object:
    module_name, name = _split(function)
    if not trusted:
        raise UntrustedModelError(f"The model is the function {function}, and calling it runs code. {_TRUST}")
    function_source(function, folder)  # refuses a module that is nowhere
    top = module_name.partition(".")[0]
    with StudyModules(folder).importable() as modules:
        try:
            _run_again(Imports(folder).follow([module_name]))
            beside = find_in([str(folder)], top) is not None
            module = import_module(modules.import_name(module_name) if beside else module_name)
        except ModuleNotFoundError as error:
            raise _lacking(f"The module '{module_name}'", error) from error
        except (Exception, SystemExit) as error:
            raise ModelError(
                f"The module '{module_name}' raised {type(error).__name__} on import. To see why, "
                f"run this beside the study file: python -c 'import {module_name}'"
            ) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        raise ModelError(f"The module '{module_name}' defines no '{name}'.") from None


def _run_again(imports: Imports) -> None:
    """Modules on Python's path stay imported. Once one of them has changed, all are run again."""
    kept = {
        name: own
        for name, own in imports.own.items()
        if getattr(sys.modules.get(name), "__file__", None) == str(own[0])
    }
    changed = any(_last_run.get(file, sha256) != sha256 for file, sha256 in kept.values())
    for name, (file, _) in kept.items() if changed else ():
        if file.suffix == ".py":
            exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(sys.modules[name]))
    _last_run.update(imports.own.values())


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

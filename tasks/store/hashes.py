"""SHA-256 of bytes, files, settings and code."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

from fushap_lib.pipeline import PUBLISH, STEPS, VALIDATE
from fushap_lib.scoring.libraries import PACKAGES
from tasks.errors import PipelineError

_ROOT = Path(__file__).parents[2]

# A step's key hashes whole packages, less what is named here. So no moved file can drop out of a key.
_ONLY_SHOWING: tuple[str, ...] = ("tasks/report/", "tasks/audit/")
_ALWAYS = ("numpy", "pandas", "pyarrow")
_READING = ("great-expectations", "charset-normalizer", "pyreadstat", "python-calamine", "rdata", "xlrd")
_STATISTICS = ("numba", "scikit-learn", "scipy")
_DRAWING = ("jinja2", "matplotlib")


def hash_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def has_hash(path: Path, sha256: str) -> bool:
    try:
        return hash_file(path) == sha256
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False


def hash_json(value: object) -> str:
    """The order of a mapping's keys does not count."""
    return hash_bytes(json.dumps(value, sort_keys=True).encode())


@cache
def hash_code(step: str) -> str:
    """The source and the library versions that a step depends on."""
    packages, unread = ["tasks", "fushap_lib"], _ONLY_SHOWING
    libraries = _STATISTICS + (PACKAGES if STEPS[step].uses_model else ())
    if step == VALIDATE.name:
        packages, libraries = ["tasks", "data_contracts"], _READING
    elif step == PUBLISH.name:
        packages, unread, libraries = [*packages, "data_contracts"], (), libraries + _DRAWING
    code = {name: sha256 for package in packages for name, sha256 in _hash_package(package).items()}
    code = {name: sha256 for name, sha256 in code.items() if not name.startswith(unread)}
    installed = {name: _version(name) for name in (*_ALWAYS, *libraries)}
    return hash_json([code, installed, platform.python_version_tuple()[:2]])


def versions() -> dict[str, str]:
    """Python, fushap, and every installed library that a step depends on."""
    libraries = {*_ALWAYS, *_READING, *_STATISTICS, *_DRAWING, *PACKAGES, "prefect"}
    found = {name: _version(name) for name in ("fushap", *sorted(libraries))}
    return {"python": platform.python_version()} | {name: found for name, found in found.items() if found}


@cache
def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


@cache
def _hash_package(package: str) -> dict[str, str]:
    found = _ROOT.glob(f"{package}/**/[!.]*")
    files = [file for file in found if file.is_file() and file.parent.name != "__pycache__"]
    if not any(file.suffix == ".py" for file in files):
        raise PipelineError(
            f"The source of {package} is missing, so no key can hash it. Install fushap anew."
        )
    return {file.relative_to(_ROOT).as_posix(): hash_file(file) for file in files}

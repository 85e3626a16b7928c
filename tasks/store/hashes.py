"""SHA-256 of bytes, files, settings and code."""

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

_ROOT = Path(__file__).parents[2]

_STORING = ("tasks/store/codec.py", "tasks/workbench.py")
_STATISTICS = (("fushap_lib", "tasks/compute.py", *_STORING), ("numba", "scikit-learn", "scipy"))
# The source and the libraries that a step depends on, where they are not those of the statistics.
_DEPENDENCIES = {
    "validate": (
        ("data_contracts", "tasks/validate.py", *_STORING),
        ("great-expectations", "charset-normalizer", "pyreadstat", "python-calamine"),
    ),
    "row_scores": (
        (*_STATISTICS[0], "tasks/model"),
        (*_STATISTICS[1], "joblib", "lightgbm", "skops", "xgboost"),
    ),
    "publish": (("fushap_lib", "data_contracts", "tasks"), (*_STATISTICS[1], "jinja2", "matplotlib")),
}
_ALWAYS = ("numpy", "pandas", "pyarrow")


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
    sources, libraries = _DEPENDENCIES.get(step, _STATISTICS)
    code = {source: _hash_source(source) for source in sources}
    installed = {name: _version(name) for name in (*_ALWAYS, *libraries)}
    return hash_json([code, installed, platform.python_version_tuple()[:2]])


def versions() -> dict[str, str]:
    """Python, fushap, and every installed library that a step depends on."""
    libraries = {name for _, names in _DEPENDENCIES.values() for name in names}
    found = {name: _version(name) for name in ("fushap", *sorted({*libraries, *_ALWAYS, "prefect"}))}
    return {"python": platform.python_version()} | {name: found for name, found in found.items() if found}


@cache
def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


@cache
def _hash_source(source: str) -> str:
    """`source` is a package, or a pattern of modules."""
    found = _ROOT.glob(source if source.endswith(".py") else f"{source}/**/[!.]*")
    kept = [file for file in found if file.is_file() and file.parent.name != "__pycache__"]
    return hash_json({file.relative_to(_ROOT).as_posix(): hash_file(file) for file in kept})

"""A simulated consortium as files: the sites' tables, a model and a study file."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import yaml

from fushap_lib.simulation import Consortium, simulate
from tasks.errors import UsageError

STUDY = "study.yaml"

_MODEL = "model.joblib"
_HEADER = "# A simulated consortium, written by `fushap demo`.\n"

_Writers = dict[str, Callable[[Path], object]]


def write_demo(folder: Path) -> dict[str, float] | None:
    """Write what is not there yet. Gives the true values, unless someone has edited the study file."""
    consortium = simulate("I")
    text, files = _files(consortium, ".csv", complete="clinic", target="registry")
    study = folder / STUDY
    ours = study.is_file() and study.read_bytes().startswith(_HEADER.encode())
    if not ours and (taken := [name for name in files if (folder / name).exists()]):
        raise UsageError(f"{folder / taken[0]} is not the demo's. Give the demo its own folder with --out.")
    _write_missing(folder, files)
    truth = {feature: float(value) for feature, value in consortium.truth.items()}
    return truth if study.read_bytes() == text else None


def write_consortium(folder: Path, consortium: Consortium, suffix: str = ".parquet") -> Path:
    """Write a consortium whose model is linear into a new folder, and give its study file."""
    _write_missing(folder, _files(consortium, suffix, complete="complete", target="target")[1])
    return folder / STUDY


def _files(consortium: Consortium, suffix: str, *, complete: str, target: str) -> tuple[bytes, _Writers]:
    """The study file's text, and how to write each file. It comes first, as it marks the others as ours."""

    def write_model(path: Path) -> None:
        from joblib import dump
        from sklearn.linear_model import LinearRegression

        features = consortium.complete.drop(columns=consortium.outcome)
        dump(LinearRegression().fit(features, consortium.model(features)), path)

    tables = {complete: consortium.complete, **consortium.partial, target: consortium.target}
    sites: dict[str, dict[str, object]] = {
        name: {
            "role": {complete: "complete", target: "target"}.get(name, "partial"),
            "path": f"data/{name}{suffix}",
        }
        for name in tables
    }
    for name, block in consortium.hidden.items():
        sites[name]["missing"] = list(block)
    study = {
        "name": "demo",
        "outcome": consortium.outcome,
        "model": {"path": _MODEL, "trusted": True},
        "features": list(consortium.truth.index),
        "sites": sites,
    }
    text = (_HEADER + yaml.safe_dump(study, sort_keys=False, default_flow_style=None)).encode()
    files: _Writers = {STUDY: lambda path: path.write_bytes(text), _MODEL: write_model}
    for name, table in tables.items():
        files[f"data/{name}{suffix}"] = partial(
            table.to_csv if suffix == ".csv" else table.to_parquet, index=False
        )
    return text, files


def _write_missing(folder: Path, files: _Writers) -> None:
    try:
        (folder / "data").mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise UsageError(f"{folder} cannot be the demo's folder: a file is in the way.") from None
    for name, write in files.items():
        if not (path := folder / name).exists():
            draft = path.with_name(f".{os.getpid()}.{path.name}")
            write(draft)
            draft.replace(path)

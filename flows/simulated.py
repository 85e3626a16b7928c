"""A simulated consortium as files: the sites' tables, a model and a study file."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import joblib
import yaml
from sklearn.linear_model import LinearRegression

from fushap_lib.simulation import Consortium, simulate
from tasks.errors import UsageError

STUDY = "study.yaml"

_MODEL = "model.joblib"
_HEADER = "# A simulated consortium, written by `fushap demo`.\n"


def write_demo(folder: Path) -> dict[str, float] | None:
    """Write what is not there yet. Gives the true values, unless someone has edited the study file."""
    consortium = simulate("I")
    files = _files(consortium, ".csv")
    study = folder / STUDY
    ours = study.is_file() and study.read_bytes().startswith(_HEADER.encode())
    if not ours and (taken := [name for name in files if (folder / name).exists()]):
        raise UsageError(f"{folder / taken[0]} is not the demo's. Give the demo its own folder with --out.")
    _write_missing(folder, files)
    if study.read_bytes() != _study_text(consortium, ".csv").encode():
        return None
    return {feature: float(value) for feature, value in consortium.truth.items()}


def write_consortium(folder: Path, consortium: Consortium, suffix: str = ".parquet") -> Path:
    """Write a consortium whose model is linear into a new folder, and give its study file."""
    _write_missing(folder, _files(consortium, suffix))
    return folder / STUDY


def _files(consortium: Consortium, suffix: str) -> dict[str, Callable[[Path], object]]:
    """The study file is first: it is what marks the others as ours."""

    def write_model(path: Path) -> None:
        features = consortium.complete.drop(columns=consortium.outcome)
        joblib.dump(LinearRegression().fit(features, consortium.model(features)), path)

    tables = {"complete": consortium.complete, **consortium.partial, "target": consortium.target}
    files: dict[str, Callable[[Path], object]] = {
        STUDY: lambda path: path.write_bytes(_study_text(consortium, suffix).encode()),
        _MODEL: write_model,
    }
    for site, table in tables.items():
        write = table.to_csv if suffix == ".csv" else table.to_parquet
        files[f"data/{site}{suffix}"] = partial(write, index=False)
    return files


def _study_text(consortium: Consortium, suffix: str) -> str:
    def site(name: str, role: str) -> dict[str, object]:
        missing = {"missing": list(consortium.hidden[name])} if role == "partial" else {}
        return {"role": role, "path": f"data/{name}{suffix}", **missing}

    roles = {"complete": "complete", **dict.fromkeys(consortium.partial, "partial"), "target": "target"}
    study = {
        "name": "demo",
        "outcome": consortium.outcome,
        "model": {"path": _MODEL, "trusted": True},
        "features": list(consortium.truth.index),
        "sites": {name: site(name, role) for name, role in roles.items()},
    }
    return _HEADER + yaml.safe_dump(study, sort_keys=False, default_flow_style=None)


def _write_missing(folder: Path, files: dict[str, Callable[[Path], object]]) -> None:
    try:
        (folder / "data").mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise UsageError(f"{folder} cannot be the demo's folder: a file is in the way.") from None
    for name, write in files.items():
        if not (path := folder / name).exists():
            draft = path.with_name(f".{os.getpid()}.{path.name}")
            write(draft)
            draft.replace(path)

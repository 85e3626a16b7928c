"""Load a study file, and find its sites' files."""

import glob
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from data_contracts.errors import StudyError
from data_contracts.study.conflicts import find_conflicts
from data_contracts.study.contract import contract_for
from data_contracts.study.messages import Place, describe, meant_key, place_of, unknown_key
from data_contracts.study.plain_yaml import read_yaml
from data_contracts.study.settings import Feature, Pooled, Site, Study
from fushap_lib.schema import Schema

_PARQUET = (".parquet", ".parq", ".pq")


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. A StudyError lists all its problems at once."""
    path = Path(path)
    data, problems = read_yaml(path)
    if not isinstance(data, dict):
        raise StudyError(
            f"{path.name}: a study file maps keys such as 'outcome', 'model' and 'sites' to their settings, "
            "and this file does not.\n  `fushap init` writes one from your data files."
        )
    data = _without_blanks(data)
    data.pop("$schema", None)
    if data.pop("folder", None) is not None:
        problems.append(f"folder: {unknown_key(('folder',))}")
    study, mistaken = _validate({"name": path.stem, "folder": path.parent.resolve()} | data, problems)
    if study is not None:
        # A conflict at a place that already has a problem would only echo it.
        problems += [
            f"{place}: {text}"
            for place, text in find_conflicts(study)
            if not any(f"{other}.".startswith(f"{place}.") for other in mistaken) or "." not in place
        ]
    if problems or study is None:
        raise StudyError(dict.fromkeys(problems))
    return _with_relative_paths(study)


def with_features(study: Study, features: Mapping[str, Feature]) -> Study:
    """The study with its features filled in, and checked again."""
    study = study.model_copy(update={"features": dict(features)})
    if conflicts := find_conflicts(study):
        raise StudyError(f"{place}: {text}" for place, text in conflicts)
    return study


def site_files(study: Study, site: str) -> list[Path]:
    """The files of a site's delivery that exist now, sorted by name, with the catalogs of SAS files."""
    found = {file for pattern in study.paths_at(site) for file in matching_files(study.folder, pattern)}
    for file in [file for file in found if file.suffix.lower() == ".sas7bdat"]:
        found.update(
            filter(Path.is_file, [file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")])
        )
    return sorted(found)


def sharing(study: Study, site: str) -> list[str]:
    """The sites that read any of this site's files, itself too."""
    own = set(map(os.path.normpath, study.paths_at(site)))
    return [name for name in study.sites if own.intersection(map(os.path.normpath, study.paths_at(name)))]


def matching_files(folder: Path, pattern: str) -> list[Path]:
    """The file of that very name, the parts of a Parquet folder, or what the pattern matches.

    Excel's lock files are passed over.
    """
    if os.path.isfile(folder / pattern):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        return [folder / pattern]
    if os.path.isdir(folder / pattern):  # noqa: PTH112
        # Spark and others keep their own records beside the parts, as in _SUCCESS.
        parts = matching_files(folder / pattern, "**/*")
        parts = [file for file in parts if "/_" not in f"/{file.relative_to(folder / pattern).as_posix()}"]
        return parts if all(file.suffix.lower() in _PARQUET for file in parts) else []
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207 (Path.glob takes hidden files)
    return [file for name in names if (file := folder / name).is_file() and not file.name.startswith("~$")]


def relative_name(study: Study, file: Path) -> str:
    """A file's name as reports give it."""
    return _relative(study.folder, file)


def written_path(folder: Path, file: Path) -> str:
    """A file's name as a study file in that folder gives it."""
    return _relative(folder, file.parent.resolve() / file.name)


def _relative(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive or a share
        return file.as_posix()


def contract_settings(study: Study, site: str) -> dict[str, Any]:
    """The settings that validating this site reads, as JSON for its cache key."""
    contract = contract_for(study, site)
    settings = contract.model_dump(mode="json", exclude=set() if contract.follow_up else {"follow_up"})
    if site in study.summaries:
        settings["summary"] = {"groups": study.groups, "align_on": study.sites[site].align_on}
    return settings


def schema_of(study: Study) -> Schema:
    return Schema(
        tuple(study.features),
        frozenset(name for name, feature in study.features.items() if feature.type == "category"),
        frozenset(name for name, feature in study.features.items() if feature.nullable),
        study.groups,
        {name: "date" for name, feature in study.features.items() if feature.type == "date"},
    )


def _without_blanks(data: dict[str, Any]) -> dict[str, Any]:
    """A key with nothing after it means the default."""
    if isinstance(sites := data.get("sites"), dict):
        data["sites"] = {
            name: {k: v for k, v in site.items() if v is not None or k not in Site.model_fields}
            if isinstance(site, dict)
            else site
            for name, site in sites.items()
        }
    return {key: value for key, value in data.items() if value is not None or key not in Study.model_fields}


def _validate(data: dict[str, Any], problems: list[str]) -> tuple[Study | None, list[str]]:
    """Validate, setting mistakes aside and trying again, so that conflicts are reported with them."""
    mistaken: list[Place] = []
    for _ in range(3):
        try:
            return Study.model_validate(data), [".".join(map(str, place)) for place in mistaken]
        except ValidationError as failure:
            errors = [(place_of(error), error) for error in failure.errors()]
        meant = {place: meant_key(place) for place, error in errors if error["type"] == "extra_forbidden"}
        # A key that is misspelt or was set aside is not absent, nor is a list empty whose item is wrong.
        explained = {(*place[:-1], key) for place, key in meant.items()}
        explained.update(place[:end] for place in mistaken for end in range(1, len(place) + 1))
        explained.update(place[:-1] for place, _ in errors)
        problems += [
            describe(error)
            for place, error in errors
            if error["type"] not in ("missing", "too_short") or place not in explained
        ]
        for place, error in errors:
            if error["type"] != "missing":
                _set_aside(data, place, meant.get(place))
                mistaken.append(place)
    return None, []


def _set_aside(data: Any, place: Place, meant: str | None) -> None:
    keys = [key for key in place if isinstance(key, str)]
    if keys[0] == "sites" and len(keys) == 2:
        return
    for key in keys[:-1]:
        data = data.get(key) if isinstance(data, dict) else None
    if isinstance(data, dict) and keys[-1] in data:
        value = data.pop(keys[-1])
        if keys[0] == "features" and len(keys) == 2:
            data[keys[-1]] = None
        elif meant is not None:
            data.setdefault(meant, value)


def _with_relative_paths(study: Study) -> Study:
    """A manifest keeps the study, and must hold no absolute path."""

    def relative(text: str) -> str:
        path = Path(os.path.expanduser(text.replace("\\", "/")))  # noqa: PTH111 (leaves ~$name alone)
        return written_path(study.folder, path) if path.is_absolute() else path.as_posix()

    def with_paths(files: Site | Pooled) -> Site | Pooled:
        summary = {"summary": relative(files.summary)} if isinstance(files, Site) and files.summary else {}
        return files.model_copy(update={"path": files.path and tuple(map(relative, files.path)), **summary})

    sites = {name: with_paths(site) for name, site in study.sites.items()}
    files = {key: relative(file) for key in ("path", "coefficients") if (file := getattr(study.model, key))}
    model = study.model.model_copy(update=files)
    pooled = study.pooled and with_paths(study.pooled)
    return study.model_copy(update={"sites": sites, "model": model, "pooled": pooled})

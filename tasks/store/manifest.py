"""The record of a run: manifest.json. It holds hashes, counts and statistics, and no absolute path."""

import json
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict

from tasks.errors import PipelineError

FORMAT = 1
MANIFEST = "manifest.json"

StepStatus = Literal["computed", "cached", "failed", "skipped"]
RunStatus = Literal["published", "unchanged", "failed"]


class FormatError(PipelineError):
    """The output folder was written by a later version."""


class Record(BaseModel):
    """Unknown fields are ignored, so that a later version can add some within one format."""

    model_config = ConfigDict(frozen=True)

    @classmethod
    def rows_of(cls, table: Any) -> tuple[Self, ...]:
        """A record for each row of a DataFrame, whose index is the first field. JSON has no NaN."""
        plain = table.astype(object).where(table.notna(), None).rename_axis(next(iter(cls.model_fields)))
        return tuple(map(cls.model_validate, plain.reset_index().to_dict("records")))


class StoredFile(Record):
    sha256: str
    size: int
    rows: int | None = None  # of a Parquet file


class Upstream(Record):
    """An artifact that a step read: where it lies, and the hash of its content."""

    step: str
    site: str | None = None
    key: str
    digest: str


class StepRecord(Record):
    """One step of a run. Its files lie in artifacts/<step>/<key>/, or for `publish` in the run's folder.

    Attributes:
        inputs: the hashes in the key beside the upstream digests, by kind: files, contract, model, settings,
            code.
        digest: the hash of the content that later steps read.
        rows: the rows of its largest table.
    """

    step: str
    site: str | None = None
    status: StepStatus
    key: str | None = None
    inputs: dict[str, str] = {}
    upstream: tuple[Upstream, ...] = ()
    files: dict[str, StoredFile] = {}
    digest: str | None = None
    rows: int | None = None
    seconds: float = 0

    @property
    def done(self) -> bool:
        return self.status in ("computed", "cached")


class Problem(Record):
    """Why a run failed. `message` is whole: the place, the fact and the way out."""

    message: str
    step: str | None = None
    site: str | None = None
    column: str | None = None
    count: int | None = None
    rows: tuple[int, ...] = ()


class Attribution(Record):
    feature: str
    value: float
    std_error: float | None
    ci_low: float | None
    ci_high: float | None
    rank: int


class Verdict(Record):
    """What a site did for the answer."""

    site: str
    role: str
    rows: int
    included: bool
    effective_rows: float | None = None
    p_value: float | None = None
    weight: float | None = None
    reason: str = ""


class StoredModel(Record):
    """The copy in artifacts/model/<sha256>/<file>: a model's file, or the source of a function's module."""

    file: str
    sha256: str
    function: str | None = None


class Manifest(Record):
    """Everything about one run.

    Attributes:
        status: on disk `published` or `failed`. A refresh that finds nothing new returns the latest run's
            manifest as `unchanged`.
        study: the resolved study, with the keys of the study file.
        loss: the copy of a loss that is a function.
        features_from: if the study file names no features, the hash of all that they were found from.
        contracts: each site's `SiteReport`, as JSON.
        excluded: why a site was left out under `on_contract_failure: exclude`. Such a site is in `sites`, and
            not in the library's result.
        delivered: when each site's table last changed.
        warnings: all of them: the estimate's, the contracts', and those of excluded or overdue sites.
        previous: the run that was the latest when this one began.
    """

    format: int = FORMAT
    run_id: str
    status: RunStatus
    name: str
    started: datetime
    finished: datetime
    study: dict[str, Any]
    seed: int
    versions: dict[str, str]
    model: StoredModel | None = None
    loss: StoredModel | None = None
    features_from: str | None = None
    steps: tuple[StepRecord, ...] = ()
    contracts: dict[str, dict[str, Any]] = {}
    excluded: dict[str, str] = {}
    delivered: dict[str, datetime] = {}
    attributions: tuple[Attribution, ...] = ()
    sites: tuple[Verdict, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    previous: str | None = None

    def step(self, step: str, site: str | None = None) -> StepRecord | None:
        return next((record for record in self.steps if (record.step, record.site) == (step, site)), None)

    def summary(self, directory: Path | None) -> dict[str, Any]:
        """What `--json` prints. `directory` is the run's folder, if it could be written."""
        shown = {"attributions", "sites", "warnings", "notes", "problems"}
        return {
            "run_id": self.run_id,
            "status": self.status,
            "directory": None if directory is None else str(directory),
            "steps": [record.model_dump(include={"step", "site", "status"}) for record in self.steps],
            **json.loads(self.model_dump_json(include=shown)),
        }


def failure_summary(messages: Sequence[str]) -> dict[str, Any]:
    """What `--json` prints when a command fails before there is a run."""
    empty: dict[str, Any] = {name: [] for name in ("steps", "attributions", "sites", "warnings", "notes")}
    listed = [Problem(message=message).model_dump(mode="json") for message in messages]
    return {"run_id": None, "status": "failed", "directory": None, **empty, "problems": listed}


def read_document(path: Path, place: str) -> Any:
    """A file's JSON. A later format is refused by name, before its fields can be misread."""
    document = json.loads(path.read_bytes())
    found = document.get("format") if isinstance(document, dict) else None
    if isinstance(found, int) and found > FORMAT:
        raise FormatError(
            f"{place} has format {found}, and this version of fushap reads up to format {FORMAT}. "
            "Upgrade fushap."
        )
    return document


def read_if_sound(directory: Path) -> Manifest | None:
    """The manifest in a run's folder, or None if it is missing or damaged. A later format is refused."""
    try:
        return Manifest.model_validate(
            read_document(directory / MANIFEST, f"runs/{directory.name}/{MANIFEST}")
        )
    except (FileNotFoundError, IsADirectoryError, ValueError):
        return None


def read_manifest(directory: Path) -> Manifest:
    if manifest := read_if_sound(directory):
        return manifest
    raise PipelineError(f"runs/{directory.name}/{MANIFEST} is missing or damaged. Restore it from a backup.")

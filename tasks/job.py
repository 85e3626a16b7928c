"""One step at one site, and its key. Imports no pandas, for `fushap status`."""

import threading
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from data_contracts.study import LossFunction, Study, site_files
from data_contracts.study.loading import relative_name
from data_contracts.study.loading import schema_of as schema_of
from fushap_lib.options import Loss, Options, Role
from fushap_lib.pipeline import STEPS, Step, pipeline
from fushap_lib.summaries.document import MOST_BYTES
from tasks.errors import PipelineError
from tasks.store.folder import Artifact, Store
from tasks.store.hashes import hash_code, hash_file, hash_json
from tasks.store.manifest import StepRecord, StoredModel, Upstream

StepId = tuple[str, str | None]  # the step, and the site if it runs per site
Reads = Mapping[str, StepId | list[StepId]]  # by the name of the step's parameter

_importing = threading.Lock()


@dataclass(frozen=True)
class Setting:
    """What all the jobs of a run share.

    Attributes:
        model: the model's copy, and `loss` that of a loss function.
        stored_only: load functions from their copies, as an audit must, and not from beside the study.
        token: tells this run from the others that a Dask worker has served.
    """

    study: Study
    store: Store
    model: StoredModel | None = None
    loss: StoredModel | None = None
    stored_only: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Job:
    """It may read only what its key hashes: its `inputs`, and the `upstream` artifacts that it `reads`."""

    step: str
    site: str | None
    setting: Setting
    reads: Reads = field(default_factory=dict)
    force: bool = False
    inputs: Mapping[str, str] = field(default_factory=dict)
    upstream: Mapping[StepId, StepRecord] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "inputs", {"code": hash_code(self.step), **self.inputs})

    def hashing(self, **inputs: str) -> Self:
        return replace(self, inputs={**self.inputs, **inputs})

    def after(self, records: Collection[StepRecord]) -> Self:
        return replace(self, upstream={(record.step, record.site): record for record in records})

    @cached_property
    def key(self) -> str:
        read = sorted([step, site or "", record.digest] for (step, site), record in self.upstream.items())
        return hash_json([self.step, self.site, dict(self.inputs), read])[:32]

    def find(self) -> Artifact | None:
        """The artifact that makes computing needless."""
        return None if self.force else self.setting.store.find(self.step, self.key)

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Import the step's code in here, once it is known to be the code that the key hashes.

        One thread at a time: two that import a large library at once can each find half of it.
        """
        if self.inputs["code"] != hash_code(self.step):
            raise PipelineError(
                "A Dask worker has another version of fushap or a library. Restart it from this environment."
            )
        with _importing:
            yield

    def record(self, status: str, artifact: Artifact | None = None) -> StepRecord:
        files = artifact.files if artifact else {}
        return StepRecord.model_validate(
            {
                "step": self.step,
                "site": self.site,
                "status": status,
                "key": self.key,
                "inputs": self.inputs,
                "upstream": [
                    Upstream.model_validate(r, from_attributes=True) for r in self.upstream.values()
                ],
                "files": files,
                "digest": artifact and artifact.digest,
                "rows": max((file.rows for file in files.values() if file.rows is not None), default=None),
            }
        )


def plan(study: Study, without: Collection[str] = ()) -> dict[StepId, Reads]:
    """Every step with what it reads, in the order in which they are shown. `without` names sites."""
    steps: dict[StepId, Reads] = {}

    def note(step: Step, site: str | None = None, /, **reads: Any) -> StepId:
        steps[step.name, site] = reads
        return step.name, site

    pipeline(
        note, {name: role for name, role in roles_of(study).items() if name not in without}, options_of(study)
    )
    return {
        (step, site): steps[step, site]
        for step in STEPS
        for site in (None, *study.sites)
        if (step, site) in steps
    }


def needs(reads: Reads) -> list[StepId]:
    """The steps that are read, each once."""
    lists = [read if isinstance(read, list) else [read] for read in reads.values()]
    return list(dict.fromkeys(step for steps in lists for step in steps))


def hash_delivery(study: Study, site: str) -> str:
    """The names and the content of the site's files."""

    def content(file: Path) -> str | None:
        with suppress(FileNotFoundError, PermissionError):  # that breaks the contract, and validation says so
            oversized = site in study.summaries and file.stat().st_size > MOST_BYTES
            return "oversized" if oversized else hash_file(file)
        return None

    return hash_json([(relative_name(study, file), content(file)) for file in site_files(study, site)])


def stamps(study: Study, site: str) -> dict[Path, tuple[int, ...]]:
    """What the file system says of the site's files, the time of writing first."""
    found: dict[Path, tuple[int, ...]] = {}
    for file in site_files(study, site):
        with suppress(FileNotFoundError):
            stat = file.stat()
            found[file] = (stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino)
    return found


def roles_of(study: Study) -> dict[str, Role]:
    return {name: site.role for name, site in study.sites.items()}


def options_of(study: Study, loss: Loss | None = None) -> Options:
    """`loss` is the loaded function, if the study names one. Only `row_scores` needs it."""
    given = {option.name: getattr(study, option.name) for option in fields(Options)}
    if isinstance(study.loss, LossFunction):
        given["loss"] = loss
    return Options(**given)

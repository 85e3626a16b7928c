"""Which steps a study has, what each reads, and so its key. Imports no pandas, for `fushap status`."""

import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from data_contracts.study import LossFunction, Study
from fushap_lib.options import POOLING_METHODS, STEP_OPTIONS, Loss, Options
from fushap_lib.schema import Schema
from tasks.errors import PipelineError
from tasks.store.folder import Artifact, Store
from tasks.store.hashes import hash_code, hash_json
from tasks.store.manifest import StepRecord, StoredModel, Upstream

StepId = tuple[str, str | None]  # the step, and the site if it runs per site

_importing = threading.Lock()


@dataclass(frozen=True)
class Setting:
    """What all the jobs of a run share.

    Attributes:
        model: the model's copy, and `loss` that of a loss function.
        stored_only: load functions from their copies, as an audit must, and not from beside the study.
    """

    study: Study
    store: Store
    model: StoredModel | None = None
    loss: StoredModel | None = None
    stored_only: bool = False


@dataclass(frozen=True)
class Job:
    """One step for one site, with all that its key hashes. It may read nothing else."""

    step: str
    site: str | None
    setting: Setting
    inputs: Mapping[str, str]
    upstream: Mapping[StepId, StepRecord] = field(default_factory=dict)
    force: bool = False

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


def plan(study: Study, without: Collection[str] = ()) -> dict[StepId, list[StepId]]:
    """Every step, in an order in which they can run, with the steps that it reads. `without` names sites."""

    def sites(*roles: Any) -> list[str]:
        return [name for name in study.sites_with(*roles) if name not in without]

    def each(step: str, names: list[str]) -> list[StepId]:
        return [(step, name) for name in names]

    complete, partial = sites("complete"), sites("partial")
    target = each("validate", sites("target") or complete)
    shared = list(dict.fromkeys(each("validate", complete) + target))
    pooled = each("validate", partial) if study.method in POOLING_METHODS else []

    steps: dict[StepId, list[StepId]] = {("validate", name): [] for name in study.sites}
    for name in sites("complete", "partial"):
        steps["density_ratio", name] = list(dict.fromkeys([("validate", name), *target]))
    steps["row_scores", None] = shared + pooled
    steps["preliminary", None] = [*shared, *each("density_ratio", complete), ("row_scores", None)]
    for name in partial:
        steps["control_variates", name] = [("validate", name), ("density_ratio", name), ("preliminary", None)]
    for name in partial:
        steps["screen", name] = [("control_variates", name)]
    verdicts = each("control_variates", partial) + each("screen", partial)
    steps["calibrate", None] = [("preliminary", None), *verdicts]
    steps["publish", None] = [step for step in steps if step[1] not in without]
    return steps


def hash_settings(step: str, setting: Setting, upstream: Collection[StepId]) -> str:
    """What a step between `validate` and `publish` reads of the study."""
    study = setting.study
    options, schema = options_of(study), schema_of(study)
    sites = {name: study.sites[name] for kind, name in upstream if kind == "validate" and name is not None}
    settings = {name: getattr(options, name) for name in STEP_OPTIONS[step]} | {
        "schema": [schema.features, sorted(schema.categories), sorted(schema.nullable), schema.groups],
        "columns": [study.outcome.name, study.cluster],
        "roles": {name: site.role for name, site in sites.items()},
    }
    if step == "row_scores":
        loss = setting.loss and setting.loss.model_dump()
        return hash_json(settings | {"loss function": loss, "trusted": study.model.trusted})
    return hash_json(settings | {"align_on": {name: site.align_on for name, site in sites.items()}})


def publish_job(
    setting: Setting, upstream: Mapping[StepId, StepRecord], validated: Collection[StepRecord], *, force: bool
) -> Job:
    """A run shows the whole study and every key, so any change in them calls for a new run."""
    study = setting.study
    keys = sorted(record.key or "" for record in (*upstream.values(), *validated))
    settings = [study.model_dump(mode="json"), list(study.sites), list(study.features)]
    inputs = {"settings": hash_json(settings), "keys": hash_json(keys), "code": hash_code("publish")}
    return Job("publish", None, setting, inputs, upstream, force)


def schema_of(study: Study) -> Schema:
    return Schema(
        tuple(study.features),
        frozenset(name for name, feature in study.features.items() if feature.type == "category"),
        frozenset(name for name, feature in study.features.items() if feature.nullable),
        study.groups,
    )


def options_of(study: Study, loss: Loss | None = None) -> Options:
    """`loss` is the loaded function, if the study names one. Only `row_scores` needs it."""
    given = {option.name: getattr(study, option.name) for option in fields(Options)}
    if isinstance(study.loss, LossFunction):
        given["loss"] = loss
    return Options(**given)

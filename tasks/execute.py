"""A step's work: find its artifact in the store, or else compute and store it.

pandas and the statistics are imported only when something must be computed.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from data_contracts.study import Study
from fushap_lib.pipeline import STEPS, VALIDATE
from tasks.errors import PipelineError
from tasks.job import Job, StepId, options_of, schema_of
from tasks.memory import keep
from tasks.model import copies
from tasks.outcome import Outcome
from tasks.store.folder import Content
from tasks.store.hashes import hash_json
from tasks.validate import keyed_by_delivery, validate

if TYPE_CHECKING:
    from fushap_lib.methods.base import Estimator

CHUNKS = "chunks"  # in artifacts/, the finished parts of a `row_scores` that is not yet whole


def keyed(job: Job) -> Job:
    """The job with the hashes of all that it reads beside its upstream artifacts."""
    if job.step == VALIDATE.name:
        return keyed_by_delivery(job)
    setting, study, step = job.setting, job.setting.study, STEPS[job.step]
    schema = schema_of(study)
    sites = {name: study.sites[name] for kind, name in job.upstream if kind == VALIDATE.name and name}
    settings = step.settings(options_of(study)) | {
        "schema": [schema.features, sorted(schema.categories), sorted(schema.nullable), schema.groups],
        "columns": _columns(study),
        "roles": {name: site.role for name, site in sites.items()},
    }
    if not step.uses_model:
        return job.hashing(settings=hash_json([settings, {name: s.align_on for name, s in sites.items()}]))
    settings |= {"loss function": setting.loss and setting.loss.model_dump(), "trusted": study.model.trusted}
    with job.importing():
        return job.hashing(settings=hash_json(settings), model=copies.fingerprint(job))


def _columns(study: Study) -> list[object]:
    """How `make_site` reads a validated table."""
    outcome = study.outcome.for_library()
    return [
        outcome if isinstance(outcome, str) else vars(outcome),
        study.cluster,
        *filter(None, [study.weight]),
    ]


def execute(job: Job) -> Outcome:
    if job.step == VALIDATE.name:
        return validate(job)
    job = keyed(job)
    if artifact := job.find():
        return Outcome(job.record("cached", artifact))
    return _stored(job, compute(job))


def compute(job: Job, known: Mapping[StepId, Any] = {}) -> Any:
    """The result of any step after `validate`, from stored artifacts and those `known`. Stores nothing."""
    step = STEPS[job.step]
    with job.importing():
        from tasks.inputs import inputs_of

        function, method = step.function, _method(job)
        model, doubts = _model(job) if step.uses_model else (None, ())
    if not step.uses_model:
        return function(method, **inputs_of(job, known))
    result = function(method, model, **inputs_of(job, known))
    return replace(result, warnings=(*doubts, *result.warnings))


def files_of(job: Job, result: object) -> dict[str, Content]:
    from tasks.store.codec import encode

    return encode(result, list(schema_of(job.setting.study).players))


def count_chunks(job: Job) -> int:
    """In how many parts `row_scores` can be spread over workers."""
    with job.importing():
        from fushap_lib.steps.row_scores import plan_chunks
        from tasks.inputs import inputs_of

        return len(plan_chunks(_method(job), **inputs_of(job)))


def score_chunk(index: int, job: Job) -> Outcome:
    """A process prepares the scorer for its first chunk, and keeps it."""
    store, key = job.setting.store, f"{job.key}.{index}"
    if not job.force and store.find(CHUNKS, key):
        return Outcome(job.record("cached"))
    with job.importing():
        from fushap_lib.steps import row_scores
        from tasks.inputs import inputs_of

    def prepare() -> tuple[row_scores.Scoring, tuple[str, ...]]:
        with job.importing():
            method, (model, doubts) = _method(job), _model(job)
        return row_scores.prepare_scoring(method, model, **inputs_of(job)), doubts

    scoring, doubts = keep(job.key, prepare)
    scores = scoring.score(scoring.chunks[index])
    store.put(CHUNKS, key, files_of(job, replace(scores, warnings=doubts * (index == 0) + scores.warnings)))
    return Outcome(job.record("computed"))


def join_chunks(count: int, job: Job) -> Outcome:
    """`row_scores` from its chunks: the same bytes as `execute` gives."""
    from fushap_lib.outputs import RowScores
    from fushap_lib.steps import row_scores
    from tasks.store.codec import decode

    store, players = job.setting.store, list(schema_of(job.setting.study).players)

    def read(key: str) -> RowScores:
        if (chunk := store.find(CHUNKS, key)) is None:
            raise PipelineError(
                "A chunk is not in the output folder. Dask's workers need that folder on a shared file "
                "system, at the same path."
            )
        files = {name: store.read(CHUNKS, key, chunk.digest, name, f) for name, f in chunk.files.items()}
        return decode(RowScores, files, players)

    outcome = _stored(job, row_scores.join_chunks([read(f"{job.key}.{index}") for index in range(count)]))
    store.discard(store.artifacts / CHUNKS)
    return outcome


def _stored(job: Job, result: object) -> Outcome:
    return Outcome(job.record("computed", job.setting.store.put(job.step, job.key, files_of(job, result))))


def _method(job: Job) -> "Estimator":
    from fushap_lib.methods.base import estimator

    loss = copies.load_loss(job.setting) if STEPS[job.step].uses_model else None
    return estimator(schema_of(job.setting.study), options_of(job.setting.study, loss))


def _model(job: Job) -> tuple[object, tuple[str, ...]]:
    """With what loading it warned of, which belongs in the result: a run shows no Python warning."""
    doubts: list[str] = []
    return copies.load(job.setting, doubts.append), tuple(doubts)

"""Each step's work: take its artifact from the store if it is sound, and else compute and store it.

pandas and the statistics are imported only when something must be computed.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from tasks.errors import PipelineError
from tasks.model import copies as model
from tasks.outcome import Outcome
from tasks.plan import Job, Setting, StepId, hash_settings
from tasks.store.hashes import hash_code
from tasks.store.manifest import StepRecord

CHUNKS = "chunks"  # in artifacts/, the finished parts of a `row_scores` that is not yet whole


def make_job(
    step: StepId, setting: Setting, upstream: Mapping[StepId, StepRecord], force: bool = False
) -> Job:
    """The job of any step between `validate` and `publish`."""
    inputs = {"settings": hash_settings(step[0], setting, upstream), "code": hash_code(step[0])}
    job = Job(*step, setting, inputs, upstream, force)
    return replace(job, inputs=inputs | {"model": model.fingerprint(job)}) if step[0] == "row_scores" else job


def run(job: Job) -> Outcome:
    if artifact := job.find():
        return Outcome(job.record("cached", artifact))
    with job.importing():
        from tasks.compute import files_of
    return Outcome(job.record("computed", job.setting.store.put(job.step, job.key, files_of(job))))


def score_chunk(job: Job, index: int) -> Outcome:
    store, key = job.setting.store, _chunk_key(job, index)
    if not job.force and store.find(CHUNKS, key):
        return Outcome(job.record("cached"))
    with job.importing():
        from tasks.compute import files_of_chunk
    store.put(CHUNKS, key, files_of_chunk(job, index))
    return Outcome(job.record("computed"))


def join_chunks(job: Job, count: int) -> Outcome:
    """`row_scores` from its chunks: the same bytes as `run` gives."""
    from tasks.compute import files_of_chunks

    store = job.setting.store
    files = files_of_chunks([partial(_read_chunk, job, index) for index in range(count)])
    artifact = store.put(job.step, job.key, files)
    store.discard(store.artifacts / CHUNKS)
    return Outcome(job.record("computed", artifact))


def _chunk_key(job: Job, index: int) -> str:
    return f"{job.key}.{index}"


def _read_chunk(job: Job, index: int) -> dict[str, bytes]:
    store, key = job.setting.store, _chunk_key(job, index)
    chunk = store.find(CHUNKS, key)
    if chunk is None:
        raise PipelineError(
            "A chunk is not in the output folder. Dask's workers need that folder on a shared file system, "
            "at the same path."
        )
    return {name: store.read(CHUNKS, key, chunk.digest, name, file) for name, file in chunk.files.items()}

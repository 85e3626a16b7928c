"""Which steps a run would compute, and why. Writes nothing."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from data_contracts.study import Study, site_files
from tasks import steps
from tasks.ledger import delivery_times, overdue
from tasks.model import copies as model
from tasks.outcome import label
from tasks.plan import Job, StepId, plan, publish_job
from tasks.publish import standing_publication
from tasks.store.folder import Store
from tasks.store.manifest import Manifest, StepRecord
from tasks.validate import validate_job

_CHANGES = {
    "files": "file changed",
    "contract": "contract changed",
    "model": "model changed",
    "settings": "settings changed",
    "code": "code or library versions changed",
}
_MOST_NAMED = 3


@dataclass(frozen=True)
class StepState:
    """A step is `stale` if it, or a step that it reads, must be computed."""

    step: str
    site: str | None
    status: Literal["cached", "stale", "skipped"]
    reason: str | None = None


@dataclass(frozen=True)
class Status:
    latest: str | None
    steps: tuple[StepState, ...]
    warnings: tuple[str, ...]

    @property
    def stale(self) -> list[StepState]:
        return [state for state in self.steps if state.status == "stale"]


def status(study: Study, store: Store) -> Status:
    latest = store.latest()
    setting, _ = model.with_features(model.identify(study, store, keep=False), latest)
    study = setting.study
    records: dict[StepId, StepRecord] = {}
    states: dict[StepId, StepState] = {}
    causes: dict[StepId, list[StepId]] = {}  # of the steps that are stale only because others are

    def look_up(job: Job) -> None:
        artifact = job.find()
        records[job.step, job.site] = job.record("cached" if artifact else "failed", artifact)
        states[job.step, job.site] = _state(job, latest, found=artifact is not None)

    for site in study.sites:
        look_up(validate_job(setting, site))
    validated = list(records.values())
    excluded = [record.site for record in validated if _still_excluded(record, study, latest) and record.site]

    for step, needs in plan(study, without=excluded).items():
        if step[0] == "validate":
            continue
        if waiting := [need for need in needs if states[need].status != "cached"]:
            causes[step] = list(
                dict.fromkeys(cause for need in waiting for cause in causes.get(need, [need]))
            )
            states[step] = StepState(*step, "stale", f"follows {_named(causes[step])}")
            continue
        upstream = {need: records[need] for need in needs}
        if step[0] == "publish":
            job = publish_job(setting, upstream, validated, force=False)
            states[step] = _state(job, latest, found=standing_publication(job, latest) is not None)
        else:
            look_up(steps.make_job(step, setting, upstream))

    left_out = "left out, since its delivery still breaks its contract"
    ordered = [
        StepState(*step, "skipped", left_out) if step[1] in excluded else states[step] for step in plan(study)
    ]
    warnings = overdue(study, delivery_times(study, validated, latest), datetime.now(UTC))
    return Status(latest.run_id if latest else None, tuple(ordered), tuple(warnings))


def _still_excluded(record: StepRecord, study: Study, latest: Manifest | None) -> bool:
    if latest is None or record.site not in latest.excluded or study.on_contract_failure != "exclude":
        return False
    before = latest.step("validate", record.site)
    return before is not None and before.key == record.key


def _state(job: Job, latest: Manifest | None, *, found: bool) -> StepState:
    if found:
        return StepState(job.step, job.site, "cached")
    before = latest.step(job.step, job.site) if latest else None
    return StepState(job.step, job.site, "stale", _why(job, before))


def _why(job: Job, before: StepRecord | None) -> str:
    if job.step == "validate" and not site_files(job.setting.study, job.site or ""):
        return "file is missing"
    if before is None or not before.done:
        return "not yet computed"
    if before.key == job.key:
        return "its files are missing or damaged"
    changes = [words for kind, words in _CHANGES.items() if before.inputs.get(kind) != job.inputs.get(kind)]
    read = {(upstream.step, upstream.site): upstream.digest for upstream in before.upstream}
    if new := [step for step, record in job.upstream.items() if read.get(step) != record.digest]:
        changes.append(f"{_named(new)} changed")
    return ", ".join(changes) or "its inputs changed"


def _named(some: list[StepId]) -> str:
    more = f" and {len(some) - _MOST_NAMED} more" if len(some) > _MOST_NAMED else ""
    return ", ".join(label(*step) for step in some[:_MOST_NAMED]) + more

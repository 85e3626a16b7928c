"""Which steps a run would compute, and why. Writes nothing."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from data_contracts.study import Study, site_files
from fushap_lib.pipeline import PUBLISH, VALIDATE
from tasks.execute import keyed
from tasks.job import Job, Reads, StepId, needs, plan
from tasks.ledger import delivery_times, overdue
from tasks.model import copies as model
from tasks.outcome import label
from tasks.publish import keyed_by_run, standing_publication
from tasks.store.folder import Store
from tasks.store.manifest import Manifest, StepRecord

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

    def look_up(step: StepId, reads: Reads) -> None:
        job = Job(*step, setting, reads).after([records[need] for need in needs(reads)])
        if job.step == PUBLISH.name:
            job = keyed_by_run(job, records.values())
            found = standing_publication(job, latest) is not None
        else:
            job = keyed(job)
            found = (artifact := job.find()) is not None
            records[step] = job.record("cached" if found else "failed", artifact)
        before = latest.step(*step) if latest else None
        states[step] = StepState(*step, "cached") if found else StepState(*step, "stale", _why(job, before))

    for site in study.sites:
        look_up((VALIDATE.name, site), {})
    excluded = [r.site for r in records.values() if _still_excluded(r, study, latest) and r.site]
    for step, reads in plan(study, without=excluded).items():
        if waiting := [need for need in needs(reads) if states[need].status != "cached"]:
            causes[step] = list(dict.fromkeys(c for need in waiting for c in causes.get(need, [need])))
            states[step] = StepState(*step, "stale", f"follows {_named(causes[step])}")
        elif step not in states:
            look_up(step, reads)

    left_out = "left out, since its delivery still breaks its contract"
    ordered = [
        StepState(*step, "skipped", left_out) if step[1] in excluded else states[step] for step in plan(study)
    ]
    warnings = overdue(study, delivery_times(study, records.values(), latest), datetime.now(UTC))
    return Status(latest.run_id if latest else None, tuple(ordered), tuple(warnings))


def _still_excluded(record: StepRecord, study: Study, latest: Manifest | None) -> bool:
    if latest is None or record.site not in latest.excluded or study.on_contract_failure != "exclude":
        return False
    before = latest.step("validate", record.site)
    return before is not None and before.key == record.key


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

"""The step `publish`: a run's folder, and then latest.json. A failed run gets a folder too."""

import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from tasks.execute import compute
from tasks.job import Job
from tasks.ledger import Ledger
from tasks.outcome import Outcome
from tasks.store.folder import Artifact, digest_of
from tasks.store.hashes import hash_file, hash_json
from tasks.store.manifest import Attribution, Manifest, StepRecord, StoredFile, Verdict

if TYPE_CHECKING:
    from fushap_lib.result import Result


def keyed_by_run(job: Job, records: Iterable[StepRecord]) -> Job:
    """A run shows the whole study and every step's key, so any change in them calls for a new run."""
    study, keys = job.setting.study, sorted(record.key or "" for record in records)
    settings = [study.model_dump(mode="json"), list(study.sites), list(study.features)]
    return job.hashing(settings=hash_json(settings), keys=hash_json(keys))


def publish(ledger: Ledger, job: Job) -> Outcome:
    records = [outcome.record for outcome in ledger.outcomes.values()]
    job = keyed_by_run(job, records)
    if record := standing_publication(job, ledger.previous):
        return Outcome(record.model_copy(update={"status": "cached"}))
    from data_contracts.checks.across_sites import compare_sites
    from tasks.inputs import read_content
    from tasks.report.published import write_run_files

    start, store, study = time.perf_counter(), job.setting.store, job.setting.study
    result = compute(job)
    tables = {site: read_content(job.after(records), site) for site in sorted(result.sites.index)}
    reports = [outcome.report for outcome in ledger.outcomes.values() if outcome.report]
    manifest = _with_result(ledger.manifest("published"), result, compare_sites(study, tables, reports))
    with store.staging() as draft:
        previous = store.runs / ledger.previous.run_id if ledger.previous else None
        write_run_files(draft, result, _with_step(manifest, job.record("computed")), previous)
        files = {
            file.name: StoredFile(sha256=hash_file(file), size=file.stat().st_size)
            for file in sorted(draft.iterdir())
        }
        record = job.record("computed", Artifact(key=job.key, files=files, digest=digest_of(files)))
        outcome = Outcome(record).taking(time.perf_counter() - start)
        store.add_run(draft, _with_step(manifest, outcome.record))
    return outcome


def standing_publication(job: Job, latest: Manifest | None) -> StepRecord | None:
    """The latest run's record of `publish`, if it has this key and all its files are sound."""
    record = latest.step("publish") if latest else None
    if latest is None or record is None or job.force or record.key != job.key:
        return None
    return record if job.setting.store.is_whole(latest.run_id, record.files) else None


def record_failure(ledger: Ledger) -> tuple[Manifest, Path | None]:
    """A failed run's manifest, and its folder unless the disk refuses that too."""
    manifest, store = ledger.manifest("failed"), ledger.setting.store
    with suppress(OSError), store.staging() as draft:
        with suppress(Exception):  # the page's own fault must not hide why the run failed
            from tasks.report.pages import write_failure_page

            write_failure_page(draft, manifest)
        return manifest, store.add_run(draft, manifest)
    return manifest, None


def _with_result(manifest: Manifest, result: "Result", comparisons: list[str]) -> Manifest:
    left_out = [
        Verdict(site=site, role="partial", rows=0, included=False, reason=f"Left out: {reason}")
        for site, reason in manifest.excluded.items()
    ]
    verdicts = [*Verdict.rows_of(result.sites), *left_out]
    order = list(manifest.study["sites"])
    return manifest.model_copy(
        update={
            "attributions": Attribution.rows_of(result.table),
            "sites": tuple(sorted(verdicts, key=lambda verdict: order.index(verdict.site))),
            "warnings": tuple(dict.fromkeys([*manifest.warnings, *result.warnings, *comparisons])),
            "notes": result.notes,
        }
    )


def _with_step(manifest: Manifest, record: StepRecord) -> Manifest:
    steps = tuple(record if step.step == record.step else step for step in manifest.steps)
    return manifest.model_copy(update={"steps": steps, "finished": datetime.now(UTC)})

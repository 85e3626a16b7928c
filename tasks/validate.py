"""The step `validate`: from a site's files to its validated table, with its suite and results beside it."""

import json
from typing import TYPE_CHECKING

from data_contracts.report import SiteReport
from data_contracts.study import Study, contract_settings
from data_contracts.words import without_first_rows
from tasks.job import Job, hash_delivery, stamps
from tasks.outcome import Outcome, PassingError
from tasks.shared_files import CHANGED, SharedFiles, shared_files
from tasks.store.folder import Artifact, Content
from tasks.store.hashes import hash_json
from tasks.store.manifest import Problem

if TYPE_CHECKING:
    from data_contracts.checks.validation import Delivery

REPORT = "report.json"


def validate(job: Job) -> Outcome:
    study, store, site = job.setting.study, job.setting.store, str(job.site)
    before, shared = stamps(study, site), shared_files(job)
    job = _keyed(job, shared)
    if shared:
        shared.remember(job)
    if artifact := job.find():
        report = _stored_report(job, artifact)
        report = report.with_ignored(shared.own_rows(job).ignored) if shared else report
        return Outcome(job.record("cached", artifact), report=report)
    with job.importing():
        from data_contracts.checks.suite import warm_up
        from data_contracts.checks.validation import validate_site, validate_source

        if site not in study.summaries:
            warm_up()
    delivery = validate_source(shared.source(job)) if shared else validate_site(study, site)
    # The key must be that of the bytes which were read. A coarse clock alone could miss a change.
    if not shared and (stamps(study, site) != before or hash_delivery(study, site) != job.inputs["files"]):
        raise PassingError(CHANGED)
    report = delivery.report
    if not report.passed:
        return Outcome(job.record("failed"), problems_of(report), report)
    if shared:  # this report is kept while other sites' rows come and go, which moves this site's
        report = report.model_copy(update={"warnings": tuple(map(without_first_rows, report.warnings))})
    files = _files_of(job, delivery) | {REPORT: _aside(report.model_dump(mode="json"))}
    return Outcome(job.record("computed", store.put(job.step, job.key, files)), report=report)


def _files_of(job: Job, delivery: "Delivery") -> dict[str, Content]:
    with job.importing():
        import pandas as pd

        from tasks.inputs import SUMMARY, Validated
        from tasks.store import codec

    if delivery.summary is not None:  # written anew, so that other line ends change no later key
        return {SUMMARY: Content(delivery.summary.to_json().encode(), delivery.summary.rows)}
    files = codec.encode(Validated.of(delivery))
    numbers = codec.encode_frame(pd.DataFrame({"row": delivery.row_numbers}))
    files["row_numbers.parquet"] = Content(numbers.data, numbers.rows, aside=True)
    return files | {"suite.json": _aside(delivery.suite), "results.json": _aside(delivery.results)}


def _aside(document: object) -> Content:
    return Content(json.dumps(document, indent=1).encode(), aside=True)


def keyed_by_delivery(job: Job) -> Job:
    return _keyed(job, shared_files(job))


def _keyed(job: Job, shared: SharedFiles | None) -> Job:
    study, site = job.setting.study, str(job.site)
    files = shared.own_rows(job).sha256 if shared else hash_delivery(study, site)
    return job.hashing(files=files, contract=hash_json(contract_settings(study, site)))


def last_written(study: Study, site: str) -> float | None:
    """When the newest of the site's files was written."""
    return max((stamp[0] / 1e9 for stamp in stamps(study, site).values()), default=None)


def problems_of(report: SiteReport) -> tuple[Problem, ...]:
    return tuple(
        Problem(message=p.text(), step="validate", site=p.site, column=p.column, count=p.count, rows=p.rows)
        for p in report.problems
    )


def _stored_report(job: Job, artifact: Artifact) -> SiteReport:
    content = job.setting.store.read(job.step, job.key, artifact.digest, REPORT, artifact.files[REPORT])
    return SiteReport.model_validate_json(content)

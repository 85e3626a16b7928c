"""The step `validate`: from a site's files to its validated table, with its suite and results beside it."""

import json
from pathlib import Path

from data_contracts.report import SiteReport
from data_contracts.study import Study, contract_settings, site_files
from tasks.job import Job, hash_delivery
from tasks.outcome import Outcome, PassingError
from tasks.store.folder import Artifact, Content
from tasks.store.hashes import hash_json
from tasks.store.manifest import Problem

REPORT = "report.json"


def validate(job: Job) -> Outcome:
    study, store, site = job.setting.study, job.setting.store, str(job.site)
    before = _stamps(study, site)
    job = keyed_by_delivery(job)
    if artifact := job.find():
        return Outcome(job.record("cached", artifact), report=_stored_report(job, artifact))
    with job.importing():
        import pandas as pd

        from data_contracts.checks.suite import warm_up
        from data_contracts.checks.validation import validate_site
        from tasks.inputs import Validated
        from tasks.store import codec

        warm_up()
    delivery = validate_site(study, site)
    # The key must be that of the bytes which were read. A coarse clock alone could miss a change.
    if _stamps(study, site) != before or hash_delivery(study, site) != job.inputs["files"]:
        raise PassingError("its file changed while it was read. Let the delivery finish, and run again.")
    report = delivery.report
    if not report.passed:
        return Outcome(job.record("failed"), problems_of(report), report)

    files = codec.encode(Validated(delivery.table, report.dropped_rows))
    numbers = codec.encode_frame(pd.DataFrame({"row": delivery.row_numbers}))
    files["row_numbers.parquet"] = Content(numbers.data, numbers.rows, aside=True)
    documents = {"suite.json": delivery.suite, "results.json": delivery.results}
    for name, document in (documents | {REPORT: report.model_dump(mode="json")}).items():
        files[name] = Content(json.dumps(document, indent=1).encode(), aside=True)
    return Outcome(job.record("computed", store.put(job.step, job.key, files)), report=report)


def keyed_by_delivery(job: Job) -> Job:
    study, site = job.setting.study, str(job.site)
    return job.hashing(files=hash_delivery(study, site), contract=hash_json(contract_settings(study, site)))


def last_written(study: Study, site: str) -> float | None:
    """When the newest of the site's files was written."""
    return max((stamp[0] / 1e9 for stamp in _stamps(study, site).values()), default=None)


def problems_of(report: SiteReport) -> tuple[Problem, ...]:
    return tuple(
        Problem(message=p.text(), step="validate", site=p.site, column=p.column, count=p.count, rows=p.rows)
        for p in report.problems
    )


def _stamps(study: Study, site: str) -> dict[Path, tuple[int, ...]]:
    stamps: dict[Path, tuple[int, ...]] = {}
    for file in site_files(study, site):
        try:
            stat = file.stat()
        except FileNotFoundError:
            continue
        stamps[file] = (stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino)
    return stamps


def _stored_report(job: Job, artifact: Artifact) -> SiteReport:
    content = job.setting.store.read(job.step, job.key, artifact.digest, REPORT, artifact.files[REPORT])
    return SiteReport.model_validate_json(content)

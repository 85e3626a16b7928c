"""A job's upstream artifacts, as the library's types. What many jobs share is read once in a process."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_type_hints

import pandas as pd

from data_contracts.checks.summary import site_of_summary
from data_contracts.study import Study
from fushap_lib.pipeline import STEPS, VALIDATE
from fushap_lib.site import Site, make_site
from fushap_lib.summaries.summary import Summary
from tasks.job import Job, StepId, needs, schema_of
from tasks.memory import keep
from tasks.store.codec import decode

if TYPE_CHECKING:
    from data_contracts.checks.validation import Delivery

SUMMARY = "summary.json"  # what `validate` stores of a site that keeps its rows


@dataclass(frozen=True, eq=False)
class Validated:
    """All that later steps read of a delivery, so a file that is saved again changes none of their keys."""

    table: pd.DataFrame
    dropped_rows: int
    incomplete: pd.DataFrame | None = None  # the rows that were dropped only for a gap in a feature
    weightless_rows: int | None = None  # a table of format 1 has no such count

    @staticmethod
    def of(delivery: "Delivery") -> "Validated":
        report = delivery.report
        return Validated(delivery.table, report.dropped_rows, delivery.incomplete, report.weightless_rows)

    def site(self, study: Study, name: str) -> Site:
        declared = study.sites[name]
        return make_site(
            name,
            declared.role,
            self.table,
            schema_of(study),
            outcome=study.outcome.for_library(),
            weight=study.weight,
            cluster=study.cluster,
            align_on=declared.align_on,
            gaps=study.gaps,
            dropped_rows=self.dropped_rows,
            weightless_rows=self.weightless_rows or 0,
            incomplete=self.incomplete,
        )


def site_of(study: Study, name: str, delivery: "Delivery") -> Site:
    """As the steps would read it from the store."""
    if delivery.summary is not None:
        return site_of_summary(study, name, delivery.summary)
    return Validated.of(delivery).site(study, name)


def inputs_of(job: Job, known: Mapping[StepId, Any] = {}) -> dict[str, Any]:
    """The arguments of the step's function. Results that are `known` are not read."""

    def read(step: StepId) -> Any:
        return known[step] if step in known else _read(job, step)

    def argument(steps: StepId | list[StepId]) -> Any:
        many = steps if isinstance(steps, list) else [steps]
        if known or job.site is None or all(site == job.site for _, site in many):
            values = [*map(read, many)]
        else:  # the other sites' jobs read it too
            key = repr(job.setting.study), *((step, job.upstream[step].digest) for step in many)
            values = keep(key, lambda: [*map(read, many)])
        return values if isinstance(steps, list) else values[0]

    return {name: argument(steps) for name, steps in job.reads.items()}


def read_site(job: Job, name: str) -> Site:
    """As the job reads it: with its gaps filled, if they are."""
    site: Site = _read(job, next(step for step in needs(job.reads) if step[1] == name))
    return site


def read_content(job: Job, site: str) -> pd.DataFrame | Summary:
    """The site's validated table, or its summary."""
    stored = _validated(job, site)
    return stored if isinstance(stored, Summary) else stored.table


def _validated(job: Job, site: str) -> Validated | Summary:
    files = _files(job, (VALIDATE.name, site))
    return Summary.from_json(files[SUMMARY]) if SUMMARY in files else decode(Validated, files)


def _read(job: Job, step: StepId) -> Any:
    if step[0] == VALIDATE.name:
        study, name = job.setting.study, str(step[1])
        stored = _validated(job, name)
        return (
            site_of_summary(study, name, stored) if isinstance(stored, Summary) else stored.site(study, name)
        )
    kind = get_type_hints(STEPS[step[0]].function)["return"]
    return decode(kind, _files(job, step), list(schema_of(job.setting.study).players))


def _files(job: Job, step: StepId) -> dict[str, bytes]:
    record, store = job.upstream[step], job.setting.store
    assert record.key is not None and record.digest is not None
    tables = {name: file for name, file in record.files.items() if name.endswith((".parquet", SUMMARY))}
    return {name: store.read(step[0], record.key, record.digest, name, file) for name, file in tables.items()}

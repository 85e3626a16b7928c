"""The site's side of a summary: from a brief and an export, through the brief's contract."""

from collections.abc import Sequence
from dataclasses import dataclass

from data_contracts.checks.reading import Reader
from data_contracts.checks.singling import singling_out
from data_contracts.checks.validation import validate_source
from data_contracts.conversion.selection import Selector
from data_contracts.report import Problem, SiteReport
from data_contracts.study import Study
from data_contracts.study.contract import Contract
from fushap_lib.errors import DataError
from fushap_lib.exchange import summary_for
from fushap_lib.summaries.brief import Brief
from fushap_lib.summaries.summary import Summary
from tasks.inputs import site_of


@dataclass(frozen=True)
class Summarizing:
    """There is a summary unless there are problems."""

    contract: Contract
    report: SiteReport
    summary: Summary | None
    problems: Sequence[Problem]


def summarize_export(study: Study, brief: Brief, *, min_count: int, show_values: bool) -> Summarizing:
    """`study` is the one in the brief."""
    (name,) = study.sites
    files: list[Selector] = []
    source = Reader(study).read(name, watch=files.append)
    delivery = validate_source(source, show_values=show_values)
    contract, report = source.contract, delivery.report
    if problems := report.problems or singling_out(contract, files, min_count):
        return Summarizing(contract, report, None, problems)
    try:
        summary = summary_for(
            site_of(study, name, delivery),
            brief,
            outcome=study.outcome.for_library(),
            cluster=study.cluster,
            weight=study.weight,
            min_count=min_count,
        )
    except DataError as error:
        message, way_out = str(error).removeprefix(f"{name}: "), "Check the export, or tell the coordinator."
        return Summarizing(contract, report, None, [Problem(site=name, message=message, way_out=way_out)])
    return Summarizing(contract, report, summary, ())

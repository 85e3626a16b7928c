"""Import what a run will need while its server starts, which would otherwise be idle time."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path

from data_contracts.study import Study
from tasks.job import hash_delivery
from tasks.store.folder import Store


def warm_up(study: Study, out: Path) -> None:
    """A guess from the latest run. A wrong one, or a failure that the run will report, costs only time."""
    with suppress(Exception):
        latest = Store(out).latest()
        records = [r for r in latest.steps if r.step == "validate"] if latest else []
        before = {record.site: record.inputs.get("files") for record in records}
        if any(before.get(site) != hash_delivery(study, site) for site in study.sites):
            import_module("data_contracts.checks.validation")
            import_module("data_contracts.checks.suite").warm_up()
            import_module("fushap_lib.steps.row_scores")
            import_module("tasks.report.published")
        elif study.model.function is not None:
            import_module("fushap_lib.steps.row_scores")

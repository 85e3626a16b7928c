"""A run's published files: the tables, the charts and report.html.

The modules that need pandas or matplotlib load only when a result is published.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from tasks.store.manifest import Manifest

if TYPE_CHECKING:
    from fushap_lib.result import Result

REPORT = "report.html"


def write_run_files(directory: Path, result: Result, manifest: Manifest, previous: Path | None) -> None:
    """Write a published run's tables, charts and page. The same inputs give the same bytes.

    `previous` is the folder of the last published run, if there is one. It may be damaged.
    """
    from tasks.report import figures, published, settings, tables

    sites = tables.site_table(result, manifest)
    tables.write_tables(directory, result, sites)
    charts = figures.draw_charts(result, settings.outcome(manifest))
    for name, chart in charts.items():
        (directory / f"{name}.svg").write_bytes(chart.whole.encode())
    (directory / REPORT).write_bytes(published.page(result, manifest, sites, charts, previous).encode())


def write_failure_page(directory: Path, manifest: Manifest) -> None:
    """Write the page of a failed run, which tells each site what to mend."""
    from tasks.report import pages

    (directory / REPORT).write_bytes(pages.failure_page(manifest).encode())

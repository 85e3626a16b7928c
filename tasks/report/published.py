"""The files of a published run, and what its page's template shows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from markupsafe import Markup

from fushap_lib import display
from fushap_lib.outputs import COUNTS
from fushap_lib.registry import METHODS
from fushap_lib.result import Result
from tasks.report import REPORT, findings, methods, pages, settings, tables
from tasks.report.changes import changes_since
from tasks.report.course import course_of
from tasks.report.disclosure import SMALLEST_COUNT
from tasks.report.figures import FOREST_FEATURES, PANEL_ROWS, Chart, draw_charts, for_page
from tasks.report.labels import labelled, labels_of
from tasks.store.manifest import Manifest

# As many columns of values as fit a printed page.
_SITES_COMPARED = 6


def write_run_files(directory: Path, result: Result, manifest: Manifest, previous: Path | None) -> None:
    """Write a published run's tables, charts and page. The same inputs give the same bytes.

    `previous` is the folder of the last published run, if there is one. It may be damaged.
    """
    tables.write_tables(directory, result, tables.site_table(result, manifest))
    charts = draw_charts(labelled(result, labels_of(manifest, result)), settings.outcome(manifest))
    for name, chart in charts.items():
        (directory / f"{name}.svg").write_bytes(chart.whole.encode())
    (directory / REPORT).write_bytes(report_page(result, manifest, charts, previous).encode())


def report_page(result: Result, manifest: Manifest, charts: dict[str, Chart], previous: Path | None) -> str:
    labels, options = labels_of(manifest, result), settings.options(manifest)
    sites, result = tables.site_table(result, manifest), labelled(result, labels)
    features = _features(result)
    follow_up = tables.shown_follow_up(result)
    moves = findings.moves(result)
    compared = result.leave_one_out.loc[list(moves)[:_SITES_COMPARED]]
    return pages.render(
        "report.html",
        manifest,
        result=result,
        labels=labels,
        renamed={name: label for name, label in labels.items() if label != name},
        method=METHODS[result.method],
        outcome=settings.outcome(manifest),
        options=options,
        course=course_of(result, options),
        settings=settings.in_force(manifest),
        loss=display.loss_name(result.scoring.loss),
        number=display.number_format(features),
        share=display.share_format(row["share"] for row in features),
        features=features,
        shown_rows=PANEL_ROWS,
        performance=[(row, _own_format(row)) for row in display.records(result.performance, "measure")],
        forest_features=FOREST_FEATURES,
        withheld=[site for site in result.population if result.sites["rows"][site] < SMALLEST_COUNT],
        findings=findings.findings(result),
        sites=[{**row, "reason": _news(row)} for row in display.records(sites, "site")],
        timed=settings.timed(manifest),
        follow_up=display.records(follow_up, "site"),
        counts_withheld=follow_up.isna().any(axis=None),
        smallest_count=SMALLEST_COUNT,
        map_is_merged=charts["missing_blocks"].panels != [charts["missing_blocks"].whole],
        blocks=_blocks(result),
        moves=moves,
        without_site=compared.reindex(columns=result.table.index).to_dict("index"),
        panels={name: _panels(name, chart) for name, chart in charts.items()},
        previous=previous and previous.name,
        changes=previous and changes_since(previous, manifest),
        methods=methods.paragraph(result, manifest),
    )


def _features(result: Result) -> list[display.Row]:
    """A row per feature, the largest first."""
    table = display.by_value(result.table).assign(
        rank_low=result.simultaneous["rank_low"],
        rank_high=result.simultaneous["rank_high"],
        between_sites=result.between_sites,
        width_share=findings.width_shares(result.table, result.single_site),
    )
    others = {"alone": result.single_site, "without_partial": result.without_partial, "share": result.shares}
    rows = {name: other.reindex(table.index).to_dict("index") for name, other in others.items()}
    return [
        {**row, **{name: rows[name][row["feature"]] for name in others}}
        for row in display.records(table, "feature")
    ]


def _news(site: display.Row) -> str:
    """The reason for a site's verdict, unless its role or the study's `population` says as much."""
    plain = site["included"] and (site["role"] != "partial" or site["reason"] == COUNTS)
    return "" if plain else display.reason(site)


def _own_format(row: display.Row) -> Callable[[Any], str]:
    """Measures have scales of their own."""
    error = (row["ci_high"] - row["ci_low"]) / 4
    return display.number_format(
        {"value": row[end], "std_error": error} for end in ("ci_low", "value", "ci_high")
    )


def _blocks(result: Result) -> dict[tuple[str, ...], list[str]]:
    """The sites that lack each block."""
    blocks: dict[tuple[str, ...], list[str]] = {}
    for site, block in result.missing.items():
        if block:
            blocks.setdefault(tuple(block), []).append(site)
    return blocks


def _panels(name: str, chart: Chart) -> dict[str, list[Markup]]:
    """Matplotlib has escaped the names in the charts."""
    sizes = {"wide": chart.panels, "narrow": chart.narrow_panels}
    return {
        size: [Markup(for_page(svg, f"{name}-{size}-{index}")) for index, svg in enumerate(panels)]
        for size, panels in sizes.items()
    }

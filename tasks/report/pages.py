"""Renders the templates. Whatever they print is escaped, and its control characters are spelled out."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from data_contracts.report import SiteReport
from fushap_lib import display
from tasks.report import REPORT, disclosure
from tasks.store.manifest import Manifest

_MONTHS = "January February March April May June July August September October November December"


def render(template: str, manifest: Manifest, **context: object) -> str:
    """A page, with what every page shows of the run."""
    reports = [SiteReport.model_validate(report) for report in manifest.contracts.values()]
    broken_first = sorted(reports, key=lambda report: report.passed)
    return _environment().get_template(template).render(context, run=manifest, reports=broken_first)


def write_failure_page(directory: Path, manifest: Manifest) -> None:
    """Tell each site what to mend: a broken contract from its own report, and the rest from the manifest."""
    broken = {site for site, report in manifest.contracts.items() if report.get("problems")}
    others = [
        p.message for p in manifest.problems if p.site not in broken or p.step not in (None, "validate")
    ]
    steps: dict[str, Counter[str]] = {}
    for record in manifest.steps:
        steps.setdefault(record.step, Counter())[record.status] += 1
    page = render("failure.html", manifest, other_problems=others, steps=steps)
    (directory / REPORT).write_bytes(page.encode())


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        finalize=_printable,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["finite"] = display.is_number
    environment.filters |= {
        "count": display.count,
        "date": _date,
        "discreet": disclosure.discreet,
        "p_value": _p_value,
        "percent": _percent,
        "own_numbers": _own_numbers,
        "own_shares": _own_shares,
    }
    return environment


def _printable(value: object) -> object:
    return display.plain(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _date(time: datetime) -> str:
    """In English and UTC, whatever the machine's locale."""
    time = time.astimezone(UTC)
    return f"{time.day} {_MONTHS.split()[time.month - 1]} {time.year}, {time:%H:%M} UTC"


def _p_value(p: float) -> str:
    return "< 0.0001" if p < 0.0001 else f"{p:#.2g}"


def _own_numbers(gain: object) -> Callable[[Any], str]:
    """The format for one value and its interval."""
    return display.number_format([vars(gain)])


def _own_shares(gain: object) -> Callable[[Any], str]:
    """The format for one share and its interval."""
    return display.share_format([vars(gain)])


def _percent(share: float) -> str:
    if not display.is_number(share):
        return display.NO_NUMBER
    return "under 1%" if 0 < share < 0.01 else f"{share:.0%}"

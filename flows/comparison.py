"""Several methods on one study, in memory: the files are read once, and methods share their row scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from data_contracts.checks.across_sites import compare_sites
from data_contracts.checks.discover import default_features
from data_contracts.checks.reading import Reader
from data_contracts.checks.validation import validate_site
from data_contracts.study import Study, with_features
from fushap_lib.errors import FushapError, OptionError
from fushap_lib.estimation import run_in_memory
from fushap_lib.scoring.facts import ModelFacts
from fushap_lib.site import Site
from tasks.errors import describe, show_if_debugging
from tasks.inputs import site_of
from tasks.job import options_of, schema_of
from tasks.model.copies import load_in_place
from tasks.store.manifest import Attribution, Problem, Record, Verdict
from tasks.validate import problems_of


class Attempt(Record):
    """One method's answer, or the reason that there is none."""

    method: str
    status: Literal["computed", "refused", "failed"]
    reason: str | None = None
    study_at_fault: bool = False
    attributions: tuple[Attribution, ...] = ()
    sites: tuple[Verdict, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Comparison:
    """With a broken contract there are no attempts. There are problems only if there is no answer."""

    attempts: tuple[Attempt, ...]
    warnings: tuple[str, ...]
    problems: tuple[Problem, ...]

    @property
    def answers(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts if attempt.status == "computed"]


def compare_methods(study: Study, methods: Sequence[str], progress: Callable[[str], None]) -> Comparison:
    model, loss = load_in_place(study)
    if not study.features:
        study = with_features(study, default_features(study, ModelFacts(model)))
    reader = Reader(study)
    deliveries = {site: validate_site(study, site, reader=reader) for site in study.sites}
    reports = [delivery.report for delivery in deliveries.values()]
    warnings = list(dict.fromkeys(warning for report in reports for warning in report.warnings))
    broken = [report for report in reports if not report.passed]
    problems = tuple(problem for report in broken for problem in problems_of(report))
    if any(study.on_contract_failure == "fail" or report.role != "partial" for report in broken):
        return Comparison((), tuple(warnings), problems)

    warnings += [
        f"{p.site} is left out, because its delivery breaks its contract: {p.message}" for p in problems
    ]
    sound = {site: delivery for site, delivery in deliveries.items() if delivery.report.passed}
    warnings += compare_sites(study, {site: delivery.content for site, delivery in sound.items()}, reports)
    sites = [site_of(study, name, delivery) for name, delivery in sound.items()]
    scores: dict[str, Any] = {}
    attempts = []
    for method in methods:
        attempts.append(_attempt(study.model_copy(update={"method": method}), model, loss, sites, scores))
        progress(f"{method}: {attempts[-1].status}")
    answered = any(attempt.reason is None for attempt in attempts)
    reasons = [] if answered else dict.fromkeys(str(attempt.reason) for attempt in attempts)
    return Comparison(tuple(attempts), tuple(warnings), tuple(Problem(message=text) for text in reasons))


def _attempt(study: Study, model: object, loss: Any, sites: list[Site], scores: dict[str, Any]) -> Attempt:
    try:
        result = run_in_memory(model, sites, schema_of(study), options_of(study, loss), scores)
    except (Exception, SystemExit) as error:
        show_if_debugging(error)
        return Attempt(
            method=study.method,
            status="refused" if isinstance(error, FushapError) else "failed",
            reason=describe(error),
            study_at_fault=isinstance(error, OptionError),
        )
    return Attempt(
        method=study.method,
        status="computed",
        attributions=Attribution.rows_of(result.table),
        sites=Verdict.rows_of(result.sites),
        warnings=result.warnings,
        notes=result.notes,
    )

"""`fushap check`: the contracts, and the sites against each other and the model. Needs no Prefect."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

from flows.cli import BROKEN_CONTRACT, DONE, print_json, printing_to_stderr, terminal
from flows.cli.arguments import Commands, add_command
from fushap_lib.errors import ModelError

if TYPE_CHECKING:
    from data_contracts.report import Problem, SiteReport
    from data_contracts.study import Study
    from fushap_lib.scoring.facts import ModelFacts
    from tasks.model.trial import Trial

_EXAMPLES = """\
examples:
  fushap check study.yaml                             every site, also against the others and the model
  fushap check study.yaml --site turin                one site; the others' files need not be here
  fushap check study.yaml --site turin --show-values  with the offending values, for the site's own eyes"""
_VERDICTS = {True: "met", False: "BROKEN"}


def register(commands: Commands) -> None:
    summary = "test the sites' files against their contracts"
    parser = add_command(commands, "check", _check, summary, _EXAMPLES, ("study", "--json"))
    parser.add_argument("--site", metavar="S", action="append", help="check only this site; may be repeated")
    parser.add_argument(
        "--show-values", action="store_true", help="add the offending cells' values to messages"
    )


def study_with_features(path: Path, sites: Sequence[str]) -> Study:
    """The study with the features that a run would use. If it lists them, some `sites` need no model."""
    from data_contracts.errors import StudyError
    from data_contracts.study import load_study, with_features
    from data_contracts.study.contract import contract_for

    study = load_study(path)
    for site in sites:
        contract_for(study, site)  # refuses an unknown name before any file is read
    if study.features and (sites or not (study.folder / (study.model.file or "")).is_file()):
        return study
    from data_contracts.checks.discover import default_features

    facts = _model_facts(study)
    if not study.features:
        study = with_features(study, default_features(study, facts))
    try:
        facts.check(list(study.features))
    except ModelError as error:
        raise StudyError(f"features: {error}") from None
    return study


def _model_facts(study: Study) -> ModelFacts:
    from fushap_lib.scoring.facts import ModelFacts
    from tasks.model.files import load_model

    model, folder = study.model, study.folder
    path = None if model.file is None else folder / model.file
    try:
        with redirect_stdout(sys.stderr):
            facts = ModelFacts(
                load_model(
                    path=path, function=model.function, trusted=model.trusted, folder=folder, link=model.link
                )
            )
        facts.features()  # refuses a model that is not fitted
    except ModelError as error:
        instead = (
            "the features were not compared with its own"
            if study.features
            else "the complete site's columns stand in for its features"
        )
        terminal.log(f"The model was not loaded, so {instead}. {error}")
        return ModelFacts()
    return facts


def _check(arguments: argparse.Namespace) -> int:
    study = study_with_features(arguments.study, arguments.site or ())
    from data_contracts.checks.across_sites import Comparison
    from data_contracts.checks.reading import Reader
    from data_contracts.checks.validation import validate_site
    from tasks.exchange import Population

    reader, comparison, reports = Reader(study), Comparison(study), []
    population = Population(study)
    # A site that tests its own file does not run the model, whatever a study file that it was sent trusts.
    trial = None if arguments.site else _trial(study)
    for site in dict.fromkeys(arguments.site or study.sites):
        delivery = validate_site(study, site, show_values=arguments.show_values, reader=reader)
        comparison.add(site, delivery.content)
        if study.summaries:
            population.add(site, delivery)
        reports.append(delivery.report)
        if trial:
            trial.add(site, delivery.content)
    problems = [problem for report in reports for problem in report.problems]
    problems = (problems or comparison.too_few(reports)) + comparison.problems()
    own = dict.fromkeys(warning for report in reports for warning in report.warnings)
    warnings = [*own, *comparison.warnings(reports)]
    if not problems:
        problems, doubts = population.judge_summaries()
        warnings += doubts
    untried = None
    if trial:
        # Another library's warning may quote a row.
        with printing_to_stderr(), catch_warnings(action="ignore"):
            untried = trial.run()
        problems, warnings = problems + trial.problems, warnings + trial.warnings
    if arguments.json:
        print_json(_summary(reports, problems, warnings))
    else:
        _print_reports(reports)
        if untried:
            terminal.say(f"\nThe model was not tried on the rows: {untried}.")
    terminal.warnings(warnings)
    terminal.problems(problem.text() for problem in problems)
    return BROKEN_CONTRACT if problems else DONE


def _trial(study: Study) -> Trial:
    from tasks.model.trial import Trial

    return Trial(study)


def _summary(
    reports: Sequence[SiteReport], problems: Sequence[Problem], warnings: list[str]
) -> dict[str, Any]:
    return {
        "status": "failed" if problems else "passed",
        "sites": [
            {"passed": report.passed} | report.model_dump(mode="json", exclude={"problems", "warnings"})
            for report in reports
        ],
        # As in `fushap run --json`, the message is whole.
        "problems": [
            p.model_dump(mode="json", exclude={"way_out"}) | {"message": p.text()} for p in problems
        ],
        "warnings": warnings,
    }


def _print_reports(reports: Sequence[SiteReport]) -> None:
    rows = [
        (
            r.site,
            r.role,
            *map("{:,}".format, (r.rows_read, r.dropped_rows + r.weightless_rows, r.rows)),
            _VERDICTS[r.passed],
        )
        for r in reports
    ]
    terminal.table(("site", "role", "rows read", "left out", "kept", "contract"), rows, right=(2, 3, 4))
    for report in reports:
        if report.notes:
            terminal.say(f"\n{report.site}", style="bold")
        for note in report.notes:
            place = f" ({note.file})" if note.file and len(report.files) > 1 else ""
            terminal.say(f"  {note.kind:<8}  {note.message}{place}")

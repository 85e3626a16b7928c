"""`fushap compare`: every method on one study, side by side. It stores and publishes nothing."""

from __future__ import annotations

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from flows.cli import BROKEN_CONTRACT, DONE, FAILED, WRONG_USAGE, print_json, printing_to_stderr, terminal
from flows.cli.arguments import Commands, add_command
from fushap_lib import display
from fushap_lib.registry import METHODS

if TYPE_CHECKING:
    from flows.comparison import Attempt, Comparison

_EXAMPLES = """\
examples:
  fushap compare study.yaml
  fushap compare study.yaml --method orthogonal --method paper
  fushap compare study.yaml --json > methods.json

Every method takes the study's other options and gives the numbers that `fushap run` would.
A method that refuses shows its reason. The exit status is 0 if any method gives an answer."""
_CAUTION = (
    "The standard errors leave out a method's bias, so the smallest need not mark the best. "
    "Choose a method before seeing its numbers."
)


def register(commands: Commands) -> None:
    summary = "show every method's attributions side by side"
    description = "Estimate a study's attributions by every method. Nothing is stored or published."
    parser = add_command(commands, "compare", _compare, summary, _EXAMPLES, ("study", "--json"), description)
    parser.add_argument(
        "--method",
        action="append",
        choices=list(METHODS),
        metavar="M",
        help=f"try only this method; may be repeated ({', '.join(METHODS)})",
    )


def _compare(arguments: argparse.Namespace) -> int:
    from data_contracts.study import load_study

    study = load_study(arguments.study)
    from flows.comparison import compare_methods

    # Another library's warning may quote a row.
    with printing_to_stderr(), warnings.catch_warnings(action="ignore"):
        comparison = compare_methods(study, list(dict.fromkeys(arguments.method or METHODS)), terminal.log)
    terminal.warnings(_warnings(comparison))
    terminal.problems(problem.message for problem in comparison.problems)
    if arguments.json:
        print_json(_summary(comparison))
    elif comparison.answers:
        _print(comparison)
    if comparison.answers:
        return DONE
    if not comparison.attempts:
        return BROKEN_CONTRACT
    return WRONG_USAGE if all(attempt.study_at_fault for attempt in comparison.attempts) else FAILED


def _warnings(comparison: Comparison) -> list[str]:
    """Each warning once, with the methods that gave it."""
    methods: dict[str, list[str]] = {}
    for attempt in comparison.answers:
        for warning in attempt.warnings:
            methods.setdefault(warning, []).append(attempt.method)
    return [*comparison.warnings, *(f"{text} ({', '.join(names)})" for text, names in methods.items())]


def _summary(comparison: Comparison) -> dict[str, Any]:
    return {
        "status": "compared" if comparison.answers else "failed",
        "methods": [a.model_dump(mode="json", exclude={"study_at_fault"}) for a in comparison.attempts],
        "warnings": comparison.warnings,
        "problems": [problem.model_dump(mode="json") for problem in comparison.problems],
    }


def _print(comparison: Comparison) -> None:
    answers = comparison.answers
    columns = [{row.feature: row.model_dump() for row in answer.attributions} for answer in answers]
    features = sorted(columns[0], key=lambda feature: columns[0][feature]["rank"])
    number = display.number_format(row for column in columns for row in column.values())
    for title, field in [("value", "value"), ("std error", "std_error")]:
        rows = [[name, *(number(column[name][field]) for column in columns)] for name in features]
        terminal.table([title, *(a.method for a in answers)], rows, right=range(1, len(answers) + 1))
        terminal.say()
    terminal.table(["method", "partial sites"], [[a.method, _use_of_sites(a)] for a in comparison.attempts])
    terminal.say()
    terminal.say(_CAUTION)


def _use_of_sites(attempt: Attempt) -> str:
    if attempt.reason is not None:
        return f"{attempt.status}: {' '.join(attempt.reason.split())}"
    partial = [site for site in attempt.sites if site.role == "partial"]
    left_out = [site.site for site in partial if not site.included]
    if len(left_out) == len(partial):
        return "none used"
    return f"all used but {', '.join(left_out)}" if left_out else "all used"

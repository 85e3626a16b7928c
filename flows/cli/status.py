"""`fushap status`: what a run would compute, and why."""

import argparse
import warnings
from pathlib import Path

from flows.cli import DONE, print_json, printing_to_stderr

_EXAMPLES = """\
examples:
  fushap status study.yaml --out results
  fushap status study.yaml --out results --json

It changes nothing, and exits with 0 whether or not a step is stale."""


def register(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "status",
        help="show which steps are stale, and why",
        description="Compare the study and its files with the output folder.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("study", type=Path, metavar="STUDY", help="the study file")
    parser.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="the output folder (default: out)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(handler=_handle)


def _handle(arguments: argparse.Namespace) -> int:
    from dataclasses import asdict

    from data_contracts.study import load_study
    from flows.cli import terminal
    from tasks.status import status
    from tasks.store.folder import Store

    with printing_to_stderr(), warnings.catch_warnings(action="ignore"):
        found = status(load_study(arguments.study), Store(arguments.out))
    terminal.warnings(found.warnings)
    if arguments.json:
        steps = [asdict(state) for state in found.steps]
        state = "stale" if found.stale else "current"
        print_json({"status": state, "run_id": found.latest, "steps": steps, "warnings": found.warnings})
        return DONE
    if found.latest is None:
        terminal.say(f"No run has been published in {arguments.out}.")
    rows = [
        (step.step, step.status, step.reason if step.site is None else f"{step.site}: {step.reason}")
        for step in found.steps
        if step.status != "cached"
    ]
    if rows:
        terminal.table(("step", "status", "why"), rows)
    if found.stale:
        terminal.say(f"{len(found.stale)} of {len(found.steps)} steps are stale. `fushap run` computes them.")
    else:
        terminal.say(f"Run {found.latest} is up to date.")
    return DONE

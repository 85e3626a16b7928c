"""`fushap status`: what a run would compute, and why."""

import argparse
import warnings
from dataclasses import asdict

from flows.cli import DONE, print_json, printing_to_stderr, terminal
from flows.cli.arguments import Commands, add_command

_EXAMPLES = """\
examples:
  fushap status study.yaml
  fushap status study.yaml --json

It changes nothing, and exits with 0 whether or not a step is stale."""


def register(commands: Commands) -> None:
    summary = "show which steps are stale, and why"
    description = "Compare the study and its files with the output folder."
    add_command(commands, "status", _handle, summary, _EXAMPLES, ("study", "--out", "--json"), description)


def _handle(arguments: argparse.Namespace) -> int:
    from data_contracts.study import load_study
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

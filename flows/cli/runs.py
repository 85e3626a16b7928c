"""`fushap runs`: a line for each run."""

import argparse
from typing import TYPE_CHECKING

from data_contracts.words import counted
from flows.cli import DONE, print_json, terminal
from flows.cli.arguments import Commands, add_command

if TYPE_CHECKING:
    from tasks.audit.history import RunLine

_EXAMPLES = """\
examples:
  fushap runs
  fushap runs --json

The oldest comes first. A refresh that found nothing new leaves no run."""


def register(commands: Commands) -> None:
    add_command(commands, "runs", _handle, "list the runs in an output folder", _EXAMPLES)


def _handle(arguments: argparse.Namespace) -> int:
    from tasks.audit.folder import open_store
    from tasks.audit.history import history

    found = history(open_store(arguments.out))
    terminal.warnings(found.warnings)
    if arguments.json:
        runs = [line.model_dump(mode="json") for line in found.runs]
        print_json({"latest": found.latest, "runs": runs, "warnings": found.warnings})
    elif found.runs:
        header = ("run", "started (UTC)", "status", "method", "sites used", "steps computed", "remarks")
        terminal.table(header, map(_cells, found.runs), right=(4, 5))
    else:
        terminal.say(f"No run has ended in {arguments.out}.")
    return DONE


def _cells(line: "RunLine") -> list[object]:
    remarks = ["latest"] * line.latest + [f"{site} erased" for site in line.erased]
    if line.problems:
        remarks.append(counted(len(line.problems), "problem"))
    if line.warnings:
        remarks.append(counted(len(line.warnings), "warning"))
    started = line.started and f"{line.started:%Y-%m-%d %H:%M}"
    used = f"{line.sites_used} of {line.sites}" if line.status == "published" else None
    return [line.run_id, started, line.status, line.method, used, line.steps_computed, ", ".join(remarks)]

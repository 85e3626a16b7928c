"""`fushap audit`: verify a run from the output folder alone."""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING

from data_contracts.words import counted
from flows.cli import DONE, FAILED, print_json, printing_to_stderr, terminal
from flows.cli.arguments import Commands, add_command

if TYPE_CHECKING:
    from tasks.audit.verify import Audit

_EXAMPLES = """\
examples:
  fushap audit                       verify every hash of the latest run
  fushap audit 20260301              an earlier run
  fushap audit --recompute --trust   also redo the steps, with a model that can run code

It reads only the output folder, changes nothing, and exits with 1 if anything differs."""


def register(commands: Commands) -> None:
    summary = "verify a run, from the validated tables to the published files"
    parser = add_command(commands, "audit", _handle, summary, _EXAMPLES, ("run", "--out", "--json"))
    parser.add_argument(
        "--recompute", action="store_true", help="also redo the steps and compare the numbers"
    )
    parser.add_argument("--trust", action="store_true", help="let --recompute load a model that can run code")


def _handle(arguments: argparse.Namespace) -> int:
    from tasks.audit.folder import open_store
    from tasks.audit.verify import verify

    store = open_store(arguments.out)
    audit = verify(store, arguments.run)
    if arguments.recompute:
        from tasks.audit.recompute import recompute

        with printing_to_stderr(), warnings.catch_warnings(action="ignore"):
            audit = recompute(store, audit, trust=arguments.trust)
    terminal.warnings(audit.warnings)
    terminal.problems(found.message for found in audit.differences)
    if arguments.json:
        print_json(
            {
                "run_id": audit.run_id,
                "status": "failed" if audit.differences else "verified",
                "run_status": audit.manifest and audit.manifest.status,
                "directory": audit.run_id and str(store.runs / audit.run_id),
                "steps": [asdict(step) for step in audit.steps],
                "erasures": [erasure.model_dump(mode="json") for erasure in audit.erasures],
                "warnings": audit.warnings,
                "problems": [asdict(found) for found in audit.differences],
            }
        )
    else:
        _show(audit)
    return FAILED if audit.differences else DONE


def _show(audit: Audit) -> None:
    from tasks.outcome import label

    for erasure in audit.erasures:
        terminal.say(erasure.text())
    if erased := [label(step.step, step.site) for step in audit.steps if step.status == "erased"]:
        terminal.say(f"Erased, and so not verified: {', '.join(erased)}.")
    if audit.manifest and audit.manifest.status == "failed":
        terminal.say(f"This run failed and published nothing. `fushap show {audit.run_id}` says why.")
    redone = Counter(step.recomputed for step in audit.steps if step.recomputed)
    if redone:
        words = {
            "identical": "the same to the byte",
            "close": "the same up to rounding",
            "differs": "different",
        }
        tally = ", ".join(f"{count} {words.get(verdict, verdict)}" for verdict, count in redone.items())
        terminal.say(f"Recomputed {counted(redone.total(), 'step')}: {tally}.")
    subject = f"Run {audit.run_id}" if audit.run_id else "The folder"
    if audit.differences:
        terminal.say(
            f"{subject} fails the audit: {counted(len(audit.differences), 'difference')}.", style="bold"
        )
        if not redone:
            terminal.say("Restore the files from a backup, or let `fushap run` compute what is lost.")
        return
    files, steps = sum(step.files for step in audit.steps), len(audit.steps) - len(erased)
    verified = f"{counted(files, 'file')} of {counted(steps, 'step')}"
    terminal.say(f"{subject} is verified: the manifest, the model, and {verified}.", style="bold")

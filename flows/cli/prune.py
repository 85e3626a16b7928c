"""`fushap prune`: remove old runs, or erase a withdrawn site's rows."""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING

from data_contracts.words import counted
from flows.cli import DONE, print_json, terminal
from flows.cli.arguments import Commands, add_command, size_text
from tasks.errors import UsageError

if TYPE_CHECKING:
    from tasks.audit.prune import Pruning

_EXAMPLES = """\
examples:
  fushap prune --keep 12 --dry-run   list what would go
  fushap prune --keep 12
  fushap prune --site turin          turin has withdrawn

It waits for a run in progress, and never removes the run that latest.json names."""


def register(commands: Commands) -> None:
    summary = "remove old runs and their artifacts, or erase a site's rows"
    parser = add_command(commands, "prune", _handle, summary, _EXAMPLES)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "--keep",
        type=_at_least_one,
        metavar="N",
        help="keep the last N published runs, and the failed ones among the last N runs",
    )
    # Appended, so that a second site is not silently taken for the only one.
    what.add_argument(
        "--site", action="append", metavar="S", help="erase every row of this site, in all runs"
    )
    parser.add_argument("--dry-run", action="store_true", help="list what would go, and change nothing")


def _at_least_one(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not '{text}'")
    return int(text)


def _handle(arguments: argparse.Namespace) -> int:
    from tasks.audit.folder import open_store
    from tasks.audit.prune import erase_site, prune_runs

    site, *others = arguments.site or [None]
    if others:
        raise UsageError("fushap prune erases one site at a time. Run it once for each.")
    store, dry_run = open_store(arguments.out), arguments.dry_run
    if site is None:
        pruning = prune_runs(store, arguments.keep, dry_run=dry_run, on_busy=terminal.log)
    else:
        pruning = erase_site(store, site, dry_run=dry_run, on_busy=terminal.log)
    terminal.warnings(pruning.warnings)
    if arguments.json:
        print_json({"status": "dry_run" if dry_run else "pruned", "site": site, **asdict(pruning)})
    else:
        _show(pruning, site, dry_run)
    return DONE


def _show(pruning: Pruning, site: str | None, dry_run: bool) -> None:
    if dry_run:
        for path in (*(f"runs/{run}" for run in pruning.runs), *pruning.artifacts):
            terminal.say(path)
    artifacts = f"{counted(len(pruning.artifacts), 'artifact')} ({size_text(pruning.size)})"
    if site is None:
        verb, runs = "Would remove" if dry_run else "Removed", counted(len(pruning.runs), "run")
        terminal.say(f"{verb} {runs} and {artifacts}, keeping {counted(len(pruning.kept), 'run')}.")
        return
    verb, runs = "Would erase" if dry_run else "Erased", counted(len(pruning.affected), "run")
    terminal.say(f"{verb} {site}'s rows from {runs}: {artifacts}.")
    terminal.say("The published statistics stay, as do the site's own files, the model, and any backup.")

"""`fushap diff`: what changed between two runs."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from flows.cli import DONE, print_json, terminal
from flows.cli.arguments import RUN_HELP, Commands, add_command
from fushap_lib import display
from tasks.errors import UsageError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from tasks.store.diff import Diff, Move
    from tasks.store.manifest import Verdict

_EXAMPLES = """\
examples:
  fushap diff   the latest run against the one published before it
  fushap diff 20260301 20260401

It exits with 0 whether or not the runs differ."""


def register(commands: Commands) -> None:
    summary = "compare two runs' inputs, settings, verdicts and attributions"
    parser = add_command(commands, "diff", _handle, summary, _EXAMPLES)
    parser.add_argument(
        "a", nargs="?", metavar="A", help="the earlier run (default: the one published before B)"
    )
    parser.add_argument("b", nargs="?", metavar="B", help=RUN_HELP)


def _handle(arguments: argparse.Namespace) -> int:
    from tasks.audit import folder
    from tasks.store.diff import diff

    store = folder.open_store(arguments.out)
    after = folder.resolve(store, arguments.b)
    if arguments.a is not None:
        before = folder.resolve(store, arguments.a)
    elif earlier := [run for run in folder.published_ids(store) if run < after]:
        before = earlier[-1]
    else:
        raise UsageError(f"{arguments.out} has no published run before {after} to compare it with.")
    manifests = {run: folder.read_run(store, run) for run in (before, after)}
    warnings = [doubt for run in manifests for doubt in folder.doubts(store, run)]
    warnings += [
        f"Run {run} failed, so there are no verdicts or attributions to compare."
        for run, manifest in manifests.items()
        if manifest.status == "failed"
    ]
    found = diff(manifests[before], manifests[after])
    terminal.warnings(warnings)
    if arguments.json:
        print_json(found.model_dump(mode="json") | {"warnings": warnings})
    else:
        _show(found)
    return DONE


def _show(found: Diff) -> None:
    terminal.say(f"From run {found.before} to run {found.after}", style="bold")
    _section("Inputs", ("input", "change"), [(c.site or c.input, c.change) for c in found.inputs])
    text = partial(terminal.value_text, absent="not set")
    settings, versions = (
        [(c.name, text(c.before), text(c.after)) for c in changes]
        for changes in (found.settings, found.versions)
    )
    _section("Settings", ("setting", "before", "after"), settings)
    _section("Versions", ("package", "before", "after"), versions)
    if not found.attributions:
        return
    verdicts = [(change.site, _verdict(change.before), _verdict(change.after)) for change in found.verdicts]
    _section("Verdicts", ("site", "before", "after"), verdicts)
    terminal.say()
    _show_moves(found.attributions)


def _section(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    terminal.say(f"\n{title}" if rows else f"\n{title}: no change")
    if rows:
        terminal.table(header, rows)


def _show_moves(moves: Sequence[Move]) -> None:
    number = display.number_format(
        row.model_dump() for move in moves for row in (move.before, move.after) if row
    )
    rows = []
    for move in moves:
        cells: list[object] = [move.feature]
        for row in (move.before, move.after):
            cells += (
                [number(row.value), display.interval(row.ci_low, row.ci_high, number)] if row else ["", ""]
            )
        change = "" if move.change is None else number(move.change)
        sign = "+" if move.change is not None and float(change) > 0 else ""
        rows.append([*cells, sign + change, "outside" if move.outside else ""])
    header = ("feature", "before", "95% interval", "after", "95% interval", "move", "")
    terminal.table(header, rows, right=range(1, 6))
    if any(move.outside for move in moves):
        terminal.say(
            '\n"outside": beyond the earlier interval. Runs share most of their rows, so it is no test.'
        )


def _verdict(verdict: Verdict | None) -> str:
    if verdict is None:
        return "not in the study"
    test = "" if verdict.p_value is None else f" (p = {verdict.p_value:.2g})"
    return ("used" if verdict.included else "left out") + test

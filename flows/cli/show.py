"""`fushap show`: a run, or some of its artifacts."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from data_contracts.words import counted
from flows.cli import DONE, print_json, terminal
from flows.cli.arguments import Commands, add_command, size_text
from fushap_lib.options import suggestion
from fushap_lib.pipeline import STEPS

if TYPE_CHECKING:
    from tasks.audit.artifacts import ArtifactView, FileView
    from tasks.store.folder import Store
    from tasks.store.manifest import Manifest

_EXAMPLES = """\
examples:
  fushap show                the latest run, and its steps
  fushap show calibrate      one artifact of the latest run
  fushap show 20260301 validate --site turin
  fushap show --site turin   all the artifacts of one site

It prints schemas, counts and statistics, and never a row's value."""


def register(commands: Commands) -> None:
    summary = "show a run, or an artifact's path, inputs, schema and summary"
    parser = add_command(commands, "show", _handle, summary, _EXAMPLES, ("run", "--out", "--json"))
    parser.add_argument("step", nargs="?", metavar="STEP", help=f"one of {', '.join(STEPS)}")
    parser.add_argument("--site", metavar="S", help="only this site's artifacts")


def _handle(arguments: argparse.Namespace) -> int:
    from tasks.audit import folder

    name, step = arguments.run, arguments.step
    store = folder.open_store(arguments.out)
    if step is None and name not in folder.run_ids(store) and name and suggestion(name, STEPS):
        name, step = None, name  # a step, or a misspelt one
    run = folder.resolve(store, name)
    manifest = folder.read_run(store, run)
    if step is None and arguments.site is None:
        _show_run(store, run, manifest, arguments.json)
        return DONE
    from tasks.audit.artifacts import describe_artifacts

    views = describe_artifacts(store, run, manifest, step, arguments.site)
    warnings = folder.doubts(store, run)
    if any(file.state in ("changed", "missing") for view in views for file in view.files):
        warnings.append(f"Some files are not as the run wrote them. See `fushap audit {run}`.")
    terminal.warnings(warnings)
    if arguments.json:
        artifacts = [view.model_dump(mode="json") for view in views]
        print_json({"run_id": run, "artifacts": artifacts, "warnings": warnings})
        return DONE
    terminal.say(f"Run {run}")
    for view in views:
        _show_artifact(view)
    return DONE


def _show_run(store: Store, run: str, manifest: Manifest, as_json: bool) -> None:
    from tasks.audit import folder
    from tasks.audit.erasures import erased_steps, read_erasures

    erasures = [erasure for erasure in read_erasures(store) if run in erasure.runs]
    erased = erased_steps(store, run, manifest, erasures)
    summary = manifest.summary(store.runs / run)
    summary["warnings"] = [*folder.doubts(store, run), *summary["warnings"]]
    summary["erasures"] = [erasure.model_dump(mode="json") for erasure in erasures]
    lines = []
    for entry, record in zip(summary["steps"], manifest.steps, strict=True):
        place = folder.folder_of(store, run, record)
        entry |= record.model_dump(include={"key", "rows", "seconds"})
        entry |= {"path": str(place) if record.done else None, "erased": record.key in erased}
        where = "erased" if record.key in erased else folder.relative(store, place) if record.done else None
        rows = None if record.rows is None else f"{record.rows:,}"
        lines.append((record.step, record.site, record.status, rows, f"{record.seconds:.1f}", where))
    terminal.warnings(summary["warnings"])
    if as_json:
        print_json(summary)
        return
    terminal.say(f"Run {run} of {manifest.name}: {manifest.status}", style="bold")
    terminal.say(f"Started {manifest.started:%Y-%m-%d %H:%M} UTC, in {store.runs / run}\n")
    terminal.table(("step", "site", "status", "rows", "seconds", "folder"), lines, right=(3, 4))
    if manifest.attributions:
        terminal.say()
        terminal.attributions(summary["attributions"])
        terminal.say()
        terminal.sites(summary["sites"])
    remarks = [*(problem.message for problem in manifest.problems), *manifest.notes]
    for remark in (*remarks, *(erasure.text() for erasure in erasures)):
        terminal.say(f"\n{remark}")


def _show_artifact(view: ArtifactView) -> None:
    from tasks.audit import catalogue
    from tasks.outcome import label
    from tasks.store.hashes import hash_code

    terminal.say(f"\n{label(view.step, view.site)}: {view.status}", style="bold")
    if view.path is None:
        terminal.say("It has no artifact. `fushap show RUN` says why.")
        return
    terminal.say(f"Path: {view.path}\n")
    read = [(label(upstream.step, upstream.site), upstream.digest) for upstream in view.upstream]
    terminal.table(("input", "SHA-256"), [*read, *view.inputs.items()])
    # Other code may have stored other things under the same names.
    known = view.step in STEPS and view.inputs.get("code") == hash_code(view.step)
    if known and view.step in catalogue.REMARKS:
        terminal.say(f"\n{catalogue.REMARKS[view.step]}")
    for file in view.files:
        _show_file(file, catalogue.meaning(view.step, file.name) if known else None)


def _show_file(file: FileView, meaning: str | None) -> None:
    facts = [size_text(file.size)] if file.rows is None else [counted(file.rows, "row"), size_text(file.size)]
    terminal.say(f"\n{file.name}: {', '.join(facts) if file.state == 'sound' else file.state}", style="bold")
    if meaning:
        terminal.say(meaning)
    names = [column.name for column in file.columns]
    if file.content and file.name == "values.parquet":
        cells = [(column.name, column.type, _text(file.content[0][column.name])) for column in file.columns]
        terminal.table(("column", "type", "value"), cells)
    elif file.content:
        rows = [[_text(row[name]) for name in names] for row in file.content]
        terminal.table(names, rows, right=range(1, len(names)))
    elif file.columns:
        rows = [
            [c.name, c.type, f"{c.gaps:,}", f"{c.distinct:,}", _text(c.mean), _text(c.std)]
            for c in file.columns
        ]
        terminal.table(("column", "type", "gaps", "distinct", "mean", "std"), rows, right=(2, 3, 4, 5))


def _text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else terminal.value_text(value)

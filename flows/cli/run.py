"""`fushap run`: the main job."""

import argparse
import gc
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from flows.cli import BROKEN_CONTRACT, DONE, FAILED, WRONG_USAGE, print_json, printing_to_stderr, terminal
from flows.cli.arguments import Commands, add_command
from flows.server import Server
from fushap_lib.pipeline import STEPS
from tasks.report import REPORT

if TYPE_CHECKING:
    from tasks.scheduler import Run

_EXAMPLES = """\
examples:
  fushap run study.yaml
  fushap run study.yaml --json > summary.json
  fushap run study.yaml --force row_scores
  fushap run study.yaml --out /shared/out --dask tcp://scheduler:8786

With PREFECT_API_URL set, the run is recorded on that server. Without it, a temporary one is started."""


def register(commands: Commands) -> None:
    summary = "compute what has changed, and publish the attributions"
    description = "Check every site's delivery, compute the steps that are stale, and publish a run."
    shared = ("study", "--out", "--json", "--dask", "--verbose")
    parser = add_command(commands, "run", _handle, summary, _EXAMPLES, shared, description)
    parser.add_argument(
        "--force",
        action="append",
        default=[],
        choices=list(STEPS),
        metavar="STEP",
        help=f"compute a step even if it is cached; may be repeated ({', '.join(STEPS)})",
    )


def _handle(arguments: argparse.Namespace) -> int:
    with Server() as server:
        run = run_flow(
            server, arguments.study, arguments.out, arguments.force, arguments.dask, verbose=arguments.verbose
        )
    return show(run, arguments.out, as_json=arguments.json)


def run_flow(
    server: Server, path: Path, out: Path, force: list[str], dask: str | None, *, verbose: bool
) -> "Run":
    """Run the flow, and show its progress. Until the server is up, import what the run will need."""
    from data_contracts.study import load_study
    from tasks.job import plan

    study = load_study(path)
    with printing_to_stderr():
        with _importing():
            quiet_prefect(verbose)
            from flows.refresh import refresh_here
            from flows.warm_up import warm_up

            if server.own:
                warm_up(study, out)
        with server.connect(), terminal.Progress(plan(study)) as display:
            return refresh_here(path, out, force, dask, display, server_will_stop=server.own)


def show(run: "Run", out: Path, *, as_json: bool, truth: Mapping[str, float] | None = None) -> int:
    """Print how a run ended, and give the exit status."""
    manifest = run.manifest
    directory = run.directory and out / "runs" / run.directory.name
    summary = manifest.summary(directory)
    terminal.warnings(manifest.warnings)
    terminal.problems(problem.message for problem in manifest.problems)
    if manifest.status == "failed":
        standing = f"The last published run, {manifest.previous}, stands." if manifest.previous else ""
        terminal.log(f"Nothing was published. {standing}".strip())
        if directory is not None:
            terminal.log(f"Details: {directory / REPORT}")
    elif manifest.status == "unchanged":
        terminal.log(f"Nothing has changed since run {manifest.run_id}.")

    if as_json:
        print_json(summary if truth is None else summary | {"truth": dict(truth)})
    elif manifest.status != "failed" and directory is not None:
        terminal.attributions(summary["attributions"], truth)
        terminal.say()
        terminal.sites(summary["sites"])
        terminal.say()
        for note in manifest.notes:
            terminal.say(f"Note: {note}")
        terminal.say(f"Report: {directory / REPORT}", style="bold")
    if manifest.status != "failed":
        return DONE
    return BROKEN_CONTRACT if run.broke_contract else WRONG_USAGE if run.study_at_fault else FAILED


def quiet_prefect(verbose: bool) -> None:
    """Keep Prefect's logs off the terminal, here and in our subprocesses. They still go to its server."""
    if not verbose:
        logging.raiseExceptions = False  # else every log line that cannot be sent says so
        for handler in ("CONSOLE", "DEBUG"):
            os.environ.setdefault(f"PREFECT_LOGGING_HANDLERS_{handler}_LEVEL", "CRITICAL")


@contextmanager
def _importing() -> Iterator[None]:
    """Imports make no garbage, and looking for it takes a third of their time, and as long again at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()

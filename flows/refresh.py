"""The Prefect flow. `fushap run` calls it, and `fushap serve` and deployments/prefect.yaml schedule it."""

import time
import warnings
from collections.abc import Collection
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.client.orchestration import get_client
from prefect.runtime import flow_run

from data_contracts.errors import StudyError
from data_contracts.study import load_study
from flows.chain import Run, Watcher, run_study
from flows.cli import terminal
from flows.runners import open_runner
from flows.server import wait_for_records
from fushap_lib.errors import OptionError
from tasks.errors import PipelineError, UsageError, describe, show_if_debugging
from tasks.store.manifest import Manifest


@dataclass(frozen=True)
class _Command:
    watcher: Watcher
    server_will_stop: bool


# Flow parameters are stored as JSON, so the command that runs the flow makes itself known this way.
_command: ContextVar[_Command | None] = ContextVar("command", default=None)


class RunFailed(Exception):
    """The run has its folder, and latest.json stands. The text lists the problems."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.run = run

    def __str__(self) -> str:
        return "\n".join(problem.message for problem in self.run.manifest.problems)

    def __repr__(self) -> str:
        return str(self)


class _Unattended:
    """Where nobody watches, Prefect's records of the tasks are the progress."""

    def started(self, step: str, site: str | None) -> None: ...

    def finished(self, step: str, site: str | None, status: str) -> None: ...

    def waiting(self, text: str) -> None:
        get_run_logger().info("%s", text)


@flow(name="fushap", persist_result=False, log_prints=False)
def refresh(study: str, out: str, force: list[str] | None = None, dask: str | None = None) -> Run:
    """Compute what has changed in a study, and publish its attributions.

    Args:
        study: the study file.
        out: the output folder.
        force: steps to compute even if they are cached.
        dask: a Dask scheduler's address, or "local".
    """
    return _refresh(Path(study), Path(out), force or (), dask)


def refresh_here(
    study: Path, out: Path, force: list[str], dask: str | None, watcher: Watcher, *, server_will_stop: bool
) -> Run:
    """Run the flow for a command that shows the outcome itself."""
    token = _command.set(_Command(watcher, server_will_stop))
    try:
        return refresh(str(study.absolute()), str(out.absolute()), force, dask)
    except RunFailed as failed:
        return failed.run
    finally:
        _command.reset(token)


def prefect_name(text: str) -> str:
    """Prefect refuses some characters in names."""
    return "".join("-" if letter in "/%&><" or not letter.isprintable() else letter for letter in text)


def _refresh(study: Path, out: Path, force: Collection[str], dask: str | None) -> Run:
    try:
        run = _run(study, out.absolute(), force, dask)
    except Exception as error:
        show_if_debugging(error)
        usage = isinstance(error, StudyError | OptionError | UsageError)
        failed = error if usage else PipelineError(describe(error))
    else:
        _record(run.manifest)
        if run.manifest.status != "failed":
            return run
        failed = RunFailed(run)
    _tell(f"The refresh failed.\n{failed}")
    failed.__cause__ = failed.__context__ = None  # Prefect would store them, and they may quote a row
    raise failed


def _run(path: Path, out: Path, force: Collection[str], dask: str | None) -> Run:
    study, command = load_study(path), _command.get()
    with get_client(sync_client=True) as client:
        client.set_flow_run_name(flow_run.id, f"{prefect_name(study.name)} {_now()}")
    with warnings.catch_warnings(action="ignore"), open_runner(dask) as runner:
        run = run_study(study, out, runner, command.watcher if command else _Unattended(), force)
        if command and command.server_will_stop:
            wait_for_records(flow_run.id, runner.submitted)
    return run


def _record(manifest: Manifest) -> None:
    logger = get_run_logger()
    for warning in manifest.warnings:
        logger.warning("%s", warning)
        _tell(f"Warning: {warning}")
    if manifest.status != "failed":
        logger.info("Run %s: %s", manifest.run_id, manifest.status)
        _tell(f"Run {manifest.run_id}: {manifest.status}")
        table = [attribution.model_dump() for attribution in manifest.attributions]
        create_table_artifact(table, key="attributions", description=f"Run {manifest.run_id}; 95% intervals")


def _tell(text: str) -> None:
    """For the journal of `fushap serve` or a worker."""
    if _command.get() is None:
        terminal.log(f"{_now()} {text}")


def _now() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S")

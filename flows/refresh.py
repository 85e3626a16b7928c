"""The Prefect flow. `fushap run` calls it, and `fushap serve` and deployments/prefect.yaml schedule it."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import ParamSpec

from prefect import flow, get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.client.orchestration import get_client
from prefect.runtime import flow_run

from data_contracts.errors import StudyError
from data_contracts.study import Study, load_study
from flows.runners import open_runner
from flows.server import wait_for_records
from fushap_lib.display import plain
from fushap_lib.errors import OptionError
from fushap_lib.pipeline import pipeline
from tasks.errors import PipelineError, UsageError, describe, show_if_debugging
from tasks.job import options_of, roles_of
from tasks.scheduler import Run, Scheduler, Watcher, scheduling
from tasks.store.manifest import Manifest

P = ParamSpec("P")

# Flow parameters are stored as JSON, so a command that runs the flow makes itself known this way: by its
# watcher, and whether its server will stop.
_command: ContextVar[tuple[Watcher, bool] | None] = ContextVar("command", default=None)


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
        _tell(text)


def _reported(body: Callable[P, Run]) -> Callable[P, Run]:
    """Record how the flow ended, and fail it with an error that is safe for Prefect to store."""

    @wraps(body)
    def reporting(*arguments: P.args, **keywords: P.kwargs) -> Run:
        try:
            run = body(*arguments, **keywords)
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
        failed.__cause__ = failed.__context__ = None  # they may quote a row
        raise failed

    return reporting


@flow(name="fushap", persist_result=False, log_prints=False)
@_reported
def refresh(study: str, out: str, force: list[str] | None = None, dask: str | None = None) -> Run:
    """Compute what has changed in a study, and publish its attributions.

    Args:
        study: the study file.
        out: the output folder.
        force: steps to compute even if they are cached.
        dask: a Dask scheduler's address, or "local".
    """
    settings = load_study(study)
    with _tasks(settings, Path(out).absolute(), force or [], dask) as tasks:
        pipeline(tasks.submit, roles_of(settings), options_of(settings))
        return tasks.finish()


def refresh_here(
    study: Path, out: Path, force: list[str], dask: str | None, watcher: Watcher, *, server_will_stop: bool
) -> Run:
    """Run the flow for a command that shows the outcome itself."""
    token = _command.set((watcher, server_will_stop))
    try:
        return refresh(str(study.absolute()), str(out.absolute()), force, dask)
    except RunFailed as failed:
        return failed.run
    finally:
        _command.reset(token)


def prefect_name(text: str) -> str:
    """Prefect refuses some characters in names."""
    return "".join("-" if letter in "/%&><" or not letter.isprintable() else letter for letter in text)


@contextmanager
def _tasks(study: Study, out: Path, force: list[str], dask: str | None) -> Iterator[Scheduler]:
    watcher, server_will_stop = _command.get() or (_Unattended(), False)
    with get_client(sync_client=True) as client:
        client.set_flow_run_name(flow_run.id, f"{prefect_name(study.name)} {_now()}")
    with warnings.catch_warnings(action="ignore"), open_runner(dask) as runner:
        with scheduling(study, out, runner, watcher, force) as scheduler:
            yield scheduler
        if server_will_stop:
            wait_for_records(flow_run.id, runner.submitted)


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
        print(_now(), "\n".join(map(plain, text.split("\n"))), file=sys.stderr, flush=True)


def _now() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S")

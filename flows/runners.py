"""Where the tasks run: on this process's threads, or on Dask."""

import asyncio
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

from prefect.futures import as_completed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.chain import Work
from flows.server import send_what_is_queued
from tasks.errors import PipelineError, UsageError
from tasks.memory import forget
from tasks.outcome import Outcome, failure
from tasks.prefect_tasks import TASKS, StepFailed

_MOST_THREADS = 8  # each holds a site in memory, and they share one interpreter
_SECONDS_TO_CONNECT = 20
_SECONDS_FOR_A_WORKER = 300


class Runner:
    """Runs work as Prefect tasks. `spread` is whether they leave this process."""

    def __init__(self, tasks: TaskRunner[Any], *, spread: bool) -> None:
        self.spread = spread
        self._tasks = tasks
        self.submitted = 0

    def run(self, works: Sequence[Work]) -> Iterator[Outcome]:
        """Run them side by side, and give each outcome as it comes."""
        pending = {self._submit(work): work for work in works}
        try:
            for future in as_completed(list(pending)):
                yield _outcome(pending.pop(future), future.result)
        finally:
            for future in pending:
                future.wrapped_future.cancel()

    def run_here(self, work: Work) -> Outcome:
        """Run it on this thread, where an interrupt stops it."""
        self.submitted += 1
        return _outcome(
            work, lambda: TASKS[work.step](work.name, _Opaque(work.call), return_state=True).result()
        )

    def _submit(self, work: Work) -> Any:
        self.submitted += 1
        return self._tasks.submit(TASKS[work.step], {"name": work.name, "work": _Opaque(work.call)})


class _Opaque:
    """A call that Prefect does not search for futures, which would cost more than a cached step."""

    def __init__(self, call: Callable[[], Outcome]) -> None:
        self._call = call

    def __call__(self) -> Outcome:
        return self._call()


def _outcome(work: Work, result: Callable[[], Any]) -> Outcome:
    try:
        outcome: Outcome = result()
    except StepFailed as failed:
        return failed.outcome
    except Exception as error:
        if type(error).__module__.startswith("distributed"):
            error = PipelineError(
                f"Dask lost the task ({type(error).__name__}). Check that the scheduler is up and that its "
                "workers have enough memory, and run again."
            )
        return failure(work.step, work.site, error)
    return outcome


@contextmanager
def open_runner(dask: str | None) -> Iterator[Runner]:
    """`dask` is a scheduler's address, "local", or None for threads."""
    if dask is not None:
        with _dask(dask) as tasks:
            yield Runner(tasks, spread=True)
        return
    with ExitStack() as stack:
        threads: TaskRunner[Any] = ThreadPoolTaskRunner(min(max(_cores(), 2), _MOST_THREADS))
        try:
            yield Runner(stack.enter_context(threads), spread=False)
        except BaseException:
            stack.pop_all()  # closing waits for the steps that are running, and an interrupt must not
            raise


def check_dask_is_installed() -> None:
    if find_spec("prefect_dask") is None:
        raise UsageError("--dask needs Dask. Install it with `pip install 'prefect-dask>=0.3.7'`.")


@contextmanager
def _dask(address: str) -> Iterator[TaskRunner[Any]]:
    check_dask_is_installed()
    from prefect_dask.task_runners import DaskTaskRunner

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if address == "local":
        cluster = {
            "host": "127.0.0.1",
            "n_workers": min(_cores(), _MOST_THREADS),
            "threads_per_worker": 1,
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            "silence_logs": logging.CRITICAL,
        }
        runner = DaskTaskRunner(cluster_kwargs=cluster)
    else:
        runner = DaskTaskRunner(address=address, client_kwargs={"timeout": _SECONDS_TO_CONNECT})
    with runner:
        client = _connect(runner, address)
        yield runner
        with suppress(OSError):  # the scheduler is gone, and its workers' records with it
            client.run(_leave_worker, on_error="ignore")


def _connect(runner: Any, address: str) -> Any:
    try:
        client = runner.client
        client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
    except (OSError, ValueError, RuntimeError):
        raise PipelineError(
            f"The Dask scheduler at {address} cannot be reached, or has no worker.\n"
            "  Start it and its workers, check the address, or run without --dask."
        ) from None
    try:
        client.run(_cores)  # any function of this module: a worker must import it to run it
    except ImportError:
        raise PipelineError(
            "A Dask worker cannot import fushap. Start it from this environment, in an empty folder."
        ) from None
    return client


async def _leave_worker() -> None:
    """A worker outlives the run, and a temporary server."""
    forget()
    await asyncio.to_thread(send_what_is_queued)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

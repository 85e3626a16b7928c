"""Run the tasks on Dask: on a scheduler of the user's, or on worker processes of this machine."""

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

from prefect.task_runners import TaskRunner

from flows.server import send_what_is_queued
from tasks.errors import PipelineError, UsageError
from tasks.memory import forget

_MOST_CORES = 8  # each step holds a site in memory
_SECONDS_TO_CONNECT = 20
_SECONDS_FOR_A_WORKER = 300


def check_dask_is_installed() -> None:
    if find_spec("prefect_dask") is None:
        raise UsageError("--dask needs Dask. Install it with `pip install 'prefect-dask>=0.3.7'`.")


@contextmanager
def open_dask(address: str) -> Iterator[TaskRunner[Any]]:
    """A task runner, already entered, on the scheduler at `address` or on a "local" cluster."""
    check_dask_is_installed()
    from prefect_dask.task_runners import DaskTaskRunner

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if address == "local":
        cluster = {
            "host": "127.0.0.1",
            "n_workers": usable_cores(),
            "threads_per_worker": 1,
            "memory_limit": None,  # near a limit, a worker pauses until it has spilled, and a model cannot be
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


def explain_lost_task(error: Exception) -> Exception:
    """Our own error in place of Dask's for a task that it lost. Any other error stays as it is."""
    if not type(error).__module__.startswith("distributed"):
        return error
    return PipelineError(
        f"Dask lost the task ({type(error).__name__}). Check that the scheduler is up and that its "
        "workers have enough memory, and run again."
    )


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
        client.run(usable_cores)  # any function of this module: a worker must import it to run it
    except ImportError:
        raise PipelineError(
            "A Dask worker cannot import fushap. Start it from this environment, in an empty folder."
        ) from None
    return client


async def _leave_worker() -> None:
    """A worker outlives the run, and a temporary server."""
    forget()
    await asyncio.to_thread(send_what_is_queued)


def usable_cores() -> int:
    """How many steps to run side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_CORES)

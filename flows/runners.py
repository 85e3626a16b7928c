"""Where the tasks run: on this process's threads, or on Dask."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any

from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.dask_cluster import explain_lost_task, open_dask, usable_cores
from tasks.outcome import Outcome, failure
from tasks.prefect_tasks import TASKS, Sealed, StepFailed
from tasks.scheduler import Work


class Runner:
    """Runs work as Prefect tasks, for `tasks.scheduler`."""

    def __init__(self, tasks: TaskRunner[Any], *, spread: bool, width: float) -> None:
        self.spread, self.width, self.submitted = spread, width, 0
        self._tasks = tasks
        self._done: SimpleQueue[tuple[Any, Work]] = SimpleQueue()

    def submit(self, work: Work, upstream: list[Any]) -> Any:
        self.submitted += 1
        future = self._tasks.submit(TASKS[work.job.step], self._parameters(work, upstream))
        future.add_done_callback(lambda _: self._done.put((future, work)))
        return future

    def run_here(self, work: Work, upstream: list[Any]) -> tuple[Any, Outcome]:
        self.submitted += 1
        state = TASKS[work.job.step](**self._parameters(work, upstream), return_state=True)
        return state, _outcome(work, state.result)

    def next_done(self) -> tuple[Any, Outcome]:
        future, work = self._done.get()
        return future, _outcome(work, future.result)

    def _parameters(self, work: Work, upstream: list[Any]) -> dict[str, Any]:
        """Dask gets the states in which the futures ended.

        It would redo a finished step whose future a dead worker held, perhaps on a newer delivery.
        """
        if self.spread:
            upstream = [read.state if isinstance(read, PrefectFuture) else read for read in upstream]
        return {"name": work.name, "work": Sealed(work), "reads": upstream}


def _outcome(work: Work, result: Callable[[], Any]) -> Outcome:
    try:
        outcome: Outcome = result().value
    except StepFailed as failed:
        return failed.outcome
    except Exception as error:
        return failure(work.job.step, work.job.site, explain_lost_task(error))
    return outcome


@contextmanager
def open_runner(dask: str | None) -> Iterator[Runner]:
    """`dask` is a scheduler's address, "local", or None for threads."""
    if dask is not None:
        with open_dask(dask) as tasks:
            yield Runner(tasks, spread=True, width=math.inf)
        return
    with ExitStack() as stack:
        threads: TaskRunner[Any] = ThreadPoolTaskRunner(width := max(usable_cores(), 2))
        try:
            yield Runner(stack.enter_context(threads), spread=False, width=width)
        except BaseException:
            stack.pop_all()  # closing waits for the steps that are running, and an interrupt must not
            raise

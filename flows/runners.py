"""Where the tasks run: on this process's threads, or on Dask."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from prefect.futures import as_completed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.chain import Work
from flows.dask_cluster import explain_lost_task, open_dask, usable_cores
from tasks.outcome import Outcome, failure
from tasks.prefect_tasks import TASKS, StepFailed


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
        return failure(work.step, work.site, explain_lost_task(error))
    return outcome


@contextmanager
def open_runner(dask: str | None) -> Iterator[Runner]:
    """`dask` is a scheduler's address, "local", or None for threads."""
    if dask is not None:
        with open_dask(dask) as tasks:
            yield Runner(tasks, spread=True)
        return
    with ExitStack() as stack:
        threads: TaskRunner[Any] = ThreadPoolTaskRunner(max(usable_cores(), 2))
        try:
            yield Runner(stack.enter_context(threads), spread=False)
        except BaseException:
            stack.pop_all()  # closing waits for the steps that are running, and an interrupt must not
            raise

"""One Prefect task per step. They only report: the store decides what is cached, and `Outcome` what failed.

Prefect keeps no result, since a result that it remembered could outlive its files.
"""

from typing import Any, Generic, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.states import Completed

from fushap_lib.pipeline import STEPS
from tasks.outcome import Outcome
from tasks.scheduler import Work

T = TypeVar("T")

_RETRY_DELAYS: list[float] = [1, 3, 9]


class StepFailed(Exception):
    """Its text is the outcome's problems, which hold no row's value, and it has no cause that might."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.outcome = outcome

    def __str__(self) -> str:
        return "\n".join(problem.message for problem in self.outcome.problems)

    def __repr__(self) -> str:
        return str(self)


class Sealed(Generic[T]):
    """A value that Prefect does not search for futures, which would cost more than a cached step."""

    def __init__(self, value: T) -> None:
        self.value = value


def run_step(name: str, work: Sealed[Work], reads: list[Sealed[Outcome]]) -> State[Sealed[Outcome]]:
    """`name` is the task run's, such as "validate (turin)". `reads` are the upstream tasks' futures."""
    outcome = work.value([read.value for read in reads])
    if not outcome.record.done:
        raise StepFailed(outcome)
    return Completed(
        name="Cached" if outcome.record.status == "cached" else "Completed", data=Sealed(outcome)
    )


def _may_pass(task: Any, run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, StepFailed) and state.data.outcome.passing


TASKS: dict[str, Task[..., Any]] = {
    step: task(
        name=step,
        task_run_name="{name}",
        cache_policy=NO_CACHE,
        persist_result=False,
        log_prints=False,
        retries=len(_RETRY_DELAYS),
        retry_delay_seconds=_RETRY_DELAYS,
        retry_condition_fn=_may_pass,
    )(run_step)
    for step in STEPS
}

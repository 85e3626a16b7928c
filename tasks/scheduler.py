"""One refresh: takes the pipeline's steps, and starts each as soon as what it reads is ready."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from data_contracts.study import Study
from fushap_lib.pipeline import PUBLISH, ROW_SCORES, STEPS, VALIDATE, Step
from tasks import execute
from tasks.errors import UsageError
from tasks.job import Job, Reads, StepId, needs
from tasks.ledger import Ledger
from tasks.memory import forget
from tasks.outcome import Outcome, attempt, label
from tasks.publish import publish, record_failure
from tasks.store.folder import Store
from tasks.store.manifest import Manifest, read_manifest


@dataclass(frozen=True)
class Work:
    """A step, or a part of one. It never raises, and can be sent to another process."""

    name: str
    job: Job
    function: Callable[[Job], Outcome]

    def __call__(self, upstream: Sequence[Outcome]) -> Outcome:
        job = self.job if self.job.upstream else self.job.after([outcome.record for outcome in upstream])
        return attempt(job.step, job.site, partial(self.function, job))


class Runner(Protocol):
    """Runs work after the work whose futures it is given."""

    spread: bool  # whether work leaves this process
    width: float  # how much work it takes at once

    def submit(self, work: Work, upstream: list[Any]) -> Any: ...

    def run_here(self, work: Work, upstream: list[Any]) -> tuple[Any, Outcome]:
        """Run it on this thread, where an interrupt stops it."""

    def next_done(self) -> tuple[Any, Outcome]:
        """Wait for any of the submitted futures."""


class Watcher(Protocol):
    """Is told of a run's progress."""

    def started(self, step: str, site: str | None) -> None: ...

    def finished(self, step: str, site: str | None, status: str) -> None: ...

    def waiting(self, text: str) -> None: ...


@dataclass(frozen=True)
class Run:
    """How a run ended. `directory` is None if a failed run's folder could not be written."""

    manifest: Manifest
    directory: Path | None
    broke_contract: bool = False
    study_at_fault: bool = False


@contextmanager
def scheduling(
    study: Study, out: Path, runner: Runner, watcher: Watcher, force: Collection[str] = ()
) -> Iterator["Scheduler"]:
    """A scheduler that has the output folder to itself."""
    store = Store(out)
    if unknown := [step for step in force if step not in STEPS]:
        raise UsageError(f"There is no step '{unknown[0]}' to force. The steps are {', '.join(STEPS)}.")
    store.create()
    with store.lock(watcher.waiting):
        try:
            yield Scheduler(Ledger(study, store), runner, watcher, force)
        finally:
            forget()


class Scheduler:
    """A task is held back until its inputs are ready, so that none takes up a worker just to wait."""

    def __init__(self, ledger: Ledger, runner: Runner, watcher: Watcher, force: Collection[str]) -> None:
        self._ledger, self._runner, self._watcher, self._force = ledger, runner, watcher, force
        self._held: dict[StepId, Reads] = {}
        self._futures: dict[StepId, Any] = {}  # of the steps that are done
        self._running: dict[Any, Callable[[Any, Outcome], None]] = {}  # with what to do when each ends

    def submit(self, step: Step, site: str | None = None, /, **inputs: Any) -> StepId:
        """The `run` of `pipeline`. What it returns stands for the task's future."""
        self._held[step.name, site] = inputs
        return step.name, site

    def finish(self) -> Run:
        """Run all that was submitted. A failure skips only what depends on it, so a rerun has less to do."""
        ledger, store = self._ledger, self._ledger.setting.store
        ledger.find_features()
        if ledger.failures:
            self._held.clear()
        while (job := self._next_job()) or self._running:
            if job:
                self._start(job)
            else:
                future, outcome = self._runner.next_done()
                self._running.pop(future)(future, outcome)
        if failures := ledger.failures:
            broke, at_fault = any(o.broke_contract for o in failures), any(o.study_at_fault for o in failures)
            return Run(*record_failure(ledger), broke, at_fault)
        cached = ledger.outcomes[PUBLISH.name, None].record.status == "cached"
        manifest = ledger.unchanged() if cached else read_manifest(store.runs / ledger.run_id)
        return Run(manifest, store.runs / manifest.run_id)

    def _next_job(self) -> Job | None:
        """Once a needed delivery has failed, only the others are checked, so that all problems show."""
        if len(self._running) >= self._runner.width:
            return None
        excluded = self._ledger.excluded
        stopped = any(outcome.record.step == VALIDATE.name for outcome in self._ledger.failures)
        for step, reads in self._held.items():
            reads = {
                name: [each for each in read if each[1] not in excluded] if isinstance(read, list) else read
                for name, read in reads.items()
            }
            if all(need in self._futures for need in needs(reads)) and (
                step[0] == VALIDATE.name or not stopped
            ):
                del self._held[step]
                return Job(*step, self._ledger.setting, reads, force=step[0] in self._force)
        return None

    def _start(self, job: Job) -> None:
        name, upstream = label(job.step, job.site), [self._futures[need] for need in needs(job.reads)]
        self._watcher.started(job.step, job.site)
        if job.step == PUBLISH.name:
            self._note(*self._runner.run_here(Work(name, job, partial(publish, self._ledger)), upstream))
        elif job.step == ROW_SCORES.name and self._runner.spread:
            self._ledger.guarded((job.step, None), partial(self._start_chunks, job, upstream))
        else:
            self._running[self._runner.submit(Work(name, job, execute.execute), upstream)] = self._note

    def _start_chunks(self, job: Job, upstream: list[Any]) -> None:
        job = execute.keyed(job.after([self._ledger.outcomes[need].record for need in needs(job.reads)]))
        if job.find():
            self._note(*self._runner.run_here(Work(job.step, job, execute.execute), upstream))
            return
        count = execute.count_chunks(job)
        chunks: dict[Any, Outcome | None] = {}  # by future, in the order of the rows

        def join(future: Any, outcome: Outcome) -> None:
            """The step ends once, after all its chunks: with the first that failed, or with their joining."""
            chunks[future] = outcome
            if len(ended := [chunk for chunk in chunks.values() if chunk]) < count:
                return
            if failed := next((chunk for chunk in ended if not chunk.record.done), None):
                outcome = failed.taking(0)
            else:
                joining = Work(job.step, job, partial(execute.join_chunks, count))
                future, outcome = self._runner.run_here(joining, [*upstream, *chunks])
            self._note(future, outcome.taking(sum(each.record.seconds for each in (outcome, *ended))))

        for index in range(count):
            name = f"{job.step} (chunk {index + 1} of {count})"
            future = self._runner.submit(Work(name, job, partial(execute.score_chunk, index)), upstream)
            chunks[future], self._running[future] = None, join

    def _note(self, future: Any, outcome: Outcome) -> None:
        record = outcome.record
        self._ledger.add(outcome)
        if record.done:
            self._futures[record.step, record.site] = future
        self._watcher.finished(record.step, record.site, record.status)

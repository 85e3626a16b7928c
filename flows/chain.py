"""One run: validate every site, compute what is missing, and publish. A `Runner` decides where."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Protocol

from data_contracts.study import Study
from tasks import STEPS, steps
from tasks.errors import UsageError
from tasks.ledger import Ledger
from tasks.memory import forget
from tasks.outcome import Outcome, attempt, label
from tasks.plan import Job, StepId, plan, publish_job
from tasks.publish import publish, record_failure
from tasks.store.folder import Store
from tasks.store.manifest import Manifest, read_manifest
from tasks.validate import validate


@dataclass(frozen=True)
class Work:
    """A step, or a part of one. `call` never raises, and can be sent to another process."""

    step: str
    site: str | None
    name: str
    call: Callable[[], Outcome]


class Runner(Protocol):
    spread: bool  # whether work leaves this process

    def run(self, works: Sequence[Work]) -> Iterator[Outcome]:
        """Run them side by side, and give each outcome as it comes."""

    def run_here(self, work: Work) -> Outcome:
        """Run it on this thread, where an interrupt stops it."""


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


def run_study(study: Study, out: Path, runner: Runner, watcher: Watcher, force: Collection[str] = ()) -> Run:
    """Bring the output folder up to date. A step that fails gives a failed run, not an exception."""
    store = Store(out)
    if unknown := [step for step in force if step not in STEPS]:
        raise UsageError(f"There is no step '{unknown[0]}' to force. The steps are {', '.join(STEPS)}.")
    store.create()
    with store.lock(
        partial(watcher.waiting, f"Another fushap command is using {out}. Waiting for it to end.")
    ):
        try:
            return _Chain(Ledger(study, store), runner, force, watcher).run()
        finally:
            forget()


@dataclass(frozen=True)
class _Chain:
    ledger: Ledger
    runner: Runner
    force: Collection[str]
    watcher: Watcher

    def run(self) -> Run:
        ledger, store = self.ledger, self.ledger.setting.store
        for stage in (ledger.find_features, self._validate, self._compute, self._publish):
            stage()
            if ledger.problems:
                return Run(*record_failure(ledger), ledger.broke_contract, ledger.study_at_fault)
        cached = ledger.outcomes["publish", None].record.status == "cached"
        manifest = ledger.unchanged() if cached else read_manifest(store.runs / ledger.run_id)
        return Run(manifest, store.runs / manifest.run_id)

    def _validate(self) -> None:
        setting, force = self.ledger.setting, "validate" in self.force
        self._side_by_side(
            [_work("validate", site, validate, setting, site, force) for site in setting.study.sites]
        )

    def _compute(self) -> None:
        """Step by step. A failure skips only what depends on it, so that a rerun has less to do."""
        for name, wave in groupby(self._plan().items(), key=lambda item: item[0][0]):
            if name in ("validate", "publish"):
                continue
            jobs = [job for step, needs in wave if (job := self._job(step, needs))]
            if name == "row_scores" and self.runner.spread and jobs and not jobs[0].find():
                self._score_in_chunks(jobs[0])
            else:
                self._side_by_side([_work(job.step, job.site, steps.run, job) for job in jobs])

    def _job(self, step: StepId, needs: list[StepId]) -> Job | None:
        upstream = self.ledger.done(needs)
        if upstream is None:
            return None
        force = step[0] in self.force
        return self.ledger.guarded(step, partial(steps.make_job, step, self.ledger.setting, upstream, force))

    def _score_in_chunks(self, job: Job) -> None:
        from tasks.compute import count_chunks

        self.watcher.started(job.step, None)
        count = self.ledger.guarded((job.step, None), partial(count_chunks, job))
        if count is None:
            return
        works = [
            replace(
                _work(job.step, None, steps.score_chunk, job, i),
                name=f"row_scores (chunk {i + 1} of {count})",
            )
            for i in range(count)
        ]
        chunks = list(self.runner.run(works))
        outcome = next((chunk for chunk in chunks if not chunk.record.done), None)
        outcome = outcome or self.runner.run_here(_work(job.step, None, steps.join_chunks, job, count))
        self._note(outcome.taking(outcome.record.seconds + sum(chunk.record.seconds for chunk in chunks)))

    def _publish(self) -> None:
        ledger = self.ledger
        upstream = ledger.done(self._plan()["publish", None])
        assert upstream is not None
        job = publish_job(ledger.setting, upstream, ledger.validated(), force="publish" in self.force)
        self.watcher.started("publish", None)
        self._note(self.runner.run_here(_work("publish", None, publish, job, ledger)))

    def _plan(self) -> dict[StepId, list[StepId]]:
        return plan(self.ledger.setting.study, without=self.ledger.excluded)

    def _side_by_side(self, works: Sequence[Work]) -> None:
        for work in works:
            self.watcher.started(work.step, work.site)
        for outcome in self.runner.run(works):
            self._note(outcome)

    def _note(self, outcome: Outcome) -> None:
        self.ledger.add(outcome)
        self.watcher.finished(outcome.record.step, outcome.record.site, outcome.record.status)


def _work(step: str, site: str | None, function: Callable[..., Outcome], *arguments: object) -> Work:
    return Work(step, site, label(step, site), partial(attempt, step, site, partial(function, *arguments)))

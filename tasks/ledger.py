"""What is known of a run so far, and the manifest that says it."""

from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from typing import TypeVar

from data_contracts.errors import StudyError
from data_contracts.report import SiteReport
from data_contracts.study import Study
from tasks.job import StepId, plan
from tasks.model import copies as model
from tasks.outcome import Outcome, failure
from tasks.store.folder import Store
from tasks.store.hashes import versions
from tasks.store.manifest import Manifest, Problem, RunStatus, StepRecord
from tasks.validate import last_written

T = TypeVar("T")


class Ledger:
    """Made once the output folder is locked, so that `previous` stays the latest run."""

    def __init__(self, study: Study, store: Store) -> None:
        self.setting = model.identify(study, store, keep=True)
        self.previous = store.latest()
        self.started = datetime.now(UTC)
        self.run_id = f"{self.started:%Y%m%d-%H%M%S-%f}"
        self.features_from: str | None = None
        self.outcomes: dict[StepId, Outcome] = {}

    def find_features(self) -> None:
        """If that fails, it is the model that could not be loaded, which is the business of `row_scores`."""
        if found := self.guarded(
            ("row_scores", None), lambda: model.with_features(self.setting, self.previous)
        ):
            self.setting, self.features_from = found

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.record.step, outcome.record.site] = outcome

    def guarded(self, step: StepId, work: Callable[[], T]) -> T | None:
        """Do what a step needs beforehand. If that fails, the step has failed."""
        try:
            return work()
        except StudyError:
            raise
        except (Exception, SystemExit) as error:
            self.add(failure(*step, error))
            return None

    @property
    def excluded(self) -> dict[str, str]:
        """The sites that are left out, and why, in the study's order and not in that of their tasks' ends."""
        outcomes = {site: self.outcomes.get(("validate", site)) for site in self.setting.study.sites}
        return {
            site: _why_excluded(outcome.report)
            for site, outcome in outcomes.items()
            if outcome and outcome.report and self._is_excluded(outcome)
        }

    @property
    def failures(self) -> list[Outcome]:
        """Those that keep the run from being published."""
        return [o for o in self.outcomes.values() if not o.record.done and not self._is_excluded(o)]

    @property
    def problems(self) -> tuple[Problem, ...]:
        """In the order of the steps. If the run fails anyway, an excluded site is told what to mend too."""
        if not self.failures:
            return ()
        return tuple(problem for outcome in self._in_order() for problem in outcome.problems)

    def manifest(self, status: RunStatus) -> Manifest:
        """The manifest as far as the steps' records tell it."""
        study = self.setting.study
        delivered = delivery_times(study, [o.record for o in self._in_order()], self.previous)
        reports = [outcome.report for outcome in self._in_order() if outcome.report is not None]
        left_out = [f"{site} is left out of this run: {reason}" for site, reason in self.excluded.items()]
        return Manifest(
            run_id=self.run_id,
            status=status,
            name=study.name,
            started=self.started,
            finished=datetime.now(UTC),
            study=study.model_dump(mode="json"),
            seed=study.seed,
            versions=versions(),
            model=self.setting.model,
            loss=self.setting.loss,
            features_from=self.features_from,
            steps=tuple(map(self._record, plan(study))),
            contracts={report.site: report.model_dump(mode="json") for report in reports},
            excluded=self.excluded,
            delivered=delivered,
            warnings=(
                *left_out,
                *overdue(study, delivered, self.started),
                *dict.fromkeys(warning for report in reports for warning in report.warnings),
            ),
            problems=self.problems,
            previous=self.previous.run_id if self.previous else None,
        )

    def unchanged(self) -> Manifest:
        """The latest run's manifest, with this refresh's steps, and the sites that are overdue by now."""
        assert self.previous is not None
        study, now = self.setting.study, self.manifest("unchanged")
        outdated = overdue(study, self.previous.delivered, self.previous.started)
        standing = [warning for warning in self.previous.warnings if warning not in outdated]
        warned = (*overdue(study, now.delivered, self.started), *standing)
        return self.previous.model_copy(
            update={"status": "unchanged", "steps": now.steps, "warnings": warned}
        )

    def _record(self, step: StepId) -> StepRecord:
        if step in self.outcomes:
            return self.outcomes[step].record
        return StepRecord(step=step[0], site=step[1], status="skipped")

    def _in_order(self) -> list[Outcome]:
        return [self.outcomes[step] for step in plan(self.setting.study) if step in self.outcomes]

    def _is_excluded(self, outcome: Outcome) -> bool:
        return (
            outcome.broke_contract
            and self.setting.study.on_contract_failure == "exclude"
            and (outcome.report is not None and outcome.report.role == "partial")
        )


def _why_excluded(report: SiteReport) -> str:
    first, *others = report.problems
    more = f" The report lists {len(others):,} more." if others else ""
    return f"its delivery breaks its contract: {first.message}{more}"


def delivery_times(
    study: Study, records: Iterable[StepRecord], latest: Manifest | None
) -> dict[str, datetime]:
    """A file's time, or an earlier one if the latest run had the same table: sending it again is no news."""
    delivered = {}
    for record in records:
        if record.step != "validate" or record.site is None or not record.done:
            continue
        times = [datetime.now(UTC)]
        if (written := last_written(study, record.site)) is not None:
            times.append(datetime.fromtimestamp(written, UTC))
        before = latest and latest.step("validate", record.site)
        if latest and before and before.digest == record.digest and record.site in latest.delivered:
            times.append(latest.delivered[record.site])
        delivered[record.site] = min(times)
    return delivered


def overdue(study: Study, delivered: Mapping[str, datetime], now: datetime) -> list[str]:
    """A warning for each site whose delivery is older than its `max_age`."""
    return [
        f"{site}: its delivery has not changed since {when:%Y-%m-%d %H:%M} UTC, which is longer ago than "
        f"max_age ({study.sites[site].max_age or study.max_age}). Ask the site whether a newer one is due."
        for site, when in delivered.items()
        if (age := study.max_age_at(site)) is not None and now - when > age
    ]

"""How a step ended. No exception leaves a step, since its text or its cause may quote a row."""

import errno
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

from data_contracts.report import SiteReport
from fushap_lib.errors import OptionError, UntrustedModelError
from tasks.errors import PipelineError, describe, show_if_debugging
from tasks.store.manifest import Problem, StepRecord

# What a network file system or a busy machine reports, and may not report a moment later.
_PASSING = (
    errno.EAGAIN,
    errno.EBUSY,
    errno.ECONNRESET,
    errno.EINTR,
    errno.EIO,
    errno.EMFILE,
    errno.ENFILE,
    errno.ESTALE,
    errno.ETIMEDOUT,
)


class PassingError(PipelineError):
    """A failure that a second try may not meet."""


@dataclass(frozen=True)
class Outcome:
    """A step's record and problems.

    Attributes:
        report: that of `validate`.
        passing: the failure may pass, and is worth another try.
        study_at_fault: the failure is mended in the study file.
    """

    record: StepRecord
    problems: tuple[Problem, ...] = ()
    report: SiteReport | None = None
    passing: bool = False
    study_at_fault: bool = False

    @property
    def broke_contract(self) -> bool:
        return self.report is not None and not self.report.passed

    def taking(self, seconds: float) -> "Outcome":
        return replace(self, record=self.record.model_copy(update={"seconds": round(seconds, 3)}))


def attempt(step: str, site: str | None, work: Callable[[], Outcome]) -> Outcome:
    """Do a step's work, time it, and turn whatever it raises into a failed outcome."""
    warnings.simplefilter("ignore")  # another library's warning may quote a row too
    start = time.perf_counter()
    try:
        outcome = work()
    except (Exception, SystemExit) as error:
        outcome = failure(step, site, error)
    return outcome.taking(time.perf_counter() - start)


def failure(step: str, site: str | None, error: BaseException) -> Outcome:
    show_if_debugging(error)
    problem = Problem(message=f"{label(step, site)} failed: {describe(error)}", step=step, site=site)
    passing = isinstance(error, PassingError) or (isinstance(error, OSError) and error.errno in _PASSING)
    record = StepRecord(step=step, site=site, status="failed")
    return Outcome(record, (problem,), None, passing, isinstance(error, UntrustedModelError | OptionError))


def label(step: str, site: str | None) -> str:
    return step if site is None else f"{step} ({site})"

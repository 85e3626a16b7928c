"""What validating a site found. It holds counts and row numbers, never a row's value."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

Kind = Literal["detected", "recoded", "ignored", "dropped"]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Check(_Record):
    """One expectation's result. `column` is None for a check of the whole table."""

    column: str | None
    check: str
    status: Literal["passed", "failed", "not_applicable"]
    rows_checked: int = 0
    rows_failing: int = 0


class Problem(_Record):
    """One way in which a delivery breaks its contract. `message` already states `count` and `rows`."""

    site: str
    file: str | None = None
    column: str | None = None
    count: int | None = None
    rows: tuple[int, ...] = ()
    message: str
    way_out: str

    def text(self) -> str:
        place = self.site if self.file is None else f"{self.site} ({self.file})"
        return f"{place}: {self.message}\n  {self.way_out}"


class Note(_Record):
    """Something that was detected in a file or done to it. `message` already states `column` and `count`."""

    kind: Kind
    message: str
    file: str | None = None
    column: str | None = None
    count: int | None = None


class SiteReport(_Record):
    """Of the `rows_read`, counted after `where`, `dropped_rows` are left out for a gap and `rows` are kept.

    The rest are `weightless_rows`, whose weight is zero. With `gaps: use`, `incomplete_rows` of those that
    are kept have a gap. `labels` has the files' value labels, by column and code, where the codes were read.
    """

    site: str
    role: Literal["complete", "partial", "target"]
    files: tuple[str, ...] = ()
    rows_read: int = 0
    rows: int = 0
    dropped_rows: int = 0
    incomplete_rows: int = 0
    weightless_rows: int = 0
    checks: tuple[Check, ...] = ()
    problems: tuple[Problem, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    labels: dict[str, dict[str, str]] = {}

    @property
    def passed(self) -> bool:
        return not self.problems

    def with_ignored(self, ignored: Sequence[Note]) -> Self:
        """The report with another count of the rows and columns around the site's own."""
        others = [note for note in self.notes if note.kind != "ignored" or note.column]
        first = list(takewhile(lambda note: note.file and not note.column, others))  # the files' formats
        return self.model_copy(update={"notes": (*first, *ignored, *others[len(first) :])})

"""Refusals. Their text names the place, the fact and the way out, and never holds a row's value."""

from collections.abc import Iterable, Sequence

_AGAIN = "Export it and send it again."


class StudyError(ValueError):
    """The study file cannot be used. `problems` lists everything that is wrong with it."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class UnreadableError(Exception):
    """A file cannot be read as a table. Readers raise it, and validation reports it as a problem."""

    def __init__(
        self, message: str, way_out: str = _AGAIN, *, rows: Sequence[int] = (), column: str | None = None
    ) -> None:
        super().__init__(message)
        self.message = message
        self.way_out = way_out
        self.rows = rows
        self.column = column


class EmptyPartError(UnreadableError):
    """A file has no rows, which does no harm if the delivery's other files have some."""

"""The rule for small counts in what is published."""

from data_contracts.report import Note, SiteReport

SMALLEST_COUNT = 11


def discreet(note: Note, report: SiteReport) -> str:
    """A note's text, less a count of recoded rows that gives away the size of a small category.

    The category may be the recoded rows, or all the others.
    """
    if note.kind != "recoded" or note.count is None:
        return note.message
    if any(0 < rows < SMALLEST_COUNT for rows in (note.count, report.rows_read - note.count)):
        return f"'{note.column}' was recoded. The count is withheld, since it could single out a few rows."
    return note.message

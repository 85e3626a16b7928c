"""The rule for small counts in what is published."""

from data_contracts.report import Note, SiteReport

SMALLEST_COUNT = 11


def discreet(note: Note, report: SiteReport) -> str:
    """A note's text, unless it counts so many recoded rows that the others could be one small category.

    A small count of recoded rows is already withheld in the text.
    """
    if note.kind == "recoded" and note.count and 0 < report.rows_read - note.count < SMALLEST_COUNT:
        return f"'{note.column}': recoded in all but fewer than {SMALLEST_COUNT} rows"
    return note.message

"""The rule for small counts in what is published."""

import pandas as pd

from data_contracts.report import Note, SiteReport

SMALLEST_COUNT = 11


def shown_counts(counts: pd.Series, rows: int) -> pd.Series:
    """Counts that add up to `rows`, without the small ones and as many others as would give those away."""
    shown = counts.astype("Int64")
    if rows < SMALLEST_COUNT:
        return shown.mask(shown.notna())
    for name, count in shown.dropna().sort_values(kind="stable").items():
        hidden = shown.isna().sum()
        exposed = hidden == 1 or (hidden and rows - shown.sum() < SMALLEST_COUNT)
        if count and (count < SMALLEST_COUNT or exposed):
            shown[name] = pd.NA
    return shown


def discreet(note: Note, report: SiteReport) -> str:
    """A note's text, unless it counts so many recoded rows that the others could be one small category.

    A small count of recoded rows is already withheld in the text.
    """
    if note.kind == "recoded" and note.count and 0 < report.rows_read - note.count < SMALLEST_COUNT:
        return f"'{note.column}': recoded in all but fewer than {SMALLEST_COUNT} rows"
    return note.message

"""Dates and times from text, in the spellings of exports, without guessing which number is the day."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone

from data_contracts.study.matching import Value
from data_contracts.words import spelled

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: month for month, name in enumerate(_NAMES.split(), 1) for end in (3, 4, None)}
_TIME = (
    r"(?:[t :,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
# A quick first test, since a column may hold a million identifiers.
_PERHAPS = re.compile(r"\d[-/.]\s?\w+[-/.]|(?i:[a-z]{3})[-/.\s]*\d\d?(?:\d\d)?\b|^\s*(19|20)\d{6}\b")
_YEAR = r"(?P<year>[12]\d{3}|\d\d)"
_EITHER_ORDER = re.compile(rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?{_YEAR}{_TIME}")
_ONE_ORDER = [
    re.compile(day + _TIME)
    for day in (
        r"(?P<year>[12]\d{3})(?P<mark>[-/.])(?P<month>\d\d?|[a-z]{3})(?P=mark)(?P<day>\d\d?)",
        rf"(?P<day>\d\d?)\.?[-/ ]?(?P<month>[a-z]{{3,9}})\.?[-/ ]?{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.? (?P<day>\d\d?),? {_YEAR}",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    )
]


def read_date(cell: Value, day_first: bool) -> datetime | None:
    """The cell's date and time, with its zone if it has one. `day_first` settles such as 01/02/2026."""
    if not _PERHAPS.search(str(cell)):
        return None
    word = spelled(cell).lower()
    if match := _EITHER_ORDER.fullmatch(word):
        day, month = (match["first"], match["next"])[:: 1 if day_first else -1]
    elif match := next(filter(None, (form.fullmatch(word) for form in _ONE_ORDER)), None):
        day, month = match["day"], match["month"]
    else:
        return None
    year, hour = int(match["year"]), int(match["hour"] or 0)
    if year < 100:
        year += 2000 if year < 69 else 1900
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    time = hour, int(match["minute"] or 0), int(match["second"] or 0), int(f"{match['fraction'] or '':0<6.6}")
    try:
        return datetime(year, _MONTHS.get(month) or int(month), int(day), *time, _zone(match["zone"]))
    except ValueError:
        return None


def day_orders(cells: Iterable[Value], given: bool | None) -> list[bool]:
    """The values of `day_first` that the cells allow. None do if they mix the two orders."""
    if given is not None:
        return [given]
    words = (spelled(cell).lower() for cell in cells if isinstance(cell, str) and _PERHAPS.search(cell))
    matches = list(filter(None, map(_EITHER_ORDER.fullmatch, words)))
    orders = [
        day_first
        for day_first, month in ((True, "next"), (False, "first"))
        if all(int(match[month]) <= 12 for match in matches)
    ]
    # Where dates are written with points, the day comes first.
    return orders[:1] if all(match["mark"] == "." for match in matches) else orders


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    digits = f"{text[1:].replace(':', ''):0<4}" if text[0] in "+-" else "0000"
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if text[0] == "-" else offset)

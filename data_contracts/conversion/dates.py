"""Dates and times from text, in the spellings of exports, without guessing which number is the day."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone

from data_contracts.study.matching import Value
from data_contracts.words import spelled

# English, German, French, Spanish, Italian, Portuguese, Dutch and the Nordic languages
_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro desember",
)
_MONTHS = {
    name[:end]: month
    for month, names in enumerate(_NAMES, 1)
    for name in names.split()
    for end in (3, 4, None)
}
del _MONTHS["jui"]  # juin or juillet
# Hours east of UTC. CST, IST and others name several zones.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11}
_TIME = (
    r"\.?(?:(?:[t :,]+|-(?=\d\d\.))(?P<hour>\d\d?)[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?:(?P<half>[ap])\.? ?m\.?)?)?"
    rf" ?(?P<zone>{'|'.join(_ZONES)}|(?:utc|gmt)?(?(hour)[-+]\d\d?(?::?\d\d)?|[-+]\d\d:\d\d))?"
)
# A quick first test, since a column may hold a million identifiers.
_PERHAPS = re.compile(
    r"\d[-/.年년]\s?\w+[-/.月월]|[^\W\d]{3}[-/.,\s]*\d\d?(?:\d\d)?(?:\b|st|nd|rd|th)"
    r"|\d de |^\W*(19|20)\d{6}(\b|T?\d{6})"
)
_RESPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"""^'|^="(.*)"$""", r"\1"),  # a spreadsheet's marks for text
        (
            r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?|[^\d ]+,) |\[[\w/]+\]$",
            "",
        ),  # weekday, zone's place
        (r"(?<=\d)(?:st|nd|rd|th|er)(?=[ ,])| (?:de|of)(?= )", ""),
        (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]", r"\1-\2-\3"),
        (r"^(\d{8})t?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
        (r"^([a-z]{3} \d\d?) (\d\d:.*) (\d{4})$", r"\1 \3 \2"),  # C and Java put the year last
    )
]
_YEAR, _MONTH = r"(?P<year>[12]\d{3}|\d\d)", r"(?P<month>[^\W\d]{3,10})"
_EITHER_ORDER = re.compile(rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?{_YEAR}{_TIME}")
_ONE_ORDER = [
    re.compile(day + _TIME)
    for day in (
        r"(?P<year>[12]\d{3})(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)",
        rf"(?P<year>[12]\d{{3}})[-/. ]{_MONTH}[-/. ](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH}[.,]?[-/ ]?{_YEAR}",
        rf"{_MONTH}\.?[-/ ](?P<day>\d\d?)(?:, ?|[-/ ]){_YEAR}",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    )
]


def read_date(cell: Value, day_first: bool) -> datetime | None:
    """The cell's date and time, with its zone if it has one. `day_first` settles such as 01/02/2026."""
    if not (word := _word(cell)):
        return None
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
        hour = hour % 12 + 12 * (match["half"] == "p")
    time = hour, int(match["minute"] or 0), int(match["second"] or 0), int(f"{match['fraction'] or '':0<6.6}")
    try:
        return datetime(year, _MONTHS.get(month) or int(month), int(day), *time, _zone(match["zone"]))
    except ValueError:
        return None


def day_orders(cells: Iterable[Value], given: bool | None) -> list[bool]:
    """The values of `day_first` that the cells allow. None do if they mix the two orders."""
    if given is not None:
        return [given]
    matches = _in_either_order(cells)
    orders = [
        day_first
        for day_first, month in ((True, "next"), (False, "first"))
        if all(int(match[month]) <= 12 for match in matches)
    ]
    # Where dates are written with points, the day comes first.
    return orders[:1] if all(match["mark"] == "." for match in matches) else orders


def year_seems_first(cells: Iterable[Value]) -> bool:
    """Whether dates such as 24-01-31 end in many numbers that could be days, and start with few."""
    matches = _in_either_order(cells)
    starts, ends = ({int(match[part]) for match in matches} for part in ("first", "year"))
    return len(ends) >= max(10, 2 * len(starts)) and max(ends) <= 31 and starts != {1}


def _in_either_order(cells: Iterable[Value]) -> list[re.Match[str]]:
    words = (_word(cell) for cell in cells if isinstance(cell, str))
    return list(filter(None, map(_EITHER_ORDER.fullmatch, words)))


def _word(cell: Value) -> str:
    """The cell without what only adorns a date. Empty if it surely is none."""
    if not _PERHAPS.search(str(cell)):
        return ""
    word = spelled(cell).lower()
    for pattern, plain in _RESPELLINGS:
        word = pattern.sub(plain, word) if pattern.search(word) else word
    return word


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    if text in _ZONES:
        return timezone(timedelta(hours=_ZONES[text]))
    digits = re.sub(r"\D", "", text)
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    offset = timedelta(hours=hours, minutes=minutes)
    return timezone(-offset if "-" in text else offset)

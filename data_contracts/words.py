"""How names are compared, and the phrases that messages share."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from data_contracts.limits import FIRST_ROWS

# What exports write for a gap, folded. The last are a spreadsheet's errors, which are gaps in a workbook too.
GAP_WORDS = frozenset(
    {"", "na", "n/a", "<na>", "nan", "null", ".", "?", "\\n", "#n/a", "#null!"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def tidy(text: str) -> str:
    """Text with composed accents, single spaces inside and none around."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """What is left of a name when case, spacing and the form of its accents do not count."""
    return tidy(text).casefold()


def nearest(word: object, known: Iterable[str]) -> str | None:
    by_fold = {fold(name): name for name in known}
    close = get_close_matches(fold(str(word))[:200], by_fold, n=1)
    return by_fold[close[0]] if close else None


def suggestion(word: object, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    close = nearest(word, known)
    return "" if close is None else f" Did you mean '{close}'?"


def listed(items: Iterable[object], most: int = 12) -> str:
    """'a', 'b' and 3 more."""
    words = [f"'{item}'" if isinstance(item, str) else str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_rows(rows: Sequence[int]) -> str:
    return f"(first: {', '.join(str(row) for row in rows[:FIRST_ROWS])})"


def without_first_rows(text: str) -> str:
    return re.sub(r" \(first: [\d, ]+\)", "", text)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def plain_number(number: float) -> str:
    return str(int(number)) if float(number).is_integer() and abs(number) < 1e16 else repr(float(number))


def spelled(value: object) -> str:
    """A cell or a setting as text, so that 1, 1.0 and "1" are one word."""
    return plain_number(value) if isinstance(value, float) else tidy(str(value))


def is_index(name: str) -> bool:
    """Whether pandas or R made up this name for a column of row numbers."""
    return bool(re.fullmatch(r"Unnamed: \d+|__index_level_\d+__|\.\.\.1", name))

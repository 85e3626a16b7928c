"""Recognise a class or a level whatever type a site's file gave it."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from fushap_lib.arrays import IntArray

_TRUTH = {"true": 1.0, "false": 0.0}


def plain(label: Any) -> Any:
    """A numpy scalar as the Python value that it stands for."""
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def as_number(label: Any) -> float | None:
    """The number that a label spells, if any. True is 1."""
    if isinstance(label, str) and label.strip().lower() in _TRUTH:
        return _TRUTH[label.strip().lower()]
    try:
        number = float(label)
    except (TypeError, ValueError):
        return None
    return number if np.isfinite(number) else None


def spelling(label: Any) -> str:
    """Text that is the same for 1, 1.0 and "1"."""
    label = plain(label)
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def positions(labels: Iterable[Any], known: Sequence[Any]) -> IntArray:
    """Where each label stands among the known ones, or -1.

    Two texts match only if they are equal, since "01" and "1" may be different codes.
    """
    known = [plain(label) for label in known]
    spelled = {spelling(label): place for place, label in enumerate(known)}
    numbers = {as_number(label): place for place, label in enumerate(known) if isinstance(label, Real)}
    texts = [as_number(label) if isinstance(label, str) else None for label in known]
    worded = {number: place for place, number in enumerate(texts)}

    def find(label: Any) -> int:
        if (text := spelling(label)) in spelled:
            return spelled[text]
        if (number := as_number(label)) is None:
            return -1
        if number in numbers and abs(number) < 2**53:
            return numbers[number]
        return worded[number] if not isinstance(label, str) and texts.count(number) == 1 else -1

    return np.array([find(label) for label in labels], dtype=np.int64)

"""The few large things that many jobs in one process read, such as the target's rows."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_KEPT = 4
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_keeping = threading.RLock()


def keep(key: Hashable, make: Callable[[], T]) -> T:
    """Make a value once, however many threads ask. `key` must name its content."""
    with _keeping:
        if key not in _kept:
            _kept[key] = make()
            while len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        value: T = _kept[key]
        return value


def forget() -> None:
    """Free the rows that `keep` holds."""
    _kept.clear()

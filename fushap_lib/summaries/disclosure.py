"""The rules for what may leave a site. They hold for a brief as for a summary, whatever a brief says."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, FloatArray

LEAST_COUNT = 11
ROWS_PER_TERM, LEAST_FREEDOM = 3, 10
DOMINANT = 0.9  # two rows dominate a sum if they make up this share of it
_LOOKED_AT = 2001  # rows, for a column's usual value


class Guard:
    """Counts rows, or clusters where there are any: many rows of one person hide nobody."""

    def __init__(self, least: int, clusters: pd.Series | None = None) -> None:
        self.least = least
        self._units = None if clusters is None else pd.factorize(clusters)[0]

    def count(self, rows: BoolArray) -> int:
        return int(np.count_nonzero(rows if self._units is None else np.bincount(self._units[rows])))

    def enough(self, *groups: BoolArray) -> bool:
        return all(self.count(rows) >= self.least for rows in groups)

    def thin(self, rows: BoolArray) -> bool:
        return 0 < self.count(rows) < self.least

    def supports(self, column: FloatArray) -> bool:
        """Whether a sum of this column rests on enough rows."""
        departures = column - usual_value(column)
        return self.enough(departures != 0) and not dominated(departures**2)

    def told(self, count: int, total: int) -> int | None:
        """A count, unless it or the rest of the total is small. Zero is told."""
        return None if 0 < count < self.least or 0 < total - count < self.least else count

    def told_together(self, counts: Mapping[str, int]) -> dict[str, int | None]:
        """Counts whose total is known. The next smallest is withheld too, until none can be worked out."""
        withheld: list[str] = []
        for name in sorted((name for name in counts if counts[name]), key=counts.__getitem__):
            hidden = sum(counts[each] for each in withheld)
            if counts[name] < self.least or (withheld and (len(withheld) == 1 or hidden < self.least)):
                withheld.append(name)
        return {name: None if name in withheld else count for name, count in counts.items()}


def usual_value(column: FloatArray) -> float:
    """One from the middle. If nearly all rows share a value, it is that."""
    some = np.sort(column[:: len(column) // _LOOKED_AT + 1])
    return float(some[len(some) // 2])


def dominated(parts: FloatArray) -> bool:
    """Whether two of these parts, none negative, make up nearly all of their sum."""
    total = parts.sum()
    return bool(total > 0 and (len(parts) <= 2 or np.partition(parts, -2)[-2:].sum() >= DOMINANT * total))


def most_terms(rows: int) -> int:
    """The constant counts as one."""
    return min(rows // ROWS_PER_TERM, rows - LEAST_FREEDOM)

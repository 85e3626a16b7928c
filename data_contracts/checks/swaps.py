"""Spot a column of two values whose codes are swapped at a site, such as 1 for men here and for women there.

Its shares are then mirrored, and it goes the opposite way with the other columns.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from data_contracts.words import listed

_SAMPLE = 5_000
_MOST_PARTNERS = 50
_CLEAR, _WEAKEST = 4, 0.1  # a correlation counts from that many standard errors, and from that size


@dataclass(frozen=True)
class Flag:
    """A column of two values at one site. The share and the correlations are those of the second."""

    values: frozenset[object]
    share: float
    rows: int
    correlations: Mapping[str, float]  # with other columns, where they are clear


def flags_of(table: pd.DataFrame, names: Sequence[str]) -> dict[str, Flag]:
    """The first of the names serve as partners."""
    sample = table.iloc[:: len(table) // _SAMPLE + 1]
    ranks: dict[str, pd.Series] = {}
    pairs = {}
    for name in names:
        codes, values = pd.factorize(sample[name], sort=True)
        column = pd.Series(np.where(codes < 0, np.nan, codes))
        if len(values) == 2:
            pairs[name] = frozenset(values), column
        if len(values) == 2 or (len(values) > 2 and values.dtype.kind == "f" and len(ranks) < _MOST_PARTNERS):
            ranks[name] = column.rank()
    if not pairs:
        return {}
    frame = pd.DataFrame(ranks)
    scores, known = ((frame - frame.mean()) / frame.std(ddof=0)).fillna(0), frame.notna().astype(float)
    partners = list(ranks)[:_MOST_PARTNERS]
    rows = known[list(pairs)].T @ known[partners]
    found = scores[list(pairs)].T @ scores[partners] / rows
    found = found.where((found.abs() >= _WEAKEST) & (found.abs() * np.sqrt(rows) >= _CLEAR))
    return {
        name: Flag(
            values,
            column.mean(),
            column.count(),
            found.loc[name].drop(name, errors="ignore").dropna().to_dict(),
        )
        for name, (values, column) in pairs.items()
    }


def swapped_codes(name: str, sites: Mapping[str, Mapping[str, Flag]]) -> Iterator[str]:
    """The sites at which the column seems the reverse of what it is at most."""
    flags = {site: own[name] for site, own in sites.items() if name in own}
    found = {
        usual: {site: why for site, flag in flags.items() if (why := _reversed(flag, flags[usual]))}
        for usual in list(flags)[:5]
    }
    usual = min(found, key=lambda site: len(found[site]), default="")
    if odd := list(found.get(usual, ())):
        more = f" The same holds at {listed(odd[1:], 5)}." if odd[1:] else ""
        yield (
            f"{odd[0]}: the two codes of '{name}' may be swapped: {found[usual][odd[0]]} at {usual}. "
            f"If so, map them in sites.{odd[0]}.recode.{more}"
        )


def _reversed(one: Flag, other: Flag) -> str | None:
    shared = [name for name in one.correlations if name in other.correlations]
    ratios = [one.correlations[name] / other.correlations[name] for name in shared]
    if one.values != other.values or any(ratio > 0 for ratio in ratios):
        return None
    mirrored, apart = abs(one.share + other.share - 1), abs(one.share - other.share)
    # If the shares are plainly not mirrored, it is the partner that is swapped.
    if any(0.5 < -ratio < 2 for ratio in ratios) and mirrored < apart + 0.1:
        return f"it goes with {listed(shared, 3)} in one way here, and in the opposite way"
    if mirrored < 0.1 and apart > 0.5 and min(one.rows, other.rows) >= 50:
        return "the value that is common here is rare"
    return None

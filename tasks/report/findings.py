"""What a result allows the page to say, and no more."""

from dataclasses import dataclass

import pandas as pd

from fushap_lib import display
from fushap_lib.result import Result


@dataclass(frozen=True)
class Tier:
    """Features that share a stretch of ranks, in an order that the data do not settle."""

    first: int
    last: int
    features: list[str]


@dataclass(frozen=True)
class Findings:
    """Features are listed from the largest attribution down.

    Attributes:
        leaders: the features that may rank first.
        helpful: those whose interval lies above zero.
        negative: those whose interval lies below zero.
        unused: those whose attribution is zero, with no uncertainty.
        width: the median width of an interval, as a share of the complete site's alone.
        width_without_partial: the same for the method with no partial site.
    """

    leaders: list[str]
    helpful: list[str]
    negative: list[str]
    unused: list[str]
    tiers: list[Tier]
    width: float | None
    width_without_partial: float | None


@dataclass(frozen=True)
class Move:
    """The largest change of an attribution when one site is left out."""

    feature: str
    with_site: float
    without_site: float
    outside_interval: list[str]  # the features that would leave their interval


def findings(result: Result) -> Findings:
    table = display.by_value(result.table)
    ranks = result.simultaneous.loc[table.index]
    unused = _unused(table)
    return Findings(
        leaders=list(table.index[ranks["rank_low"] == 1]),
        helpful=list(table.index[(table["ci_low"] > 0) & ~unused]),
        negative=list(table.index[(table["ci_high"] < 0) & ~unused]),
        unused=list(table.index[unused]),
        tiers=_tiers(ranks),
        width=_median(width_shares(result.table, result.single_site)),
        width_without_partial=_median(width_shares(result.without_partial, result.single_site)),
    )


def width_shares(table: pd.DataFrame, alone: pd.DataFrame) -> pd.Series:
    """The width of each interval as a share of its width in `alone`, where that has any."""
    base = (alone["ci_high"] - alone["ci_low"]).where(~_unused(alone))
    return (table["ci_high"] - table["ci_low"]) / base.where(base > 0)


def moves(result: Result) -> dict[str, Move]:
    """By partial site, the largest moves first."""
    table, found = result.table, {}
    for site, values in result.leave_one_out.reindex(columns=table.index).iterrows():
        change = (values - table["value"]).abs().dropna()
        if len(change):
            feature = change.idxmax()
            outside = ((values < table["ci_low"]) | (values > table["ci_high"])) & ~_unused(table)
            found[site] = Move(feature, table["value"][feature], values[feature], list(table.index[outside]))
    return dict(sorted(found.items(), key=lambda item: -abs(item[1].with_site - item[1].without_site)))


def _unused(table: pd.DataFrame) -> pd.Series:
    """Zero but for rounding, which must not pass for a tiny, certain effect."""
    ends = table[["ci_low", "ci_high"]].abs().max(axis=1)
    return ends <= 1e-12 * ends.max()


def _tiers(ranks: pd.DataFrame) -> list[Tier]:
    """Cut the order after k features where none of them can rank lower than k, and no later one as high."""
    tiers, start = [], 0
    for end in range(1, len(ranks) + 1):
        if (ranks["rank_high"].iloc[:end] <= end).all() and (ranks["rank_low"].iloc[end:] > end).all():
            if end - start > 1:
                tiers.append(Tier(start + 1, end, list(ranks.index[start:end])))
            start = end
    return tiers


def _median(shares: pd.Series) -> float | None:
    return float(shares.median()) if shares.notna().any() else None

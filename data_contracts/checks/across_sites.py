"""Warnings that need more than one site: other units, other spellings, the same rows twice."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from data_contracts.checks.overlap import Fingerprint, fingerprint, shared_rows
from data_contracts.study.settings import Study
from data_contracts.words import counted, fold, listed

_SAMPLE = 20_000
_FEWEST = 10


@dataclass(frozen=True)
class _Spread:
    """Where a column's values lie at one site."""

    low: float  # the quartiles
    median: float
    high: float
    width: float  # from the first decile to the last
    distinct: int


def compare_sites(study: Study, tables: Mapping[str, pd.DataFrame | None]) -> list[str]:
    """Each table is asked for once and not kept, so the mapping may load them one by one.

    A site whose table is None is passed over.
    """
    specs = {**study.features, study.outcome.name: study.outcome}
    spreads: dict[str, dict[str, _Spread]] = defaultdict(dict)
    levels: dict[str, dict[str, set[object]]] = defaultdict(dict)
    prints: dict[str, Fingerprint] = {}
    # Complete sites come first, and so settle ties about which site is the odd one.
    for site in sorted(tables, key=lambda site: (study.sites[site].role != "complete", site)):
        if (table := tables[site]) is None:
            continue
        for name in [name for name in specs if name in table]:
            column = table[name]
            if specs[name].type != "category" and column.dtype.kind == "f":
                values = column.to_numpy()[:: len(column) // _SAMPLE + 1]
                if len(values := values[~np.isnan(values)]) >= _FEWEST:
                    spreads[name][site] = _spread(values)
            elif specs[name].values is None:
                levels[name][site] = set(column.dropna().unique())
        prints[site] = fingerprint(table, [name for name in specs if name in table])
    warnings = [warning for name, sites in spreads.items() for warning in _other_units(name, sites)]
    warnings += [warning for name, sites in levels.items() for warning in _other_spellings(name, sites)]
    pairs = sorted(shared_rows(prints), key=lambda pair: (-pair[2], pair[:2]))
    warnings += [
        f"{first} and {second} seem to have the same rows: {counted(count, 'row')} equal in every column "
        "that both record, far more than chance would give. Rows that count twice make the intervals too "
        "narrow: keep them at one site."
        for first, second, count in pairs[:20]
    ]
    if len(pairs) > 20:
        warnings.append(f"{len(pairs) - 20:,} more pairs of sites seem to have the same rows.")
    return warnings


def _spread(values: np.ndarray) -> _Spread:
    first, low, median, high, last = np.quantile(values, [0.1, 0.25, 0.5, 0.75, 0.9]).tolist()
    return _Spread(low, median, high, last - first, len(np.unique(values)))


def _other_units(name: str, sites: dict[str, _Spread]) -> Iterator[str]:
    usual = min(
        sites, key=lambda site: sum(_ratio(sites[site], other) is not None for other in sites.values())
    )
    for site, spread in sites.items():
        if spread.distinct == 1 and sum(other.distinct >= _FEWEST for other in sites.values()) * 2 >= len(
            sites
        ):
            yield (
                f"{site}: '{name}' has one value in every row, and varies at other sites. If that is a "
                f"sentinel for a gap, list it in sites.{site}.missing_codes, and the feature as missing."
            )
        elif (ratio := _ratio(spread, sites[usual])) is not None:
            factor = float(f"{max(ratio, 1 / ratio):.2g}")
            yield (
                f"{site}: '{name}' seems to be in other units than at {usual}: its values are about "
                f"{factor:,g} times {'larger' if ratio > 1 else 'smaller'}. If so, set sites.{site}.scale."
            )


def _ratio(one: _Spread, other: _Spread) -> float | None:
    """The factor between two sites if it looks like other units, which move centre and width alike."""
    if not one.width or not other.width or min(one.distinct, other.distinct) < 5:
        return None
    widths = one.width / other.width
    if one.median * other.median > 0:
        centres = one.median / other.median
        apart = one.low > other.high or other.low > one.high
        # A skewed column overlaps itself even when it is tripled.
        least_centres, least_widths = (1.7, 1.4) if apart else (3, 3)
        for direction in (1, -1):
            if centres**direction >= least_centres and widths**direction >= least_widths:
                return centres
    return None if 1 / 6 < widths < 6 else widths


def _other_spellings(name: str, sites: dict[str, set[object]]) -> Iterator[str]:
    """Where `values` are not declared, nothing makes the sites spell them alike."""
    first, known = next(iter(sites.items()))
    folded = {fold(str(value)) for value in known}
    odd = [
        site
        for site, values in sites.items()
        if values.isdisjoint(known) or any(fold(str(value)) in folded for value in values - known)
    ]
    if odd:
        yield (
            f"The values of '{name}' are written in another way at {listed(odd)} than at {first}, so the "
            "model takes them for other categories. List the column's `values` in the study file."
        )

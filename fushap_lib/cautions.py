"""Reasons to doubt an answer that lie in the sites' own rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.follow_up import as_recorded
from fushap_lib.learners.basis import Basis
from fushap_lib.population import sample_rows
from fushap_lib.schema import Schema
from fushap_lib.site import Site, stack, with_outcome

_LEAST_ROWS = 15
_SURE_Z = 3.8
# Dropping rows matters once it moves a mean, or half a mean square, by this many standard deviations.
_MOST_SHIFT = 0.03
# A site looks faulty this far from the others, and several times further than they lie from each other.
_MOST_RATIO, _MOST_DISTANCE, _TIMES_FURTHER = 1.6, 3.0, 6
# How much more a row may count at one pooled site than at another: if one has no weights, and if both have.
_MOST_MIXED_SCALE, _MOST_SCALE = 2, 100


def dropping_warning(site: Site, schema: Schema, *, counted: bool) -> Iterator[str]:
    """Whether the rows that were dropped for gaps differ from the kept ones enough to move the answer.

    Any difference matters at a site that is `counted` in the population. At another, the weights mend a
    difference in the features, and only the outcome given those matters.
    """
    if site.incomplete is None or len(site.incomplete) < _LEAST_ROWS:
        return
    share = len(site.incomplete) / (site.rows + len(site.incomplete))
    kept, dropped = (
        site.take(site.versions.firsts[sample_rows(site.rows, 0)]),
        site.incomplete.iloc[sample_rows(len(site.incomplete), 0)],
    )
    names = list(site.features.columns)
    outcome = kept.outcome if kept.follow_up is None else as_recorded(kept.follow_up)
    if site.outcome is not None:
        outcome = pd.concat([outcome, dropped[site.outcome.name]], ignore_index=True)
    both = replace(kept, features=stack([kept.features, dropped[names]]), outcome=outcome)
    table, wider = with_outcome(both, schema)
    is_dropped = np.arange(len(table)) >= kept.rows

    def differs(values: FloatArray, has: FloatArray) -> bool:
        one, other = values[is_dropped & (has > 0)], values[~is_dropped]
        if len(one) < _LEAST_ROWS:
            return False
        gap, spread = (
            np.abs(one.mean(axis=0) - other.mean(axis=0)),
            np.maximum(one.var(axis=0), other.var(axis=0)),
        )
        sure = gap > _SURE_Z * np.sqrt(spread * (1 / len(one) + 1 / len(other)))
        return bool((sure & (share * gap > _MOST_SHIFT * np.sqrt(spread))).any())

    recorded = table.notna() | table.columns.isin(schema.nullable)
    columns = {name: Basis(table[~is_dropped], [name], wider).moments(table) for name in table}
    differing = [name for name in names if counted and differs(columns[name], recorded[name].to_numpy())]
    if outcome is not None:
        y, ones = columns.pop(table.columns[-1]), np.ones(len(table))
        usual = [columns[name] for name in names if recorded[name][is_dropped].mean() > 0.9]
        design = np.column_stack([ones, *([] if counted else usual)])
        differing += ["the outcome"] * differs(y - design @ np.linalg.lstsq(design, y)[0], ones)
    if differing:
        yield (
            f"{site.name}: the {share:.0%} of rows that were dropped for gaps differ from the others in "
            f"{', '.join(differing[:3])}, enough to move the answer. Set 'gaps: use' to count them."
        )


def pooling_warning(counted: Sequence[Site]) -> Iterator[str]:
    """Whether the scale of the weights, which decides each site's share of the population, looks unmeant."""
    scales = {site.name: site.size / site.rows for site in counted}
    weighted, plain = ([s.name for s in counted if bool(s.total_weight) == has] for has in (True, False))
    heavy, light = max(scales, key=scales.__getitem__), min(scales, key=scales.__getitem__)
    ratio = scales[heavy] / scales[light]
    if weighted and ratio > (_MOST_MIXED_SCALE if plain else _MOST_SCALE):
        yield (
            f"A row of {heavy} counts for {ratio:,.0f} times as much as a row of {light} in the population, "
            "since pooled sites count by the sums of their weights, and an unweighted row counts 1. If that "
            "is not meant, put the sites' weights on one scale."
        )


def unit_warnings(sites: Sequence[Site], schema: Schema) -> Iterator[str]:
    """For the sites whose numbers lie on another scale than the other sites' do."""
    tables = {
        site.name: with_outcome(site.plain(), schema)[0] for site in sites if site.rows >= 2 * _LEAST_ROWS
    }
    found: dict[str, list[str]] = {}
    for name in dict.fromkeys(
        name for table in tables.values() for name in table if name not in schema.categories
    ):
        columns = {s: t[name] for s, t in tables.items() if name in t and t[name].dtype == float}
        ends = {s: c.quantile([0.1, 0.5, 0.9]).to_numpy() for s, c in columns.items() if c.nunique() > 10}
        # A column that is mostly zero, such as rain, has no steady scale.
        scales = {
            s: (mid, np.log((high - low) / 2.56)) for s, (low, mid, high) in ends.items() if high > mid > low
        }
        for site, own in scales.items() if len(scales) > 1 else ():
            others = np.array([each for other, each in scales.items() if other != site])
            typical = np.median(others, axis=0)
            (centre, spread), apart = typical, np.abs(own - typical)
            usual = _TIMES_FURTHER * np.median(np.abs(others - typical), axis=0)
            chance = _SURE_Z * np.sqrt(1 / len(columns[site]) + 1 / max(map(len, columns.values())))
            shifted = apart[0] > max(_MOST_DISTANCE * np.exp(spread), usual[0])
            # Other units move a median that is far from zero along with the spread.
            moved = abs(centre) < np.exp(spread) or apart[0] > abs(centre) / 4
            if shifted or (moved and apart[1] > max(np.log(_MOST_RATIO), chance, usual[1])):
                found.setdefault(site, []).append(name if name in schema.features else "the outcome")
    for site, names in found.items():
        yield (
            f"{site} looks faulty: its values of {', '.join(names)} lie far from the other sites', as with "
            "other units. Check them, since a site of the population is never left out."
        )

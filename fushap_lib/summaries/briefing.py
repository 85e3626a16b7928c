"""A brief, from the population's rows. It holds means and shares, and no value of any row."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.population import population_sample
from fushap_lib.sampling_weights import effective_rows
from fushap_lib.schema import Schema
from fushap_lib.site import Site, level_codes
from fushap_lib.summaries.brief import FAR, MOST_LEVELS, NEAR, Brief, Category, Number, Scale
from fushap_lib.summaries.disclosure import LEAST_COUNT, Guard, dominated
from fushap_lib.summaries.document import LARGEST


def brief_of(sites: Sequence[Site], schema: Schema) -> Brief:
    """For the targets among the sites, or else the complete sites. It depends on no seed."""
    sample = population_sample(sites)
    guard, weights = Guard(LEAST_COUNT, sample.clusters), sample.versions.weights
    features: dict[str, Number | Category] = {}
    for name in schema.features:
        column, nullable = sample.features[name], name in schema.nullable
        if name in schema.categories:
            features[name] = Category(shares=_shares(column, weights, guard), nullable=nullable)
            continue
        gaps = column.isna().to_numpy()
        told = np.average(gaps, weights=weights) if guard.enough(gaps, ~gaps) else round(gaps.mean())
        features[name] = Number.model_validate(
            {
                "type": schema.times.get(name, "number"),
                "scale": _scale(column.to_numpy(dtype=float).clip(-LARGEST, LARGEST), weights, guard),
                "gap_share": float(told) if nullable else None,
            }
        )
    groups = {name: tuple(columns) for name, columns in schema.groups.items()}
    return Brief(features=features, groups=groups, worth=max(float(round(effective_rows(weights))), 1.0))


def _shares(column: pd.Series, weights: FloatArray, guard: Guard) -> dict[str, float]:
    codes, words = level_codes(column)
    shares = np.bincount(codes, weights, len(words)) / weights.sum()
    order = sorted(np.flatnonzero(shares), key=lambda place: (-shares[place].round(12), words[place]))
    named = [place for place in order[:MOST_LEVELS] if guard.enough(codes == place)]
    # Else the share of a few rows could be worked out from the others'.
    if named and guard.thin(rest := ~np.isin(codes, named)):
        shares[named[0]] += weights[rest].sum() / weights.sum()
    return {words[place]: min(float(shares[place]), 1.0) for place in named}


def _scale(values: FloatArray, weights: FloatArray, guard: Guard) -> Scale | None:
    used = ~np.isnan(values)
    while True:
        if not used.any() or not guard.enough(used & (values != (middle := np.median(values[used])))):
            return None
        squares = np.where(used, weights * np.square(values - middle), 0)
        if not dominated(squares):
            break
        used[squares.argmax()] = False
    mean = np.average(values[used], weights=weights[used])
    sd = np.sqrt(np.average(np.square(values[used] - mean), weights=weights[used]))
    if sd < 1 / LARGEST:
        return None
    z = np.where(np.isnan(values), 0, (values - mean) / sd).clip(-FAR, FAR)
    # The bends are the mean and the means of the two halves that it makes: quantiles would be rows' values.
    bends: list[float] = []
    for rows in (None, used & (z < 0), used & (z > 0)):
        knot = 0.0 if rows is None else round(float(np.average(z[rows], weights=weights[rows])), 2)
        if (
            abs(knot) < FAR
            and knot not in bends
            and spans_hold(np.where(used, z, np.nan), [*bends, knot], guard)
        ):
            bends.append(knot)
    near = z.clip(-NEAR, NEAR)
    return Scale(
        mean=float(mean),
        sd=float(sd),
        bends=tuple(bends) if len(np.unique(z[used])) > 2 else (),
        near=float(np.average(near, weights=weights)),
        square=float(np.average(near**2 / 2, weights=weights)),
    )


def spans_hold(z: FloatArray, knots: Sequence[float], guard: Guard) -> bool:
    """Whether enough rows lie beyond the knots and between each two, so that no bends can pick out a few."""
    ends = [-np.inf, *sorted(knots), np.inf]
    return guard.enough(*((z > low) & (z < high) for low, high in pairwise(ends)))

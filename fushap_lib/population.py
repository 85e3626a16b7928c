"""The population that the answer is about, and how many rows it takes to speak of it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import DataError
from fushap_lib.mean import Versions
from fushap_lib.options import Options, Role
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool

LEAST_ROWS = 50
LEAST_CLUSTERS = 20
LEAST_UNITS = 15  # rows or clusters of a partial site
# Weights and projections gain little from more target rows, and every site would pay for them.
TARGET_SAMPLE = 25_000
_REPEATS = 4  # rounding then adds about 1% to the variance of a mean


def with_role(sites: Iterable[Site], role: Role) -> list[Site]:
    """The sites of one role, in the order in which they are pooled."""
    return sorted((site for site in sites if site.role == role), key=lambda site: site.name)


def _reference(sites: Sequence[Site]) -> list[Site]:
    return with_role(sites, "target") or with_role(sites, "complete")


def members(sites: Sequence[Site], options: Options) -> list[Site]:
    """The sites that the answer is about, in the order of their names."""
    if options.population is None:
        return _reference(sites)
    chosen = [site for site in sites if options.counts(site.name)]
    if not chosen:
        raise DataError("No site of the 'population' could be used. Mend their deliveries.")
    return sorted(chosen, key=lambda site: site.name)


def population(sites: Sequence[Site]) -> Site:
    """The pooled targets or, with none, the pooled complete sites."""
    return pool(_reference(sites), sized=True)


def population_weights(sites: Sequence[Site]) -> FloatArray:
    """What each row counts for in a population of these sites."""
    return np.concatenate([site.versions.weights * (site.size / site.rows) for site in sites])


def reference_rows(sites: Sequence[Site], seed: int) -> pd.DataFrame:
    """The features of the population's `typical_rows`."""
    pooled = _reference(sites)
    return _rows_at(pooled, typical_rows(population_weights(pooled), seed)).features


def population_sample(sites: Sequence[Site]) -> Site:
    """Some of the population's rows, each once and with its weight. They depend on no seed."""
    pooled = _reference(sites)
    weights = population_weights(pooled)
    rows = sample_rows(len(weights), 0)
    return replace(_rows_at(pooled, rows), versions=Versions.weighing(weights[rows]))


def _rows_at(pooled: Sequence[Site], rows: IntArray) -> Site:
    """Found without pooling all the rows. Their weights are not kept."""
    starts = np.cumsum([0, *(site.rows for site in pooled)])
    own = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    parts = zip(pooled, own, starts, strict=False)
    return pool(site.take(site.versions.firsts[some - start]) for site, some, start in parts if len(some))


def sample_rows(rows: int, seed: int, most: int = TARGET_SAMPLE) -> IntArray:
    """The positions of at most `most` rows: the same ones in every step."""
    if rows <= most:
        return np.arange(rows)
    return np.sort(generator(seed, "sample", most).choice(rows, most, replace=False))


def typical_rows(weights: FloatArray, seed: int, most: int = TARGET_SAMPLE) -> IntArray:
    """`sample_rows` that stand for weighted rows without their weights: a heavy row comes several times."""
    if np.ptp(weights) <= 1e-9 * weights.max():
        return sample_rows(len(weights), seed, most)
    # Systematic sampling gives each row as near its share as whole numbers allow.
    rng, count = generator(seed, "sample", most), min(most, _REPEATS * len(weights))
    order, steps = rng.permutation(len(weights)), (np.arange(count) + rng.random()) / count * weights.sum()
    return np.sort(order[np.searchsorted(weights[order].cumsum(), steps).clip(0, len(order) - 1)])


def clusters_span(sites: Sequence[Site]) -> bool:
    """Whether these sites share a cluster. Of a single site, that cannot be ruled out."""
    own = [set(site.clusters.unique()) for site in sites if site.clusters is not None]
    return len(own) == 1 or len(set().union(*own)) < sum(map(len, own))


def shares_of(sites: Sequence[Site]) -> dict[str, float]:
    """What each counts for in a population of these sites."""
    return {site.name: site.size / sum(each.size for each in sites) for site in sites}


def check_enough_rows(sites: Sequence[Site]) -> None:
    """Refuse a complete site or a target too small for the intervals to mean what they say."""
    roles: tuple[Role, ...] = ("complete", "target")
    for role in roles:
        if not (pooled := with_role(sites, role)):
            continue
        name, rows = " + ".join(site.name for site in pooled), sum(site.rows for site in pooled)
        if rows < LEAST_ROWS:
            dropped = sum(site.dropped_rows for site in pooled)
            gaps = f" ({dropped:,} more were dropped for gaps)" if dropped else ""
            raise DataError(
                f"{name}: {rows} {role} rows{gaps} are too few for an honest answer. "
                f"At least {LEAST_ROWS} are needed."
            )
        labels = [site.clusters.unique() for site in pooled if site.clusters is not None]
        if labels and (clusters := len(set().union(*labels))) < LEAST_CLUSTERS:
            raise DataError(
                f"{name}: the {role} rows fall in {clusters} clusters, too few for an honest answer. "
                f"At least {LEAST_CLUSTERS} are needed."
            )

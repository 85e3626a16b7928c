"""Weights that make a labelled site's rows stand for the target's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.methods.base import Estimator
from fushap_lib.outputs import Weights
from fushap_lib.population import reference_rows
from fushap_lib.sampling_weights import effective_rows
from fushap_lib.schema import Schema
from fushap_lib.site import Site, level_shares
from fushap_lib.summaries.intake import SummarySite, age_warning, balance_table, check_levels
from fushap_lib.threads import one_blas_thread


@one_blas_thread()
def density_ratio(method: Estimator, site: Site, reference: Sequence[Site]) -> Weights:
    """w = p_target / p_site on the site's alignment set. `reference` is the targets or complete sites."""
    if isinstance(site, SummarySite):
        return _of_summary(method, site, reference)
    weighted, like, weights = method.pairing(site, reference)
    own = weights[weighted.versions.firsts] * weighted.versions.weights
    balance = _balance(weighted.plain(), like, own, method.schema)
    return Weights(site=site.name, effective_rows=effective_rows(own), weights=weights, balance=balance)


def _of_summary(method: Estimator, site: SummarySite, reference: Sequence[Site]) -> Weights:
    """The site has weighted its rows itself, to the population as it was at the time of the brief."""
    rows, used = reference_rows(reference, method.options.seed), method.options.population is None
    if used:
        check_levels(site, rows)
    return Weights(
        site=site.name,
        effective_rows=site.summary.effective_rows,
        weights=np.empty(0),
        balance=balance_table(site, rows, method.schema),
        warnings=tuple(age_warning(site, rows)) * used,
    )


def _balance(site: Site, reference: pd.DataFrame, weights: FloatArray, schema: Schema) -> pd.DataFrame:
    """A player is as far off as its worst column, and a category as its worst level."""
    shared = site.features.columns.intersection(reference.columns)
    recorded = [player for player in schema.labels if schema.players[player][0] in shared]
    measures = np.zeros((len(recorded), 3))
    for row, player in zip(measures, recorded, strict=True):
        for name in schema.players[player]:
            compare = _compare_levels if name in schema.categories else _compare_numbers
            np.maximum(
                row, compare(site.features[name], reference[name], (site.versions.weights, weights)), out=row
            )
    table = pd.DataFrame(measures, columns=["before", "after", "outside"])
    table.insert(0, "feature", pd.array(recorded, dtype="str"))
    return table


def _compare_numbers(
    site: pd.Series, target: pd.Series, weights: Sequence[FloatArray]
) -> tuple[float, float, float]:
    own, theirs = site.to_numpy(), target.to_numpy()
    known, theirs = ~np.isnan(own), theirs[~np.isnan(theirs)]
    if not known.any() or not len(theirs):
        return 0, 0, float(len(theirs) / len(target))
    own, scale = own[known], theirs.std() if np.ptp(theirs) else np.inf
    before, after = (abs(np.average(own, weights=w[known]) - theirs.mean()) / scale for w in weights)
    return before, after, np.mean((theirs < own.min()) | (theirs > own.max()))


def _compare_levels(
    site: pd.Series, target: pd.Series, weights: Sequence[FloatArray]
) -> tuple[float, float, float]:
    expected = level_shares(target)
    share = np.array(list(expected.values()))
    # The spread of a rare level's mark is so small that a few rows would count as a wide gap.
    scale = np.sqrt(np.maximum(share * (1 - share), 0.05))
    found = [level_shares(site, w) for w in weights]
    before, after = (np.array([shares.get(level, 0) for level in expected]) for shares in found)
    return (
        (np.abs(before - share) / scale).max(),
        (np.abs(after - share) / scale).max(),
        share[before == 0].sum(),
    )

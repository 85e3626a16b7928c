"""A site's rows with their gaps filled, and with what it takes to correct the filling.

A row with gaps gets a few filled versions. To see what filling does, whole rows that resemble it get *twins*:
versions in which the same gaps are made and filled. A twin counts negatively, and its row as much more. So a
mean over the site is right if either the filling is, or the choice of resembling rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, FloatArray, IntArray, tied
from fushap_lib.errors import DataError
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.filling import Filler, groups
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.weights import balancing_weights
from fushap_lib.mean import Versions
from fushap_lib.methods.base import Estimator
from fushap_lib.options import least_values
from fushap_lib.population import typical_rows
from fushap_lib.schema import Schema
from fushap_lib.seeds import generator
from fushap_lib.site import Site, with_outcome
from fushap_lib.threads import one_blas_thread

_LEAST_WHOLE_ROWS = 25
_LEAST_PATTERN_ROWS, _MOST_PATTERNS = 25, 20  # rarer patterns of gaps share their weights
_FEW_GAPS = 2500  # up to this many rows with gaps get two versions each, and two twins


def fill_gaps(method: Estimator, site: Site) -> Site:
    return with_gaps_filled(site, method.schema)


@one_blas_thread()
def with_gaps_filled(site: Site, schema: Schema) -> Site:
    site = _without_sparse_features(site, schema)
    table, schema = with_outcome(site, schema)
    lacking = table.isna().to_numpy() & ~table.columns.isin(schema.nullable)
    gappy = np.flatnonzero(lacking.any(axis=1))
    if not len(gappy):
        return site
    # A brief and a summary are made without the study's seed or names, and must match what a run makes.
    rng, weights = generator(0, "fill_gaps"), site.versions.weights
    folds, draws = Folds(site.sample, rng).training, 2 if len(gappy) <= _FEW_GAPS else 1
    # With few whole rows, the most nearly whole stand in for them.
    gaps = lacking.sum(axis=1)
    donors = np.flatnonzero(gaps <= np.sort(gaps)[min(_LEAST_WHOLE_ROWS, site.rows) - 1])
    twinned, like = _twins(table, lacking, donors, weights, draws, schema, rng)

    origin = np.concatenate([np.arange(site.rows), gappy.repeat(draws - 1), twinned])
    hidden, shares = lacking[origin], np.where(gaps[origin] > 0, 1 / draws, 1.0) * weights[origin]
    hidden[-len(twinned) :] |= lacking[like]
    shares[-len(twinned) :] = -weights[like] / draws
    shares[: site.rows] += np.bincount(twinned, weights[like], site.rows) / draws
    # A twin repeats its row's own draws, if it has gaps of its own.
    chances = rng.random(hidden.shape)
    chances[-len(twinned) :] = np.where(lacking[twinned], chances[twinned], chances[-len(twinned) :])
    order = np.argsort(origin, kind="stable")
    versions = site.take(origin[order])
    filled = Filler(table, lacking, folds, schema, rng).fill(
        table.iloc[origin[order]].reset_index(drop=True), hidden[order], folds[origin[order]], chances[order]
    )
    warnings = site.warnings
    if (whole := site.rows - len(gappy)) < min(_LEAST_WHOLE_ROWS, site.rows / 2):
        warnings += (
            f"{site.name}: only {whole} of {site.rows:,} rows have no gap, so the filling can hardly be "
            "checked there. If a feature is seldom recorded, declare it missing at this site.",
        )
    return replace(
        versions,
        features=filled[list(site.features.columns)],
        versions=Versions(origin[order], shares[order]),
        filled={name: int(count) for name, count in zip(table, lacking.sum(axis=0), strict=True) if count},
        warnings=warnings,
    )


def _without_sparse_features(site: Site, schema: Schema) -> Site:
    counts = site.features.drop(columns=list(schema.nullable), errors="ignore").notna().sum()
    least = least_values(site.rows, site.role)
    if not (sparse := list(counts.index[counts < least])):
        return site
    if site.role != "partial":
        way_out = "Give it the role 'partial'" if site.role == "complete" else "Use a target that records it"
        raise DataError(
            f"{site.name}: '{sparse[0]}' has a value in only {counts[sparse[0]]} of {site.rows:,} rows, too "
            f"few to fill the others from. {way_out}."
        )
    lost = [name for columns in schema.players.values() if set(columns) & set(sparse) for name in columns]
    note = f"{site.name} seldom records {', '.join(sparse)}, which is therefore taken to be missing there."
    aligned = site.align_on and tuple(name for name in site.align_on if name not in lost)
    return replace(
        site, features=site.features.drop(columns=lost), align_on=aligned, notes=(*site.notes, note)
    )


def _twins(
    table: pd.DataFrame,
    lacking: BoolArray,
    donors: IntArray,
    sampling: FloatArray,
    draws: int,
    schema: Schema,
    rng: np.random.Generator,
) -> tuple[IntArray, IntArray]:
    """For each twin, the row that it is made from, and the row whose gaps it gets."""
    patterns = sorted((rows for rows in groups(lacking) if lacking[rows[0]].any()), key=len, reverse=True)
    common = [rows for rows in patterns[:_MOST_PATTERNS] if len(rows) >= _LEAST_PATTERN_ROWS]
    rare = [np.concatenate(patterns[len(common) :])] if len(common) < len(patterns) else []
    twinned, like = [], []
    for rows in common + rare:
        shared = table.columns[(lacking[rows].mean(axis=0) <= 0.25) & (lacking[donors].mean(axis=0) <= 0.25)]
        weights = sampling[donors]
        if len(shared) and len(rows) > 1:
            basis = Basis(table.iloc[donors], shared, schema)
            typical = rows[typical_rows(sampling[rows], 0, 4 * len(rows))]
            own, theirs = (basis.moments(table.iloc[some]) for some in (donors, typical))
            weights = weights * balancing_weights(own, theirs, weights / weights.mean())
        # Systematic sampling gives each row as near its share of twins as whole numbers allow.
        order, count = np.argsort(tied(weights, weights.mean()), kind="stable"), draws * len(rows)
        steps = (np.arange(count) + rng.random()) / count * weights.sum()
        twinned.append(donors[order[np.searchsorted(weights[order].cumsum(), steps).clip(0, len(order) - 1)]])
        like.append(rng.permutation(rows.repeat(draws)))
    return np.concatenate(twinned), np.concatenate(like)

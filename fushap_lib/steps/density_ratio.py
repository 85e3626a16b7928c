"""Weights that make a labelled site's rows stand for the target's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.weights import balancing_weights, boosted_weights, effective_rows
from fushap_lib.options import Options
from fushap_lib.schema import Schema
from fushap_lib.seeds import generator
from fushap_lib.site import Site, as_text
from fushap_lib.steps.population import sample_rows
from fushap_lib.threads import one_blas_thread


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights:
    """A site's weights, and the facts about the site that are published."""

    site: str
    role: str
    rows: int
    dropped_rows: int
    missing: tuple[str, ...]
    effective_rows: float
    weights: pd.DataFrame  # weight, with mean 1
    # By recorded player: the gap in means before and after weighting, in the target's standard deviations,
    # and the share of the target that lies outside the site's range or categories.
    balance: pd.DataFrame  # feature, before, after, outside


@one_blas_thread()
def density_ratio(site: Site, target: Site, schema: Schema, options: Options) -> Weights:
    """w = p_target / p_site on the site's alignment set. `target` is the study's `population`."""
    reference = target.features.iloc[sample_rows(target.rows, options.seed)]
    aligned = tuple(site.features.columns) if site.align_on is None else site.align_on
    # With no target, the complete sites are the population.
    weights = np.ones(site.rows)
    if aligned and site.role != target.role and site.rows > 1:
        weights = _fit(site, reference, Basis(reference, aligned, schema), options)
    return Weights(
        site=site.name,
        role=site.role,
        rows=site.rows,
        dropped_rows=site.dropped_rows,
        missing=site.missing(schema),
        effective_rows=effective_rows(weights),
        weights=pd.DataFrame({"weight": weights}),
        balance=_balance(site, reference, weights, schema),
    )


def _fit(site: Site, reference: pd.DataFrame, basis: Basis, options: Options) -> FloatArray:
    samples = (site.features, reference)
    if options.method == "orthogonal":
        # Halved, a normal feature's square varies about as much as the feature, and is shrunk as much.
        own, theirs = (np.hstack([basis.linear(x, clip=True), basis.squares(x) / 2]) for x in samples)
        return balancing_weights(own, theirs)
    if options.method in ("paper", "weighted"):
        own, theirs = (basis.linear(x) for x in samples)
        return boosted_weights(own, theirs, generator(options.seed, "density_ratio", site.name))
    return np.ones(site.rows)


def _balance(site: Site, reference: pd.DataFrame, weights: FloatArray, schema: Schema) -> pd.DataFrame:
    rows = []
    for player in schema.labels:
        columns = schema.players[player]
        if columns[0] not in site.features:
            continue
        basis = Basis(reference, columns, schema)
        own, theirs = basis.linear(site.features), basis.linear(reference)
        scale = np.where(np.ptp(theirs, axis=0) > 0, theirs.std(axis=0), np.inf)
        gaps = (own - theirs.mean(axis=0)) / scale
        outside = max(_outside(site.features[c], reference[c], c in schema.categories) for c in columns)
        rows.append(
            (player, np.abs(gaps.mean(axis=0)).max(), np.abs(weights @ gaps).max() / site.rows, outside)
        )
    table = pd.DataFrame(rows, columns=["feature", "before", "after", "outside"])
    return table.astype({"feature": "str", "before": float, "after": float, "outside": float})


def _outside(own: pd.Series, theirs: pd.Series, category: bool) -> float:
    if category:
        return float(1 - as_text(theirs).isin(as_text(own).unique()).mean())
    return float(((theirs < own.min()) | (theirs > own.max())).mean())

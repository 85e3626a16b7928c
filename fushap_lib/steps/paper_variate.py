"""The paper's control variate: τ ≈ E[ψ | the site's features, y], learned on the complete site."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import FOLDS, Folds
from fushap_lib.schema import Schema
from fushap_lib.site import Site
from fushap_lib.steps.contributions import by_unit, contributions
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.tables import array, by_player
from fushap_lib.steps.variate import ControlVariate, control_variate

_PENALTIES = np.logspace(-3, 3, 20)
# Past this many columns, products of two features are left out: they would far outnumber the rows.
_MOST_COLUMNS = 60


def paper_variate(
    site: Site,
    y: FloatArray,
    w_site: FloatArray,
    first: Preliminary,
    schema: Schema,
    rng: np.random.Generator,
    *,
    keep_rows: bool,
) -> ControlVariate:
    """d = P[w_r·τ] − C[w·τ]: τ is cross-fitted on the complete rows, and refitted on all for the site's."""
    outcome, influence = array(first.outcome), array(first.influence)
    n = len(outcome)
    features, shared = first.features[:n], first.shared[:n]
    w, clusters = shared["weight"].to_numpy(), shared.get("cluster")
    basis = Basis(features, site.features.columns, schema)
    centre, scale = outcome.mean(axis=0), np.where(np.ptp(outcome, axis=0) > 0, outcome.std(axis=0), 1)
    design = _quadratic(basis.linear(features), (outcome - centre) / scale)

    held_out = np.empty_like(influence)
    folds = Folds(n, clusters, rng).training
    for rows in (folds == fold for fold in range(FOLDS)):
        held_out[rows] = _predict(_ridge(design[~rows], influence[~rows], w[~rows]), design[rows])
    refit = _ridge(design, influence, w)
    at_site = w_site[:, None] * _predict(refit, _quadratic(basis.linear(site.features), (y - centre) / scale))
    at_complete = w[:, None] * held_out

    errors = np.zeros((len(first.shared), influence.shape[1]))
    errors[:n] = -contributions(at_complete, clusters)
    variate = control_variate(
        site,
        first,
        schema,
        difference=at_site.mean(axis=0) - at_complete.mean(axis=0),
        own=contributions(at_site, site.clusters),
        shared=errors,
        exposure=np.sqrt(w)[:, None] * held_out,
    )
    if not keep_rows:
        return variate
    return replace(
        variate,
        exposure=None,
        fit_contributions=by_player(-contributions(w[:, None] * _predict(refit, design), clusters), schema),
        complete_values=by_player(_unit_values(at_complete, clusters), schema),
        site_values=by_player(_unit_values(at_site, site.clusters), schema),
    )


def _quadratic(x: FloatArray, y: FloatArray) -> FloatArray:
    columns = np.hstack([x, y])
    first, second = np.triu_indices(columns.shape[1])
    kept = (x.shape[1] <= _MOST_COLUMNS) | (first == second) | (second >= x.shape[1])
    return np.hstack([columns, columns[:, first[kept]] * columns[:, second[kept]]])


def _ridge(design: FloatArray, responses: FloatArray, weights: FloatArray) -> Any:
    from sklearn.linear_model import RidgeCV

    return RidgeCV(_PENALTIES, alpha_per_target=True).fit(design, responses, sample_weight=weights)


def _predict(ridge: Any, design: FloatArray) -> FloatArray:
    return np.asarray(ridge.predict(design)).reshape(len(design), -1)


def _unit_values(values: FloatArray, clusters: pd.Series | None) -> FloatArray:
    """One value per cluster, with the rows' mean, so that a permutation moves whole clusters."""
    sums = by_unit(values, clusters)
    return sums * (len(sums) / len(values))

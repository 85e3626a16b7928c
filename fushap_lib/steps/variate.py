"""What a partial site hands over."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray
from fushap_lib.schema import Schema
from fushap_lib.site import Site
from fushap_lib.steps.contributions import cluster_sums, covariance, units
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.tables import by_player


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlVariate:
    """A difference d with mean zero at a sound site, which moves with the preliminary estimate's error.

    Of the site's own rows it keeps means and covariances, or sums per cluster. Only `paper` keeps a value
    for each row, which its permutation test needs. With nothing to fuse, `unusable` says why.
    """

    site: str
    unusable: str | None = None
    units: int = 0  # independent rows or clusters at the site
    complete_units: int = 0
    # By player: d, whether the site records it, and the variance that the site's rows were expected to add.
    differences: pd.DataFrame | None = None  # feature, difference, recorded, expected_variance
    covariance: pd.DataFrame | None = None  # that the site's rows add to d
    clusters: pd.DataFrame | None = None
    cluster_sums: pd.DataFrame | None = None  # of the site's rows' contributions
    contributions: pd.DataFrame | None = None  # of the preliminary step's shared rows
    exposure: pd.DataFrame | None = None  # as in `Preliminary`
    # What the screen tests: d, or a more telling difference of its kind, and all of its covariance.
    contrast: pd.DataFrame | None = None  # one row
    contrast_covariance: pd.DataFrame | None = None
    # The outcome's unexplained variance at the site over what was expected, and the ratio's p-value.
    noise_ratio: float | None = None
    noise_p_value: float | None = None

    fit_contributions: pd.DataFrame | None = None  # of the complete rows, from the fit on all of them
    complete_values: pd.DataFrame | None = None  # w·τ
    site_values: pd.DataFrame | None = None


def control_variate(
    site: Site,
    first: Preliminary,
    schema: Schema,
    *,
    difference: FloatArray,
    own: FloatArray,
    shared: FloatArray,
    exposure: FloatArray,
    expected_variance: FloatArray | None = None,
) -> ControlVariate:
    """Reduce the contributions of the site's `own` rows to what may leave the site."""
    result = ControlVariate(site=site.name)
    if site.clusters is not None:
        names, own = cluster_sums(own, site.clusters)
        result = replace(result, clusters=names, cluster_sums=by_player(own, schema))
    missing, complete = site.missing(schema), len(first.outcome)
    found = own.T @ own
    expected = np.diag(found) if expected_variance is None else expected_variance
    # A small site that drew no rare class or large residual looks calmer than it is.
    total = found + np.diag((expected - np.diag(found)).clip(0)) + covariance(shared, first.site_clusters)
    differences = {
        "feature": list(schema.players),
        "difference": difference,
        "recorded": [player not in missing for player in schema.players],
        "expected_variance": expected,
    }
    return replace(
        result,
        units=len(own),
        complete_units=units(complete, first.shared[:complete].get("cluster")),
        differences=pd.DataFrame(differences),
        covariance=by_player(found, schema),
        contributions=by_player(shared, schema),
        contrast=by_player(difference[None], schema),
        contrast_covariance=by_player(total, schema),
        exposure=by_player(exposure, schema),
    )

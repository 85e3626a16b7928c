"""A partial site's control variate, of the kind that the method and the study allow."""

from dataclasses import replace

from fushap_lib.options import FUSING_METHODS, Options
from fushap_lib.schema import Schema
from fushap_lib.scoring import encode_outcome
from fushap_lib.seeds import generator
from fushap_lib.site import Site
from fushap_lib.steps.contributions import units
from fushap_lib.steps.density_ratio import Weights
from fushap_lib.steps.orthogonal_variate import orthogonal_variate
from fushap_lib.steps.paper_variate import paper_variate
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.tables import array
from fushap_lib.steps.variate import ControlVariate
from fushap_lib.threads import one_blas_thread

LEAST_UNITS = 15


@one_blas_thread()
def control_variates(
    site: Site, weights: Weights, first: Preliminary, schema: Schema, options: Options
) -> ControlVariate:
    if options.method not in FUSING_METHODS:
        return ControlVariate(site=site.name)
    y = encode_outcome(site.outcome, first.classes, site.name)
    if not len(site.features.columns):
        return ControlVariate(site=site.name, unusable="it records none of the features")
    if units(site.rows, site.clusters) < LEAST_UNITS:
        kind = "rows" if site.clusters is None else "clusters"
        reason = f"it has too few {kind} to judge its own noise; at least {LEAST_UNITS} are needed"
        return ControlVariate(site=site.name, unusable=reason)

    w, rng = array(weights.weights)[:, 0], generator(options.seed, "control_variates", site.name)
    if first.b is None:
        return paper_variate(site, y, w, first, schema, rng, keep_rows=options.method == "paper")
    variate = orthogonal_variate(site, y, w, first, schema, rng)
    if first.has_target or site.align_on != ():
        return variate
    # With no target and no shift, the site's features are news too, and the paper's variate uses them.
    return replace(
        paper_variate(site, y, w, first, schema, rng, keep_rows=False),
        exposure=variate.exposure,
        noise_ratio=variate.noise_ratio,
        noise_p_value=variate.noise_p_value,
    )

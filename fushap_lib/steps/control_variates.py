"""A partial site's control variate, or the reason that it has none."""

from fushap_lib.methods.base import Estimator
from fushap_lib.outputs import COUNTS, NoVariate, Offer, Preliminary, Weights
from fushap_lib.population import LEAST_UNITS
from fushap_lib.scoring import encode_outcome
from fushap_lib.site import Site
from fushap_lib.summaries.intake import SummarySite
from fushap_lib.threads import one_blas_thread


@one_blas_thread()
def control_variates(method: Estimator, site: Site, weights: Weights, preliminary: Preliminary) -> Offer:
    if method.options.facts.pools:
        return NoVariate(site=site.name, included=True, reason="Its rows are pooled, with no screen.")
    if not method.options.facts.fuses:
        return NoVariate(site=site.name, included=False, reason="This method uses no partial site.")
    if isinstance(site, SummarySite):
        return method.variate_of_summary(site, preliminary)
    y = encode_outcome(site.outcome, preliminary.classes, site.name)
    kind = "rows" if site.clusters is None else "clusters"
    if not len(site.features.columns):
        cause = "it records none of the features"
    elif site.units < LEAST_UNITS:
        cause = f"it has too few {kind} to judge its own noise; at least {LEAST_UNITS} are needed"
    else:
        return method.variate(site, site.sample.weighted(weights.weights), y, preliminary)
    counts = method.options.counts(site.name)
    return NoVariate(site=site.name, included=counts, reason=COUNTS if counts else f"Left out: {cause}.")

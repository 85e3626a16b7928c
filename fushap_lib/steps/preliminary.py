"""The answer before any partial site is fused in, and all that fusing will need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fushap_lib.diagnosis import refit_warning
from fushap_lib.methods.base import Estimator, Evidence
from fushap_lib.outputs import Preliminary, RowScores, Weights
from fushap_lib.performance import measure
from fushap_lib.population import with_role
from fushap_lib.refits import with_refits
from fushap_lib.scoring import encode_outcome
from fushap_lib.site import Site, pool
from fushap_lib.threads import one_blas_thread

_LEAST_CLASS_ROWS = 11


@one_blas_thread()
def preliminary(
    method: Estimator, sites: Sequence[Site], weights: Sequence[Weights], scores: RowScores
) -> Preliminary:
    """`weights` are those of the labelled sites among `sites`."""
    members, weights_of = with_role(sites, "complete"), {each.site: each.weights for each in weights}
    # With no target and no `population`, the complete sites are the population.
    complete = pool(members, sized=not (with_role(sites, "target") or method.options.population))
    w = (
        np.concatenate([weights_of[site.name] for site in members])
        if method.options.population is None
        else complete.sample.weights
    )
    y = np.vstack([encode_outcome(site.outcome, scores.classes, site.name) for site in members])
    s, counts, warnings = scores.at(y), y[complete.versions.firsts].sum(axis=0), scores.warnings
    if scores.classes is not None and min(*counts, complete.rows - counts.sum()) < _LEAST_CLASS_ROWS:
        warnings += (
            f"A class of the outcome has fewer than {_LEAST_CLASS_ROWS} rows at the complete site, so the "
            "intervals may be too narrow.",
        )
    f, classifier = scores.predictions[: len(y)], scores.classes is not None
    diagnosis = tuple(refit_warning(complete, f, y, method.schema, classifier=classifier))
    plain = Preliminary(
        estimates=complete.sample.mean(w[:, None] * s),
        single_site=complete.sample.mean(s),
        classes=scores.classes,
        scoring=scores.scoring,
        notes=scores.notes,
        warnings=warnings + diagnosis,
    )
    evidence = Evidence(sites, complete, complete.sample.weighted(w), y, scores, weights_of)
    result = method.preliminary(plain, evidence)
    performance = measure(method.evaluation(result, evidence), classifier=classifier)
    return replace(result, estimates=with_refits(result.estimates, scores.refits), performance=performance)

"""Whether a partial site agrees with the complete site well enough to be fused."""

import numpy as np
from scipy import special

from fushap_lib.methods.base import Estimator
from fushap_lib.methods.standing import SLIGHT
from fushap_lib.outputs import COUNTS, ControlVariate, Offer, Verdict
from fushap_lib.threads import one_blas_thread

_MOST_NAMED = 5


@one_blas_thread()
def screen(method: Estimator, variate: Offer) -> Verdict:
    """Test d = 0. The p-value is reported even when the screen is switched off.

    A site that fails may yet be used, once it is `reviewed` beside the others.
    """
    if not isinstance(variate, ControlVariate):
        return Verdict(**vars(variate))
    site, options, (p_value, z) = variate.site, method.options, method.test(variate)
    agrees, warnings = p_value >= options.level, variate.warnings
    departure = None if variate.departure is None else variate.departure * (not agrees)
    slight = departure is not None and departure <= SLIGHT
    included = agrees or slight or not options.screen
    disagreeing: tuple[str, ...] = ()
    if options.counts(site):
        reason, included = COUNTS, True
        if not agrees:
            warnings += (
                f"{site} looks faulty: its features and outcome go together very differently than at the "
                "complete site. Check its units and codes. It is part of the population, so it is kept.",
            )
    elif not options.screen:
        reason = "Included: the screen is switched off."
        if not (agrees or slight):
            warnings += (f"{site} disagrees with the complete site, and is used only as the screen is off.",)
    elif agrees:
        reason = "Included: the screen found no large disagreement with the complete site."
    elif slight:
        reason = (
            "Included: it differs from the complete site by more than chance explains, but only slightly. "
            "The weights and the intervals allow for that."
        )
    else:
        standing_out = max(int((z > -special.ndtri(0.025 / len(z))).sum()), 1)
        worst = np.argsort(-z, kind="stable")[: min(standing_out, _MOST_NAMED)]
        disagreeing = tuple(list(method.schema.players)[place] for place in worst)
        reason = (
            "Left out: its outcome depends on the features differently than at the complete site, by more "
            f"than chance explains. The disagreement is largest for {', '.join(disagreeing)}."
        )
    return Verdict(
        site=site,
        included=included,
        reason=reason,
        p_value=p_value,
        disagreeing=disagreeing,
        departure=departure,
        warnings=warnings,
    )

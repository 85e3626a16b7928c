"""What becomes of a site that disagrees with the complete site: that depends on how far the others do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fushap_lib.outputs import Verdict

# Departures, in standard deviations of the outcome. Up to the first, a site is always used. Up to the second,
# which sound weather stations reach, it always counts towards the allowance. Past the third, it never does.
SLIGHT, _MODERATE, _GROSS = 0.08, 0.4, 0.5
_STANDING_OUT = 3  # times the others' median departure


def reviewed(verdicts: Sequence[Verdict]) -> list[Verdict]:
    """The final verdicts. The screen sees one site at a time, and keeps out any that may have a fault."""
    departures = {v.site: v.departure for v in verdicts if v.departure is not None and v.departure <= _GROSS}

    def review(verdict: Verdict) -> Verdict:
        if verdict.included or verdict.site not in departures:
            return verdict
        others = [departure for site, departure in departures.items() if site != verdict.site]
        if departures[verdict.site] <= _STANDING_OUT * np.median(others or [0]):
            reason = (
                "Included: it differs from the complete site by more than chance explains, but so do other "
                "sites. The weights and the intervals allow for that."
            )
            return replace(verdict, included=True, reason=reason, disagreeing=())
        if departures[verdict.site] > _MODERATE:
            return verdict
        reason = f"{verdict.reason} As that may be no fault, the intervals allow for such a difference."
        return replace(verdict, counted=True, reason=reason)

    return [review(verdict) for verdict in verdicts]

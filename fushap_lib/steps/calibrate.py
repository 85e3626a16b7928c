"""The fused estimate: the preliminary one, plus the control variates of the sites that passed the screen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fushap_lib.methods.base import Estimator
from fushap_lib.methods.standing import reviewed
from fushap_lib.outputs import Calibration, ControlVariate, Offer, Preliminary, Verdict
from fushap_lib.threads import one_blas_thread


@one_blas_thread()
def calibrate(
    method: Estimator, preliminary: Preliminary, variates: Sequence[Offer], verdicts: Sequence[Verdict]
) -> Calibration:
    verdicts = reviewed(verdicts)
    offered = {v.site: v for v in variates if isinstance(v, ControlVariate)}
    fused = [offered[v.site] for v in verdicts if v.included and v.site in offered]
    left_out = [offered[v.site] for v in verdicts if v.counted]
    fusion, everyone = method.fusion(preliminary, fused + left_out), np.arange(len(fused))
    fusion.left_out = len(fused) + np.arange(len(left_out))
    answer, alone = fusion.answer(everyone), fusion.answer(everyone[:0])
    delta = fusion.coefficients(everyone)[:, everyone]
    counted = fusion.by_site([np.array(variate.recorded) for variate in fused])[fusion.players]
    weights = (delta[fusion.players] * counted).sum(axis=0) / counted.sum(axis=0).clip(1)
    measures, exposure = preliminary.performance.measures, preliminary.performance.exposure
    allowance = fusion.allowance(exposure) if len(exposure) else 0
    allowance += measures["by_noise"] ** 2 * fusion.noise_allowance
    estimates = {
        "feature": list(method.schema.players),
        "value": answer.value,
        "freedom": answer.freedom,
        "between_sites": answer.between,
        "preliminary_freedom": alone.freedom,
    }
    return Calibration(
        estimates=pd.DataFrame(estimates),
        covariance=answer.covariance,
        preliminary_covariance=alone.covariance,
        sites=pd.DataFrame({"site": pd.array([v.site for v in fused], dtype="str"), "weight": weights}),
        coefficients=delta.T,
        leave_one_out=fusion.by_site([fusion.values(np.delete(everyone, site)) for site in everyone]).T,
        by_site=fusion.members(list(method.schema.players)),
        performance=measures.assign(variance=measures["variance"] + allowance),
        spread=fusion.spread,
        gain_freedom=answer.gain_freedom,
        warnings=tuple(method.warnings(preliminary, [*offered.values()], len(fusion.variates))),
    )

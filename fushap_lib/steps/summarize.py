"""The result that is published, from the steps' results."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fushap_lib.inference import attribution_table, simultaneous_table, total_gain
from fushap_lib.options import POOLING_METHODS, Options
from fushap_lib.result import Result, Scoring
from fushap_lib.schema import Schema
from fushap_lib.steps.calibrate import Calibration
from fushap_lib.steps.cautions import notes, warnings
from fushap_lib.steps.density_ratio import Weights
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.screen import Verdict
from fushap_lib.steps.tables import array
from fushap_lib.threads import one_blas_thread


@one_blas_thread()
def summarize(
    weights: Sequence[Weights],
    first: Preliminary,
    verdicts: Sequence[Verdict],
    calibration: Calibration,
    schema: Schema,
    options: Options,
) -> Result:
    """`weights` holds every labelled site's, and `verdicts` every partial site's, in any order."""
    weights = sorted(weights, key=lambda site: (site.role, site.site))
    verdicts = sorted(verdicts, key=lambda verdict: verdict.site)
    labels = pd.Index(schema.labels, name="feature")
    start, fused = (step.estimates.set_index("feature").loc[labels] for step in (first, calibration))

    def square(table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(array(table), index=table.columns, columns=table.columns).loc[
            labels, list(labels)
        ]

    covariance = square(calibration.covariance)
    single_site = attribution_table(start["single_site"], square(first.single_site_covariance))
    without_partial = attribution_table(
        start["value"], square(calibration.preliminary_covariance), fused["preliminary_freedom"]
    )
    variance = pd.Series(np.diag(covariance), index=labels)
    sampling_share = (1 - fused["between_sites"] / variance).fillna(1).clip(0, 1)
    gain_freedom = 1 / max(np.average(1 / fused["freedom"], weights=variance + np.finfo(float).tiny), 1e-12)
    targets = first.sites[first.sites["role"] == "target"]
    return Result(
        table=attribution_table(fused["value"], covariance, fused["freedom"]),
        covariance=covariance,
        simultaneous=simultaneous_table(fused["value"], covariance, options.seed, fused["freedom"]),
        gain=total_gain(fused["value"], covariance, gain_freedom),
        scoring=Scoring(**first.scoring),
        warnings=tuple(warnings(weights, first, verdicts, options)),
        notes=tuple(notes(weights, first, calibration, options)),
        method=options.method,
        sites=_sites(weights, targets, verdicts, calibration, options),
        missing={site.site: tuple(site.missing) for site in weights} | dict.fromkeys(targets["site"], ()),
        balance=pd.concat(
            [site.balance.assign(site=site.site)[["site", "feature", "before", "after"]] for site in weights],
            ignore_index=True,
        ),
        between_sites=(1 - np.sqrt(sampling_share)).rename("between_sites"),
        without_partial=single_site if options.method in POOLING_METHODS else without_partial,
        single_site=single_site,
        leave_one_out=calibration.leave_one_out[list(labels)].set_axis(pd.Index(calibration.sites["site"])),
    )


def _sites(
    weights: Sequence[Weights],
    targets: pd.DataFrame,
    verdicts: Sequence[Verdict],
    calibration: Calibration,
    options: Options,
) -> pd.DataFrame:
    verdict_of = {verdict.site: verdict for verdict in verdicts}
    weight_of = dict(zip(calibration.sites["site"], calibration.sites["weight"], strict=True))
    if options.method in POOLING_METHODS:
        weight_of = {site.site: site.rows / sum(other.rows for other in weights) for site in weights}
    rows = []
    for site in weights:
        verdict = verdict_of.get(site.site)
        rows.append(
            {
                "site": site.site,
                "role": site.role,
                "rows": site.rows,
                "effective_rows": site.effective_rows,
                "p_value": verdict.p_value if verdict else None,
                "included": verdict.included if verdict else True,
                "weight": weight_of.get(site.site, 0.0 if verdict else None),
                "reason": verdict.reason if verdict else "It has every feature and the outcome.",
                "dropped_rows": site.dropped_rows,
                "imbalance_before": site.balance["before"].max(),
                "imbalance_after": site.balance["after"].max(),
            }
        )
    described = {"included": True, "reason": "The answer describes this site's population."}
    rows += [target | described | {"effective_rows": target["rows"]} for target in targets.to_dict("records")]
    numbers = dict.fromkeys(["effective_rows", "p_value", "weight"], float)
    return pd.DataFrame(rows).astype(numbers).set_index("site")

"""A time to event as a plain outcome, 0 or 1, as if everyone had been followed to the horizon.

Let Q(t) be a row's risk of the event by the horizon once it has got to time t, and G(t) its chance of being
followed until t. The row's outcome is

    y* = Q(0) + Σ (the change in Q at t) / G(t),

summed over the times at which it was seen. Q jumps to 1 at the event, and to 0 at a competing one or at the
horizon. Given the features, y* has the mean of the uncensored outcome if either Q or G is right. So errors
in the two matter only through their product, and the spread of y* holds the cost of censoring.

Each line becomes two versions: the outcome 1 with the share y*, and 0 with the share 1 − y*.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.follow_up import AT_RISK, CENSORED, COMPETING, EVENT
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.hazards import fit_hazard
from fushap_lib.mean import Versions
from fushap_lib.methods.base import Estimator
from fushap_lib.schema import Schema
from fushap_lib.seeds import generator
from fushap_lib.site import Site
from fushap_lib.threads import one_blas_thread

_MOST_TIMES = 100  # more are grouped
_LEAST_FOLLOWED = 0.025


def censoring(method: Estimator, site: Site) -> Site:
    return with_censoring(site, method.schema)


@one_blas_thread()
def with_censoring(site: Site, schema: Schema) -> Site:
    if site.follow_up is None or not (site.follow_up["status"] == CENSORED).any():
        return site
    assert site.outcome is not None
    rows = site.features.iloc[site.versions.firsts]
    design = Basis(rows, rows.columns, schema).moments(site.features)
    expected, risk = expected_outcomes(design, site.follow_up, site.versions)
    # Learners read only a row's first line, so that has its own outcome, or a draw if it is unknown.
    drawn = generator(0, "censoring").random(site.rows)[site.versions.origin] < risk
    first = np.where(site.follow_up["status"] == CENSORED, drawn, site.follow_up["status"] == EVENT)
    outcome, lines = np.column_stack([first, ~first]).ravel(), np.arange(len(first)).repeat(2)
    shares = site.versions.shares[lines] * np.where(outcome, expected[lines], 1 - expected[lines])
    return replace(
        site.take(lines),
        outcome=pd.Series(outcome.astype(np.int64), name=site.outcome.name),
        versions=Versions(site.versions.origin[lines], shares),
    )


def expected_outcomes(
    design: FloatArray, follow_up: pd.DataFrame, versions: Versions
) -> tuple[FloatArray, FloatArray]:
    """For each line y*, and Q as of when it was last seen."""
    status, rows = follow_up["status"].to_numpy(), versions.firsts
    last = _last_stages(follow_up["time"].to_numpy(), status, rows)
    hazards = {
        kind: fit_hazard(design[rows], last[rows], status[rows] == kind, versions.weights, last.max())
        for kind in (CENSORED, EVENT, COMPETING)
    }
    ratios = {kind: hazard.ratios(design) for kind, hazard in hazards.items()}
    lost = hazards[CENSORED].rates.cumsum()
    risk, changes, last_risk = np.zeros((3, len(last)))
    for stage in range(last.max())[::-1]:
        kind = stage % 3
        if kind == CENSORED:
            last_risk[last == stage] = risk[last == stage]
        elif rate := hazards[kind].rates[stage]:
            after = np.where(last == stage, kind == EVENT, risk)
            risk = risk - np.expm1(-rate * ratios[kind]) * ((kind == EVENT) - risk)
            followed = np.exp(-lost[stage] * ratios[CENSORED]).clip(_LEAST_FOLLOWED)
            changes += (last >= stage) * (after - risk) / followed
    return risk + changes, last_risk


def _last_stages(time: FloatArray, status: FloatArray, rows: IntArray) -> IntArray:
    """Each time of events has three stages: censoring before it, the event, and competing events.

    So a row that is censored at the very time of an event was at risk of it.
    """
    ended = np.isin(status, [EVENT, COMPETING])
    times = np.sort(time[rows][ended[rows]])
    ends = np.unique(times)
    if len(ends) > _MOST_TIMES:
        ends = np.unique(times[np.linspace(0, len(times) - 1, _MOST_TIMES + 1)[1:].astype(int)])
    # A censored row counts as having seen a group of times if it saw half of its events.
    counts = np.append(0, np.searchsorted(times, ends, side="right"))
    middles = times[(counts[:-1] + counts[1:] - 1) // 2]
    place = np.where(ended, np.searchsorted(ends, time), np.searchsorted(middles, time, side="right"))
    return np.where(status == AT_RISK, 3 * len(ends) + 1, 3 * place + status).astype(np.int64)

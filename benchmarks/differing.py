"""Simulated sites that differ in E[y | x]. Every site, the target too, draws its own quirk."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.designs import NAMES, SLOPES
from fushap_lib import Consortium, simulate

# By design, what a site adds to Model I's slopes, from ten standard normal draws.
EFFECTS = {
    "one effect": lambda z: 0.15 * z * (np.arange(10) == 2),
    "every effect": lambda z: 0.07 * z,
    "all effects together": lambda z: 0.1 * z[0] * SLOPES,
}
_BASE_RATE_SPREAD = 0.4  # in log odds


def effects(name: str, seed: int) -> Consortium:
    """For independent standard features, φ_j = β_j·(2β'_j − β_j), where β' are the target's slopes."""
    study, rng = simulate("I", seed=seed, shift="recorded"), np.random.default_rng([seed, 8])

    def changed(rows: pd.DataFrame, hidden: pd.DataFrame | None = None) -> pd.DataFrame:
        x = pd.concat([rows, hidden], axis=1)[NAMES].to_numpy()
        return rows.assign(y=rows["y"] + x @ EFFECTS[name](rng.standard_normal(10)))

    return replace(
        study,
        complete=changed(study.complete),
        partial={site: changed(rows, study.hidden[site]) for site, rows in study.partial.items()},
        truth=study.truth + 2 * SLOPES * EFFECTS[name](rng.standard_normal(10)),
    )


@cache
def _truth_by_offset() -> np.ndarray:
    """The truth is smooth in the target's offset: a polynomial through nine quadratures."""
    offsets = 4 * _BASE_RATE_SPREAD * np.polynomial.chebyshev.chebpts1(9)
    return np.polynomial.polynomial.polyfit(offsets, [designs.Binary(each).truth() for each in offsets], 8)


def base_rate(seed: int) -> Consortium:
    """The binary design, with an offset of its own in each site's log odds."""
    target, *labelled = np.random.default_rng([seed, 8]).normal(0, _BASE_RATE_SPREAD, 5)
    truth = pd.Series(np.polynomial.polynomial.polyval(target, _truth_by_offset()), index=NAMES)
    return designs.consortium([designs.Binary(each) for each in (*labelled, target)], truth, seed)

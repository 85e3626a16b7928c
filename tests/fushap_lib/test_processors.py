"""Another processor rounds differently. That must never decide between rows that tie."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from fushap_lib import estimate

ROOT = Path(__file__).parents[2]
TIMED = {"time": "time", "event": "fell", "horizon": 3}
STUDIES = {
    "a target": {},
    "gaps": {"gaps": "use"},
    "a population": {"population": "all"},
    "a population with gaps": {"population": "all", "gaps": "use"},
    "weights and clusters": {"gaps": "use", "weight": "w", "cluster": "ward"},
    "a weighted population": {"population": "all", "gaps": "use", "weight": "w"},
    "censoring": {"gaps": "use", "outcome": TIMED},
    "a censored population": {"population": "all", "gaps": "use", "outcome": TIMED},
    "exact scores": {"exact": True},
    "conditional removal": {"removal": "conditional"},
}


def risk(x):
    numbers = x[["age", "grade", "flag"]].to_numpy(dtype=float) @ np.array([0.043, 0.37, 0.61])
    ill = special.expit(numbers + 0.5 * (x["kind"] == "a").to_numpy() - 4)
    return np.column_stack([1 - ill, ill])


def coarse_rows(rng, count):
    """Few distinct values, as in most clinical tables."""
    z = rng.standard_normal((count, 4)) + 0.5 * rng.standard_normal((count, 1))
    table = pd.DataFrame(
        {
            "age": 65 + 10 * z[:, 0].round(),
            "grade": np.digitize(z[:, 1], [-1, 0, 1]).astype(float),
            "flag": (z[:, 2] > 0) * 1.0,
            "kind": np.array(["a", "b", "c"])[np.digitize(z[:, 3], [-0.5, 0.7])],
        }
    )
    y, lost = rng.binomial(1, risk(table)[:, 1]), rng.integers(1, 9, count)
    onset = np.where(y, rng.integers(1, 4, count), 9)
    holes = {name: table[name].mask(rng.random(count) < 0.06) for name in table}
    design = {"w": rng.integers(1, 4, count), "ward": rng.integers(80, size=count)}
    return table.assign(y=y, time=np.minimum(onset, lost), fell=(onset <= lost) * 1, **holes, **design)


def answers(seed):
    rng, found = np.random.default_rng(seed), {}
    complete, first, second, target = (coarse_rows(rng, count) for count in (401, 703, 599, 801))
    partial = {"graz": first.drop(columns="age"), "turin": second.drop(columns=["kind", "grade"])}
    for name, options in STUDIES.items():
        whom = {} if "population" in options else {"target": target.drop(columns=["y", "time", "fell"])}
        options = {"outcome": "y", "features": ["age", "grade", "flag", "kind"]} | whom | options
        found[name] = estimate(risk, complete, partial, **options).table.to_numpy(dtype=float).tolist()
    return found


@pytest.mark.slow
def test_an_older_processors_arithmetic_gives_the_same_answers():
    code = f"import json, {__name__} as studies; print(json.dumps(studies.answers(0)))"
    environment = os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, check=True, capture_output=True, text=True
    )
    there = json.loads(run.stdout)
    for name, here in answers(0).items():
        np.testing.assert_allclose(there[name], here, rtol=1e-6, atol=1e-9, err_msg=name)

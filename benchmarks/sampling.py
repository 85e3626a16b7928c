"""Error and coverage with censored outcomes and with weighted samples, beside the same design without.

python -m benchmarks.sampling [--only TEXT]
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import designs, runner
from fushap_lib import Consortium, estimate
from fushap_lib.arrays import FloatArray

HORIZON = 365.0
_LOSING = [0.5, 0.25, 0.9, 0.5]  # each site's hazard of censoring over the horizon, where x1 is 0
_POOL = 8  # times the rows that a weighted sample is drawn from
Chance = Callable[[pd.DataFrame], FloatArray]
Pair = tuple[Consortium, Consortium, dict[str, Any]]  # without, with, and the options for the latter


def censored(competing: bool, seed: int) -> Pair:
    """The binary design with times. Sites lose people at their own rates, and more of those with high x1."""
    study, rng = designs.draw("binary", seed), np.random.default_rng([seed, 5])

    def timed(table: pd.DataFrame, rate: float) -> pd.DataFrame:
        ill, rows = table["y"].to_numpy() == 1, len(table)
        lead = table.filter(["x1", "x3"]).iloc[:, 0].to_numpy()  # x3 where x1 is not recorded
        other = ~ill & (rng.random(rows) < 0.2 * competing)
        early = HORIZON * rng.random(rows) ** np.exp(0.3 * lead)
        ends = np.where(ill | other, early, HORIZON * (1 + rng.exponential(size=rows)))
        lost = HORIZON * rng.exponential(size=rows) / (rate * np.exp(0.5 * lead))
        event = np.where(lost < ends, 0, np.where(other, 2, 1))
        return table.drop(columns="y").assign(days=np.minimum(ends, lost), event=event)

    sites = [timed(*pair) for pair in zip([study.complete, *study.partial.values()], _LOSING, strict=True)]
    outcome = {"time": "days", "event": "event", "horizon": HORIZON, "competing": [2] * competing}
    partial_sites = dict(zip(study.partial, sites[1:], strict=True))
    return study, replace(study, complete=sites[0], partial=partial_sites), {"outcome": outcome}


def weighted(design: str, chance: Chance, seed: int) -> Pair:
    """Every site draws its rows from many more, with unequal chances. The target's depend on x3."""
    rng = np.random.default_rng([seed, 6])
    pools = [designs.draw(design, seed * _POOL + k) for k in range(_POOL)]

    def sample(tables: list[pd.DataFrame]) -> pd.DataFrame:
        rows = pd.concat(tables, ignore_index=True)
        own = chance(rows) if "y" in rows else _by_feature(rows)
        drawn = rng.random(len(rows)) < own / own.mean() / _POOL
        return rows[drawn].assign(w=1 / own[drawn])

    study = replace(
        pools[0],
        complete=sample([pool.complete for pool in pools]),
        partial={name: sample([pool.partial[name] for pool in pools]) for name in pools[0].partial},
        target=sample([pool.target for pool in pools]),
    )
    return pools[0], study, {"outcome": "y", "weight": "w"}


def _by_outcome(rows: pd.DataFrame) -> FloatArray:
    return np.where(rows["y"] > rows["y"].mean(), 5.0, 1.0)


def _by_feature(rows: pd.DataFrame) -> FloatArray:
    return np.asarray(1 + 5 * special.expit(2 * rows.filter(["x3", "x1"]).iloc[:, 0].to_numpy()))


CASES: dict[str, Callable[[int], Pair]] = {
    "Censored": partial(censored, False),
    "Censored, with competing events": partial(censored, True),
    "Binary, drawn by the outcome": partial(weighted, "binary", _by_outcome),
    "Binary, drawn by a feature": partial(weighted, "binary", _by_feature),
    "Out of date, drawn by the outcome": partial(weighted, "out of date", _by_outcome),
    "Out of date, drawn by a feature": partial(weighted, "out of date", _by_feature),
}


def measure(draw: Callable[[int], Pair], seed: int) -> runner.Record:
    plain, study, options = draw(seed)

    def run(study: Consortium, **options: Any) -> runner.Record:
        sites = study.model, study.complete, study.partial, study.target
        result = estimate(*sites, features=designs.NAMES, seed=seed, **options)
        truth, table, counts = study.truth[result.table.index], result.table, result.follow_up
        return {
            "error": ((table["value"] - truth) ** 2).sum(),
            "covered": truth.between(table["ci_low"], table["ci_high"]).to_numpy(),
            "censored": 0 if counts is None else float((counts["censored"] / counts.sum(axis=1)).mean()),
            "left_out": (~result.sites["included"][result.sites["role"] == "partial"]).mean(),
        }

    return {"plain": run(plain, outcome="y"), "with": run(study, **options)}


def main(argv: list[str] | None = None) -> list[runner.Record]:
    parser = runner.parser(__doc__)
    parser.add_argument("--only", default="", help="the designs whose name holds this text")
    arguments, rows = parser.parse_args(argv), []
    for name in (name for name in CASES if arguments.only in name):
        work = partial(measure, CASES[name])
        records = runner.replicate(f"sampling-{runner.file_name(name)}", work, 60, arguments)
        own, plain = (pd.DataFrame([record[kind] for record in records]) for kind in ("with", "plain"))
        covered = np.array(own["covered"].tolist())
        rows.append(
            {
                "Design": name,
                "Runs": len(records),
                "Censored": f"{own['censored'].mean():.0%}",
                "MSE over the plain design's": runner.ratio_with_error(own["error"], plain["error"]),
                "Coverage": runner.mean_with_error(covered.mean(axis=1)),
                "Worst feature": f"{covered.mean(axis=0).min():.2f}",
                "Sites left out": f"{own['left_out'].mean():.1%}",
            }
        )
    print(runner.markdown(rows))
    return rows


if __name__ == "__main__":
    main()

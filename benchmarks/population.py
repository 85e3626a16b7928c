"""Error and coverage for `population: all` and for `gaps: use`, and how the time grows with the sites.

python -m benchmarks.population [--only TEXT]
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import consortia, runner
from benchmarks.consortia import Draw
from fushap_lib import Result, estimate

Design = Callable[[int], Draw]


def populations(data: Path | None) -> dict[str, Design]:
    found: dict[str, Design] = {
        name.capitalize(): partial(consortia.simulated, name) for name in consortia.SIMULATED
    }
    for name in consortia.REAL if data else ():
        found |= {
            f"{name}, {kind}": partial(consortia.real, data, name, kind) for kind in ("linear", "boosted")
        }
    return found


def gaps(data: Path | None) -> dict[str, tuple[Design, str, str]]:
    """Each design, where its gaps are, and what they depend on."""
    stale, mixed = (partial(consortia.with_target, name) for name in ("out of date", "categories"))
    bent = partial(consortia.simulated, "wrong filling")
    found = {
        "In the target, by a feature": (stale, "target", "x2"),
        "In the target, with categories": (mixed, "target", "x2"),
        "At the labelled sites, by a feature": (stale, "labelled", "x7"),
        "At the labelled sites, by the outcome": (stale, "labelled", "y"),
        "In a population, by a feature; wrong filling": (bent, "labelled", "x10"),
    }
    if data is not None:
        beijing = partial(consortia.real, data, "Beijing", "linear")
        found["In a population, by the outcome; Beijing"] = (beijing, "labelled", "y")
    return found


def fit(draw: Draw, seed: int, gaps: str = "drop") -> Result:
    population = "all" if draw.target is None else None
    sites = draw.complete, draw.partial, draw.target
    return estimate(draw.model, *sites, outcome="y", seed=seed, population=population, gaps=gaps)


def judged(table: pd.DataFrame, truth: pd.Series) -> runner.Record:
    table, used = table.loc[truth.index], truth.abs() > 1e-12
    return {
        "error": ((table["value"] - truth) ** 2).sum(),
        "covered": (truth.between(table["ci_low"], table["ci_high"]) | ~used).to_numpy(),
        "width": (table["ci_high"] - table["ci_low"]).sum(),
    }


def measure_population(design: Design, seed: int) -> runner.Record:
    draw = design(seed)
    result = fit(draw, seed)
    sites = [judged(result.by_site.loc[site], truth)["covered"] for site, truth in draw.by_site.items()]
    return {
        "own": judged(result.table, draw.truth),
        "other": judged(result.single_site, draw.truth),
        "by_site": np.mean(sites),
    }


def measure_gaps(design: Design, where: str, by: str, seed: int) -> runner.Record:
    draw = design(seed)
    gappy = consortia.gappy(draw, where, by, seed)
    results = {"own": fit(gappy, seed, "use"), "other": fit(draw, seed), "dropped": fit(gappy, seed)}
    warned = any("gaps: use" in warning for warning in results["dropped"].warnings)
    return {name: judged(result.table, draw.truth) for name, result in results.items()} | {"warned": warned}


def summary(name: str, records: list[runner.Record]) -> runner.Record:
    def column(table: str, measure: str) -> np.ndarray:
        return np.array([record[table][measure] for record in records])

    errors, covered = [list(column(table, "error")) for table in ("own", "other")], column("own", "covered")
    common = {
        "Coverage": runner.mean_with_error(covered.mean(axis=1)),
        "Worst feature": f"{covered.mean(axis=0).min():.2f}",
        "Width": f"{column('own', 'width').mean() / column('other', 'width').mean():.2f}",
    }
    if "by_site" in records[0]:
        by_site = f"{np.mean([record['by_site'] for record in records]):.3f}"
        return {"Design": name, "Gain": runner.ratio_with_error(*errors[::-1]), **common, "By site": by_site}
    return {"Gaps": name, "Error": runner.ratio_with_error(*errors), **common} | {
        "Worst feature, dropped": f"{column('dropped', 'covered').mean(axis=0).min():.2f}",
        "Warned": f"{np.mean([record['warned'] for record in records]):.0%}",
    }


def timing(quick: bool) -> list[runner.Record]:
    rows, first = [], 0.0
    for sites, size in [(5, 100), (10, 100)] if quick else [(5, 1000), (50, 1000), (5, 10_000)]:
        draw = consortia.many_sites(sites, size)
        fit(consortia.many_sites(2, 100), 0)  # imports and compilation
        start = time.process_time()
        fit(draw, 0)
        first = first or (time.process_time() - start)
        ratio = (time.process_time() - start) / first
        rows.append({"Sites": sites, "Rows at each": size, "Processor time, over the first": f"{ratio:.1f}"})
    return rows


def main(argv: list[str] | None = None) -> list[runner.Record]:
    parser = runner.parser(__doc__)
    parser.add_argument("--only", default="", help="the designs whose name holds this text")
    arguments = parser.parse_args(argv)
    tables = [
        {
            f"Population: {name}": partial(measure_population, d)
            for name, d in populations(arguments.data).items()
        },
        {f"Gaps: {name}": partial(measure_gaps, *case) for name, case in gaps(arguments.data).items()},
    ]
    found = []
    for table in tables:
        rows = [
            summary(name.partition(": ")[2], runner.replicate(runner.file_name(name), work, 50, arguments))
            for name, work in table.items()
            if arguments.only in name
        ]
        if rows:
            print(runner.markdown(rows), end="\n\n")
        found += rows
    if arguments.only in "Time":
        print(runner.markdown(timing(arguments.quick)))
    return found


if __name__ == "__main__":
    main()

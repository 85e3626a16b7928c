"""Error and coverage of the default method, beside the single site's.

python -m benchmarks.accuracy [--only TEXT]
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import designs, differing, one_target, real_designs, runner
from fushap_lib import Consortium, estimate, simulate

Draw = Callable[[int], Consortium]


def paper_design(design: str, seed: int, **sizes: int) -> Consortium:
    return simulate(design, seed=seed, **sizes)


def without_target(seed: int) -> Consortium:
    study = simulate("I", seed=seed, shift="recorded")
    # The complete site is shifted from N(0, 1) to N(0.1, 1.05²); undoing that keeps the truth known.
    features = (study.complete.drop(columns="y") - 0.1) / 1.05
    noise = study.complete["y"] - study.model(study.complete)
    return replace(study, complete=features.assign(y=study.model(features) + noise), target=None)


def cases(data: Path | None) -> dict[str, tuple[Draw, int]]:
    """Each design, and its number of replications."""
    found: dict[str, tuple[Draw, int]] = {
        f"Model {m}": (partial(paper_design, m), 100) for m in ("I", "II", "III")
    }
    found["Model I, 100 complete rows"] = (partial(paper_design, "I", complete_rows=100), 100)
    found["Model I, 30 sites of 60 rows"] = (
        partial(paper_design, "I", partial_sites=30, partial_rows=60),
        50,
    )
    found["Model I, no target"] = (without_target, 100)
    found |= {name.capitalize(): (partial(designs.draw, name), 50) for name in designs.DESIGNS}
    found |= {
        f"Sites differ in {name}": (partial(differing.effects, name), 200 if name == "one effect" else 100)
        for name in differing.EFFECTS
    }
    found["Sites differ in the base rate"] = (differing.base_rate, 100)
    if data is not None:
        real = {
            "NHANES": (real_designs.nhanes, 100),
            "Beijing": (real_designs.beijing, 100),
            "Beijing backwards": (partial(real_designs.beijing, backwards=True), 50),
        }
        for name, (draw, count) in real.items():
            found |= {f"{name}, {kind}": (partial(draw, data, kind), count) for kind in ("linear", "boosted")}
        found["Stroke trial, linear"] = (partial(real_designs.stroke, data), 50)
        found |= {f"One target: {name}": (draw, 100) for name, draw in one_target_cases(data).items()}
    return found


def one_target_cases(data: Path) -> dict[str, Draw]:
    networks: dict[str, tuple[Callable[..., one_target.Network], list[int]]] = {
        "Beijing": (one_target.beijing, [300]),
        "Beijing backwards": (partial(one_target.beijing, backwards=True), [300]),
        "GUSTO": (one_target.gusto, [500, 2000]),
        "rain": (one_target.weather, [300, 2000]),
        "rainfall": (partial(one_target.weather, amount=True), [300, 2000]),
        "stroke trial": (one_target.stroke, [400]),
    }
    found: dict[str, Draw] = {}
    for (name, (network, sizes)), kind in product(networks.items(), ("linear", "boosted")):
        load = partial(network, data, kind)
        for rows, suffix in zip(sizes, ("", ", 2,000 complete rows"), strict=False):
            found[f"{name}, {kind}{suffix}"] = partial(one_target.draw, load, rows)
        if kind == "linear" and name in ("Beijing", "GUSTO", "stroke trial"):
            found[f"{name}, {kind}, rows as they are"] = partial(
                one_target.draw, load, sizes[0], resample=False
            )
    return found


def measure(draw: Draw, seed: int) -> runner.Record:
    study = draw(seed)
    result = estimate(study.model, study.complete, study.partial, study.target, outcome="y", seed=seed)
    truth = study.truth[result.table.index]
    tables = {"fused": result.table, "single": result.single_site, "together": result.simultaneous}
    used = truth != 0
    return {
        "error": {name: ((tables[name]["value"] - truth) ** 2).sum() for name in ("fused", "single")},
        "covered": {
            name: truth.between(t["ci_low"], t["ci_high"])[used].to_numpy() for name, t in tables.items()
        },
        "width": {name: (table["ci_high"] - table["ci_low"]).sum() for name, table in tables.items()},
        "gain_covered": result.gain.ci_low <= truth.sum() <= result.gain.ci_high,
        "left_out": (~result.sites["included"][result.sites["role"] == "partial"]).mean(),
    }


def summary(name: str, records: list[runner.Record]) -> runner.Record:
    def column(measure: str, table: str) -> list[float]:
        return [record[measure][table] for record in records]

    covered = np.array(column("covered", "fused"))
    width = np.mean(column("width", "fused")) / np.mean(column("width", "single"))
    return {
        "Design": name,
        "Runs": len(records),
        "MSE": runner.mean_with_error(column("error", "fused")),
        "Single site's MSE over it": runner.ratio_with_error(
            column("error", "single"), column("error", "fused")
        ),
        "Coverage": runner.mean_with_error(covered.mean(axis=1)),
        "Worst feature": f"{covered.mean(axis=0).min():.2f}",
        "All at once": f"{np.all(column('covered', 'together'), axis=1).mean():.2f}",
        "Total gain": f"{np.mean([record['gain_covered'] for record in records]):.2f}",
        "Width over single site's": f"{width:.2f}",
        "Sites left out": f"{np.mean([record['left_out'] for record in records]):.1%}",
    }


def main(argv: list[str] | None = None) -> list[runner.Record]:
    parser = runner.parser(__doc__)
    parser.add_argument("--only", default="", help="the designs whose name holds this text")
    arguments = parser.parse_args(argv)
    rows = []
    for name, (draw, replications) in cases(arguments.data).items():
        if arguments.only in name:
            file = "accuracy-" + name.lower().replace(",", "").replace(" ", "-")
            rows.append(
                summary(name, runner.replicate(file, partial(measure, draw), replications, arguments))
            )
    print(runner.markdown(rows))
    return rows


if __name__ == "__main__":
    main()

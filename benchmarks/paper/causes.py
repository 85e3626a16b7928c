"""Why Model III and Beijing differ from the published tables: one choice changed at a time."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import runner
from benchmarks.paper import published, records, variants
from benchmarks.paper.applications import COMPLETE_ROWS, Application, consortium, reference_of
from benchmarks.paper.real_data import SCALE
from benchmarks.paper.reference import Floats, simulation_scores
from benchmarks.paper.shared_steps import Study
from benchmarks.runner import Record
from fushap_lib import simulate

_METHODS = ("single_site", "weighted", "paper")
_DESIGNS = ("I", "III")  # Model I is the control: an explanation must leave it as published
_REFERENCE_ROWS, _PUBLISHED_REPLICATIONS = 2000, 50


def simulated(quick: bool, seed: int) -> Record:
    return {
        f"{design}: {variant}": values
        for design in _DESIGNS
        for study in [Study(simulate(design, seed=seed, **(records.QUICK_SIZES if quick else {})))]
        for variant, values in variants.estimates(study, seed, simulated=True)
    }


def beijing(application: Application, seed: int) -> Record:
    found = variants.estimates(Study(consortium(application, seed)), seed, simulated=False)
    return {f"Beijing: {variant}": values for variant, values in found}


def _variant_rows(found: Mapping[str, Floats], case: str, truth: Floats, scale: float = 1) -> list[Record]:
    built = records.squared_errors(found[f"{case}: as built"][:, 2], truth)
    rows = []
    for key, values in found.items():
        if key.startswith(f"{case}: "):
            paper = records.measures(values[:, 2], truth, values[:, 0], scale)
            change = scale * (records.squared_errors(values[:, 2], truth) - built)
            rows.append(
                {"variant": key.partition(": ")[2]}
                | {method: records.mse(values[:, i], truth, scale) for i, method in enumerate(_METHODS)}
                | {f"paper's {name}": paper[name] for name in ("bias²", "variance")}
                | {"paper's change": runner.mean_with_error(change, 2)}
            )
    return rows


def single_site_expectation(design: str, rows: int) -> Record:
    """The single site's expected error, from the exact scores of one very large complete site."""
    study = simulate(design, complete_rows=rows, partial_sites=0)
    scores = simulation_scores(
        design, study.complete.drop(columns="y").to_numpy(), study.complete["y"].to_numpy()
    )
    bias, spread = scores.mean(axis=0) - study.truth.to_numpy(), np.square(scores - scores.mean(axis=0))
    bias_terms = 2 * (scores - study.truth.to_numpy()) @ bias - bias @ bias
    variance_terms = spread.sum(axis=1) / COMPLETE_ROWS
    return {
        "model": design,
        "MSE": runner.mean_with_error(bias_terms + variance_terms),
        "bias²": runner.mean_with_error(bias_terms),
        "variance": runner.mean_with_error(variance_terms),
        "published MSE / bias² / variance / ρ": published.EXPERIMENT_1[design]["single_site"],
    }


def _range(values: Sequence[float] | Floats) -> str:
    low, middle, high = SCALE * np.quantile(values, [0.025, 0.5, 0.975])
    return f"{middle:.1f} ({low:.1f} to {high:.1f})"


def reference_rows(application: Application, built: Floats, trials: int) -> list[Record]:
    """Each method's MSE against the target's rows, the training rows, and samples of 2,000 of those."""
    target, training = (
        reference_of(application, rows) for rows in ("role == 'target'", "role != 'complete'")
    )
    rng, size = np.random.default_rng(0), min(_REFERENCE_ROWS, len(training.scores) // 2)
    samples = [rng.choice(training.scores, size, replace=False).mean(axis=0) for _ in range(trials)]
    return [
        {
            "method": method,
            "target's rows": records.mse(built[:, i], target.values, SCALE),
            "training rows": records.mse(built[:, i], training.values, SCALE),
            "2,000 training rows": _range([records.squared_errors(built[:, i], s).mean() for s in samples]),
            "published": published.BEIJING[method][0],
        }
        for i, method in enumerate(_METHODS)
    ]


def variance_rows(application: Application, trials: int) -> list[Record]:
    """The variances that 50 replications of the single site can show. No reference enters them."""
    scores, rng = reference_of(application, "role == 'complete'").scores, np.random.default_rng(0)

    def variance(replace: bool) -> float:
        draws = (rng.choice(scores, COMPLETE_ROWS, replace=replace) for _ in range(_PUBLISHED_REPLICATIONS))
        return float(np.var([rows.mean(axis=0) for rows in draws], axis=0).sum())

    return [
        {"Dongsi's days drawn": words, "variance": _range([variance(replace) for _ in range(trials)])}
        for words, replace in [("without replacement", False), ("with replacement", True)]
    ]


def _show_simulations(arguments: argparse.Namespace) -> None:
    work = partial(simulated, arguments.quick)
    found = records.stacked(runner.replicate("paper-causes-simulated", work, 30, arguments))
    for design in _DESIGNS:
        rows = _variant_rows(found, design, simulate(design).truth.to_numpy())
        records.show(f"MSE on Model {design}, {len(found['seed'])} replications", rows)
    size = 1000 if arguments.quick else 1_000_000
    records.show("What the single site should give", [single_site_expectation(d, size) for d in _DESIGNS])


def _show_beijing(data: Path, arguments: argparse.Namespace) -> None:
    application, trials = (
        Application("beijing", "linear", data, arguments.quick),
        20 if arguments.quick else 1000,
    )
    found = records.stacked(
        runner.replicate("paper-causes-beijing", partial(beijing, application), 30, arguments)
    )
    rows = _variant_rows(found, "Beijing", reference_of(application, "role == 'target'").values, SCALE)
    records.show(f"MSE on Beijing, linear model, in thousandths, {len(found['seed'])} replications", rows)
    rows = reference_rows(application, found["Beijing: as built"], trials)
    records.show("By reference; for samples, the median and the central 95%", rows)
    records.show("The single site's variance: median and central 95%", variance_rows(application, trials))


def main(argv: Sequence[str] | None = None) -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("--only", choices=["simulated", "beijing"])
    arguments = parser.parse_args(argv)
    if arguments.data is None and arguments.only != "simulated":
        parser.error("Beijing needs the folder of public data: give --data, or set FUSHAP_DATA")
    if arguments.only != "beijing":
        _show_simulations(arguments)
    if arguments.only != "simulated":
        _show_beijing(arguments.data, arguments)


if __name__ == "__main__":
    main()

"""Experiment 3: the screen, on Model I with three aligned sites and a fourth that is misaligned by Δ."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from benchmarks import runner
from benchmarks.paper import charts, published, records
from benchmarks.paper.reference import Floats
from benchmarks.paper.shared_steps import Study
from benchmarks.runner import Record
from fushap_lib import simulate
from fushap_lib.options import Options

METHODS = ("single_site", "paper", "orthogonal")


def _deltas(quick: bool) -> list[float]:
    return [0, 3] if quick else list(published.EXPERIMENT_3)


def replication(quick: bool, methods: Sequence[str], seed: int) -> Record:
    record: Record = {}
    sizes = records.QUICK_SIZES if quick else {}
    for delta in _deltas(quick):
        study = Study(
            simulate("I", seed=seed, partial_sites=4, shift="recorded", misalignment=delta, **sizes)
        )
        for method in methods:
            fit = study.fit(Options(method=method, seed=seed))
            record[f"{delta} {method}"] = fit.values
            if Options(method=method).facts.fuses:
                unscreened = study.fit(Options(method=method, seed=seed, screen=False))
                record[f"{delta} {method} unscreened"] = unscreened.values
                record[f"{delta} {method} rejected"] = [not verdict.included for verdict in fit.verdicts]
            if method == "orthogonal":
                record[f"{delta} {method} warned"] = any("site4" in text for text in fit.result().warnings)
    return record


def _rows(found: Mapping[str, Floats], deltas: list[float], method: str, truth: Floats) -> list[Record]:
    rows = []
    for delta in deltas:
        rejected = 100 * found[f"{delta} {method} rejected"]
        row = {
            "Δ": f"{delta:g}",
            "aligned sites rejected, %": runner.mean_with_error(rejected[:, :3].mean(axis=1)),
            "fourth rejected, %": runner.mean_with_error(rejected[:, 3]),
            "MSE, no screen": records.mse(found[f"{delta} {method} unscreened"], truth),
            "MSE, screen": records.mse(found[f"{delta} {method}"], truth),
        }
        if method == "paper":
            row["published: fourth / no screen / screen"] = published.EXPERIMENT_3[delta]
        else:
            row["fourth warned of, %"] = runner.mean_with_error(100 * found[f"{delta} {method} warned"])
        rows.append(row)
    return rows


def draw(found: Mapping[str, Floats], deltas: list[float], truth: Floats, path: Path) -> None:
    figure, [[left, right]] = charts.grid(1, 2)
    for method in METHODS:
        charts.line(
            right, deltas, [records.squared_errors(found[f"{d} {method}"], truth) for d in deltas], method
        )
        if Options(method=method).facts.fuses:
            errors = [records.squared_errors(found[f"{d} {method} unscreened"], truth) for d in deltas]
            charts.line(right, deltas, errors, method, variant="no screen")
            charts.line(left, deltas, [100 * found[f"{d} {method} rejected"][:, 3] for d in deltas], method)
    left.set(xlabel="misalignment Δ", ylabel="fourth site rejected, %")
    right.set(xlabel="misalignment Δ", ylabel="MSE")
    charts.log_errors(right, [0, 1, 2, 3])
    charts.save(figure, right, path)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = records.parse(__doc__, argv)
    found = records.replicate("experiment3", partial(replication, arguments.quick), METHODS, 30, arguments)
    if arguments.only:
        return
    deltas, truth = _deltas(arguments.quick), simulate("I").truth.to_numpy()
    print(f"{len(found['seed'])} replications. single_site: {records.mse(found['0 single_site'], truth)}\n")
    for method in METHODS[1:]:
        records.show(
            f"{method}, at level {Options(method=method).level}", _rows(found, deltas, method, truth)
        )
    draw(found, deltas, truth, charts.path("experiment3", arguments))


if __name__ == "__main__":
    main()

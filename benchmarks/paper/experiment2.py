"""Experiment 2: the error against the partial sites' size, their number, and the complete site's size."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.paper import charts, records
from benchmarks.paper.reference import Floats
from benchmarks.paper.shared_steps import Study
from benchmarks.runner import Record
from fushap_lib import simulate
from fushap_lib.options import Options

METHODS = ("single_site", "paper", "orthogonal")
SWEEPS = {
    "partial_rows": (200, 500, 1000, 2000, 5000),
    "partial_sites": (1, 2, 3, 5),
    "complete_rows": (100, 200, 300, 500, 1000),
}
_QUICK_SWEEPS = {"partial_rows": (100, 150), "partial_sites": (1, 2), "complete_rows": (60, 100)}
_LABELS = {
    "partial_rows": "rows per partial site",
    "partial_sites": "partial sites",
    "complete_rows": "complete rows",
}


def _points(quick: bool) -> list[tuple[str, int]]:
    return [(sweep, size) for sweep, sizes in (_QUICK_SWEEPS if quick else SWEEPS).items() for size in sizes]


def replication(quick: bool, methods: Sequence[str], seed: int) -> Record:
    record, sizes = {}, records.QUICK_SIZES | {"partial_sites": 1} if quick else {}
    for (sweep, size), design in product(_points(quick), records.DESIGNS):
        study = Study(simulate(design, seed=seed, **sizes | {sweep: size}))
        for method in methods:
            record[f"{design} {sweep} {size} {method}"] = study.fit(Options(method=method, seed=seed)).values
    return record


def draw(found: Mapping[str, Floats], points: list[tuple[str, int]], path: Path) -> None:
    figure, grid = charts.grid(len(records.DESIGNS), len(SWEEPS), share_y=True)
    for design, panels in zip(records.DESIGNS, grid, strict=True):
        truth = simulate(design).truth.to_numpy()
        for sweep, panel in zip(SWEEPS, panels, strict=True):
            sizes = [size for name, size in points if name == sweep]
            for method in METHODS:
                errors = [
                    records.squared_errors(found[f"{design} {sweep} {n} {method}"], truth) for n in sizes
                ]
                charts.line(panel, sizes, errors, method)
            panel.set(xscale="linear" if sweep == "partial_sites" else "log", xlabel=_LABELS[sweep])
            charts.log_errors(panel, sizes)
        panels[0].set_ylabel(f"MSE, Model {design}")
    charts.save(figure, grid[0][0], path)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = records.parse(__doc__, argv)
    found = records.replicate("experiment2", partial(replication, arguments.quick), METHODS, 30, arguments)
    if arguments.only:
        return
    points = _points(arguments.quick)
    for design in records.DESIGNS:
        truth = simulate(design).truth.to_numpy()
        rows = [
            {"varied": _LABELS[sweep], "to": size}
            | {method: records.mse(found[f"{design} {sweep} {size} {method}"], truth) for method in METHODS}
            for sweep, size in points
        ]
        records.show(f"MSE on Model {design}, {len(found['seed'])} replications", rows)
    draw(found, points, charts.path("experiment2", arguments))


if __name__ == "__main__":
    main()

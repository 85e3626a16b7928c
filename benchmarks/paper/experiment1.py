"""Experiment 1: every method on Models I to III."""

from collections.abc import Sequence
from functools import partial

from benchmarks.paper import published, records
from benchmarks.paper.shared_steps import Study, with_hidden_columns
from benchmarks.runner import Record
from fushap_lib import simulate
from fushap_lib.options import Options

METHODS = (*published.EXPERIMENT_1["I"], "orthogonal")


def replication(quick: bool, methods: Sequence[str], seed: int) -> Record:
    record = {}
    for design in records.DESIGNS:
        consortium = simulate(design, seed=seed, **(records.QUICK_SIZES if quick else {}))
        study = Study(consortium)
        for method in methods:
            if method == "oracle":
                fit = Study(with_hidden_columns(consortium)).fit(Options(method="single_site", seed=seed))
            else:
                fit = study.fit(Options(method=method, seed=seed))
            record[f"{design} {method}"] = fit.values
    return record


def main(argv: Sequence[str] | None = None) -> None:
    arguments = records.parse(__doc__, argv)
    found = records.replicate("experiment1", partial(replication, arguments.quick), METHODS, 100, arguments)
    if arguments.only:
        return
    for design in records.DESIGNS:
        truth = simulate(design).truth.to_numpy()
        rows = [
            {
                "method": method,
                **records.measures(found[f"{design} {method}"], truth, found[f"{design} single_site"]),
                "published MSE / bias² / variance / ρ": published.EXPERIMENT_1[design].get(method),
            }
            for method in METHODS
        ]
        records.show(f"Model {design}, {len(found['seed'])} replications", rows)


if __name__ == "__main__":
    main()

"""The comparison that both applications run."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from benchmarks.paper import records
from benchmarks.paper.applications import MODELS, Application, consortium, reference
from benchmarks.paper.shared_steps import Study
from benchmarks.runner import Record, ratio_with_error
from fushap_lib.options import Options

SCALE = 1000


def replication(name: str, data: Path, quick: bool, methods: Sequence[str], seed: int) -> Record:
    record = {}
    for model in MODELS:
        # NHANES's sites are random samples of one population, so the paper would not reweight them.
        study = Study(consortium(Application(name, model, data, quick), seed), reweight=name == "beijing")
        for method in methods:
            # The estimator's seed is fixed, so the stations whose rows never change are scored once.
            record[f"{model} {method}"] = study.fit(Options(method=method)).values
    return record


def compare(name: str, published: Mapping[str, Sequence[float]], arguments: argparse.Namespace) -> None:
    """Print the published table's methods and `orthogonal`, for each model."""
    methods = [*published, "orthogonal"]
    work = partial(replication, name, arguments.data, arguments.quick)
    found = records.replicate(name, work, methods, 30, arguments)
    if arguments.only:
        return
    for column, model in enumerate(MODELS):
        truth = reference(Application(name, model, arguments.data, arguments.quick), arguments.results)
        single_site, rows = found[f"{model} single_site"], []
        for method in methods:
            estimates = found[f"{model} {method}"]
            errors = (records.squared_errors(e, truth.values).tolist() for e in (estimates, single_site))
            row = {"method": method, **records.measures(estimates, truth.values, single_site, SCALE)}
            row["MSE ratio"] = ratio_with_error(*errors)
            if method in published:
                theirs, alone = published[method][column], published["single_site"][column]
                row["published MSE / ratio"] = f"{theirs} / {theirs / alone:.2f}"
            rows.append(row)
        records.show(
            f"The {model} model, {len(found['seed'])} replications. Squared errors are in thousandths, and "
            f"the reference's own is {SCALE * truth.squared_error:.2g}. Ratios are to single_site.",
            rows,
        )

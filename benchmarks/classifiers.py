"""How fast tree classifiers are scored: beside an earlier checkout and sage-importance, and as rows grow."""

import argparse
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from xgboost import XGBClassifier

import fushap_lib
from benchmarks import datasets
from benchmarks.runner import Record
from benchmarks.speed import BACKGROUND, ROWS, as_rows_grow, fit, run, timed
from fushap_lib.arrays import FloatArray

COMPLETE, TARGET = 400, 5000
OUTCOME = datasets.STROKE_OUTCOME
HERE = Path(__file__).resolve().parents[1]


def stroke(arguments: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Training, complete and target rows, with each category's levels as codes."""
    features = datasets.STROKE_BASELINE[: 4 if arguments.quick else None]
    table = datasets.stroke(arguments.data, tuple(features)).drop(columns="COUNTRY")
    codes = {name: pd.factorize(table[name], sort=True)[0] for name in table.select_dtypes(exclude="number")}
    table = table.assign(**codes).sample(frac=1, random_state=0)
    target = table[COMPLETE : COMPLETE + (200 if arguments.quick else TARGET)].drop(columns=OUTCOME)
    return table[COMPLETE + TARGET :], table[:COMPLETE], target


def boosters(arguments: argparse.Namespace) -> dict[str, Any]:
    """On one thread, since threads that wait would count as processor time of the slower side."""
    return {
        "XGBoost": XGBClassifier(n_estimators=5 if arguments.quick else 300, max_depth=4, n_jobs=1),
        "LightGBM": LGBMClassifier(n_estimators=5 if arguments.quick else 100, verbose=-1, n_jobs=1),
        "Histogram boosting": HistGradientBoostingClassifier(
            max_iter=5 if arguments.quick else 100, random_state=0
        ),
    }


def calls(arguments: argparse.Namespace) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """A name, a function of the library, and its arguments."""
    training, complete, target = stroke(arguments)
    for name, model in boosters(arguments).items():
        model = arguments.cache(fit)(model, training, OUTCOME)
        sites = {"complete": complete, "target": target}
        yield f"Stroke trial, {name}", "estimate", {"model": model, **sites, "outcome": OUTCOME}
    if not arguments.quick:
        plots = datasets.covertype(arguments.data)
        model = arguments.cache(fit)(RandomForestClassifier(random_state=0), plots[ROWS:], "Cover_Type")
        tables = {"data": plots[:ROWS], "background": plots[ROWS:].sample(BACKGROUND, random_state=0)}
        yield (
            "Covertype, fully grown forest",
            "sage_values",
            {"model": model, **tables, "outcome": "Cover_Type"},
        )


def run_in(
    checkout: Path, function: str, settings: dict[str, Any], repeats: int
) -> tuple[list[float], FloatArray]:
    """The processor seconds of each call in one new process, and the values."""
    done = subprocess.run(
        [sys.executable, "-B", "-P", HERE / "benchmarks" / "timed_call.py"],
        input=pickle.dumps((function, settings, repeats)),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"},
        check=True,
    )
    source, seconds, values = pickle.loads(done.stdout)
    if not Path(source).is_relative_to(checkout):
        raise SystemExit(f"{checkout} is no checkout of fushap.")
    return seconds, values


def distance(values: FloatArray, reference: FloatArray) -> float:
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def beside_the_checkout(arguments: argparse.Namespace) -> Iterator[Record]:
    for name, function, settings in calls(arguments):
        getattr(fushap_lib, function)(**settings)  # compiles
        key = name, arguments.quick
        (before,), expected = slow(arguments, key, partial(run_in, arguments.released, function, settings, 1))
        (first, second), values = run_in(HERE, function, settings, 2)
        yield {
            "Case": name,
            "Earlier, s": f"{before:.1f}",
            "First call, s": f"{first:.2f}",
            "Ratio": f"{before / first:.1f}×",
            "Second call, s": f"{second:.2f}",
            "Difference in values": f"{distance(values, expected):.1e}",
        }


def beside_the_peer(arguments: argparse.Namespace) -> Iterator[Record]:
    import sage

    training, complete, _ = stroke(arguments)
    model = arguments.cache(fit)(boosters(arguments)["XGBoost"], training, OUTCOME)
    rows, background = complete[:ROWS], training.sample(16 if arguments.quick else BACKGROUND, random_state=0)
    cpu = partial(timed, clock=time.process_time)

    def ours(seed: int) -> FloatArray:
        result = fushap_lib.sage_values(model, rows, outcome=OUTCOME, background=background, seed=seed)
        return result.table["value"].to_numpy()

    def peer() -> FloatArray:
        imputer = sage.MarginalImputer(model, background.drop(columns=OUTCOME).to_numpy())
        estimator = sage.PermutationEstimator(imputer, "cross entropy", random_state=0)
        return estimator(rows.drop(columns=OUTCOME).to_numpy(), rows[OUTCOME].to_numpy(), bar=False).values

    # Twenty features are too many to enumerate. The scores are unbiased, so other seeds' mean stands in.
    reference = np.mean([ours(seed) for seed in range(7, 9 if arguments.quick else 27)], axis=0)
    values, seconds = zip(*(cpu(partial(ours, seed)) for seed in range(7)), strict=True)
    theirs, their_seconds = slow(arguments, ("peer", arguments.quick), partial(cpu, peer))
    yield {
        "fushap, s": f"{np.median(seconds):.2f}",
        "Peer, s": f"{their_seconds:.1f}",
        "Ratio": f"{their_seconds / np.median(seconds):.0f}×",
        "Our error, worst of 7 seeds": f"{max(distance(each, reference) for each in values):.2%}",
        "Peer's error": f"{distance(theirs, reference):.2%}",
    }


def slow(arguments: argparse.Namespace, key: object, work: Any) -> Any:
    """The slower side's result, which `--reuse` takes from the last run."""
    path = arguments.results / f"classifiers-{joblib.hash(key)}.joblib"
    if not (arguments.reuse and path.exists()):
        joblib.dump(work(), path)
    return joblib.load(path)


PARTS = {
    "released": beside_the_checkout,
    "peer": beside_the_peer,
    "scale": partial(as_rows_grow, kinds=("classifier",)),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "released", type=lambda path: Path(path).resolve(), help="the checkout to compare with"
    )
    parser.add_argument("--reuse", action="store_true", help="keep the slower sides' times of the last run")
    run("classifiers", PARTS, parser, argv)


if __name__ == "__main__":
    main()

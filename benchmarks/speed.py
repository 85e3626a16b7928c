"""How fast rows are scored: beside sage-importance, beside the path not chosen, and as rows grow."""

import argparse
import os
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import comb
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor

import fushap_lib
from benchmarks import datasets
from benchmarks.runner import Record, markdown
from fushap_lib.arrays import FloatArray

ROWS, BACKGROUND = 300, 128


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    start = clock()
    return work(), clock() - start


def fit(model: Any, table: pd.DataFrame, outcome: str) -> Any:
    """Fit on arrays, which is what the peer passes."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(table.drop(columns=outcome).to_numpy(), table[outcome].to_numpy())


def enumerate_values(model: Any, rows: FloatArray, y: FloatArray, background: FloatArray) -> FloatArray:
    """SAGE values by their definition, with no code of the library's."""
    players = rows.shape[1]
    values = np.zeros(players)
    for coalition in range(2**players):
        present = (coalition >> np.arange(players)) & 1 > 0
        mixed = np.where(present, rows[:, None], background).reshape(-1, players)
        worth = -np.mean((y - model.predict(mixed).reshape(len(rows), -1).mean(axis=1)) ** 2)
        size = int(present.sum())
        if size:
            values[present] += worth / (size * comb(players, size))
        if size < players:
            values[~present] -= worth / ((players - size) * comb(players, size))
    return values


def beijing(arguments: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Standardised training rows, rows of the held-out station, and a background."""
    days = datasets.beijing(arguments.data)
    table = days[[*datasets.BEIJING_FEATURES[: 4 if arguments.quick else None], datasets.BEIJING_OUTCOME]]
    table, held_out = (table - table.mean()) / table.std(), days["station"] == "Dongsi"
    training = table[~held_out][:: 50 if arguments.quick else 1]
    rows = table[held_out].sample(ROWS, random_state=0)
    return training, rows, training.sample(16 if arguments.quick else BACKGROUND, random_state=0)


def beside_the_peer(arguments: argparse.Namespace) -> Iterator[Record]:
    training, rows, background = beijing(arguments)
    trees = 10 if arguments.quick else 100
    models = {
        "Gradient boosting, depth 3": GradientBoostingRegressor(n_estimators=trees, random_state=0),
        "Random forest, depth 8": RandomForestRegressor(trees, max_depth=8, random_state=0),
        "Neural network, 32 units": MLPRegressor(hidden_layer_sizes=(32,), random_state=0),
    }
    for name, model in models.items():
        fitted = arguments.cache(fit)(model, training, datasets.BEIJING_OUTCOME)
        yield {"Model": name, **race(fitted, rows, background, arguments)}


def race(model: Any, rows: pd.DataFrame, background: pd.DataFrame, arguments: argparse.Namespace) -> Record:
    import sage

    outcome = datasets.BEIJING_OUTCOME
    x, y = rows.drop(columns=outcome).to_numpy(), rows[outcome].to_numpy()
    others = background.drop(columns=outcome).to_numpy()
    truth = arguments.cache(enumerate_values)(model, x, y, others)

    def ours(seed: int) -> fushap_lib.SageResult:
        return fushap_lib.sage_values(model, rows, outcome=outcome, background=background, seed=seed)

    def peer() -> FloatArray:
        estimator = sage.PermutationEstimator(sage.MarginalImputer(model, others), "mse", random_state=0)
        return estimator(x, y, bar=False).values

    def error(values: FloatArray) -> float:
        return np.linalg.norm(values - truth) / np.linalg.norm(truth)

    ours(0)  # compiles
    start = time.process_time()
    results, seconds = zip(*(timed(lambda seed=seed: ours(seed)) for seed in range(7)), strict=True)
    between = time.process_time()
    theirs, their_seconds = timed(peer)
    work_ratio = (time.process_time() - between) / ((between - start) / len(results))
    return {
        "Path": results[0].scoring.path,
        "fushap, s": f"{np.median(seconds):.3f}",
        "Peer, s": f"{their_seconds:.1f}",
        "Ratio": f"{their_seconds / np.median(seconds):.0f}×",
        "Ratio of CPU time": f"{work_ratio:.0f}×",
        "Our error, worst of 7 seeds": f"{max(error(r.table['value'].to_numpy()) for r in results):.2%}",
        "Peer's error": f"{error(theirs):.2%}",
    }


def hard_cases(
    arguments: argparse.Namespace,
) -> Iterator[tuple[str, Any, pd.DataFrame, str, pd.DataFrame, str]]:
    """Name, unfitted model, training rows, outcome, rows to score and loss."""
    trees, step = (3, 50) if arguments.quick else (100, 1)
    training, rows, _ = beijing(arguments)
    for name, depth in (("depth 12", 12), ("fully grown", None)):
        forest = RandomForestRegressor(trees, max_depth=depth, random_state=0)
        yield f"Beijing, forest, {name}", forest, training, datasets.BEIJING_OUTCOME, rows, "squared_error"
    plots = datasets.covertype(arguments.data)
    for name, depth, loss in (("depth 4", 4, "squared_error"), ("fully grown", None, "log_loss")):
        forest = RandomForestClassifier(trees, max_depth=depth, random_state=0)
        yield f"Covertype, forest, {name}", forest, plots[ROWS::step], "Cover_Type", plots[:ROWS:step], loss
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(2000, 200))).add_prefix("x")
    wide["y"] = wide.to_numpy() @ rng.normal(size=200) + rng.normal(size=len(wide))
    yield "Linear, 200 features", Ridge(), wide[ROWS:], "y", wide[:ROWS:step], "squared_error"


def beside_the_other_path(arguments: argparse.Namespace) -> Iterator[Record]:
    for name, model, training, outcome, rows, loss in hard_cases(arguments):
        fitted = arguments.cache(fit)(model, training, outcome)
        background = training.sample(BACKGROUND, random_state=0)
        settings = {"outcome": outcome, "background": background, "loss": loss}
        yield {"Case": name, "Loss": loss, **compare_paths(fitted, rows, settings)}


def compare_paths(model: Any, rows: pd.DataFrame, settings: dict[str, Any]) -> Record:
    """A function always takes the general path, and `exact` never does."""
    predict = getattr(model, "predict_proba", model.predict)
    cpu = partial(timed, clock=time.process_time)
    settings |= {"classes": getattr(model, "classes_", None)}
    chosen, seconds = cpu(lambda: fushap_lib.sage_values(model, rows, **settings))
    if chosen.scoring.path != "sampling":
        _, general = cpu(lambda: fushap_lib.sage_values(lambda t: predict(t.to_numpy()), rows, **settings))
        other = f"sampling: {general:.2f}"
    else:
        # Exact scores may take very long, so they are timed on a few rows.
        try:
            _, one = cpu(lambda: fushap_lib.sage_values(model, rows[:1], exact=True, **settings))
            exact, few = cpu(lambda: fushap_lib.sage_values(model, rows[:9], exact=True, **settings))
            other = f"{exact.scoring.path}: about {one + (few - one) / 8 * (len(rows) - 1):.0f}"
        except fushap_lib.OptionError:
            other = "exact: refused"
    return {"Chosen": chosen.scoring.path, "CPU seconds": f"{seconds:.2f}", "Other path, CPU seconds": other}


def as_rows_grow(
    arguments: argparse.Namespace, kinds: tuple[str, ...] = ("linear", "boosting", "function")
) -> Iterator[Record]:
    for kind in kinds:
        for rows in (2000,) if arguments.quick else (100_000, 1_000_000):
            # A process of its own, so that the peak is this run's.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                yield pool.submit(one_size, kind, rows).result()


def one_size(kind: str, rows: int) -> Record:
    rng = np.random.default_rng(0)

    def draw(count: int) -> pd.DataFrame:
        return pd.DataFrame(rng.normal(size=(count, 20)), copy=False).add_prefix("x")

    def truth(table: pd.DataFrame) -> pd.Series:
        return table["x0"] * table["x1"] + table.to_numpy() @ np.linspace(0, 1, 20)

    complete, target = draw(1000), draw(rows)
    y = truth(complete) + rng.normal(size=len(complete))
    learners = {"linear": Ridge(), "boosting": GradientBoostingRegressor(random_state=0)}
    if kind == "classifier":
        y, learners[kind] = y > 0, HistGradientBoostingClassifier(max_iter=30, random_state=0)
    model = learners[kind].fit(complete, y) if kind in learners else truth
    complete = complete.assign(y=y)
    fushap_lib.sage_values(model, complete, outcome="y")  # compiles
    work = partial(fushap_lib.estimate, model, complete=complete, target=target, outcome="y")
    (result, seconds), busy = timed(lambda: timed(work), time.process_time)
    return {
        "Model": kind,
        "Path": result.scoring.path,
        "Target rows": f"{rows:,}",
        "Background rows": f"{result.scoring.background_rows:,}",
        "Seconds": f"{seconds:.1f}",
        "CPU seconds": f"{busy:.1f}",
        "Peak, GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}",
    }


PARTS = {"peer": beside_the_peer, "choice": beside_the_other_path, "scale": as_rows_grow}


def run(title: str, parts: dict[str, Any], parser: argparse.ArgumentParser, argv: list[str] | None) -> None:
    """Print each part's table, and keep it among the results."""
    parser.add_argument("--only", choices=parts, help="one part instead of all")
    parser.add_argument("--quick", action="store_true", help="small models and tables, to see that it runs")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--data", type=Path, default=os.environ.get("FUSHAP_DATA"), help="or FUSHAP_DATA")
    arguments = parser.parse_args(argv)
    if arguments.data is None and arguments.only != "scale":
        parser.error("give the data folder with --data, or set FUSHAP_DATA")
    # Training and plain enumeration take minutes, and are not what is measured.
    arguments.cache = joblib.Memory(arguments.results / "speed-cache", verbose=0).cache
    for name in [arguments.only] if arguments.only else parts:
        table, suffix = markdown(list(parts[name](arguments))), "-quick" if arguments.quick else ""
        (arguments.results / f"{title}-{name}{suffix}.md").write_text(table + "\n")
        print(table, end="\n\n", flush=True)


def main(argv: list[str] | None = None) -> None:
    run("speed", PARTS, argparse.ArgumentParser(description=__doc__), argv)


if __name__ == "__main__":
    main()

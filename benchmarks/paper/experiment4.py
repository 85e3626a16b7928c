"""Experiment 4: time against the number of features, as ratios between the methods."""

import time
from collections.abc import Sequence
from functools import cache, partial

from benchmarks import runner
from benchmarks.paper import published, records
from benchmarks.runner import Record
from fushap_lib import estimate, simulate

METHODS = ("single_site", "impute_mean", "paper", "orthogonal")


def _feature_counts(quick: bool) -> list[int]:
    return [4] if quick else list(published.EXPERIMENT_4)


def _seconds(method: str, features: int, seed: int, coalitions: int | None, quick: bool) -> float:
    """Processor time of a whole `estimate`, which other work on the machine disturbs less than the clock."""
    study = simulate(
        "I", seed=seed, features=features, partial_sites=2, **(records.QUICK_SIZES if quick else {})
    )
    sites = study.complete, study.partial, study.target
    start = time.process_time()
    estimate(study.model, *sites, outcome="y", method=method, seed=seed, coalitions=coalitions)
    return time.process_time() - start


@cache
def _warm_up() -> None:
    """A process's first calls pay for imports."""
    for method in METHODS:
        _seconds(method, 4, 0, None, quick=True)


def replication(quick: bool, coalitions: int | None, seed: int) -> Record:
    _warm_up()
    return {
        f"{features} {method}": _seconds(method, features, seed, coalitions, quick)
        for features in _feature_counts(quick)
        for method in METHODS
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("--coalitions", type=int, help="score rows as the paper does, which draws 300")
    arguments = parser.parse_args(argv)
    name = "paper-experiment4" + (f"-{arguments.coalitions}-coalitions" if arguments.coalitions else "")
    work = partial(replication, arguments.quick, arguments.coalitions)
    found = records.stacked(runner.replicate(name, work, 30, arguments))
    rows = []
    for features in _feature_counts(arguments.quick):
        single_site = found[f"{features} single_site"].tolist()
        alone, *others = published.EXPERIMENT_4[features]
        rows.append(
            {"features": features, "single_site, seconds": runner.mean_with_error(single_site)}
            | {
                m: runner.ratio_with_error(found[f"{features} {m}"].tolist(), single_site)
                for m in METHODS[1:]
            }
            | {"published impute_mean / paper": " / ".join(f"{other / alone:.1f}" for other in others)}
        )
    records.show(f"Time as a multiple of single_site's, {len(found['seed'])} replications", rows)


if __name__ == "__main__":
    main()

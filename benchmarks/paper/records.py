"""Replications, recorded by group of methods, and the paper's measures of them with Monte Carlo errors."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from scipy import stats

from benchmarks import runner
from benchmarks.paper.reference import Floats
from benchmarks.runner import Record

# Methods of one group share most of their work. Each group has its own record, so one can be rerun alone.
GROUPS = {
    "paper": ("single_site", "weighted", "paper"),
    "pooled": ("impute_mean", "impute_mice", "per_site", "complete_case", "oracle"),
    "orthogonal": ("orthogonal",),
}
DESIGNS = ("I", "II", "III")
QUICK_SIZES = {"complete_rows": 100, "partial_rows": 150, "target_rows": 200}


def parse(description: str | None, argv: Sequence[str] | None, *, data: bool = False) -> argparse.Namespace:
    parser = runner.parser(description)
    parser.add_argument("--only", choices=GROUPS, help="record this group of methods, and print no table")
    arguments = parser.parse_args(argv)
    if data and arguments.data is None:
        parser.error("give the folder of public data with --data, or set FUSHAP_DATA")
    return arguments


def replicate(
    name: str,
    work: Callable[[Sequence[str], int], Record],
    methods: Sequence[str],
    replications: int,
    arguments: argparse.Namespace,
) -> dict[str, Floats]:
    """What `work(methods, seed)` returns under each key, with a row for each replication."""
    found = {}
    for group, members in GROUPS.items():
        if (chosen := [m for m in members if m in methods]) and arguments.only in (None, group):
            records = runner.replicate(
                f"paper-{name}-{group}", partial(work, chosen), replications, arguments
            )
            found |= stacked(records)
    return found


def stacked(records: Iterable[Record]) -> dict[str, Floats]:
    first, *others = records
    return {key: np.array([record[key] for record in (first, *others)], dtype=float) for key in first}


def squared_errors(estimates: Floats, truth: Floats) -> Floats:
    return np.asarray(np.square(estimates - truth).sum(axis=1))


def mse(estimates: Floats, truth: Floats, scale: float = 1) -> str:
    return runner.mean_with_error(scale * squared_errors(estimates, truth))


def measures(estimates: Floats, truth: Floats, single_site: Floats, scale: float = 1) -> Record:
    """MSE = bias² + variance, summed over features; the variance over the single site's; Spearman's ρ."""
    bias = estimates.mean(axis=0) - truth
    spread, single_spread = (squared_errors(e, e.mean(axis=0)) for e in (estimates, single_site))
    ranked = [stats.spearmanr(estimate, truth).statistic for estimate in estimates if np.ptp(estimate)]
    return {
        "MSE": mse(estimates, truth, scale),
        # The delta method: these terms have mean |bias|², and vary as it does.
        "bias²": runner.mean_with_error(scale * (2 * (estimates - truth) @ bias - bias @ bias)),
        "variance": runner.mean_with_error(scale * spread),
        "variance ratio": runner.ratio_with_error(spread.tolist(), single_spread.tolist()),
        "ρ": runner.mean_with_error(ranked) if len(ranked) == len(estimates) else "undefined",
    }


def show(title: str, rows: Sequence[Record]) -> None:
    # A measure that never varies still has a standard error of rounding's size.
    table = re.sub(r"± [\d.]+e-1\d", "± 0", runner.markdown(rows))
    print(f"{title}\n\n{table}\n")

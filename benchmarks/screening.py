"""What the default method's screen and warnings catch in Model I, and the time of one estimate.

python -m benchmarks.screening
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import runner
from fushap_lib import Consortium, Result, estimate, simulate

FAULTS = {
    "None": lambda rows, feature: rows["y"],
    "A recorded feature's effect is off by 0.3": lambda rows, feature: rows["y"] + 0.3 * rows[feature],
    "The outcome is 1.8 times as large": lambda rows, feature: 1.8 * rows["y"],
}
MISALIGNED = "The paper's misaligned fourth site, Δ = 0.25"


def run(study: Consortium, seed: int, **options: object) -> Result:
    return estimate(
        study.model, study.complete, study.partial, study.target, outcome="y", seed=seed, **options
    )


def judge(study: Consortium, site: str, seed: int) -> runner.Record:
    result = run(study, seed)
    return {
        "left_out": not result.sites.loc[site, "included"],
        "others_left_out": (~result.sites.loc[list(study.partial), "included"].drop(site)).mean(),
        "noise_warning": any(text.startswith(f"The outcome at {site}") for text in result.warnings),
        "error": ((result.table["value"] - study.truth) ** 2).sum(),
        "width": (result.table["ci_high"] - result.table["ci_low"]).sum(),
    }


def faults(seed: int) -> runner.Record:
    """Every site and every recorded feature takes its turn at being the spoiled one."""
    study, site = simulate("I", seed=seed), f"site{seed % 3 + 1}"
    rows: pd.DataFrame = study.partial[site]
    feature = rows.columns.drop("y")[seed // 3 % 8]
    record = {
        name: judge(
            replace(study, partial=study.partial | {site: rows.assign(y=spoil(rows, feature))}), site, seed
        )
        for name, spoil in FAULTS.items()
    }
    misaligned = simulate("I", seed=seed, partial_sites=4, shift="recorded", misalignment=0.25)
    return record | {MISALIGNED: judge(misaligned, "site4", seed)}


def time_ratio(rounds: int) -> float:
    """The default method's time over the paper's with 300 coalitions: the median of alternating runs."""

    def seconds(**options: object) -> float:
        start = time.perf_counter()
        run(study, 0, **options)
        return time.perf_counter() - start

    study = simulate("I")
    return float(np.median([seconds() / seconds(method="paper", coalitions=300) for _ in range(rounds)]))


def main(argv: list[str] | None = None) -> list[runner.Record]:
    arguments = runner.parser(__doc__).parse_args(argv)
    records = runner.replicate("screening", faults, 96, arguments)

    def column(fault: str, name: str) -> list[float]:
        return [record[fault][name] for record in records]

    rows = [
        {
            "Fault at one site": fault,
            "It is left out": runner.mean_with_error(column(fault, "left_out"), 2),
            "It draws the noise warning": runner.mean_with_error(column(fault, "noise_warning"), 2),
            "Another site is left out": runner.mean_with_error(column(fault, "others_left_out"), 2),
            "MSE over that with no fault": runner.ratio_with_error(
                column(fault, "error"), column("None", "error")
            ),
            "Width over that with no fault": runner.ratio_with_error(
                column(fault, "width"), column("None", "width")
            ),
        }
        for fault in [*FAULTS, MISALIGNED]
    ]
    print(runner.markdown(rows))
    ratio = time_ratio(1 if arguments.quick else 9)
    print(f"\nTime of 'orthogonal' over 'paper' with 300 coalitions: {ratio:.2f}")
    return rows


if __name__ == "__main__":
    main()

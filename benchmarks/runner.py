"""Seeded replications on all cores, kept on disk so that an interrupted benchmark resumes."""

import argparse
import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

Record = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that every replicated benchmark takes."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a few small replications, to see that it runs")
    result.add_argument("--replications", type=int, help="instead of the benchmark's own number")
    result.add_argument("--jobs", type=int, default=-1, help="processes (default: one per core)")
    result.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    result.add_argument("--data", type=Path, default=os.environ.get("FUSHAP_DATA"), help="or FUSHAP_DATA")
    return result


def replicate(
    name: str, work: Callable[[int], Record], replications: int, arguments: argparse.Namespace
) -> list[Record]:
    """`work(seed)` for seeds 0, 1, …, skipping those on record. Delete the record to start afresh."""
    count = arguments.replications or (2 if arguments.quick else replications)
    path = arguments.results / f"{name}{'-quick' if arguments.quick else ''}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    # What follows the last line break is a line that an interruption cut short.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(f"{line}\n" for line in lines))
    records = {record["seed"]: record for record in map(json.loads, lines)}
    seeds = [seed for seed in range(count) if seed not in records]
    pool = Parallel(1 if arguments.quick else arguments.jobs, return_as="generator")
    with path.open("a") as file:
        finished = tqdm(
            pool(delayed(work)(seed) for seed in seeds), name, len(seeds), disable=None, leave=False
        )
        for record, seed in zip(finished, seeds, strict=True):
            line = json.dumps({"seed": seed, **record}, default=lambda value: value.tolist())
            print(line, file=file, flush=True)
            records[seed] = json.loads(line)
    return [records[seed] for seed in range(count)]


def file_name(name: str) -> str:
    return "-".join("".join(filter(str.isalnum, word)) for word in name.lower().split())


def mean_with_error(values: Iterable[float], digits: int = 3) -> str:
    """A mean over replications and its Monte Carlo standard error."""
    sample = np.array(list(values), dtype=float)
    return f"{sample.mean():.{digits}g} ± {sample.std(ddof=1) / np.sqrt(len(sample)):.2g}"


def ratio_with_error(above: Sequence[float], below: Sequence[float]) -> str:
    """The ratio of two means over the same replications, with its standard error by the delta method."""
    ratio = np.mean(above) / np.mean(below)
    spread = np.std(np.array(above) - ratio * np.array(below), ddof=1) / np.mean(below)
    return f"{ratio:.3g} ± {spread / np.sqrt(len(above)):.2g}"


def markdown(rows: Sequence[Record]) -> str:
    """Records as a Markdown table."""
    table = pd.DataFrame(rows).fillna("").astype(str)
    lines = [list(table.columns), ["---"] * len(table.columns), *table.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)

"""What the pipeline costs beside an empty Prefect flow, and how it grows.

    python -m benchmarks.pipeline [--quick] [--part overhead|growth|large]

Every figure is a whole `fushap` process with its temporary server, on a Prefect home that was used before.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil

from flows.simulated import write_consortium
from fushap_lib import simulate
from tasks.store.folder import Store
from tasks.store.manifest import Manifest

RESULTS = Path(__file__).parent / "results" / "pipeline.json"
FUSHAP = Path(sys.executable).with_name("fushap")
EMPTY_FLOW = "from prefect import flow\n\n@flow\ndef empty():\n    pass\n\nempty()\n"
# Prefect's own temporary server, with time enough for a slow machine.
EPHEMERAL = {
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
}

Figures = dict[str, object]


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool

    def seconds(self, *command: object, watch: Callable[[int], None] | None = None) -> float:
        env = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_API")}
        env |= EPHEMERAL | {"PREFECT_HOME": str(self.folder / "prefect")}
        log = self.folder / "log.txt"
        start = time.perf_counter()
        with log.open("wb") as output:
            words = [str(word) for word in command]
            process = subprocess.Popen(words, stdout=output, stderr=output, env=env, cwd=self.folder)
            while watch is not None and process.poll() is None:
                watch(process.pid)
                time.sleep(0.1)
            if process.wait():
                raise SystemExit(f"{' '.join(words)} failed:\n{log.read_text()}")
        return time.perf_counter() - start

    def run_simulated(
        self, sites: int, rows: int, target_rows: int, watch: Callable[[int], None] | None = None
    ) -> tuple[float, Manifest]:
        """A first run on 20 features, with a complete site a tenth of a partial one's size."""
        sizes = {"complete_rows": max(rows // 10, 100), "partial_rows": rows, "target_rows": target_rows}
        with tempfile.TemporaryDirectory(dir=self.folder) as name:
            study = write_consortium(Path(name), simulate("I", partial_sites=sites, features=20, **sizes))
            seconds = self.seconds(FUSHAP, "run", study, "--out", name, watch=watch)
            manifest = Store(Path(name)).latest()
        assert manifest is not None
        return seconds, manifest


def overhead(bench: Bench) -> Figures:
    """The commands take turns, so that a busy spell of the machine slows them all."""
    (bench.folder / "empty.py").write_text(EMPTY_FLOW)
    times: dict[str, list[float]] = {}
    for turn in range(1 if bench.quick else 3):
        out = f"demo{turn}"
        commands = {
            "empty flow": (sys.executable, "empty.py"),
            "demo": (FUSHAP, "demo", "--out", out),
            "unchanged refresh": (FUSHAP, "run", f"{out}/study.yaml", "--out", out),
            "status": (FUSHAP, "status", f"{out}/study.yaml", "--out", out),
        }
        for name, command in commands.items():
            times.setdefault(name, []).append(bench.seconds(*command))
    return {
        name: {
            "seconds": median(seconds),
            "ratio": median(own / empty for own, empty in zip(seconds, times["empty flow"], strict=True)),
        }
        for name, seconds in times.items()
    }


def growth(bench: Bench) -> Figures:
    """A manifest's clock starts once the server is up and the imports are done, which leaves out start-up."""

    def seconds(sites: int, rows: int) -> float:
        manifest = bench.run_simulated(sites, rows, 5 * rows)[1]
        return (manifest.finished - manifest.started).total_seconds()

    sites, rows = (1, 200) if bench.quick else (5, 10_000)
    base = seconds(sites, rows)
    times = {
        f"{sites} sites of {rows:,} rows": base,
        "ten times the sites": seconds(10 * sites, rows),
        "ten times the rows": seconds(sites, 10 * rows),
    }
    return {name: {"seconds": taken, "ratio": taken / base} for name, taken in times.items()}


def large(bench: Bench) -> Figures:
    peak, busy = 0, 0.0

    def watch(pid: int) -> None:
        nonlocal peak, busy
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            family = (process, *process.children(recursive=True))
            peak = max(peak, sum(each.memory_info().rss for each in family))
            busy = max(busy, sum(sum(each.cpu_times()[:2]) for each in family))

    sites, rows, target_rows = (3, 500, 30_000) if bench.quick else (100, 20_000, 1_000_000)
    seconds, manifest = bench.run_simulated(sites, rows, target_rows, watch)
    return {
        f"{sites} sites of {rows:,} rows, {target_rows:,} target rows": {
            "seconds": seconds,
            "processor seconds": busy,
            "peak GB, with the server": peak / 1e9,
        },
        "notes": manifest.notes,
    }


PARTS = {"overhead": overhead, "growth": growth, "large": large}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--part", action="append", choices=PARTS, help="by default, all")
    arguments = parser.parse_args()
    results = {}
    with tempfile.TemporaryDirectory() as name:
        bench = Bench(Path(name), arguments.quick)
        bench.seconds(
            FUSHAP, "demo", "--out", "warm"
        )  # Prefect's database, and the caches of numba and fonts
        for part in arguments.part or PARTS:
            results[part] = PARTS[part](bench)
            for label, figures in results[part].items():
                if isinstance(figures, dict):
                    figures = ", ".join(f"{unit} {value:.2f}" for unit, value in figures.items())
                print(f"{label}: {figures}", flush=True)
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()

"""The experiments' figures."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.reference import Floats

_STYLES = {"single_site": ("#70777f", "s"), "paper": ("#c2571a", "o"), "orthogonal": ("#17568c", "^")}


def path(name: str, arguments: argparse.Namespace) -> Path:
    return Path(arguments.results, f"paper-{name}{'-quick' if arguments.quick else ''}.svg")


def grid(rows: int, columns: int, *, share_y: bool = False) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 0.8 + 2.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, sharey="row" if share_y else False, squeeze=False)


def line(panel: Axes, x: Sequence[float], samples: Sequence[Floats], method: str, variant: str = "") -> None:
    """Means over replications, with one Monte Carlo standard error on each side."""
    values, (colour, marker) = np.array(samples), _STYLES[method]
    panel.errorbar(
        x,
        values.mean(axis=1),
        values.std(axis=1, ddof=1) / np.sqrt(values.shape[1]),
        label=f"{method}, {variant}" if variant else method,
        color=colour,
        marker=marker,
        markersize=4,
        linestyle=":" if variant else "-",
    )
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", color="#e4e7ea")


def log_errors(panel: Axes, ticks: Sequence[float]) -> None:
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    panel.minorticks_off()


def save(figure: Figure, labelled: Axes, file: Path) -> None:
    """Write the figure under the legend of one of its panels."""
    figure.legend(*labelled.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    with rc_context({"svg.hashsalt": "fushap"}):
        figure.savefig(file, metadata={"Date": None})
    print(f"Figure: {file}")

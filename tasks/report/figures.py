"""The report's charts, as SVG. They are drawn without pyplot, so that any thread can draw them."""

import io
import re
import threading
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any, cast

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from fushap_lib import display
from fushap_lib.result import Result
from tasks.report.tables import shown_by_site

# A panel fits a printed page. Longer charts are cut into several, on one scale.
PANEL_ROWS = 30
_PANEL_COLUMNS = 25
FOREST_FEATURES = 12  # the largest, for which each site's value is drawn
_FOREST_ROWS = 52
_ROLES = ("complete", "partial", "target")
_INK = "#1d2329"
_FONT_SIZE = 10
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # names stay text, which the reader's fonts can show in any script
    "svg.hashsalt": "fushap",  # or else the ids are random
    "font.size": _FONT_SIZE,
    "font.sans-serif": ["DejaVu Sans"],
    "text.parse_math": False,
    "text.color": _INK,
    "axes.edgecolor": display.GREY,
    "axes.labelcolor": _INK,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "xtick.color": display.GREY,
    "xtick.labelcolor": _INK,
    "ytick.labelcolor": _INK,
}
_FILLED: dict[str, Any] = {"color": "#a85400", "marker": "s", "markerfacecolor": "white", "markersize": 3.5}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Chart:
    """SVG documents: the whole chart, and its panels for a page and for a phone."""

    whole: str
    panels: list[str]
    narrow_panels: list[str]


def draw_charts(result: Result, outcome: str) -> dict[str, Chart]:
    """Every chart, by the name of its file."""
    table, loss = display.by_value(result.table), result.scoring.loss
    alone = f"Complete site{'s' * int((result.sites['role'] == 'complete').sum() > 1)} alone"
    with _own_settings():
        charts = {"by_site": _forest_chart(result)} if len(result.by_site) else {}
        if len(result.calibration_curve):
            charts["calibration"] = _calibration_chart(result.calibration_curve)
        return charts | {
            "attributions": _interval_chart([table], loss),
            "fusion": _interval_chart([table, result.single_site.reindex(table.index)], loss, alone),
            "missing_blocks": _block_chart(result, outcome),
        }


def for_page(svg: str, prefix: str) -> str:
    """An SVG document as an element of a page, where ids must be unique and styles are shared."""
    element = re.sub(r"<defs>\s*<style.*?</defs>", "", svg[svg.index("<svg") :], count=1, flags=re.DOTALL)
    element = re.sub(r' xmlns(:xlink)?="[^"]*"', "", element, count=2)
    # A chart may shrink to fit a screen until its text gets hard to read. From there on it scrolls.
    element = re.sub(
        r'width="([\d.]+)pt"',
        lambda w: f'{w[0]} style="min-width:{0.65 * float(w[1]):.0f}pt"',
        element,
        count=1,
    )

    def rename(tag: re.Match[str]) -> str:
        return re.sub(r'( id="|href="#|url\(#)', rf"\g<1>{prefix}-", tag[0])

    # Only inside tags: between them stand the user's names.
    return re.sub(r"<[^>]+>", rename, element)


@contextmanager
def _own_settings() -> Iterator[None]:
    """Matplotlib takes SVG settings only from its global ones, so ours stand in for the user's meanwhile."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with _LOCK, matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        # The font here only measures the text.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def _interval_chart(tables: Sequence[pd.DataFrame], loss: str, second_name: str = "") -> Chart:
    ends = np.concatenate([table[["value", "ci_low", "ci_high"]].to_numpy(float).ravel() for table in tables])
    low, high = ends[np.isfinite(ends)].min(initial=0), ends[np.isfinite(ends)].max(initial=0)
    margin = 0.04 * (high - low) or 1
    limits = (low - margin, high + margin)

    def draw(rows: slice, *, narrow: bool) -> str:
        width, letters = (3.7, 16) if narrow else (7.6, 32)
        names = [display.short_label(name, letters, lines=2) for name in tables[0].index]
        step = 0.36 if len(tables) > 1 or any("\n" in name for name in names) else 0.29
        left, top, bottom = _text_width(names) + 0.15, 0.45 if len(tables) > 1 else 0.05, 0.55
        parts = [table.iloc[rows] for table in tables]
        ax = _axes((width - left - 0.2, step * (len(parts[0]) + 0.2)), left, 0.2, top, bottom)
        if len(parts) == 1:
            display.draw_intervals(ax, parts[0])
        else:
            alone: dict[str, Any] = {"color": display.GREY, "marker": "s", "markerfacecolor": "white"}
            display.draw_intervals(ax, parts[0], offset=-0.17, label="This report")
            display.draw_intervals(ax, parts[1], offset=0.17, label=second_name, **alone)
            ax.figure.legend(loc="upper center", ncols=2, frameon=False, handletextpad=0.1, columnspacing=1)
        display.label_axes(ax, parts[0].index, loss, width=letters)
        ax.set_xlim(limits)
        ax.xaxis.set_major_locator(MaxNLocator(3 if narrow else 7, steps=[1, 2, 5, 10]))
        return _svg(ax)

    cuts = _cuts(len(tables[0]), PANEL_ROWS)
    panels = [draw(rows, narrow=False) for rows in cuts]
    whole = panels[0] if len(cuts) == 1 else draw(slice(None), narrow=False)
    return Chart(whole, panels, [draw(rows, narrow=True) for rows in cuts])


def _forest_chart(result: Result) -> Chart:
    """A column for each leading feature, on its own scale, and a row for each site."""
    table, values = display.by_value(result.table)[:FOREST_FEATURES], shown_by_site(result)
    sites = list(result.population)

    def draw(features: pd.Index, rows: list[str], *, width: float, letters: int) -> str:
        names = [display.short_label(site, letters) for site in rows]
        left, height = _text_width([*names, "All together"]) * 0.9 + 0.1, 0.165 * (len(rows) + 1.5)
        figure = Figure(figsize=(width, height + 0.75))
        share, bottom = (width - left) / len(features), 0.3 / (height + 0.75)
        for place, feature in enumerate(features):
            box = (
                (left + place * share + 0.08) / width,
                bottom,
                (share - 0.2) / width,
                height / (height + 0.75),
            )
            ax, own = figure.add_axes(box), values.xs(feature, level="feature")
            lacks = np.array([feature in result.missing[site] for site in rows])
            shown = own.loc[rows].reset_index(drop=True)
            display.draw_intervals(
                ax, table.loc[[feature]], offset=-1.3, color=_INK, marker="D", markersize=4
            )
            display.draw_intervals(ax, shown[~lacks].reindex(shown.index), markersize=3.5)
            display.draw_intervals(ax, shown[lacks].reindex(shown.index), **_FILLED)
            ax.axvline(table["value"][feature], color=_INK, linewidth=0.6, linestyle=":")
            ax.axvline(0, color=display.GREY, linewidth=0.6)
            # The scale follows the estimates, so that one very wide interval cannot squeeze them all.
            ends = [0, *own["value"].dropna(), own["ci_low"].quantile(0.1), own["ci_high"].quantile(0.9)]
            margin = 0.06 * (np.nanmax(ends) - np.nanmin(ends)) or 1
            ax.set(xlim=(np.nanmin(ends) - margin, np.nanmax(ends) + margin), ylim=(len(rows) - 0.4, -2))
            ax.set_yticks(
                [-1.3, *range(len(rows))], ["All together", *names] if not place else [""] * (len(rows) + 1)
            )
            ax.set_title(display.short_label(feature, int(share * 11), lines=2), fontsize=9)
            ax.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10]))
            ax.xaxis.set_major_formatter("{x:zg}")  # a plain 0 leaves room for its neighbours
            ax.tick_params(labelsize=9, axis="y", length=0)
            ax.tick_params(labelsize=8, axis="x")
            ax.grid(axis="y", color=display.FAINT, linewidth=0.5)
            ax.set_axisbelow(True)
            ax.spines[["top", "right", "left"]].set_visible(False)
        return _svg(ax)

    def panels(columns: int, **size: Any) -> list[str]:
        cuts = product(_cuts(len(table), columns), _cuts(len(sites), _FOREST_ROWS))
        return [draw(table.index[across], sites[down], **size) for across, down in cuts]

    whole = draw(table.index, sites, width=2 + 1.5 * len(table), letters=24)
    return Chart(whole, panels(4, width=7.6, letters=20), panels(2, width=3.7, letters=13))


def _calibration_chart(curve: pd.DataFrame) -> Chart:
    ax, top = (
        _axes((2.9, 2.9), 0.65, 0.15, 0.1, 0.55),
        min(1.05 * curve[["predicted", "ci_high"]].max(axis=None), 1),
    )
    ax.plot([0, top], [0, top], color=display.GREY, linewidth=0.8, linestyle="--")
    for name, points in curve.groupby(level=0, sort=False):
        own: dict[str, Any] = {"color": display.BLUE} if curve.index.nunique() == 1 else {}
        (line,) = ax.plot(points["predicted"], points["observed"], **own)
        ends = points["ci_low"], points["ci_high"]
        ax.fill_between(points["predicted"], *ends, color=line.get_color(), alpha=0.18, linewidth=0)
        if not own:
            end = points["predicted"].iloc[-1], points["observed"].iloc[-1]
            ax.annotate(display.short_label(name, 14), end, color=line.get_color(), ha="right", va="bottom")
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="Predicted probability", ylabel="Observed share")
    ax.spines[["top", "right"]].set_visible(False)
    return Chart(svg := _svg(ax), [svg], [])


def _block_chart(result: Result, outcome: str) -> Chart:
    """Sites by features. Where there are many, the page has one line for all that are alike."""
    features, roles = list(result.table.index), result.sites["role"]
    has = {
        site: [*(feature not in result.missing.get(site, ()) for feature in features), role != "target"]
        for site, role in roles.items()
    }
    sites = sorted(has, key=lambda site: (_ROLES.index(roles[site]), has[site]))
    cells = np.array([has[site] for site in sites])

    def draw(rows: list[list[int]], columns: list[list[int]]) -> str:
        labels = [(_label(sites, row), roles[sites[row[0]]]) for row in rows]
        names = [label if label == role else f"{label} ({role})" for label, role in labels]
        heads = [_label([*features, outcome], column, 32) for column in columns]
        if columns[-1] == [len(features)]:
            heads[-1] += " (outcome)"
        return _draw_blocks(cells[[row[0] for row in rows]][:, [c[0] for c in columns]], names, heads)

    every_row, every_column = ([[index] for index in range(size)] for size in cells.shape)
    whole = draw(every_row, every_column)
    rows, columns = every_row, every_column
    if len(rows) > PANEL_ROWS:
        rows = _alike((roles[site], *has[site]) for site in sites)
    if len(columns) > _PANEL_COLUMNS:
        columns = [*_alike(column.tobytes() for column in cells.T[:-1]), every_column[-1]]
    if len(every_row) <= PANEL_ROWS and len(every_column) <= _PANEL_COLUMNS:
        return Chart(whole, [whole], [])
    cuts = product(_cuts(len(rows), PANEL_ROWS), _cuts(len(columns), _PANEL_COLUMNS))
    return Chart(whole, [draw(rows[down], columns[across]) for down, across in cuts], [])


def _alike(patterns: Iterable[Hashable]) -> list[list[int]]:
    """The positions of each distinct pattern."""
    positions: dict[Hashable, list[int]] = {}
    for index, pattern in enumerate(patterns):
        positions.setdefault(pattern, []).append(index)
    return list(positions.values())


def _label(names: Sequence[str], positions: list[int], letters: int = 22) -> str:
    more = f" and {len(positions) - 1} more" if len(positions) > 1 else ""
    return display.short_label(names[positions[0]], letters) + more


def _draw_blocks(has: NDArray[np.bool_], sites: list[str], features: list[str]) -> str:
    """A filled square for what a site has, and a cross for what it lacks."""
    height, width = has.shape
    side = 0.26 if height <= 15 and width <= 15 else 0.2
    left, top = _text_width(sites) + 0.1, _text_width(features) + 0.1
    ax = _axes((side * width, side * height), left, 0.05, top, 0.05)
    filled, crossed = (np.argwhere(cells)[:, None, ::-1] for cells in (has, ~has))
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    ax.add_collection(PolyCollection(list(filled + 0.45 * corners), color="#6f9cc4", linewidth=0))
    strokes = [*(crossed + 0.17 * corners[::2]), *(crossed + 0.17 * corners[1::2])]
    ax.add_collection(LineCollection(strokes, color=_INK, linewidth=1))
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    ax.set_axis_off()
    for row, name in enumerate(sites):
        ax.text(-0.7, row, name, ha="right", va="center_baseline")
    for column, name in enumerate(features):
        ax.text(column, -0.7, name, rotation=90, rotation_mode="anchor", ha="left", va="center_baseline")
    return _svg(ax)


def _cuts(length: int, most: int) -> list[slice]:
    """As few slices as may be, of nearly equal length."""
    size = -(-length // -(-length // most))
    return [slice(start, start + size) for start in range(0, length, size)]


def _text_width(labels: Sequence[str]) -> float:
    """The widest line, in inches."""
    font = FontProperties(size=_FONT_SIZE)
    lines = (line for label in labels for line in label.split("\n"))
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines) / 72


def _axes(size: tuple[float, float], left: float, right: float, top: float, bottom: float) -> Axes:
    """Axes of a size in inches, within margins. A layout engine would draw everything twice."""
    width, height = left + size[0] + right, top + size[1] + bottom
    figure = Figure(figsize=(width, height))
    return figure.add_axes((left / width, bottom / height, size[0] / width, size[1] / height))


def _svg(ax: Axes) -> str:
    text = io.StringIO()
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    cast(Figure, ax.figure).savefig(text, format="svg", metadata=unsigned)
    return text.getvalue()

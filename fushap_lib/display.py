"""Numbers and tables as text, for a notebook and as a chart. Imports nothing heavy.

Names are users' text. Whatever shows one passes it through `plain`, and never parses it as markup.
"""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from html import escape
from statistics import median
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Row = Mapping[str, Any]

BLUE, GREY, FAINT = "#17568c", "#70777f", "#e4e7ea"
NO_NUMBER = "n/a"

# Control characters, line separators, overrides of the writing direction, and what XML cannot hold.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def plain(text: object) -> str:
    """Text on one line, with each character that could steer a terminal or a page spelled out."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def is_number(value: Any) -> bool:
    """Whether there is a finite number: gaps arrive as None, NaN or pandas' NA."""
    try:
        return math.isfinite(value)
    except TypeError:
        return False


def number_format(rows: Iterable[Row]) -> Callable[[Any], str]:
    """One format for a table's values: two digits of a typical standard error, at most six of the largest."""
    rows = list(rows)
    largest = max((abs(row["value"]) for row in rows if is_number(row["value"])), default=0) or 1
    errors = [row["std_error"] for row in rows if is_number(row.get("std_error")) and row["std_error"] > 0]
    magnitude = math.floor(math.log10(largest))
    digits = 1 + magnitude - math.floor(math.log10(median(errors))) + 1 if errors else 4
    digits = min(max(digits, 3), 6)
    pattern = f"z.{max(digits - 1 - magnitude, 0)}f" if -5 < magnitude < 9 else f"z.{digits - 1}e"
    return lambda value: format(value, pattern) if is_number(value) else NO_NUMBER


def share_format(rows: Iterable[Row]) -> Callable[[Any], str]:
    """Whole percentages, or tenths where a typical interval is under three points wide."""
    widths = [row["ci_high"] - row["ci_low"] for row in rows if is_number(row["ci_low"])]
    pattern = "z.1%" if 0 < median(widths or [0]) < 0.03 else "z.0%"
    return lambda value: format(value, pattern) if is_number(value) else NO_NUMBER


def count(value: Any) -> str:
    """A whole number, with thousands separators."""
    return f"{value:,.0f}" if is_number(value) else NO_NUMBER


def interval(low: Any, high: Any, number: Callable[[Any], str]) -> str:
    return f"{number(low)} to {number(high)}" if is_number(low) and is_number(high) else NO_NUMBER


def loss_name(loss: str) -> str:
    """A loss in words. One that the user wrote keeps its function's name."""
    known = loss in ("squared_error", "log_loss", "absolute_error")
    return loss.replace("_", " ") if known else f"loss ({plain(loss)})"


def records(table: pd.DataFrame, key: str) -> list[Row]:
    """A table as plain rows, with its index under `key`."""
    return [{key: name, **row} for name, row in zip(table.index, table.to_dict("records"), strict=True)]


def by_value(table: pd.DataFrame) -> pd.DataFrame:
    """The largest attribution first. Ties keep their order."""
    return table.sort_values("value", ascending=False, kind="stable")


def attribution_cells(rows: Sequence[Row], truth: Mapping[str, float] | None = None) -> list[list[str]]:
    """A header and a line per feature, the largest first, optionally beside the true values."""
    number = number_format(rows)
    cells = [["rank", "feature", "value", "std error", "95% interval", *(["true value"] if truth else [])]]
    for row in sorted(rows, key=lambda row: row["rank"] if is_number(row["rank"]) else math.inf):
        estimate = [number(row["value"]), number(row["std_error"])]
        line = [count(row["rank"]), plain(row["feature"]), *estimate]
        line.append(interval(row["ci_low"], row["ci_high"], number))
        cells.append([*line, number(truth.get(row["feature"]))] if truth else line)
    return cells


def reason(row: Row) -> str:
    """Why a site was used or left out, to stand beside the verdict and so not repeat it."""
    text = str(row.get("reason") or "")
    opening, _, rest = text.partition(": ")
    return rest[:1].upper() + rest[1:] if opening in ("Included", "Left out") else text


def site_cells(rows: Sequence[Row]) -> list[list[str]]:
    """A header and a line per site."""
    cells = [["site", "role", "rows", "effective rows", "verdict"]]
    for row in rows:
        verdict = (
            "used" if row["included"] else f"left out. {plain(' '.join(reason(row).split()))}".rstrip(". ")
        )
        sizes = [count(row.get("rows")), count(row.get("effective_rows"))]
        cells.append([plain(row["site"]), row["role"], *sizes, verdict])
    return cells


# The columns of those two tables that hold numbers, and so are set flush right.
ATTRIBUTION_NUMBERS = (0, 2, 3, 4, 5)
SITE_NUMBERS = (2, 3)


def aligned(cells: Sequence[Sequence[str]], right: Collection[int] = ()) -> str:
    """Cells as lines of text in columns."""
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def pad(index: int, cell: str) -> str:
        space = " " * (widths[index] - _width(cell))
        return space + cell if index in right else cell + space

    return "\n".join("  ".join(pad(*cell) for cell in enumerate(line)).rstrip() for line in cells)


def html_table(cells: Sequence[Sequence[str]], right: Collection[int] = ()) -> str:
    """Cells as a table for a notebook. The first line is its header."""

    def line(tag: str, texts: Sequence[str]) -> str:
        sides = ["right" if index in right else "left" for index in range(len(texts))]
        pairs = zip(sides, texts, strict=True)
        return "".join(f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>' for side, text in pairs)

    body = "".join(f"<tr>{line('td', texts)}</tr>" for texts in cells[1:])
    return f"<table><thead><tr>{line('th', cells[0])}</tr></thead><tbody>{body}</tbody></table>"


def draw_intervals(ax: Axes, table: pd.DataFrame, *, offset: float = 0, **style: Any) -> None:
    """A dot and a line per row of `table`, from the top down. `style` is that of `Axes.plot`."""
    style = {"color": BLUE, "marker": "o", "markersize": 5.5, "linestyle": "none", **style}
    places = [row + offset for row in range(len(table))]
    ax.hlines(places, table["ci_low"], table["ci_high"], color=style["color"], linewidth=1.8)
    ax.plot(table["value"].to_numpy(), places, **style)


def label_axes(ax: Axes, features: Collection[object], loss: str, *, width: int = 28) -> None:
    """Name the rows that `draw_intervals` drew, in lines of at most `width` characters, and the scale."""
    as_typed: dict[str, Any] = {"parse_math": False, "usetex": False}
    labels = [short_label(name, width, lines=2) for name in features]
    ax.set_yticks(range(len(labels)), labels, linespacing=1.1, **as_typed)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_xlabel(f"Reduction in {loss_name(loss)}", **as_typed)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.grid(axis="y", color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)


def short_label(name: object, width: int, *, lines: int = 1) -> str:
    """A name that fits a chart. A long one loses its middle, since names often differ at their end."""
    text = plain(name)
    width = max(width * len(text) // max(_width(text), 1), 4)
    if len(text) <= width:
        return text
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) <= lines:
        return "\n".join(wrapped)
    if lines > 1:
        return "\n".join([*wrapped[: lines - 1], "…" + text[1 - width :]])
    return text[: width // 2] + "…" + text[width // 2 + 1 - width :]


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    return sum(
        0 if unicodedata.combining(letter) else 2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
    )

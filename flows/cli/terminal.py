"""What the commands print: styled on a terminal, plain lines otherwise.

Answers go to standard output; progress, warnings and problems go to standard error. Everything takes plain
rows and text, so that printing needs no pandas, and no text is ever read as markup.
"""

from __future__ import annotations

import json
import os
import sys
import threading
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TextIO

from fushap_lib import display
from fushap_lib.display import Row, plain

if TYPE_CHECKING:
    from rich.console import Console
    from rich.live import Live
    from rich.table import Table

# A step that runs for more sites than this is summed up in plain output, not listed site by site.
_LISTED_SITES = 12
_STATUSES = ("computed", "cached", "failed", "skipped")


def say(text: object = "", *, style: str = "") -> None:
    """Print part of a command's answer. `style` is one of rich's, such as "bold"."""
    _write(sys.stdout, _lines(text), style)


def log(text: object = "", *, style: str = "") -> None:
    """Print to standard error."""
    _write(sys.stderr, _lines(text), style)


def warnings(texts: Iterable[object]) -> None:
    for text in texts:
        log(f"Warning: {text}", style="yellow")


def problems(texts: Iterable[object]) -> None:
    """Print what stopped a command. A problem may have several lines, and its first stands out."""
    for text in texts:
        first, _, rest = str(text).partition("\n")
        log(first, style="red")
        if rest:
            log(rest)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, right: Collection[int] = ()) -> None:
    """Print a table. `right` lists the positions of the columns that hold numbers; None is an empty cell."""
    cells = [["" if cell is None else plain(cell) for cell in line] for line in (header, *rows)]
    if not _is_terminal(sys.stdout):
        _write(sys.stdout, display.aligned(cells, right))
        return
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(cells[0]):
        # Fold what does not fit: a number or a hash that is cut short would mislead.
        grid.add_column(Text(name), justify="right" if index in right else "left", overflow="fold")
    for line in cells[1:]:
        grid.add_row(*(Text(_encodable(cell, sys.stdout)) for cell in line))
    _console(sys.stdout).print(grid)


def attributions(rows: Sequence[Row], truth: Mapping[str, float] | None = None) -> None:
    """Print the summary's `attributions`, the largest first, optionally beside the true values."""
    header, *body = display.attribution_cells(rows, truth)
    table(header, body, right=display.ATTRIBUTION_NUMBERS)


def sites(rows: Sequence[Row]) -> None:
    """Print the summary's `sites` with their verdicts, and the reason for each that was left out."""
    header, *body = display.site_cells(rows)
    table(header, body, right=display.SITE_NUMBERS)


def value_text(value: object, absent: str = "") -> str:
    """Text as it is, and any other value as JSON."""
    if value is None or isinstance(value, str):
        return absent if value is None else value
    return json.dumps(value, ensure_ascii=False)


class Progress:
    """Shows each step's progress on standard error. Any thread may report to it.

    `plan` lists every (step, site) of the run, in order; the site is None for a step that runs once.

        with Progress(plan) as progress:
            progress.started("validate", "turin")
            progress.finished("validate", "turin", "cached")
    """

    def __init__(self, plan: Iterable[tuple[str, str | None]]) -> None:
        self._plan = list(plan)
        self._planned = Counter(step for step, _ in self._plan)
        self._statuses: dict[str, dict[str | None, str]] = {step: {} for step in self._planned}
        self._lock = threading.Lock()
        self._live: Live | None = None

    def __enter__(self) -> Self:
        if _is_terminal(sys.stderr):
            from rich.live import Live

            # Standard output may be a pipe that expects JSON, so it must not be drawn into this display.
            self._live = Live(console=_console(sys.stderr), get_renderable=self._board, redirect_stdout=False)
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live is not None:
            with self._lock:
                for step, site in self._plan:
                    self._statuses[step].setdefault(site, "skipped")
            self._live.stop()

    def started(self, step: str, site: str | None = None) -> None:
        with self._lock:
            self._statuses.setdefault(step, {})[site] = "running"

    def finished(self, step: str, site: str | None, status: str) -> None:
        with self._lock:
            self._statuses.setdefault(step, {})[site] = status
            if self._live is not None:
                return
            planned, done = self._planned[step], self._done(step)
            if planned <= _LISTED_SITES or status == "failed":
                log(f"{step} ({plain(site)}): {status}" if site is not None else f"{step}: {status}")
            if planned > _LISTED_SITES and 4 * done // planned > 4 * (done - 1) // planned:
                log(f"{step}: {done} of {planned} sites ({self._tally(step)})")

    def waiting(self, text: str) -> None:
        log(text)

    def _done(self, step: str) -> int:
        return sum(status != "running" for status in self._statuses[step].values())

    def _tally(self, step: str) -> str:
        counts = Counter(self._statuses[step].values())
        if self._planned[step] <= 1:
            return ", ".join(counts)
        return ", ".join(f"{counts[status]} {status}" for status in _STATUSES if counts[status])

    def _board(self) -> Table:
        """A line per step, however many sites there are."""
        from rich.table import Table
        from rich.text import Text

        board = Table.grid(padding=(0, 2))
        with self._lock:
            for step, statuses in self._statuses.items():
                done, planned = self._done(step), max(self._planned[step], len(statuses))
                if "failed" in statuses.values():
                    style = "red"
                elif set(statuses.values()) <= {"skipped"}:
                    style = "dim"
                else:
                    style = "green" if done == planned else "bold"
                share = f"{done}/{planned}" if planned > 1 else ""
                board.add_row(Text(step, style), Text(share, justify="right"), Text(self._tally(step), "dim"))
        return board


def _lines(text: object) -> str:
    return "\n".join(plain(line) for line in str(text).split("\n"))


def _is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def _console(stream: TextIO) -> Console:
    from rich.console import Console

    return Console(file=stream, markup=False, emoji=False, highlight=False)


def _encodable(text: str, stream: TextIO) -> str:
    """Spell out what the stream's encoding lacks: an accent must not stop a command."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _write(stream: TextIO, text: str, style: str = "") -> None:
    text = _encodable(text, stream)
    if style and _is_terminal(stream):
        _console(stream).print(text, style=style, soft_wrap=True)
    else:
        stream.write(text + "\n")
        stream.flush()

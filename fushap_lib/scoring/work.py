"""Run a path's batches on all cores, and show how far they are."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from fushap_lib.arrays import FloatArray

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2
_advance: ContextVar[Callable[[float], object]] = ContextVar("advance")


@dataclass(frozen=True, eq=False)
class Request:
    """Rows to score. `advance` is told how many rows' worth of work has been done."""

    features: pd.DataFrame
    outcome: FloatArray | None
    rng: np.random.Generator
    effort: int
    advance: Callable[[float], object]

    def outcome_of(self, rows: Any) -> FloatArray | None:
        return None if self.outcome is None else self.outcome[rows]


class Path(Protocol):
    """A way to compute row scores."""

    name: str
    background_rows: int

    def shapley(self, request: Request) -> FloatArray:
        """The Shapley values of the loss's terms: (rows, players who take part, terms)."""


def cores() -> int:
    return int(joblib.cpu_count())


def each(work: Callable[[_Item], _Result], items: Sequence[_Item], *, threads: bool) -> Iterator[_Result]:
    """The results in the order of the items, so that the number of cores changes nothing."""
    workers = min(cores(), len(items)) if threads else 1
    if workers <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def spans(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size`, and at least one, that cover `count` items."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@contextmanager
def progress(rows: int) -> Iterator[Callable[[float], object]]:
    """A bar on standard error, if someone is watching it and the work takes a while.

    Rows that are scored within the block advance this bar, and open none of their own.
    """
    if (outer := _advance.get(None)) is not None:
        yield outer
    elif "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        layout = "Scoring rows: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
        with tqdm(total=rows, delay=_QUIET_SECONDS, leave=False, bar_format=layout) as bar:
            token = _advance.set(lambda done: bar.update(min(done, rows - bar.n)))
            try:
                yield _advance.get()
            finally:
                _advance.reset(token)
    else:
        yield lambda done: None

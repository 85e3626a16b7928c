"""The Shapley values of each row's own loss game. No other step touches the model."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import IntArray
from fushap_lib.methods.base import Batch, Estimator
from fushap_lib.outputs import ObservedScores, RowScores, SplitScores
from fushap_lib.population import check_enough_rows, with_role
from fushap_lib.scoring import Scorer, encode_outcome, make_scorer, progress
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool
from fushap_lib.threads import one_blas_thread

CHUNK_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some consecutive lines of one batch. They are the same however many workers there are."""

    batch: Batch
    lines: IntArray


@dataclass(frozen=True, eq=False)
class Scoring:
    """The game on the population's background. Every process that prepares it gets the same one."""

    method: Estimator
    scorer: Scorer
    fill: Callable[[Batch], pd.DataFrame]
    chunks: list[Chunk]

    @one_blas_thread()
    def score(self, chunk: Chunk) -> RowScores:
        batch, scorer, start = chunk.batch, self.scorer, int(chunk.lines[0])
        site = batch.site.take(chunk.lines)
        features = self.fill(batch).iloc[chunk.lines].reset_index(drop=True)
        rows = pd.DataFrame({"site": site.name, "role": site.role}, index=features.index)
        if site.clusters is not None:
            rows["cluster"] = site.clusters.array
        # Encoded even where it is not used, so that an unknown label is refused before the long work.
        outcome = None
        doubts: tuple[str, ...] = ()
        if site.outcome is not None:
            outcome = encode_outcome(batch.site.outcome, scorer.classes, site.name)[chunk.lines]
            if site.role == "complete" and batch.stream == (site.name,):
                own = np.diff(batch.site.versions.origin, prepend=-1)[chunk.lines] > 0
                doubts = scorer.doubts(features[own], outcome[own], site.name) if own.any() else ()
        common: dict[str, Any] = {
            "rows": rows,
            "predictions": scorer.predict(features),
            "classes": scorer.classes,
            "scoring": asdict(scorer.info),
            "notes": tuple(scorer.notes),
            "warnings": doubts,
        }
        rng = generator(self.method.options.seed, "row_scores", *batch.stream, start)
        if outcome is None or self.method.splits:
            a, b = scorer.split_scores(features, rng, effort=batch.effort)
            return SplitScores(**common, a=a, b=b)
        return ObservedScores(**common, scores=scorer.scores(features, outcome, rng, effort=batch.effort))


def row_scores(method: Estimator, model: object, sites: Sequence[Site]) -> RowScores:
    scoring = prepare_scoring(method, model, sites)
    with progress(sum(len(chunk.lines) for chunk in scoring.chunks)):
        return join_chunks([scoring.score(chunk) for chunk in scoring.chunks])


def plan_chunks(method: Estimator, sites: Sequence[Site]) -> list[Chunk]:
    check_enough_rows(sites)
    return [
        Chunk(batch, np.arange(start, min(start + CHUNK_ROWS, len(batch.site.features))))
        for batch in method.batches(sites)
        for start in range(0, len(batch.site.features), CHUNK_ROWS)
    ]


@one_blas_thread()
def prepare_scoring(method: Estimator, model: object, sites: Sequence[Site]) -> Scoring:
    chunks, unused = plan_chunks(method, sites), method.unused(sites)
    rows, (background, fill) = sum(len(chunk.lines) for chunk in chunks), method.filling(sites)
    outcome = pool(with_role(sites, "complete")).outcome
    scorer = make_scorer(
        model, background, method.schema, method.options, absent=unused, rows=rows, outcome=outcome
    )
    scorer.check_cost(rows)
    return Scoring(method, scorer, lru_cache(1)(fill), chunks)


def join_chunks(chunks: Sequence[RowScores]) -> RowScores:
    """The chunks' rows, in the order of `plan_chunks`."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name, value in vars(chunks[0]).items()
        if isinstance(value, np.ndarray)
    }
    rows = pd.concat([chunk.rows for chunk in chunks], ignore_index=True)
    return replace(chunks[0], rows=rows, warnings=sum((chunk.warnings for chunk in chunks), ()), **arrays)

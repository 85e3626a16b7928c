"""The Shapley values of each row's own loss game. No other step touches the model."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByPlayer, FloatArray, IntArray
from fushap_lib.diagnosis import competing_warning, seen_warning
from fushap_lib.methods.base import Batch, Estimator
from fushap_lib.outputs import ObservedScores, RowScores, SplitScores
from fushap_lib.population import check_enough_rows, members, with_role
from fushap_lib.refits import Refits, values_by_refit, with_folds
from fushap_lib.scoring import Scorer, make_scorer, progress
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool
from fushap_lib.threads import one_blas_thread

CHUNK_ROWS = 20_000
_MOST_TESTED = 10  # complete sites, for whether the model has seen their rows


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some consecutive lines of one batch. They are the same however many workers there are."""

    batch: Batch
    lines: IntArray


@dataclass(frozen=True, eq=False)
class Scoring:
    """The game on the population's background. Every process that prepares it gets the same one."""

    method: Estimator
    scorer: Callable[[int], Scorer]  # of the refit without a fold; −1 gives the model's own
    fill: Callable[[Batch], pd.DataFrame]
    chunks: list[Chunk]
    # What is said of the model as a whole goes with the first chunk.
    warnings: tuple[str, ...]
    refits: Callable[[], ByPlayer]

    @one_blas_thread()
    def score(self, chunk: Chunk) -> RowScores:
        batch, scorer = chunk.batch, self.scorer(-1)
        site, features = (
            batch.site.take(chunk.lines),
            self.fill(batch).iloc[chunk.lines].reset_index(drop=True),
        )
        rows = pd.DataFrame({"site": site.name, "role": site.role}, index=features.index)
        if site.clusters is not None:
            rows["cluster"] = site.clusters.array
        # Encoded even where it is not used, so that an unknown label is refused before the long work.
        outcome, warnings = None, self.warnings if chunk is self.chunks[0] else ()
        if site.outcome is not None:
            outcome = scorer.encode(batch.site.outcome, site.name)[chunk.lines]
            own = np.isin(chunk.lines, batch.site.versions.firsts)
            if site.role == "complete" and not batch.witnessing and own.any():
                warnings += scorer.doubts(features[own], outcome[own], site.name)

        rng = generator(self.method.options.seed, "row_scores", *batch.stream, int(chunk.lines[0]))
        folds = np.full(len(rows), -1) if site.folds is None else site.folds.to_numpy()
        parts: list[tuple[FloatArray, ...]] = []
        for fold in np.unique(folds).tolist():
            each, own = self.scorer(fold), folds == fold
            table = features if own.all() else features[own]
            if outcome is None or self.method.splits:
                parts.append((each.predict(table), *each.split_scores(table, rng, effort=batch.effort)))
            else:
                parts.append(
                    (each.predict(table), each.scores(table, outcome[own], rng, effort=batch.effort))
                )
        back = np.argsort(np.argsort(folds, kind="stable"))
        predictions, *scores = (np.concatenate(arrays)[back] for arrays in zip(*parts, strict=True))
        common: dict[str, Any] = {"rows": rows, "predictions": predictions, "warnings": warnings}
        common["refits"] = self.refits() if chunk is self.chunks[0] else np.empty((0, scorer.players))
        common |= {"classes": scorer.classes, "scoring": asdict(scorer.info), "notes": tuple(scorer.notes)}
        if len(scores) == 1:
            return ObservedScores(**common, scores=scores[0])
        return SplitScores(**common, a=scores[0], b=scores[1])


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
    schema, options = method.schema, method.options
    sites = with_folds(sites, options)
    chunks, unused = plan_chunks(method, sites), method.unused(sites)
    rows, filling = sum(len(chunk.lines) for chunk in chunks), method.filling(sites)
    complete = with_role(sites, "complete")
    scorer_of = partial(
        make_scorer,
        background=filling.background,
        weights=filling.weights,
        schema=schema,
        options=options,
        absent=unused,
        rows=rows,
        outcome=pool(complete).outcome,
    )
    scorer = scorer_of(model)
    scorer.check_cost(rows)

    warnings = list(competing_warning(scorer, complete))
    unseen = sorted(
        (site for site in complete if site.name not in options.trained_on), key=lambda site: -site.rows
    )
    for site in unseen[:_MOST_TESTED] if scorer.info.path != "linear" else ():
        y = scorer.encode(site.outcome, site.name)
        warnings += seen_warning(scorer.predict, site, y, schema, scorer.model.columns.levels)
    if options.trained_on:
        refits = Refits(model, scorer, sites, schema, options)
        warnings += (*refits.doubts(), *refits.overfitting(members(sites, options)))
        scorer = replace(scorer, notes=scorer.notes + refits.notes)
    scorers = cache(lambda fold: scorer if fold < 0 else scorer_of(refits.without(fold)))
    spread = partial(values_by_refit, scorers, filling.background, filling.weights, options)
    return Scoring(method, scorers, lru_cache(1)(filling.fill), chunks, tuple(warnings), spread)


def join_chunks(chunks: Sequence[RowScores]) -> RowScores:
    """The chunks' rows, in the order of `plan_chunks`."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name, value in vars(chunks[0]).items()
        if isinstance(value, np.ndarray)
    }
    rows = pd.concat([chunk.rows for chunk in chunks], ignore_index=True)
    return replace(chunks[0], rows=rows, warnings=sum((chunk.warnings for chunk in chunks), ()), **arrays)

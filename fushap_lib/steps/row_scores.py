"""The Shapley values of each row's own loss game. No other step touches the model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.methods.base import Estimator
from fushap_lib.outputs import ObservedScores, RowScores, SplitScores
from fushap_lib.population import check_enough_rows, population, with_role
from fushap_lib.scoring import Scorer, encode_outcome, make_scorer, progress
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool
from fushap_lib.threads import one_blas_thread

CHUNK_ROWS = 20_000
# Where rows are sampled, a site gets about this many pairs of permutations in all, and a row at most eight.
_PAIRS_PER_SITE = 4000
_MOST_EFFORT = 8


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows of one site. They are the same however many workers there are."""

    site: str
    start: int
    stop: int


def row_scores(method: Estimator, model: object, sites: Sequence[Site]) -> RowScores:
    scorer, chunks = prepare_scorer(method, model, sites), plan_chunks(method, sites)
    with progress(sum(chunk.stop - chunk.start for chunk in chunks)):
        return join_chunks([score_chunk(method, scorer, sites, chunk) for chunk in chunks])


def plan_chunks(method: Estimator, sites: Sequence[Site]) -> list[Chunk]:
    """The rows that the method scores, in order."""
    check_enough_rows(sites)
    scored = with_role(sites, "complete") + with_role(sites, "partial")
    scored += with_role(sites, "target") if method.splits else []
    return [
        Chunk(site.name, start, min(start + CHUNK_ROWS, site.rows))
        for site in scored
        for start in range(0, site.rows, CHUNK_ROWS)
    ]


@one_blas_thread()
def prepare_scorer(method: Estimator, model: object, sites: Sequence[Site]) -> Scorer:
    """The game on the population's background. Every process that prepares it gets the same one."""
    rows = sum(chunk.stop - chunk.start for chunk in plan_chunks(method, sites))
    background, unused = population(sites).features, method.unused(sites)
    outcome = pool(with_role(sites, "complete")).outcome
    scorer = make_scorer(
        model, background, method.schema, method.options, absent=unused, rows=rows, outcome=outcome
    )
    scorer.check_cost(rows)
    return scorer


@one_blas_thread()
def score_chunk(method: Estimator, scorer: Scorer, sites: Sequence[Site], chunk: Chunk) -> RowScores:
    site, span = next(site for site in sites if site.name == chunk.site), slice(chunk.start, chunk.stop)
    features = site.features.iloc[span].reset_index(drop=True)
    if site.missing(method.schema):
        features = method.fill(features, pool(with_role(sites, "complete")).features)
    rows = pd.DataFrame({"site": site.name, "role": site.role}, index=features.index)
    if site.clusters is not None:
        rows["cluster"] = site.clusters.iloc[span].array
    # Encoded even where it is not used, so that an unknown label is refused before the long work.
    outcome = None if site.outcome is None else encode_outcome(site.outcome, scorer.classes, site.name)[span]
    common: dict[str, Any] = {
        "rows": rows,
        "predictions": scorer.predict(features),
        "classes": scorer.classes,
        "scoring": asdict(scorer.info),
        "notes": tuple(scorer.notes),
        "warnings": scorer.doubts(features, outcome, site.name)
        if site.role == "complete" and outcome is not None
        else (),
    }
    rng = generator(method.options.seed, "row_scores", site.name, chunk.start)
    effort = int(np.clip(round(_PAIRS_PER_SITE / site.rows), 1, _MOST_EFFORT))
    if outcome is None or method.splits:
        a, b = scorer.split_scores(features, rng, effort=effort)
        return SplitScores(**common, a=a, b=b)
    return ObservedScores(**common, scores=scorer.scores(features, outcome, rng, effort=effort))


def join_chunks(chunks: Sequence[RowScores]) -> RowScores:
    """The chunks' rows, in the order of `plan_chunks`."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name, value in vars(chunks[0]).items()
        if isinstance(value, np.ndarray)
    }
    rows = pd.concat([chunk.rows for chunk in chunks], ignore_index=True)
    return replace(chunks[0], rows=rows, warnings=sum((chunk.warnings for chunk in chunks), ()), **arrays)

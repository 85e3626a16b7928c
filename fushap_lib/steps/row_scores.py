"""The Shapley values of each row's own loss game. No other step touches the model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.errors import DataError
from fushap_lib.learners.imputation import impute_chained, impute_mean
from fushap_lib.options import POOLING_METHODS, Options
from fushap_lib.schema import Schema
from fushap_lib.scoring import Scorer, encode_outcome, make_scorer, progress
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool
from fushap_lib.steps.population import check_enough_rows, population, with_role
from fushap_lib.steps.tables import by_outcome, by_player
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

    @property
    def rows(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True, eq=False, kw_only=True)
class RowScores:
    """Scores, row by row: the complete sites', then those of any other sites that the method scores.

    `orthogonal` keeps a and b of s(x, y) = a(x) + y·b(x), which need no outcome. Other methods, and losses
    that do not split so, keep s.
    """

    rows: pd.DataFrame  # site, role and, if there are any, cluster
    predictions: pd.DataFrame
    scores: pd.DataFrame | None = None
    a: pd.DataFrame | None = None
    b: pd.DataFrame | None = None
    classes: tuple[Any, ...] | None
    scoring: dict[str, Any]  # the fields of `result.Scoring`
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def row_scores(model: object, sites: Sequence[Site], schema: Schema, options: Options) -> RowScores:
    """Score every chunk. `sites` needs the partial sites only under the methods that pool their rows."""
    scorer = prepare_scorer(model, sites, schema, options)
    chunks = plan_chunks(sites, options)
    with progress(sum(chunk.rows for chunk in chunks)):
        return join_chunks([score_chunk(scorer, chunk, sites, schema, options) for chunk in chunks])


def plan_chunks(sites: Sequence[Site], options: Options) -> list[Chunk]:
    """The rows that the method scores, in order."""
    check_enough_rows(sites)
    scored = with_role(sites, "complete")
    if options.method in POOLING_METHODS:
        scored += with_role(sites, "partial")
    elif _keeps_split(options):
        scored += with_role(sites, "target")
    return [
        Chunk(site.name, start, min(start + CHUNK_ROWS, site.rows))
        for site in scored
        for start in range(0, site.rows, CHUNK_ROWS)
    ]


@one_blas_thread()
def prepare_scorer(model: object, sites: Sequence[Site], schema: Schema, options: Options) -> Scorer:
    """The game on the population's background. Every process that prepares it gets the same one."""
    rows = sum(chunk.rows for chunk in plan_chunks(sites, options))
    absent = _not_common(sites, schema) if options.method == "complete_case" else ()
    scorer = make_scorer(model, population(sites).features, schema, options, absent=absent, rows=rows)
    scorer.check_cost(rows)
    return scorer


@one_blas_thread()
def score_chunk(
    scorer: Scorer, chunk: Chunk, sites: Sequence[Site], schema: Schema, options: Options
) -> RowScores:
    site = next(site for site in sites if site.name == chunk.site)
    span = slice(chunk.start, chunk.stop)
    features = site.features.iloc[span].reset_index(drop=True)
    if len(features.columns) < len(schema.features):
        # Under `complete_case` the filling is never read: the model sees only the background there.
        impute = impute_chained if options.method == "impute_mice" else impute_mean
        features = impute(features, pool(with_role(sites, "complete")).features, schema)
    rows = pd.DataFrame({"site": site.name, "role": site.role}, index=features.index)
    if site.clusters is not None:
        rows["cluster"] = site.clusters.iloc[span].array
    # Encoded even where it is not used, so that an unknown label is refused before the long work.
    outcome = None if site.outcome is None else encode_outcome(site.outcome, scorer.classes, site.name)[span]
    result = RowScores(
        rows=rows,
        predictions=by_outcome(scorer.predict(features)),
        classes=scorer.classes,
        scoring=asdict(scorer.info),
        notes=tuple(scorer.notes),
        warnings=scorer.doubts(features, outcome, site.name)
        if site.role == "complete" and outcome is not None
        else (),
    )
    rng = generator(options.seed, "row_scores", site.name, chunk.start)
    effort = int(np.clip(round(_PAIRS_PER_SITE / site.rows), 1, _MOST_EFFORT))
    if outcome is None or _keeps_split(options):
        a, b = scorer.split_scores(features, rng, effort=effort)
        return replace(result, a=by_player(a, schema), b=by_player(b, schema))
    return replace(result, scores=by_player(scorer.scores(features, outcome, rng, effort=effort), schema))


def join_chunks(chunks: Sequence[RowScores]) -> RowScores:
    """The chunks' rows, in the order of `plan_chunks`."""
    tables: dict[str, Any] = {
        name: pd.concat([getattr(chunk, name) for chunk in chunks], ignore_index=True)
        for name, value in vars(chunks[0]).items()
        if isinstance(value, pd.DataFrame)
    }
    return replace(chunks[0], warnings=tuple(text for chunk in chunks for text in chunk.warnings), **tables)


def _keeps_split(options: Options) -> bool:
    return options.method == "orthogonal" and options.loss in (None, "squared_error", "log_loss")


def _not_common(sites: Sequence[Site], schema: Schema) -> list[str]:
    absent = sorted({player for site in sites for player in site.missing(schema)})
    if len(absent) == len(schema.players):
        raise DataError(
            "'complete_case' keeps the features that every site records, and no feature is common to all "
            "sites. Use a method that takes missing blocks, such as 'orthogonal'."
        )
    return absent

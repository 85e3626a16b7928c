"""Global Shapley attributions from one complete table, with no fusion."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib import inference
from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.diagnosis import competing_warning
from fushap_lib.follow_up import Counts
from fushap_lib.inputs import infer_schema
from fushap_lib.options import SPLITTING_LOSSES, Loss, Options, Removal, as_outcome, horizon_of
from fushap_lib.result import SageResult
from fushap_lib.schema import Schema
from fushap_lib.scoring import Scorer, make_scorer, model_features
from fushap_lib.seeds import generator
from fushap_lib.site import Site, check_weight, make_site
from fushap_lib.steps.censoring import with_censoring
from fushap_lib.tables import column_labels
from fushap_lib.threads import one_blas_thread

_PILOT_EFFORT = 600  # over all rows
_TOLERANCE = 0.005  # the error of sampling, relative to the length of the vector of values
_MOST_STEPS = 250_000  # effort over all rows, times players
_FEW_UNITS = 30
_MOST_REPEATED, _MOST_TIMES = 100_000, 1000  # rows in all, and copies of the lightest


@one_blas_thread()
def sage_values(
    model: Any,
    data: pd.DataFrame,
    *,
    outcome: str | Mapping[str, Any],
    background: pd.DataFrame | None = None,
    features: Sequence[str] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    loss: Loss | None = None,
    classes: Sequence[Any] | None = None,
    removal: Removal = "marginal",
    coalitions: int | None = None,
    exact: bool = False,
    nullable: Iterable[str] = (),
    seed: int = 0,
    weight: str | None = None,
    cluster: str | None = None,
) -> SageResult:
    """How much each feature lowers a model's loss on one table: its SAGE values.

    The intervals are about the population from which `data` was drawn, for this background.

    Args:
        model: a fitted estimator or Pipeline, or a function of a DataFrame of features.
        data: the features and the outcome. Rows with a gap are dropped and counted.
        outcome: the outcome's column, or a time to event: {"time": …, "event": …, "horizon": …}.
        background: the rows that stand in for absent features; `data` by default.
        features: by default the model's own names, else every column but the outcome.
        groups: names for sets of columns that play as one.
        loss: "squared_error", "log_loss", "absolute_error", or a function of (outcomes, predictions) that
            returns one loss per row. By default log loss for a classifier, else squared error.
        classes: the order of the probabilities, for a model that does not say.
        removal: "marginal" or "conditional".
        coalitions: sample this many coalitions from the Shapley kernel and solve the WLS.
        exact: use every coalition and every background row, or refuse and state the cost.
        nullable: features whose gaps go to the model as they are.
        weight: a column of sampling weights, in `data` and in `background`.
        cluster: a column of `data` whose equal values mark dependent rows.

    Example:
        >>> data = pd.DataFrame({"x": [-1.0, 1.0], "noise": [3.0, 5.0], "y": [-2.0, 2.0]})
        >>> sage_values(lambda rows: 2 * rows["x"], data, outcome="y").table["value"].to_dict()
        {'x': 4.0, 'noise': 0.0}
    """
    labels = as_outcome(outcome)
    options = Options(
        seed=seed,
        loss=loss,
        classes=classes,
        removal=removal,
        coalitions=coalitions,
        exact=exact,
        horizon=horizon_of(labels),
    )
    schema = infer_schema(
        model_features(model, column_labels(data)),
        data,
        outcome=labels,
        features=features,
        groups=groups,
        nullable=nullable,
        cluster=cluster,
        weight=weight,
    )
    sites = [make_site("data", "complete", data, schema, outcome=labels, cluster=cluster, weight=weight)]
    if background is not None:
        sites.append(make_site("background", "target", background, schema, outcome="", weight=weight))
    check_weight(weight, sites, column_labels(data))
    site = with_censoring(sites[0], schema)
    scorer, scores, notes = _score(model, site, sites[-1], schema, options)

    firsts, sample = site.versions.firsts, site.sample
    outcomes = scorer.encode(site.outcome, site.name)[firsts]
    warnings = [
        *(warning for each in sites for warning in each.warnings),
        *scorer.doubts(sites[0].features, outcomes, site.name),
        *competing_warning(scorer, [site]),
    ]
    index = pd.Index(schema.labels, name="feature")
    mean = sample.mean(scores[:, pd.Index(list(schema.players)).get_indexer(index)])
    values, covariance = pd.Series(mean.value, index=index), pd.DataFrame(mean.covariance(), index, index)
    freedom, unit = max(sample.units - 1, 1), "row" if cluster is None else "cluster"
    simultaneous = inference.simultaneous_table(values, covariance, seed, freedom)
    if sample.units == 1:
        covariance *= np.nan
        simultaneous = simultaneous.assign(ci_low=np.nan, ci_high=np.nan, rank_low=1, rank_high=len(index))
        warnings.append(f"One {unit} gives no standard errors and no intervals.")
    elif sample.units < _FEW_UNITS:
        warnings.append(f"With only {sample.units} {unit}s, the intervals are rough.")
    return SageResult(
        table=inference.attribution_table(values, covariance, freedom),
        covariance=covariance,
        simultaneous=simultaneous,
        gain=inference.total_gain(values, covariance, freedom),
        scoring=scorer.info,
        warnings=tuple(warnings),
        notes=(*(note for each in sites for note in _notes(each)), *notes),
    )


def _notes(site: Site) -> Iterator[str]:
    yield from site.notes
    if dropped := site.dropped_rows:
        yield f"{site.name}: {dropped:,} of {site.rows + dropped:,} rows were dropped for gaps."
    if site.follow_up is not None and (censored := Counts.of(site.follow_up).censored):
        yield (
            f"{site.name}: {censored:,} of {site.rows:,} rows are censored before the horizon. The values "
            "allow for that, if the censoring depends on nothing but the features."
        )


def _score(
    model: Any, site: Site, background: Site, schema: Schema, options: Options
) -> tuple[Scorer, FloatArray, list[str]]:
    """The scorer, the scores of each of the site's lines, and notes."""
    versions = site.versions
    # Scores that are linear in the outcome are found once for each row, at the mean of its versions.
    linear = options.loss in SPLITTING_LOSSES or site.rows == len(site.features)
    # Sampled paths give the values of repeated rows only if they make the same draws, so rows are repeated.
    repeat = not options.exact or options.removal == "conditional"
    rows, weights = _repeated(versions.weights, repeat)
    lines, shares = (
        (versions.firsts[rows], weights) if linear else (np.arange(len(site.features)), versions.shares)
    )
    drawn, counts = _repeated(background.versions.weights, repeat)
    scorer = make_scorer(
        model,
        background.features if len(drawn) == background.rows else background.features.iloc[drawn],
        schema,
        options,
        rows=len(lines),
        outcome=site.outcome,
        weights=counts,
    )
    outcomes = scorer.encode(site.outcome, site.name)
    outcomes = (versions.by_row(outcomes) if linear else outcomes)[lines]
    features = site.features if len(lines) == len(site.features) == site.rows else site.features.iloc[lines]
    scores = _row_scores(scorer, features, outcomes, shares, generator(options.seed, "sage_values"))
    if linear:
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        scores = (np.add.reduceat(scores, starts) / np.bincount(rows)[:, None])[versions.origin]
    notes = list(scorer.notes)
    if len(drawn) > background.rows:
        notes.insert(0, f"The background's rows were repeated by their weights, which makes {len(drawn):,}.")
    return scorer, scores, notes


def _repeated(weights: FloatArray, wanted: bool) -> tuple[IntArray, FloatArray]:
    """Rows and their weights: as often as the least whole numbers in those proportions, if that is few."""
    ratios, once = weights / weights.min(), np.arange(len(weights))
    for least in range(1, min(int(_MOST_REPEATED / ratios.sum()), _MOST_TIMES) + 1) if wanted else ():
        if np.abs(least * ratios - (counts := np.rint(least * ratios))).max() < 1e-8:
            return once.repeat(counts.astype(np.int64)), np.ones(int(counts.sum()))
    return once, weights


def _row_scores(
    scorer: Scorer, features: pd.DataFrame, outcomes: FloatArray, shares: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Where rows are sampled, two short runs show the error, and a third brings it down to the tolerance."""
    rows, most = len(features), _MOST_STEPS / scorer.players
    if scorer.info.path != "sampling" or 2 * rows > most:
        return scorer.scores(features, outcomes, rng)
    effort = ceil(min(_PILOT_EFFORT, most / 2) / rows)
    first, second = (scorer.scores(features, outcomes, rng, effort=effort) for _ in range(2))
    pilot = (first + second) / 2
    # What each row adds to the variance of the sum, at effort 1.
    noise = effort * np.square(shares) * np.square(first - second).sum(axis=1) / 2
    allowed = _TOLERANCE**2 * np.square((shares[:, None] * pilot).sum(axis=0)).sum()
    pilot_error = noise.sum() / (2 * effort)
    if pilot_error <= allowed:
        return pilot
    # Effort goes to rows in proportion to their noise. Two runs tell that only roughly, hence the floor.
    spread = np.sqrt(noise + noise.mean() / 4)
    unit_error = spread.sum() * (noise / spread).sum()
    total = unit_error / max(allowed / (1 - allowed / pilot_error), unit_error / most)
    efforts = np.ceil(total * spread / spread.sum()).astype(np.int64)
    again = np.arange(rows).repeat(efforts)
    repeats = scorer.scores(features.iloc[again], outcomes[again], rng)
    rest = np.add.reduceat(repeats, efforts.cumsum() - efforts) / efforts[:, None]
    # One weight for all rows: a row's own would depend on its pilot's error, and bias it.
    weight = pilot_error / (pilot_error + (noise / efforts).sum())
    return np.asarray(weight * rest + (1 - weight) * pilot)

"""Global Shapley attributions from one complete table, with no fusion."""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib import inference
from fushap_lib.arrays import FloatArray
from fushap_lib.inputs import infer_schema
from fushap_lib.options import Loss, Options, Removal
from fushap_lib.result import SageResult
from fushap_lib.scoring import Scorer, make_scorer, model_features
from fushap_lib.seeds import generator
from fushap_lib.site import make_site
from fushap_lib.tables import column_labels
from fushap_lib.threads import one_blas_thread

_PILOT_EFFORT = 600  # over all rows
_TOLERANCE = 0.005  # the error of sampling, relative to the length of the vector of values
_MOST_STEPS = 250_000  # effort over all rows, times players
_FEW_ROWS = 30


@one_blas_thread()
def sage_values(
    model: Any,
    data: pd.DataFrame,
    *,
    outcome: str,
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
) -> SageResult:
    """How much each feature lowers a model's loss on one table: its SAGE values.

    The intervals are about the population from which `data` was drawn, for this background.

    Args:
        model: a fitted estimator or Pipeline, or a function of a DataFrame of features.
        data: the features and the outcome. Rows with a gap are dropped and counted.
        outcome: the name of the outcome's column.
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

    Example:
        >>> data = pd.DataFrame({"x": [-1.0, 1.0], "noise": [3.0, 5.0], "y": [-2.0, 2.0]})
        >>> sage_values(lambda rows: 2 * rows["x"], data, outcome="y").table["value"].to_dict()
        {'x': 4.0, 'noise': 0.0}
    """
    options = Options(
        seed=seed, loss=loss, classes=classes, removal=removal, coalitions=coalitions, exact=exact
    )
    names = model_features(model, column_labels(data))
    schema = infer_schema(names, data, outcome=outcome, features=features, groups=groups, nullable=nullable)
    site = make_site("data", "complete", data, schema, outcome=outcome)
    others = [] if background is None else [make_site("background", "target", background, schema, outcome="")]
    scorer = make_scorer(
        model, (others or [site])[0].features, schema, options, rows=site.rows, outcome=site.outcome
    )
    outcomes = scorer.encode(site.outcome, site.name)
    scores = _row_scores(scorer, site.features, outcomes, generator(seed, "sage_values"))

    labels = pd.Index(schema.labels, name="feature")
    scores = scores[:, pd.Index(list(schema.players)).get_indexer(labels)]
    values = pd.Series(scores.mean(axis=0), index=labels)
    spread, freedom = scores - values.to_numpy(), max(site.rows - 1, 1)
    covariance = pd.DataFrame(np.einsum("ri,rj->ij", spread, spread) / (site.rows * freedom), labels, labels)
    simultaneous = inference.simultaneous_table(values, covariance, seed, freedom)
    warnings = list(scorer.doubts(site.features, outcomes, site.name))
    if site.rows == 1:
        covariance *= np.nan
        simultaneous = simultaneous.assign(ci_low=np.nan, ci_high=np.nan, rank_low=1, rank_high=len(labels))
        warnings.append("One row gives no standard errors and no intervals.")
    elif site.rows < _FEW_ROWS:
        warnings.append(f"With only {site.rows} rows, the intervals are rough.")
    dropped = [
        f"{each.name}: {each.dropped_rows:,} of {each.rows + each.dropped_rows:,} rows were dropped for gaps."
        for each in (site, *others)
        if each.dropped_rows
    ]
    return SageResult(
        table=inference.attribution_table(values, covariance, freedom),
        covariance=covariance,
        simultaneous=simultaneous,
        gain=inference.total_gain(values, covariance, freedom),
        scoring=scorer.info,
        warnings=tuple(warnings),
        notes=(*dropped, *scorer.notes),
    )


def _row_scores(
    scorer: Scorer, features: pd.DataFrame, outcomes: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Where rows are sampled, two short runs show the error, and a third brings it down to the tolerance."""
    rows, most = len(features), _MOST_STEPS / scorer.players
    if scorer.info.path != "sampling" or 2 * rows > most:
        return scorer.scores(features, outcomes, rng)
    effort = ceil(min(_PILOT_EFFORT, most / 2) / rows)
    first, second = (scorer.scores(features, outcomes, rng, effort=effort) for _ in range(2))
    pilot = (first + second) / 2
    noise = effort * np.square(first - second).sum(axis=1) / 2  # each row's variance at effort 1
    allowed = _TOLERANCE**2 * np.square(pilot.sum(axis=0)).sum()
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

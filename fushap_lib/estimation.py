"""`estimate`: every step, chained in memory."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fushap_lib import steps
from fushap_lib.errors import OptionError
from fushap_lib.inputs import Tables, infer_schema, name_tables
from fushap_lib.options import Loss, Options, suggestion
from fushap_lib.result import Result
from fushap_lib.schema import Schema
from fushap_lib.scoring import model_features
from fushap_lib.site import Site, make_site


def estimate(
    model: object,
    complete: Tables,
    partial: Tables | None = None,
    target: Tables | None = None,
    *,
    outcome: str,
    method: str = "orthogonal",
    seed: int = 0,
    features: Sequence[str] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    loss: Loss | None = None,
    classes: Sequence[Any] | None = None,
    removal: str = "marginal",
    coalitions: int | None = None,
    exact: bool = False,
    screen: bool = True,
    alpha: float | None = None,
    permutations: int = 1000,
    calibration: str | None = None,
    cluster: str | None = None,
    nullable: Iterable[str] = (),
    align_on: Mapping[str, Sequence[str]] | None = None,
) -> Result:
    """The model's global Shapley values of the loss (SAGE) in the target population, with intervals.

    Args:
        model: a fitted estimator or Pipeline, or a function of a DataFrame of features.
        complete: rows with every feature and the outcome; a dict by name pools several sites.
        partial: by name, sites with the outcome. A feature that is absent or all null is missing there.
        target: rows of the population, with every feature. By default, the complete site's population.
        outcome: the outcome's column.
        nullable: features whose gaps go to the model. A row with any other gap is dropped and counted.
        align_on: by site, the features on which it differs from the target. The default is all that it
            records, and an empty list means no reweighting.

    docs/library.md describes the other options, which the study file shares.

    Raises:
        FushapError: the options, the data or the model allow no honest answer.

    Example:
        >>> import fushap_lib
        >>> study = fushap_lib.simulate("I", seed=1)
        >>> sites = study.complete, study.partial, study.target
        >>> result = fushap_lib.estimate(study.model, *sites, outcome="y")
        >>> result.table["value"].idxmax()
        'x1'
    """
    options = Options(
        method=method,
        seed=seed,
        loss=loss,
        classes=classes,
        removal=removal,
        coalitions=coalitions,
        exact=exact,
        screen=screen,
        alpha=alpha,
        permutations=permutations,
        calibration=calibration,
    )
    tables = name_tables(complete=complete, partial=partial, target=target)
    reference = tables[min(name for name, (role, _) in tables.items() if role == "complete")][1]
    schema = infer_schema(
        model_features(model, getattr(reference, "columns", ())),
        reference,
        outcome=outcome,
        features=features,
        groups=groups,
        nullable=nullable,
        cluster=cluster,
    )
    align_on = _checked_alignment(
        align_on or {}, [name for name, (role, _) in tables.items() if role != "target"]
    )
    sites = [
        make_site(name, role, table, schema, outcome=outcome, cluster=cluster, align_on=align_on.get(name))
        for name, (role, table) in tables.items()
    ]
    return fuse(sites, steps.row_scores(model, sites, schema, options), schema, options)


def fuse(sites: Sequence[Site], scores: steps.RowScores, schema: Schema, options: Options) -> Result:
    """Every step that does not touch the model."""
    target = steps.population(sites)
    weights = {s.name: steps.density_ratio(s, target, schema, options) for s in sites if s.role != "target"}
    first = steps.preliminary(sites, weights, scores, schema, options)
    partial = [site for site in sites if site.role == "partial"]
    variates = [steps.control_variates(site, weights[site.name], first, schema, options) for site in partial]
    verdicts = [steps.screen(variate, options) for variate in variates]
    calibration = steps.calibrate(first, variates, verdicts, options)
    return steps.summarize(list(weights.values()), first, verdicts, calibration, schema, options)


def _checked_alignment(
    align_on: Mapping[str, Sequence[str]], labelled: list[str]
) -> Mapping[str, Sequence[str]]:
    if not isinstance(align_on, Mapping):
        raise OptionError("'align_on' must be a dict from a site's name to a list of features.")
    for name in align_on:
        if name not in labelled:
            raise OptionError(
                f"'align_on' names '{name}', which is no labelled site.{suggestion(name, labelled)}"
            )
    return align_on

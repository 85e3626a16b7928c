"""`estimate`: the pipeline, in memory."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fushap_lib.errors import OptionError
from fushap_lib.inputs import Tables, infer_schema, name_tables
from fushap_lib.methods.base import estimator
from fushap_lib.options import Gaps, Loss, Options, Removal, as_outcome, horizon_of, suggestion, untrainable
from fushap_lib.pipeline import VALIDATE, Step, pipeline
from fushap_lib.result import Result
from fushap_lib.schema import Schema
from fushap_lib.scoring import model_features
from fushap_lib.site import Site, check_weight, make_site
from fushap_lib.summaries.intake import summary_site
from fushap_lib.summaries.summary import Summary
from fushap_lib.tables import column_labels


def estimate(
    model: object,
    complete: Tables,
    partial: Tables | None = None,
    target: Tables | None = None,
    *,
    outcome: str | Mapping[str, Any],
    method: str = "orthogonal",
    seed: int = 0,
    features: Sequence[str] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    loss: Loss | None = None,
    classes: Sequence[Any] | None = None,
    removal: Removal = "marginal",
    coalitions: int | None = None,
    exact: bool = False,
    screen: bool = True,
    alpha: float | None = None,
    permutations: int = 1000,
    calibration: str | None = None,
    cluster: str | None = None,
    nullable: Iterable[str] = (),
    align_on: Mapping[str, Sequence[str]] | None = None,
    population: str | Sequence[str] | None = None,
    gaps: Gaps = "drop",
    trained_on: Sequence[str] = (),
    weight: str | None = None,
) -> Result:
    """The model's global Shapley values of the loss (SAGE) in the target population, with intervals.

    Args:
        model: a fitted estimator or Pipeline, or a function of a DataFrame of features.
        complete: rows with every feature and the outcome; a dict by name pools several sites.
        partial: by name, sites with the outcome. A feature that is absent or all null is missing there.
            A site that keeps its rows gives its `Summary`.
        target: rows of the population, with every feature. By default, the complete site's population.
        outcome: the outcome's column, or a time to event: {"time": …, "event": …, "horizon": …}.
        nullable: features whose gaps go to the model. Any other gap is dropped with its row, or filled.
        align_on: by site, the features on which it differs from the target. The default is all that it
            records, and an empty list means no reweighting.
        population: in place of a target, "all" or a list of labelled sites, whose pooled rows it is.
        gaps: "drop" the rows with a gap in a feature, or "use" them.
        trained_on: the complete sites whose rows the model was trained on. Refits then score those rows.
        weight: a column of sampling weights. A table without it counts as unweighted.

    docs/study-file.md describes the other options, which the study file shares.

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
    labels, tables = as_outcome(outcome), name_tables(complete=complete, partial=partial, target=target)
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
        population=population,
        gaps=gaps,
        trained_on=trained_on,
        weight=weight,
        horizon=horizon_of(labels),
        summaries=tuple(name for name, (_, table) in tables.items() if isinstance(table, Summary)),
    )
    reference = tables[min(name for name, (role, _) in tables.items() if role == "complete")][1]
    schema = infer_schema(
        model_features(model, column_labels(reference)),
        reference,
        outcome=labels,
        features=features,
        groups=groups,
        nullable=nullable,
        cluster=cluster,
        weight=weight,
    )
    align_on = {} if align_on is None else align_on
    _check_site_names(align_on, options, [name for name, (role, _) in tables.items() if role != "target"])
    for name in options.trained_on:
        if tables[name][0] != "complete":
            raise OptionError(f"'trained_on': {untrainable(name, tables[name][0])}")
    if population is not None and any(role == "target" for role, _ in tables.values()):
        raise OptionError(
            "A target already says whom the answer is about. Give it or 'population', not both."
        )
    common: dict[str, Any] = {"outcome": labels, "cluster": cluster, "weight": weight}
    sites = [
        summary_site(name, table, schema, **common, align_on=align_on.get(name))
        if isinstance(table, Summary)
        else make_site(name, role, table, schema, **common, align_on=align_on.get(name), gaps=gaps)
        for name, (role, table) in tables.items()
    ]
    check_weight(weight, sites, column_labels(reference))
    return run_in_memory(model, sites, schema, options)


def run_in_memory(
    model: object,
    sites: Sequence[Site],
    schema: Schema,
    options: Options,
    scores: dict[str, Any] | None = None,
) -> Result:
    """The pipeline, one step after another. Calls that pass the same `scores` share what the model gave."""
    method, named = estimator(schema, options), {site.name: site for site in sites}
    known = {} if scores is None else scores

    def run(step: Step, site: str | None = None, /, **inputs: Any) -> Any:
        if step is VALIDATE:
            return named[str(site)]
        if not step.uses_model:
            return step.function(method, **inputs)
        if (key := repr((step.name, site, step.settings(options)))) not in known:
            known[key] = step.function(method, model, **inputs)
        return known[key]

    result: Result = pipeline(run, {site.name: site.role for site in sites}, options)
    return result


def _check_site_names(align_on: Mapping[str, Sequence[str]], options: Options, labelled: list[str]) -> None:
    if not isinstance(align_on, Mapping):
        raise OptionError("'align_on' must be a dict from a site's name to a list of features.")
    listed = () if options.population == "all" else options.population or ()
    for option, names in (("align_on", align_on), ("population", listed), ("trained_on", options.trained_on)):
        if unknown := [name for name in names if name not in labelled]:
            hint = suggestion(unknown[0], labelled)
            raise OptionError(f"'{option}' names '{unknown[0]}', which is no labelled site.{hint}")

"""`brief` and `summarize`: how a partial site takes part without sending its rows."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome
from fushap_lib.cautions import dropping_warning
from fushap_lib.errors import DataError, OptionError
from fushap_lib.inputs import infer_schema
from fushap_lib.options import Gaps, Options, Outcome, TimeToEvent, as_outcome, outcome_columns
from fushap_lib.population import LEAST_ROWS, LEAST_UNITS
from fushap_lib.sampling_weights import dominant_weights
from fushap_lib.schema import Schema
from fushap_lib.scoring.labels import as_number, encode_outcome, positions, spelling
from fushap_lib.site import Site, as_text, check_weight, is_category, make_site
from fushap_lib.steps.censoring import with_censoring
from fushap_lib.steps.fill_gaps import with_gaps_filled
from fushap_lib.summaries.brief import MOST_CLASSES, Brief
from fushap_lib.summaries.briefing import brief_of
from fushap_lib.summaries.disclosure import LEAST_COUNT, Guard
from fushap_lib.summaries.summarizing import summarize_site
from fushap_lib.summaries.summary import Caution, Summary, Timing
from fushap_lib.summaries.terms import Terms
from fushap_lib.tables import Given, column_labels, name_of
from fushap_lib.threads import one_blas_thread

_DIGITS = 6  # of the covariance's root, which is most of the file
_OTHER_LEVELS = 0.9
_PLACE = "This site"


def brief(
    rows: pd.DataFrame,
    *,
    features: Sequence[str] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    nullable: Iterable[str] = (),
    weight: str | None = None,
    gaps: Gaps = "drop",
    classes: Sequence[Any] | None = None,
) -> Brief:
    """What a site needs to `summarize` its rows. It serves every site and every model.

    Args:
        rows: of the population: the target, or else the complete site.
        features: by default, every column but `weight`.
        classes: the outcome's, if there are more than two and they are numbers.

    The other options are those of `estimate`.
    """
    Options(gaps=gaps)
    schema = infer_schema(
        None, rows, outcome=None, features=features, groups=groups, nullable=nullable, weight=weight
    )
    population = make_site("The population", "target", rows, schema, outcome="", weight=weight, gaps=gaps)
    check_weight(weight, [population], column_labels(rows))
    return brief_for([population], schema, weight=name_of(weight), gaps=gaps, classes=classes)


@one_blas_thread()
def brief_for(
    population: Sequence[Site],
    schema: Schema,
    *,
    weight: str | None,
    gaps: Gaps,
    classes: Sequence[Any] | None,
) -> Brief:
    """`brief`, for the targets or the complete sites as they were delivered."""
    if (rows := sum(site.rows for site in population)) < LEAST_ROWS:
        raise DataError(f"{rows} rows of the population are too few for a brief. It needs {LEAST_ROWS}.")
    names = None if classes is None else tuple(dict.fromkeys(map(spelling, classes)))
    if names is not None and (isinstance(classes, str) or not 2 <= len(names) <= MOST_CLASSES):
        raise OptionError(f"'classes' must list from 2 to {MOST_CLASSES} different classes.")
    if gaps == "use":
        population = [with_gaps_filled(site, schema) for site in population]
    return brief_of(population, schema).model_copy(update={"classes": names, "weight": weight, "gaps": gaps})


def summarize(
    rows: pd.DataFrame,
    *,
    outcome: str | Mapping[str, Any],
    brief: Brief,
    cluster: str | None = None,
    weight: str | None = None,
    gaps: Gaps | None = None,
    align_on: Sequence[str] | None = None,
    min_count: int = LEAST_COUNT,
) -> Summary:
    """A partial site's regression on the brief's terms, which `estimate` takes in place of its rows.

    Args:
        rows: with the outcome and some of the features. One that is absent or all null is missing.
        weight: a column of sampling weights. By default the brief's, if the rows have it.
        gaps: by default, as in the brief.
        min_count: the fewest rows, or clusters, on which a count or a term may rest. At least 11.

    Raises:
        FushapError: no summary of these rows would be both honest and safe to send.

    Example:
        >>> import fushap_lib
        >>> study = fushap_lib.simulate("I", seed=1)
        >>> brief = fushap_lib.brief(study.target)
        >>> fushap_lib.summarize(study.partial["site1"], outcome="y", brief=brief).rows
        2000
    """
    if not isinstance(brief, Brief):
        raise OptionError("'brief' must be a Brief. Read a brief's file with Brief.from_json.")
    labels, given, gaps = as_outcome(outcome), Given.of(rows, _PLACE), Options(gaps=gaps or brief.gaps).gaps
    if weight is not None and name_of(weight) not in given.frame:
        raise DataError(f"{_PLACE}: there is no column '{weight}' that 'weight' names.")
    weight, cluster = name_of(brief.weight if weight is None else weight), name_of(cluster)
    for column in (*outcome_columns(labels), weight):
        if column in brief.features:
            raise OptionError(
                f"The brief has '{column}' as a feature, and here it is the outcome or the weight. Have the "
                "brief made again with 'features'."
            )
    schema = brief.as_schema(given)
    site = make_site(
        _PLACE,
        "partial",
        rows,
        schema,
        outcome=labels,
        cluster=cluster,
        weight=weight,
        align_on=align_on,
        gaps=gaps,
    )
    return summary_for(site, brief, outcome=labels, cluster=cluster, weight=weight, min_count=min_count)


@one_blas_thread()
def summary_for(
    site: Site, brief: Brief, *, outcome: Outcome, cluster: str | None, weight: str | None, min_count: int
) -> Summary:
    """`summarize`, for a site as it was delivered."""
    if isinstance(min_count, bool) or not isinstance(min_count, Integral) or int(min_count) < LEAST_COUNT:
        raise OptionError(f"'min_count' must be a whole number of at least {LEAST_COUNT}, not {min_count!r}.")
    schema, guard = brief.as_schema(), Guard(int(min_count), site.clusters)
    if site.units < (least := max(LEAST_UNITS, guard.least)):
        kind = "rows" if site.clusters is None else "clusters"
        raise DataError(f"{site.name}: a summary needs at least {least} usable {kind}.")
    timing = _timing(site, outcome, guard) if isinstance(outcome, TimeToEvent) else None
    filled = with_gaps_filled(site, schema)
    cautions: dict[Caution, object] = {
        "heavy rows": site.total_weight and dominant_weights(site.versions.weights),
        "dropped rows differ": [*dropping_warning(site, schema, counted=False)],
        "few whole rows": filled.warnings != site.warnings,
    }
    site = with_censoring(filled, schema)
    if not len(site.features.columns):
        raise DataError(f"{site.name}: it records none of the brief's features. Columns are matched by name.")
    terms = Terms.of(site, brief, guard.least)
    if terms.far:
        raise DataError(f"{site.name}: {terms.far_cause()}.")
    for name in sorted(schema.categories & set(site.features.columns)):
        if terms.columns[name, "other"].mean() > _OTHER_LEVELS > 2 * brief.means(name)[name, "other"]:
            raise DataError(
                f"{site.name}: nearly all rows have a level of '{name}' that the brief does not have. Spell "
                "the levels as it does, or leave the column out."
            )
    y, classes = _outcome(site, None if timing else brief.classes, terms.guard)
    made = summarize_site(site, site.sample.weighted(terms.weights(site)), terms, y, classes)
    if made.objection:
        raise DataError(f"{site.name}: no summary is safe to send: {made.objection}.")
    response = {"name": outcome_columns(outcome)[-1], "timing": timing}
    root = [tuple(float(f"{x:.{_DIGITS}g}") for x in line) for line in made.summary.covariance_root]
    return made.summary.model_copy(
        update={
            "outcome": made.summary.outcome.model_copy(update=response),
            "cluster": cluster,
            "weight": weight if site.total_weight else None,
            "cautions": tuple(name for name, found in cautions.items() if found),
            "covariance_root": tuple(root),
        }
    )


def _timing(site: Site, outcome: TimeToEvent, guard: Guard) -> Timing:
    counts = {name: count or 0 for name, count in (site.counts or {}).items()}
    if min(counts["events"], counts["competing"] + counts["at_risk"]) < guard.least:
        raise DataError(
            f"{site.name}: no summary is safe to send: fewer than {guard.least} of its rows are known to "
            "have the event by the horizon, or known not to."
        )
    told = {"time": outcome.time, "horizon": outcome.horizon, "competing": outcome.competing}
    return Timing.model_validate(told | {"counts": guard.told_together(counts)})


def _outcome(
    site: Site, classes: Sequence[str] | None, guard: Guard
) -> tuple[ByOutcome, Sequence[str | None] | None]:
    """Words are classes, and so are two numbers. Other numbers are classes only if the brief lists them."""
    assert site.outcome is not None
    codes, labels = pd.factorize(site.outcome)
    if classes is not None:
        places = positions(labels, classes)
        places = np.where(places < 0, positions(map(spelling, labels), [_plain(c) for c in classes]), places)
        if unknown := int((places[codes] < 0).sum()):
            raise DataError(
                f"{site.name}: the outcome is none of the brief's classes in {unknown:,} rows. They are "
                f"{', '.join(map(repr, classes))}."
            )
        return np.eye(len(classes))[places[codes], 1:], classes
    numbers = all(as_number(label) is not None for label in labels)
    if len(labels) > 2 and (not is_category(site.outcome) or (numbers and len(labels) > MOST_CLASSES)):
        return encode_outcome(site.outcome, None, site.name), None
    codes, words = pd.factorize(as_text(site.outcome))
    rows, sizes = codes[site.versions.firsts], np.bincount(codes)
    named = [place for place in np.flatnonzero(sizes >= guard.least) if guard.enough(rows == place)]
    if len(named) < 2:
        raise DataError(
            f"{site.name}: no summary is safe to send: it takes two classes of the outcome with at least "
            f"{guard.least} {'rows' if site.clusters is None else 'clusters'} each. Wait for more data."
        )
    marks = codes[:, None] == named
    # The first column stands for the other classes, which are not named.
    return marks.astype(float), [None, *words[named]]


def _plain(name: str) -> Any:
    return name if (number := as_number(name)) is None else number

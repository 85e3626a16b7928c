"""From a partial site's rows to its summary. Sites that send rows go through this too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import ByOutcome, FloatArray
from fushap_lib.mean import Errors, Sample
from fushap_lib.sampling_weights import effective_rows
from fushap_lib.site import Site
from fushap_lib.summaries.brief import MOST_CLASSES, Term
from fushap_lib.summaries.columns import Columns
from fushap_lib.summaries.disclosure import Guard, dominated, most_terms, usual_value
from fushap_lib.summaries.document import LARGEST
from fushap_lib.summaries.regression import Fit, row_weights, safe_columns
from fushap_lib.summaries.summary import Balance, Response, Summary
from fushap_lib.summaries.terms import MOST_COEFFICIENTS, Terms

# Bends and products are added while a term has this many rows and clusters.
_ROWS_PER_CURVE, _UNITS_PER_CURVE, _MOST_CURVED = 20, 3, 150
# Past the first few, only rows with an unusual outcome count: a rare outcome's cases would be overfitted, and
# show in the covariance.
_FIRST_CURVES = 8


@dataclass(frozen=True, eq=False)
class Summarized:
    """With what stays at the site: each cluster's pull on the coefficients, and why the summary must too."""

    summary: Summary
    by_cluster: Errors | None
    objection: str | None


def summarize_site(
    site: Site, sample: Sample, terms: Terms, y: ByOutcome, classes: Sequence[str | None] | None
) -> Summarized:
    """`sample` has the site's balancing weights. `y` is a number, or marks of the `classes` but the first."""
    brief, guard, firsts = terms.columns.brief, terms.guard, site.versions.firsts
    y = y.clip(-LARGEST, LARGEST)
    y, names, smallest = (
        (y, None, site.rows) if classes is None else _named_classes(y, classes, sample, guard)
    )
    unusual = y[firsts] != np.array([usual_value(column) for column in y[firsts].T])
    unusual = unusual.any(axis=1)
    columns = terms.columns.of(site.features)
    chosen, design = _chosen(terms, columns, y, sample, int(unusual.sum()))
    fit = Fit.of(design, y, sample)

    squares = np.square(fit.residuals).sum(axis=1, keepdims=True)
    if classes is not None:
        squares += np.square(fit.residuals.sum(axis=1, keepdims=True))
    noise, balanced = sample.mean(squares), columns.table(terms.balanced)
    means = zip(terms.balanced, site.sample.average(balanced), sample.average(balanced), strict=True)
    summary = Summary(
        outcome=Response(name="", classes=names),
        recorded=tuple(site.features.columns),
        align_on=site.align_on,
        cluster=None,
        weight=None,
        min_count=guard.least,
        rows=site.rows,
        units=sample.units if guard.told(sample.units, site.rows) else site.rows,
        worth=min(float(site.worth), site.rows),
        effective_rows=min(effective_rows(row_weights(sample)), float(site.rows)),
        dropped_rows=guard.told(site.dropped_rows, site.rows + site.dropped_rows),
        filled={name: guard.told(count, site.rows) for name, count in site.filled.items()},
        cautions=(),
        rare=tuple(terms.rare),
        hosts=tuple(terms.hosts),
        balance=tuple(Balance(factor=f, before=float(old), after=float(new)) for f, old, new in means),
        noise=max(noise.value.item(), 0.0),
        noise_variance=noise.covariance().item(),
        terms=tuple(chosen),
        term_means=tuple(sample.average(design)[1:].tolist()) if site.align_on == () else None,
        coefficients=tuple(map(tuple, fit.coefficients.tolist())),
        covariance_root=tuple(tuple(line[place:]) for place, line in enumerate(fit.root().tolist())),
        brief=brief,
    )
    objection = None
    if min(guard.count(unusual), smallest) < guard.least:
        objection = f"fewer than {guard.least} of its rows or clusters differ from the others in the outcome"
    elif dominated(row_weights(sample)) or dominated(row_weights(sample) ** 2 * squares[firsts, 0]):
        objection = "two rows would dominate its sums, by their outcomes or their weights"
    return Summarized(summary, None if site.clusters is None else fit.errors, objection)


def _named_classes(
    y: ByOutcome, classes: Sequence[str | None], sample: Sample, guard: Guard
) -> tuple[ByOutcome, tuple[str, ...], int]:
    """From the largest class to the smallest that enough rows have, which takes in the rest, and its size."""
    marks = np.column_stack([1 - y.sum(axis=1), y])
    counts = [guard.count(column > 0) for column in marks[sample.versions.firsts].T]
    order = sorted((-counts[place], name, place) for place, name in enumerate(classes) if name is not None)
    told = sum(-size >= guard.least for size, *_ in order)
    # With a second class that few rows have, a summary may serve the pipeline, and never leaves a site.
    sizes, names, places = zip(*order[: np.clip(told, 2, MOST_CLASSES)], strict=True)
    marks = marks[:, places[:-1]]
    return np.column_stack([marks[:, 1:], 1 - marks.sum(axis=1)]), names, -sizes[-1]


def _chosen(
    terms: Terms, columns: Columns, y: ByOutcome, sample: Sample, unusual_rows: int
) -> tuple[list[Term], FloatArray]:
    def safe(candidates: list[Term]) -> tuple[list[Term], FloatArray]:
        design = columns.design(candidates)
        kept = safe_columns(design, sample)
        return [candidates[place - 1] for place in kept[1:]], design[:, kept]

    width = y.shape[1]
    most = min(most_terms(sample.rows), MOST_COEFFICIENTS) // width
    linear, design = safe([(factor,) for factor in terms.linear[: max(most - 1, 0)]])
    by_outcome = unusual_rows // (_ROWS_PER_CURVE * width)
    borne = min(sample.rows // _ROWS_PER_CURVE, sample.units // _UNITS_PER_CURVE, _MOST_CURVED, most)
    room = min(borne - design.shape[1], max(by_outcome - design.shape[1], min(by_outcome, _FIRST_CURVES)))
    if room <= 0 or not linear:
        return linear, design
    root = np.sqrt(sample.weights * sample.versions.line_weights)[:, None]
    slopes = np.linalg.lstsq(design * root, sample.versions.by_row(y) * root)[0]
    sizes = pd.Series((np.square(slopes).sum(axis=1) * design.var(axis=0))[1:])
    ranked = [linear[place][0] for place in sizes.sort_values(ascending=False, kind="stable").index]
    return safe(linear + terms.curved(ranked, room))

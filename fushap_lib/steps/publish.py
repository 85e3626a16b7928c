"""The result that is published, with the reasons to doubt it and what was done on the way."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.cautions import dropping_warning, pooling_warning, unit_warnings
from fushap_lib.diagnosis import AS_IT_IS, calibration_warning
from fushap_lib.follow_up import other_units
from fushap_lib.inference import attribution_table, intervals, relative_gain, simultaneous_table, total_gain
from fushap_lib.methods.base import Estimator
from fushap_lib.methods.standing import reviewed
from fushap_lib.outputs import Calibration, Preliminary, Verdict, Weights
from fushap_lib.performance import UNPUBLISHED, with_intervals
from fushap_lib.population import TARGET_SAMPLE, clusters_span, members, shares_of, with_role
from fushap_lib.result import Result, Scoring
from fushap_lib.site import Site, check_weight
from fushap_lib.summaries.intake import SummarySite
from fushap_lib.threads import one_blas_thread

_LEAST_EFFECTIVE_SHARE = 0.2
_ENDS = ["value", "ci_low", "ci_high"]
_MOST_LISTED = 8  # sites, in notes that say the same of each
_ENOUGH_ROWS = 30
_MOST_IMBALANCE = 0.5  # standard deviations of the target
_MOST_OUTSIDE = 0.25


@one_blas_thread()
def publish(
    method: Estimator,
    sites: Sequence[Site],
    weights: Sequence[Weights],
    preliminary: Preliminary,
    verdicts: Sequence[Verdict],
    calibration: Calibration,
) -> Result:
    schema, options, verdicts = method.schema, method.options, reviewed(verdicts)
    check_weight(options.weight, sites)
    players, labels = list(schema.players), pd.Index(schema.labels, name="feature")
    fused, weights_of = calibration.estimates.set_index("feature").loc[labels], {w.site: w for w in weights}

    counted, measures = members(sites, options), with_intervals(calibration.performance)
    # A model that a refit would beat is miscalibrated too, which would only repeat that warning.
    diagnosis = (
        () if any(AS_IT_IS in text for text in preliminary.warnings) else calibration_warning(measures)
    )

    def square(matrix: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(matrix, players, players).loc[labels, list(labels)]

    def table(
        values: FloatArray, covariance: FloatArray, freedom: pd.Series | float = np.inf
    ) -> pd.DataFrame:
        return attribution_table(pd.Series(values, players)[labels], square(covariance), freedom)

    covariance = square(calibration.covariance)
    single_site = table(preliminary.single_site.value, preliminary.single_site.covariance())
    alone = table(
        preliminary.estimates.value, calibration.preliminary_covariance, fused["preliminary_freedom"]
    )
    variance = pd.Series(np.diag(covariance), index=labels)
    sampling_share = (1 - fused["between_sites"] / variance).fillna(1).clip(0, 1)
    gain_freedom = 1 / max(np.average(1 / fused["freedom"], weights=variance + np.finfo(float).tiny), 1e-12)
    without = pd.DataFrame(calibration.leave_one_out, pd.Index(calibration.sites["site"]), players)
    gain = total_gain(fused["value"], covariance, calibration.gain_freedom or gain_freedom)
    scoring = Scoring(**preliminary.scoring)
    return Result(
        table=attribution_table(fused["value"], covariance, fused["freedom"]),
        covariance=covariance,
        simultaneous=simultaneous_table(fused["value"], covariance, options.seed, fused["freedom"]),
        gain=gain,
        # A method that pools rows has its gain from other rows than its measures.
        relative_gain=None if options.facts.pools else relative_gain(gain, scoring, measures),
        scoring=scoring,
        warnings=(
            *preliminary.warnings,
            *diagnosis,
            *_warnings(method, sites, weights_of, verdicts),
            *calibration.warnings,
        ),
        notes=(*preliminary.notes, *_notes(method, sites, calibration)),
        method=options.method,
        sites=_sites(method, sites, weights_of, verdicts, calibration),
        missing={site.name: site.missing(schema) for site in sites},
        align_on={site.name: site.align_on for site in sites if site.align_on is not None},
        balance=pd.concat(
            [each.balance.assign(site=each.site)[["site", "feature", "before", "after"]] for each in weights],
            ignore_index=True,
        ),
        between_sites=(1 - np.sqrt(sampling_share)).rename("between_sites"),
        without_partial=single_site if options.facts.pools or options.population else alone,
        single_site=single_site,
        leave_one_out=without[list(labels)],
        population=tuple(site.name for site in counted),
        by_site=_by_site(calibration.by_site, schema.labels),
        performance=measures[~measures["measure"].isin(UNPUBLISHED)].set_index("measure")[_ENDS],
        calibration_curve=_curve(measures, preliminary.classes),
        filled=_filled(method, sites),
        with_weights=tuple(site.name for site in sites if site.total_weight),
        follow_up=None if options.horizon is None else _follow_up(sites),
        summaries=tuple(sorted(site.name for site in sites if site.name in options.summaries)),
    )


def _curve(measures: pd.DataFrame, classes: Sequence[object] | None) -> pd.DataFrame:
    points = measures[measures["measure"] == "curve"].dropna(subset="value")
    table = special.expit(points[_ENDS]).rename(columns={"value": "observed"})
    table.insert(0, "predicted", points["predicted"])
    return table.set_axis(pd.Index([str((classes or ())[label]) for label in points["label"]], name="class"))


def _by_site(answers: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([answers["site"].unique(), labels], names=["site", "feature"])
    table = answers.set_index(index.names).reindex(index)
    return pd.DataFrame(intervals(*(table[name].to_numpy() for name in table)), index)


def _follow_up(sites: Sequence[Site]) -> pd.DataFrame:
    counts = {site.name: site.counts for site in sites if site.counts is not None}
    return pd.DataFrame.from_dict(counts, orient="index").astype("Int64").rename_axis("site")


def _filled(method: Estimator, sites: Sequence[Site]) -> pd.DataFrame:
    """A missing block counts as filled only at a site of the population."""
    features, rows = pd.Index(method.schema.features, name="feature"), {}
    for site in sites:
        block = dict.fromkeys(features.difference(site.features.columns), site.rows)
        counts = site.filled | (block if method.options.counts(site.name) else {})
        rows[site.name] = [counts.get(name, 0) / site.rows for name in features]
    return pd.DataFrame(rows, features).T.rename_axis("site")


def _sites(
    method: Estimator,
    sites: Sequence[Site],
    weights: Mapping[str, Weights],
    verdicts: Sequence[Verdict],
    calibration: Calibration,
) -> pd.DataFrame:
    verdict_of = {verdict.site: verdict for verdict in verdicts}
    share = dict.fromkeys(verdict_of, 0.0) | dict(calibration.sites.itertuples(index=False))
    options = method.options
    if pooled := [s for s in sites if options.counts(s.name) or (options.facts.pools and s.role != "target")]:
        share |= shares_of(pooled)
    rows = []
    for site in sites:
        own = weights.get(site.name)
        fact = (
            "It has every feature and the outcome." if own else "The answer describes this site's population."
        )
        verdict = verdict_of.get(site.name, Verdict(site=site.name, included=True, reason=fact))
        rows.append(
            {
                "site": site.name,
                "role": site.role,
                "rows": site.rows,
                "effective_rows": own.effective_rows if own and not options.population else site.worth,
                "p_value": verdict.p_value,
                "included": verdict.included,
                "weight": share.get(site.name),
                "reason": verdict.reason,
                "dropped_rows": site.dropped_rows,
                "imbalance_before": own.balance["before"].max() if own else np.nan,
                "imbalance_after": own.balance["after"].max() if own else np.nan,
            }
        )
    numbers = dict.fromkeys(["effective_rows", "p_value", "weight"], float)
    return pd.DataFrame(rows).astype(numbers).set_index("site")


def _warnings(
    method: Estimator, sites: Sequence[Site], weights: Mapping[str, Weights], verdicts: Sequence[Verdict]
) -> Iterator[str]:
    options, facts, counted = method.options, method.options.facts, members(sites, method.options)
    for site in sites:
        yield from site.warnings
        yield from weights[site.name].warnings if site.name in weights else ()
        yield from dropping_warning(site, method.schema, counted=site in counted)
    yield from pooling_warning(counted)
    if options.horizon is not None:
        timed = {site.name: site.plain().follow_up for site in sites}
        known = {name: rows for name, rows in timed.items() if rows is not None}
        yield from (f"{name}: {fact}" for name, fact in other_units(known, options.horizon))
    if options.population:
        yield from unit_warnings([site for site in sites if site.outcome is not None], method.schema)
    yield from _overlap_warnings(method, sites, weights) if facts.reweights else ()
    for verdict in verdicts if facts.fuses else ():
        if verdict.reason.startswith("Left out: "):
            yield f"{verdict.site} was left out: {verdict.reason.removeprefix('Left out: ')}"
        yield from verdict.warnings
    screened_out = [verdict for verdict in verdicts if verdict.disagreeing]
    if len(screened_out) > max(len(verdicts) / 2, 1):
        yield (
            f"{len(screened_out)} of {len(verdicts)} partial sites disagree with the complete site, so the "
            "complete site may be the unusual one. The intervals do not allow for that."
        )


def _overlap_warnings(
    method: Estimator, sites: Sequence[Site], weights: Mapping[str, Weights]
) -> Iterator[str]:
    has_target = bool(with_role(sites, "target"))
    for site in sites:
        if method.options.population:
            least = min(
                _ENOUGH_ROWS, _LEAST_EFFECTIVE_SHARE * sum(s.rows for s in with_role(sites, "complete"))
            )
            weighted = (
                site.role == "partial" and method.options.counts(site.name) and site.rows >= _ENOUGH_ROWS
            )
            if weighted and (fact := _poor_overlap(weights[site.name], least)):
                yield (
                    f"The complete site barely overlaps {site.name}: {fact}. What is said of the block that "
                    f"{site.name} lacks rests on few rows, or on extrapolation."
                )
        elif site.role == "partial" or (site.role == "complete" and has_target):
            population = "the target population" if has_target else "the complete site's population"
            if fact := _poor_overlap(
                weights[site.name], _LEAST_EFFECTIVE_SHARE * site.worth, f"{site.rows:,} "
            ):
                yield (
                    f"{site.name} barely overlaps {population}: {fact}. What it says about that population "
                    "rests on few rows, or on extrapolation."
                )


def _poor_overlap(site: Weights, least: float, count: str = "") -> str | None:
    if site.effective_rows < least:
        return f"after weighting, its {count}rows are worth only {site.effective_rows:,.0f}"
    balance = site.balance.set_index("feature")
    if balance["outside"].max() > _MOST_OUTSIDE:
        return f"for {balance['outside'].idxmax()}, over a quarter of it lies outside this site's range"
    # A small site's mean is that far off by chance.
    if balance["after"].max() > max(_MOST_IMBALANCE, 4 / np.sqrt(site.effective_rows)):
        return (
            f"even after weighting, {balance['after'].idxmax()} is {balance['after'].max():.1f} standard "
            "deviations off on average"
        )
    return None


def _notes(method: Estimator, sites: Sequence[Site], calibration: Calibration) -> Iterator[str]:
    dropped = {site.name: site.dropped_rows for site in sites if site.dropped_rows}
    if len(dropped) > _MOST_LISTED:
        dropped = {f"At {len(dropped)} sites": sum(dropped.values())}
    for place, rows in dropped.items():
        one, many = ("no outcome or no feature",) * 2 if method.options.gaps == "use" else ("a gap", "gaps")
        yield f"{place}: {rows:,} {f'row with {one} was' if rows == 1 else f'rows with {many} were'} dropped."
    yield from (note for site in sites for note in site.notes)
    if gaps := sum(count for site in sites for count in site.filled.values()):
        cells = sum(site.rows * len(site.features.columns) for site in sites)
        yield f"Gaps were filled, in {gaps / cells:.1%} of the cells that the sites record."
    targets, rows = with_role(sites, "target"), sum(site.rows for site in members(sites, method.options))
    if method.options.population:
        return
    yield from _summary_notes(sites) if method.options.facts.fuses else ()
    if not targets and not method.options.facts.pools:
        yield "There is no target sample, so the answer is about the complete site's population."
        if with_role(sites, "partial") and method.options.facts.consortium:
            yield "For an answer about every site's rows together, set 'population: all'."
    if rows > TARGET_SAMPLE:
        yield (
            f"The weights, the balance and any projections on the target use a random sample of "
            f"{TARGET_SAMPLE:,} of its {rows:,} rows."
        )
    yield from method.notes(calibration, has_target=bool(targets))


def _summary_notes(sites: Sequence[Site]) -> Iterator[str]:
    held = [site for site in sites if site.role != "partial"]
    if held[0].clusters is not None and any(isinstance(site, SummarySite) for site in sites):
        yield "A summary cannot tell whether its site shares clusters with other sites. " + (
            "The intervals allow for the worst case, and would be narrower with the site's rows."
            if clusters_span(held)
            else "The complete sites and the target share none, so the intervals assume that no site does."
        )

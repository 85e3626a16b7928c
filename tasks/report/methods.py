"""The methods paragraph: what this run did, in the words of a manuscript."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from data_contracts.words import counted
from fushap_lib import display
from fushap_lib.methods.base import estimator
from fushap_lib.options import Options, TimeToEvent
from fushap_lib.result import Result, Scoring
from fushap_lib.schema import Schema
from tasks.report import settings
from tasks.report.course import Course, course_of
from tasks.report.tables import shown_follow_up
from tasks.store.manifest import Manifest

_SAGE = (
    "Covert I, Lundberg SM, Lee S-I. Understanding global feature contributions with additive importance "
    "measures. Advances in Neural Information Processing Systems 33, 2020."
)
_FUSHAP = (
    "Li S, Fan W, Li Y, Zhou D, Liu M. Shapley value estimation for multi-site data with blockwise-missing "
    "features."
)
_PATHS = {
    "linear": "Each row’s Shapley values were computed in closed form",
    "trees": "Each row’s Shapley values were computed exactly from the model’s trees",
    "enumeration": "Each row’s Shapley values were computed over all coalitions of features",
    "sampling": "Each row’s Shapley values were estimated from random orderings of the features",
    "coalitions": "Shapley values were estimated by weighted least squares over {coalitions:,} coalitions "
    "drawn from the Shapley kernel and their complements",
}


@dataclass(frozen=True)
class Methods:
    text: str
    references: list[str]


def paragraph(result: Result, manifest: Manifest) -> Methods:
    options = settings.options(manifest)
    method, course = estimator(Schema(tuple(result.table.index)), options), course_of(result, options)
    sentences = [
        _estimand(result, manifest),
        *_data(result, options, course),
        *_summaries(result, manifest.study.get("cluster")),
        *_left_out(result, options, manifest),
        *_sampling_weights(result, options, course),
        *_follow_up(result, settings.timed(manifest), course),
        *_gaps(course),
        _scoring(result.scoring, options),
        *_refits(options),
        *method.sentences(result),
        *_intervals(result, options, manifest.study.get("cluster"), method.quantiles),
        f"The analysis used fushap {manifest.versions.get('fushap', '')}".rstrip()
        + f" (method “{result.method}”, seed {options.seed}).",
    ]
    text = " ".join(sentences)
    references = enumerate([_SAGE, _FUSHAP, *method.references], 1)
    return Methods(text, [reference for number, reference in references if f"[{number}]" in text])


def _estimand(result: Result, manifest: Manifest) -> str:
    groups = len(manifest.study.get("groups") or ())
    players = [counted(len(result.table) - groups, "feature")] * (len(result.table) > groups)
    players += [f"{counted(groups, 'group')} of features"] * bool(groups)
    return (
        f"We estimated the importance of {' and '.join(players)} to a fixed model’s predictions of the "
        f"outcome ({settings.outcome(manifest)}) as SAGE values [1]: Shapley values of the reduction in "
        f"expected {display.loss_name(result.scoring.loss)}, against giving every row the model’s average "
        "prediction."
    )


def _data(result: Result, options: Options, course: Course) -> Iterator[str]:
    def size(sites: Sequence[str], noun: str = "site") -> str:
        rows = int(result.sites["rows"][list(sites)].sum())
        return f"{counted(rows, 'row')} from {counted(len(sites), noun)}"

    text = f"The data were {size(course.complete, 'complete site')} (with the outcome and all features)"
    if course.partial:
        lacking = any(result.missing.get(site) for site in course.partial)
        text += f", and {size(course.partial, 'partial site')}"
        text += " (with the outcome and only some features)" * lacking
    yield f"{text}."
    if options.population:
        yield f"The population was the {size(result.population)}{', pooled' * (len(result.population) > 1)}."
    elif course.targets:
        use = "defined the target population" if options.facts.reweights else "served only as the background"
        yield f"A further {size(course.targets)}, used without outcomes, {use}."
    elif not options.facts.pools:
        yield "The estimates describe the population of the complete rows."


def _summaries(result: Result, cluster: str | None) -> Iterator[str]:
    if result.summaries:
        yield (
            f"In place of rows, {counted(len(result.summaries), 'partial site')} sent a summary: the "
            "coefficients of a regression of the outcome on the recorded features, fitted at the site, and "
            "their covariance."
        )
        if cluster:
            yield "A summary’s clusters could not be matched with those of other sites."


def _left_out(result: Result, options: Options, manifest: Manifest) -> Iterator[str]:
    if dropped := int(result.sites["dropped_rows"].sum()):
        cause = "with a missing value in a column that the site records"
        if options.gaps == "use":
            cluster = ", the cluster" * bool(manifest.study.get("cluster"))
            cause = f"that lacked the outcome{cluster} or all features"
        yield f"We dropped a further {counted(dropped, 'row')} {cause}."
    reports = (report for site, report in manifest.contracts.items() if site not in manifest.excluded)
    if weightless := sum(report.get("weightless_rows", 0) for report in reports):
        yield f"We dropped a further {counted(weightless, 'row')} of weight zero."
    if manifest.excluded:
        yield f"We excluded a further {counted(len(manifest.excluded), 'site')} whose data failed validation."


def _sampling_weights(result: Result, options: Options, course: Course) -> Iterator[str]:
    if not course.with_weights:
        return
    text = f"Rows counted by their sampling weights ({options.weight}) in the estimates and their intervals"
    if plain := {*course.sources, *course.tested} - {*course.with_weights}:
        text += f", except at {counted(len(plain), 'site')} that had none"
    yield f"{text}."
    if course.pooled_by_weight:
        yield "Each site’s share of the population followed the sum of its weights."


def _follow_up(result: Result, timed: TimeToEvent | None, course: Course) -> Iterator[str]:
    if timed is None or result.follow_up is None:
        return
    yield f"The outcome was a time to event, read at the horizon {timed.time} = {timed.horizon:,g}."
    competed = result.follow_up["competing"].ne(0).fillna(True).any() and timed.competing
    # Beside the table by site, a total would give a withheld count away.
    if shown_follow_up(result).notna().all(axis=None):
        total = result.follow_up.sum()
        others = f", {total['competing']:,} a competing event" if competed else ""
        yield (
            f"By then, of the {total.sum():,} rows with follow-up, {total['events']:,} had had the "
            f"event{others}, and {total['censored']:,} had been censored."
        )
    if competed:
        yield "Competing events ruled the outcome out, so the risk is its cumulative incidence."
    if course.censored:
        yield (
            "We allowed for censoring by augmented inverse-probability-of-censoring weights, from "
            "proportional-hazards models of censoring and of events that were fitted within each site. This "
            "assumes that, given the features that a site records, censoring says nothing of the event."
        )


def _gaps(course: Course) -> Iterator[str]:
    if course.gaps_filled:
        yield (
            "Scattered missing values were drawn from cross-fitted regressions on a row’s other values "
            "within its site. To correct for this, the same values were hidden and drawn again in similar "
            "rows without gaps. This assumes that gaps depend only on what was recorded."
        )


def _refits(options: Options) -> Iterator[str]:
    if options.trained_on:
        yield (
            f"The model had been trained on the rows of {', '.join(options.trained_on)}, so each tenth of "
            "those was scored by a refit of the model on the others."
        )


def _scoring(scoring: Scoring, options: Options) -> str:
    rows = f"{scoring.background_rows:,}"
    if scoring.background_rows < scoring.background_available:
        rows += f" of {scoring.background_available:,}"
    path = _PATHS[scoring.path].format(coalitions=options.coalitions or 0)
    absent = f"absent features averaged over their {scoring.removal} distribution"
    return f"{path}, with {absent} ({rows} background rows)."


def _intervals(result: Result, options: Options, cluster: str | None, quantiles: str) -> Iterator[str]:
    text = f"We report 95% confidence intervals from the variance of the rows’ contributions{quantiles}"
    if cluster:
        text += f", clustered by {cluster}"
    widened = ["the spread between the refits"] * bool(options.trained_on)
    if (result.between_sites > 0).any():
        widened.append("differences between sites, which were taken to be exchangeable")
    yield f"{text}{', widened for ' * bool(widened)}{' and for '.join(widened)}."
    if len(result.table) > 1:
        yield "Ranges of ranks follow from simultaneous intervals for differences between features."
        if result.shares["value"].notna().any():
            yield "Each value is also given as a share of their sum, with Fieller’s interval."

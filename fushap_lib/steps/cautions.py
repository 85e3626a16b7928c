"""In plain words: reasons to doubt the answer, and what was done on the way to it."""

from collections.abc import Iterator, Sequence

import numpy as np

from fushap_lib.options import FUSING_METHODS, Options
from fushap_lib.steps.calibrate import Calibration
from fushap_lib.steps.density_ratio import Weights
from fushap_lib.steps.population import TARGET_SAMPLE
from fushap_lib.steps.preliminary import Preliminary
from fushap_lib.steps.screen import Verdict
from fushap_lib.steps.tables import array

_WEIGHTING_METHODS = (*FUSING_METHODS, "weighted")
_LEAST_EFFECTIVE_SHARE = 0.2
_MOST_IMBALANCE = 0.5  # standard deviations of the target
_MOST_OUTSIDE = 0.25
_NOISE_FACTOR, _NOISE_LEVEL = 1.5, 0.01
_REFIT_FACTOR, _REFIT_Z = 1.25, 2.5
_LEAST_CLASS_ROWS = 11


def warnings(
    weights: Sequence[Weights], first: Preliminary, verdicts: Sequence[Verdict], options: Options
) -> Iterator[str]:
    yield from first.warnings
    population = "the target population" if first.has_target else "the complete site's population"
    for site in weights if options.method in _WEIGHTING_METHODS else ():
        is_population = site.role == "complete" and not first.has_target
        if not is_population and (fact := _poor_overlap(site)):
            yield (
                f"{site.site} barely overlaps {population}: {fact}. What it says about that population "
                "rests on few rows, or on extrapolation."
            )
    if options.method in FUSING_METHODS:
        yield from _screen_warnings(verdicts, options)
    if (first.refit_ratio or 0) > _REFIT_FACTOR and (first.refit_z or 0) > _REFIT_Z:
        yield (
            "The model predicts much worse at the complete site than a refitted one would: its squared "
            f"error is {first.refit_ratio:,.1f} times as large. It may be out of date. The attributions "
            "describe the model as it is, not what matters for the outcome."
        )
    if first.classes is not None:
        counts = array(first.outcome).sum(axis=0)
        if np.append(counts, len(first.outcome) - counts.sum()).min() < _LEAST_CLASS_ROWS:
            yield (
                f"A class of the outcome has fewer than {_LEAST_CLASS_ROWS} rows at the complete site, so "
                "the intervals may be too narrow."
            )


def notes(
    weights: Sequence[Weights], first: Preliminary, calibration: Calibration, options: Options
) -> Iterator[str]:
    yield from first.notes
    targets = first.sites[first.sites["role"] == "target"]
    dropped = {site.site: site.dropped_rows for site in weights}
    for name, rows in (dropped | dict(zip(targets["site"], targets["dropped_rows"], strict=True))).items():
        if rows:
            yield f"{name}: {rows:,} {'row with a gap was' if rows == 1 else 'rows with gaps were'} dropped."
    if not first.has_target:
        yield "There is no target sample, so the answer is about the complete site's population."
    rows = int((targets if first.has_target else first.sites)["rows"].sum())
    if rows > TARGET_SAMPLE:
        yield (
            f"The weights, the balance and any projections on the target use a random sample of "
            f"{TARGET_SAMPLE:,} of its {rows:,} rows."
        )
    if options.method != "orthogonal":
        yield (
            f"The intervals of '{options.method}' cover sampling error only. They leave out the method's "
            "bias and the differences between sites."
        )
    elif first.has_target and calibration.sites.empty:
        yield (
            "With no partial site to compare, the intervals cannot allow for differences between sites: they "
            "assume that the outcome depends on the features in the target as it does at the complete site."
        )
    if options.method == "complete_case":
        yield "Under 'complete_case', a feature that any site lacks is never used, and scores zero."


def _poor_overlap(site: Weights) -> str | None:
    if site.effective_rows < _LEAST_EFFECTIVE_SHARE * site.rows:
        return f"after weighting, its {site.rows:,} rows are worth only {site.effective_rows:,.0f}"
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


def _screen_warnings(verdicts: Sequence[Verdict], options: Options) -> Iterator[str]:
    for verdict in verdicts:
        if not verdict.included:
            yield f"{verdict.site} was left out: {verdict.reason.removeprefix('Left out: ')}"
        elif verdict.p_value is not None and verdict.p_value < options.level:
            yield f"{verdict.site} disagrees with the complete site, and is used only as the screen is off."
        ratio, p_value = verdict.noise_ratio, verdict.noise_p_value
        if ratio and p_value is not None and p_value < _NOISE_LEVEL and max(ratio, 1 / ratio) > _NOISE_FACTOR:
            yield (
                f"The outcome at {verdict.site} is much {'noisier' if ratio > 1 else 'calmer'} than "
                f"expected: the variance that its features leave unexplained is {ratio:,.2f} times what the "
                "complete site implies. It may be measured differently there, or the features that the site "
                "lacks may act differently."
            )
    screened_out = [verdict for verdict in verdicts if verdict.disagreeing]
    if len(screened_out) > max(len(verdicts) / 2, 1):
        yield (
            f"{len(screened_out)} of {len(verdicts)} partial sites disagree with the complete site, so the "
            "complete site may be the unusual one. The intervals do not allow for that."
        )

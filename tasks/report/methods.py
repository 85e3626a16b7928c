"""The methods paragraph: what this run did, in the words of a manuscript."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from data_contracts.words import counted
from fushap_lib import display
from fushap_lib.options import FUSING_METHODS, Options
from fushap_lib.result import Result, Scoring
from tasks.report import settings
from tasks.store.manifest import Manifest

_SAGE = (
    "Covert I, Lundberg SM, Lee S-I. Understanding global feature contributions with additive importance "
    "measures. Advances in Neural Information Processing Systems 33, 2020."
)
_FUSHAP = (
    "Li S, Fan W, Li Y, Zhou D, Liu M. Shapley value estimation for multi-site data with blockwise-missing "
    "features."
)
_DEFUSE = (
    "Li Y, Wei Y, Liu M. Adaptive learning with blockwise missing and semi-supervised data. "
    "arXiv:2405.18722, 2025."
)

_BASELINES = {
    "single_site": "Attributions were averaged over the complete rows, without weighting",
    "weighted": "Attributions were averaged over the complete rows, weighted by their estimated density "
    "ratio to the target population",
    "impute_mean": "Missing blocks were filled by mean imputation, and attributions were averaged over all "
    "rows with an outcome",
    "impute_mice": "Missing blocks were imputed by chained equations, and attributions were averaged over "
    "all rows with an outcome",
    "per_site": "Missing blocks were filled by mean imputation, attributions were estimated at each site "
    "with an outcome, and the estimates were averaged in proportion to the sites’ sizes",
    "complete_case": "Only the features recorded at every site were kept, and their attributions were "
    "averaged over all rows with an outcome",
}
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
    sentences = [
        _estimand(result, manifest),
        _data(result.sites, len(manifest.excluded)),
        _scoring(result.scoring, options),
        *(
            _fusion(result, options, manifest)
            if result.method in FUSING_METHODS
            else [_baseline(result.method)]
        ),
        _intervals(result, manifest.study.get("cluster")),
        f"The analysis used fushap {manifest.versions.get('fushap', '')}".rstrip()
        + f" (method “{result.method}”, seed {options.seed}).",
    ]
    text = " ".join(sentences)
    return Methods(text, [_SAGE, _FUSHAP, *([_DEFUSE] if result.method == "orthogonal" else [])])


def _estimand(result: Result, manifest: Manifest) -> str:
    players = counted(len(result.table), "feature")
    if manifest.study.get("groups"):
        players += " or groups of features"
    return (
        f"We estimated the importance of {players} to a fixed model’s predictions of the outcome "
        f"({settings.outcome(manifest)}) as SAGE values [1]: Shapley values of the reduction in expected "
        f"{display.loss_name(result.scoring.loss)}."
    )


def _data(sites: pd.DataFrame, excluded: int) -> str:
    def size(role: str) -> str:
        rows = sites["rows"][sites["role"] == role]
        return f"{counted(int(rows.sum()), 'row')} from {counted(len(rows), 'site')}" if len(rows) else ""

    text = f"The data were {size('complete')} with the outcome and all features"
    if size("partial"):
        text += f", and {size('partial')} with the outcome and only some features"
    if size("target"):
        text += f"; {size('target')}, used without outcomes, defined the target population."
    else:
        text += "; the population of the complete rows was the target."
    if dropped := int(sites["dropped_rows"].sum()):
        text += f" We dropped a further {counted(dropped, 'row')} with other missing values."
    if excluded:
        text += f" We excluded a further {counted(excluded, 'site')} whose data failed validation."
    return text


def _scoring(scoring: Scoring, options: Options) -> str:
    rows = f"{scoring.background_rows:,}"
    if scoring.background_rows < scoring.background_available:
        rows += f" of {scoring.background_available:,}"
    path = _PATHS[scoring.path].format(coalitions=options.coalitions or 0)
    absent = f"absent features averaged over their {scoring.removal} distribution"
    return f"{path}, with {absent} ({rows} background rows)."


def _baseline(method: str) -> str:
    return f"{_BASELINES[method]}. This is a comparison method described in [2]."


def _fusion(result: Result, options: Options, manifest: Manifest) -> Iterator[str]:
    roles = result.sites["role"]
    has_target, included = (roles == "target").any(), result.sites["included"][roles == "partial"]
    if result.method == "paper":
        yield "We used FUSHAP [2]."
    else:
        yield "We used an orthogonal variant of FUSHAP [2] that draws on DEFUSE [3]."
    if not has_target and included.empty:
        yield "With no other data, the estimate was the mean over the complete rows."
        return
    yield _weighting(result, manifest)
    if result.method == "orthogonal" and has_target:
        splits = result.scoring.loss in ("squared_error", "log_loss")
        yield (
            f"A cross-fitted model of {'the outcome' if splits else 'the rows’ Shapley values'} was averaged "
            "over the target, and corrected by its weighted residuals in the complete rows."
        )
    if included.empty:
        return
    weights = "one weight per site" if options.calibrates == "per_site" else "a weight per site and feature"
    yield (
        f"Partial sites entered through cross-fitted control variates, with {weights} chosen to reduce "
        "variance; their missing blocks were not imputed."
    )
    screening = "They were not screened"
    if options.screen:
        test = "a test that the control variate has mean zero"
        if result.method == "paper":
            test = f"a studentized permutation test ({counted(options.permutations, 'permutation')})"
        screening = f"Each was screened at level {options.level:g} by {test}"
    yield f"{screening}, and we included {included.sum()} of {len(included)}."


def _weighting(result: Result, manifest: Manifest) -> str:
    declared = manifest.study.get("sites", {})
    aligned = any(declared.get(site, {}).get("align_on") is not None for site in result.sites.index)
    features = "the features chosen for each site, if any" if aligned else "the features that a site records"
    means = "entropy balancing on" if result.method == "orthogonal" else "estimated density ratios of"
    return (
        f"Rows were weighted to the target population by {means} {features}. This "
        "assumes that, given those, the outcome and the other features are distributed as in the target."
    )


def _intervals(result: Result, cluster: str | None) -> str:
    text = "We report 95% confidence intervals from the variance of the rows’ contributions"
    if result.method == "orthogonal":
        text += " (Student’s t, with Satterthwaite’s degrees of freedom)"
    if cluster:
        text += f", clustered by {cluster}"
    if (result.between_sites > 0).any():
        text += ", widened for differences between sites, which were taken to be exchangeable"
    return f"{text}. Ranges of ranks follow from simultaneous intervals for differences between features."

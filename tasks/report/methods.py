"""The methods paragraph: what this run did, in the words of a manuscript."""

from dataclasses import dataclass

from data_contracts.words import counted
from fushap_lib import display
from fushap_lib.methods.base import estimator
from fushap_lib.options import Options
from fushap_lib.result import Result, Scoring
from fushap_lib.schema import Schema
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
    method = estimator(Schema(tuple(result.table.index)), options)
    sentences = [
        _estimand(result, manifest),
        _data(result, options, len(manifest.excluded)),
        *_gaps(result),
        _scoring(result.scoring, options),
        *_refits(options),
        *method.sentences(result),
        _intervals(result, manifest.study.get("cluster"), method.quantiles),
        f"The analysis used fushap {manifest.versions.get('fushap', '')}".rstrip()
        + f" (method “{result.method}”, seed {options.seed}).",
    ]
    text = " ".join(sentences)
    return Methods(text, [_SAGE, _FUSHAP, *method.references])


def _estimand(result: Result, manifest: Manifest) -> str:
    players = counted(len(result.table), "feature")
    if manifest.study.get("groups"):
        players += " or groups of features"
    return (
        f"We estimated the importance of {players} to a fixed model’s predictions of the outcome "
        f"({settings.outcome(manifest)}) as SAGE values [1]: Shapley values of the reduction in expected "
        f"{display.loss_name(result.scoring.loss)}."
    )


def _data(result: Result, options: Options, excluded: int) -> str:
    sites = result.sites

    def size(role: str) -> str:
        rows = sites["rows"][sites["role"] == role]
        return f"{counted(int(rows.sum()), 'row')} from {counted(len(rows), 'site')}" if len(rows) else ""

    text = f"The data were {size('complete')} with the outcome and all features"
    if size("partial"):
        text += f", and {size('partial')} with the outcome and only some features"
    if size("target"):
        text += f"; {size('target')}, used without outcomes, defined the target population."
    elif options.population:
        rows, members = int(sites["rows"][list(result.population)].sum()), len(result.population)
        text += f"; the population was the {counted(rows, 'row')} of {counted(members, 'site')}, pooled."
    else:
        text += "; the population of the complete rows was the target."
    if dropped := int(sites["dropped_rows"].sum()):
        text += f" We dropped a further {counted(dropped, 'row')} with other missing values."
    if excluded:
        text += f" We excluded a further {counted(excluded, 'site')} whose data failed validation."
    return text


def _gaps(result: Result) -> list[str]:
    """A share of 1 is a missing block."""
    if not ((result.filled > 0) & (result.filled < 1)).any(axis=None):
        return []
    return [
        "Scattered missing values were drawn from cross-fitted regressions on a row’s other values within "
        "its site. To correct for this, the same values were hidden and drawn again in similar rows without "
        "gaps. This assumes that gaps depend only on what was recorded."
    ]


def _refits(options: Options) -> list[str]:
    if not options.trained_on:
        return []
    return [
        f"The model had been trained on the rows of {', '.join(options.trained_on)}, so each tenth of those "
        "was scored by a refit of the model on the others."
    ]


def _scoring(scoring: Scoring, options: Options) -> str:
    rows = f"{scoring.background_rows:,}"
    if scoring.background_rows < scoring.background_available:
        rows += f" of {scoring.background_available:,}"
    path = _PATHS[scoring.path].format(coalitions=options.coalitions or 0)
    absent = f"absent features averaged over their {scoring.removal} distribution"
    return f"{path}, with {absent} ({rows} background rows)."


def _intervals(result: Result, cluster: str | None, quantiles: str) -> str:
    text = f"We report 95% confidence intervals from the variance of the rows’ contributions{quantiles}"
    if cluster:
        text += f", clustered by {cluster}"
    if (result.between_sites > 0).any():
        text += ", widened for differences between sites, which were taken to be exchangeable"
    return f"{text}. Ranges of ranks follow from simultaneous intervals for differences between features."

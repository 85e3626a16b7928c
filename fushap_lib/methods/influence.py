"""The paper's control variate: a regression of the complete rows' influence on what a site records."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, ByOutcome, ByPlayer, FloatArray
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.folds import FOLDS, Folds
from fushap_lib.mean import Mean, Sample
from fushap_lib.methods.base import Estimator, Evidence
from fushap_lib.outputs import Preliminary
from fushap_lib.seeds import generator
from fushap_lib.site import Site

_PENALTIES = np.logspace(-3, 3, 20)
# Past this many columns, products of two features are left out: they would far outnumber the rows.
_MOST_COLUMNS = 60


@dataclass(frozen=True, eq=False, kw_only=True)
class InfluencePreliminary(Preliminary):
    """With the complete rows, and their `influence` ψ, which the control variates try to predict."""

    complete: Sample
    complete_features: pd.DataFrame
    outcome: ByOutcome
    influence: ByPlayer


def with_influence(plain: Preliminary, evidence: Evidence) -> InfluencePreliminary:
    """The influence function of C[w·s] is w·s − φ."""
    weighted = evidence.sample.weights[:, None] * evidence.scores.at(evidence.outcome)
    return InfluencePreliminary(
        **vars(plain),
        complete=evidence.sample,
        complete_features=evidence.complete.features,
        outcome=evidence.outcome,
        influence=weighted - plain.estimates.value,
    )


def product_mean(sample: Sample, values: ByPlayer) -> Mean:
    """The plain mean of w·v: the paper takes the weights as known, and not as scaled to the sample."""
    return sample.weighted(np.ones(sample.lines)).mean(sample.weights[:, None] * values)


def predict_influence(
    method: Estimator, site: Site, y: ByOutcome, preliminary: InfluencePreliminary
) -> tuple[ByPlayer, ByPlayer, ByPlayer]:
    """τ ≈ E[ψ | the site's features, y]: at the site, and at the complete rows both held out and refitted."""
    from sklearn.linear_model import RidgeCV

    outcome, complete = preliminary.outcome, preliminary.complete
    basis = Basis(preliminary.complete_features, site.features.columns, method.schema)
    centre, scale = outcome.mean(axis=0), np.where(np.ptp(outcome, axis=0) > 0, outcome.std(axis=0), 1)
    design = _quadratic(basis.linear(preliminary.complete_features), (outcome - centre) / scale)

    def predict(training: slice | BoolArray, rows: FloatArray) -> ByPlayer:
        ridge = RidgeCV(_PENALTIES, alpha_per_target=True)
        ridge.fit(design[training], preliminary.influence[training], complete.weights[training])
        return np.asarray(ridge.predict(rows)).reshape(len(rows), -1)

    held_out = np.empty_like(preliminary.influence)
    rng = generator(method.options.seed, "control_variates", site.name)
    folds = Folds(complete, rng).training
    for rows in (folds == fold for fold in range(FOLDS)):
        held_out[rows] = predict(~rows, design[rows])
    at_site = _quadratic(basis.linear(site.features), (y - centre) / scale)
    refitted = predict(slice(None), np.vstack([at_site, design]))
    return refitted[: len(y)], held_out, refitted[len(y) :]


def _quadratic(x: FloatArray, y: FloatArray) -> FloatArray:
    columns = np.hstack([x, y])
    first, second = np.triu_indices(columns.shape[1])
    kept = (x.shape[1] <= _MOST_COLUMNS) | (first == second) | (second >= x.shape[1])
    return np.hstack([columns, columns[:, first[kept]] * columns[:, second[kept]]])

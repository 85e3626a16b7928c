"""For a model that was trained on some sites' rows: clones of it, each refitted without one fold of them.

A fold's clone scores that fold. The model itself scores every row that it has not seen.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from fushap_lib.arrays import ByPlayer, FloatArray, IntArray
from fushap_lib.errors import ModelError, OptionError
from fushap_lib.mean import Errors, Mean
from fushap_lib.options import Options
from fushap_lib.population import sample_rows, with_role
from fushap_lib.schema import Schema
from fushap_lib.scoring import Scorer
from fushap_lib.scoring.model import Model
from fushap_lib.seeds import generator
from fushap_lib.site import Site, level_codes, pool

FOLDS = 10
_COMMON_ROWS = 400
_MOST_RATIO = 1.5  # of the squared errors, on the training rows, of a clone and of the model
_INSTEAD = (
    "Pass the scikit-learn estimator itself, with everything that prepares its rows in a Pipeline. Or train "
    "the model on part of the site's rows, give fushap only the others, and take out 'trained_on'."
)


def with_folds(sites: Sequence[Site], options: Options) -> list[Site]:
    """Each line of a training site gets its fold, and any other site's gets −1. A cluster stays together."""
    trained = [site for site in sorted(sites, key=lambda site: site.name) if site.name in options.trained_on]
    if not trained:
        return list(sites)
    pooled = pool(trained)
    units = pooled.versions.origin if pooled.clusters is None else pd.factorize(pooled.clusters)[0]
    folds = generator(options.seed, "refits").permutation(units.max() + 1)[units] % FOLDS
    own = dict(zip(trained, np.split(folds, np.cumsum([len(s.features) for s in trained])), strict=False))
    return [replace(site, folds=pd.Series(own.get(site, np.full(len(site.features), -1)))) for site in sites]


class Refits:
    """Trains on the rows of `sites` that have a fold, as `scorer` presents them to the model."""

    def __init__(self, model: Any, scorer: Scorer, sites: Sequence[Site], schema: Schema, seed: int) -> None:
        self._model, self._scorer, self._schema, self._seed = model, scorer, schema, seed
        rows = pool(with_role(sites, "complete")).plain()
        assert rows.folds is not None
        self._rows = rows.take(np.flatnonzero(rows.folds >= 0))
        self._y = scorer.encode(self._rows.outcome, self._rows.name)
        classes = np.array(scorer.classes or [0])
        self._labels = classes[_class_of(self._y)] if scorer.classes else self._y[:, 0]

    def without(self, fold: int) -> Any:
        """The first row of each class and level always trains, so that every clone knows them all."""
        training = np.array(self._rows.folds != fold)
        columns = [level_codes(self._rows.features[name])[0] for name in self._schema.categories]
        for codes in columns + ([_class_of(self._y)] if self._scorer.classes else []):
            levels, firsts = np.unique(codes, return_index=True)
            training[firsts[~np.isin(levels, codes[training])]] = True
        return self._fit(np.flatnonzero(training))

    def doubts(self, options: Options) -> Iterator[str]:
        """Clones say little of a model that they do not resemble."""
        rows = self._rows.features
        clone = Model(self._fit(np.arange(len(rows))), rows, self._schema, options, self._rows.outcome)
        theirs, own = (np.square(self._y - each.predict(rows)).mean() for each in (clone, self._scorer))
        tiny = 0.01 * self._y.var(axis=0).mean()
        if max(own, theirs) + tiny > _MOST_RATIO * (min(own, theirs) + tiny):
            yield (
                "Refitting on the sites in 'trained_on' does not give the model back: its squared error on "
                f"their rows is {(theirs + tiny) / (own + tiny):.2g} times the model's. Was it trained on "
                "other rows too, or with other settings? Then do not trust the correction."
            )

    def _fit(self, rows: IntArray) -> Any:
        from sklearn.base import clone

        model, features = self._scorer.model, self._rows.features.iloc[rows]
        if not all(hasattr(self._model, name) for name in ("fit", "get_params")):
            raise OptionError(f"'trained_on' refits the model, and this one has no `fit` to call. {_INSTEAD}")
        columns = model.columns.including(features)
        try:
            fresh = clone(self._model)
            settings = fresh.get_params()
            if any(type(part).__name__ == "FrozenEstimator" for part in (fresh, *settings.values())):
                raise OptionError(f"'trained_on' refits the model, and a part of it is frozen. {_INSTEAD}")
            unseeded = [
                key for key, value in settings.items() if key.endswith("random_state") and value is None
            ]
            fresh.set_params(**dict.fromkeys(unseeded, self._seed % 2**31))
            with warnings.catch_warnings(action="ignore"), parallel_config(backend="sequential"):
                return fresh.fit(model.table(columns.matrix(features), columns), self._labels[rows])
        except (OptionError, MemoryError):
            raise
        except Exception as error:
            raise ModelError(
                f"'trained_on' refits the model, which raised {type(error).__name__}. It may need more than "
                f"rows and outcomes, such as a validation set. {_INSTEAD}"
            ) from error


def values_by_refit(scorers: Callable[[int], Scorer], background: pd.DataFrame, options: Options) -> ByPlayer:
    """How far the refits differ among themselves shows how far they may all differ from the model.

    They score the same rows with the same draws, and the model's predictions stand in for the outcomes.
    """
    rows = background.iloc[sample_rows(len(background), options.seed, _COMMON_ROWS)]
    values = np.empty((FOLDS if options.trained_on else 0, scorers(-1).players))
    for fold in range(len(values)):
        rng = generator(options.seed, "values by refit")
        values[fold] = scorers(fold).scores(rows, scorers(-1).predict(rows), rng).mean(axis=0)
    return values


def with_refits(estimate: Mean, values: ByPlayer) -> Mean:
    """The estimate, with the refits' variance added to its own. Each counts as a cluster."""
    if not len(values):
        return estimate
    names = None if estimate.units().clusters is None else pd.Series([f"refit {k}" for k in range(FOLDS)])
    errors = Errors((values - values.mean(axis=0)) / np.sqrt(FOLDS - 1), names)
    return estimate + Mean(np.zeros(values.shape[1]), {"refits": errors})


def _class_of(y: FloatArray) -> IntArray:
    return np.asarray(y @ np.arange(1, y.shape[1] + 1)).astype(np.int64)

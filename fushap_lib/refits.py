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
from fushap_lib.population import shares_of, typical_rows
from fushap_lib.recipes import Recipe, recipes
from fushap_lib.schema import Schema
from fushap_lib.scoring import Scorer
from fushap_lib.scoring.model import Model
from fushap_lib.seeds import generator
from fushap_lib.site import Site, level_codes, pool

FOLDS = 10
_COMMON_ROWS = 400
_MOST_RATIO = 1.5  # of the squared errors, on the training rows, of a clone and of the model
_OVERFITTED = 2  # times the squared error on rows that it has seen
_MOST_APART, _NEGLIGIBLE = 3, 0.005  # times a refit's distance from the clone; of the predictions' variance
_APART = "Train the model on part of the site's rows, give fushap only the others, and take out 'trained_on'."
_INSTEAD = (
    "Pass the scikit-learn estimator itself, with everything that prepares its rows in a Pipeline. "
    f"Or {_APART[0].lower()}{_APART[1:]}"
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
    """Trains on the rows of the sites in `trained_on`, as `scorer` presents them to the model.

    Attributes:
        notes: how they train, where there was a choice.
    """

    def __init__(
        self, model: Any, scorer: Scorer, sites: Sequence[Site], schema: Schema, options: Options
    ) -> None:
        self._model, self._scorer, self._schema, self._options = model, scorer, schema, options
        self._rows = rows = pool((s for s in sites if s.name in options.trained_on), sized=True).plain()
        self._y, self._own = scorer.encode(rows.outcome, rows.name), scorer.predict(rows.features)
        labels = np.array(scorer.classes)[_class_of(self._y)] if scorer.classes else self._y[:, 0]
        curves = scorer.model.adapter.gives_risk()
        choices = list(recipes(rows, labels, curves_until=options.horizon if curves else None))
        self._recipe, self._clone = self._nearest(choices)
        self._alike = len(choices) == 1 or self._resembles()
        if not (self._alike or curves or all(choice.used.all() for choice in choices)):
            raise OptionError(
                "'trained_on' refits the model, and cannot tell how it was trained on censored rows. Leaving "
                "them out, counting them as having no event, and weighting by the inverse of Kaplan and "
                f"Meier's chance of being followed all give another model. {_APART}"
            )
        words = ", ".join(self._recipe.words)
        self.notes = (f"The refits were trained {words}, which comes nearest to the model.",) if words else ()

    def without(self, fold: int) -> Any:
        """The first row of each class and level always trains, so that every clone knows them all."""
        rows, used = self._rows, np.flatnonzero(self._recipe.used)
        training = np.array(rows.folds != fold)[used]
        columns = [level_codes(rows.features[name])[0] for name in self._schema.categories]
        for codes in columns + ([_class_of(self._y)] if self._scorer.classes else []):
            levels, firsts = np.unique(codes[used], return_index=True)
            training[firsts[~np.isin(levels, codes[used][training])]] = True
        if rows.follow_up is not None:  # so that every curve reaches the horizon
            training[rows.follow_up["time"].to_numpy()[used].argmax()] = True
        return self._fit(self._recipe, used[training])

    def doubts(self) -> Iterator[str]:
        """Clones say little of a model that they do not resemble."""
        theirs, own = (np.square(self._y - each).mean() for each in (self._clone, self._own))
        tiny = 0.01 * self._y.var(axis=0).mean()
        if max(own, theirs) + tiny > _MOST_RATIO * (min(own, theirs) + tiny):
            fact = (
                f"its squared error on their rows is {(theirs + tiny) / (own + tiny):.2g} times the model's"
            )
        elif not self._alike:
            fact = "its predictions differ from the model's by more than leaving out some rows would explain"
        else:
            return
        yield (
            f"Refitting on the sites in 'trained_on' does not give the model back: {fact}. Was it trained on "
            "other rows too, or with other settings? Then do not trust the correction."
        )

    def overfitting(self, population: Sequence[Site]) -> Iterator[str]:
        """The refits have seen the background too. With weights, a few such rows can move the values far."""
        shares, held = shares_of(population), np.asarray(self._rows.folds == 0)
        if not self._rows.total_weight or sum(shares.get(name, 0) for name in self._options.trained_on) < 0.5:
            return
        seen, unseen = (
            np.square(self._y - f)[held].mean() for f in (self._own, self._predict(self.without(0)))
        )
        if unseen > _OVERFITTED * seen + 0.01 * self._y.var(axis=0).mean():
            yield (
                "The model fits its weighted training rows far better than other rows, and they make up "
                "most of the population. The refits remove most of that bias, but the intervals are probably "
                f"too narrow. {_APART}"
            )

    def _nearest(self, choices: Sequence[Recipe]) -> tuple[Recipe, FloatArray]:
        """The recipe whose clone predicts most like the model, and those predictions."""
        found: list[tuple[Recipe, FloatArray]] = []
        for recipe in choices:
            try:
                found.append((recipe, self._predict(self._fit(recipe, np.flatnonzero(recipe.used)))))
            except ModelError:  # it may take no weights
                if not found:
                    raise
            if np.allclose(found[-1][1], self._own, rtol=1e-9, atol=0):
                break
        return min(found, key=lambda each: np.square(each[1] - self._own).mean())

    def _resembles(self) -> bool:
        """Whether the model is about as near to the clone as a refit is."""
        own, refit = (np.square(f - self._clone).mean() for f in (self._own, self._predict(self.without(0))))
        return bool(own <= _MOST_APART * refit + _NEGLIGIBLE * self._own.var(axis=0).mean())

    def _predict(self, model: Any) -> FloatArray:
        rows = self._rows
        return Model(model, rows.features, self._schema, self._options, rows.outcome).predict(rows.features)

    def _fit(self, recipe: Recipe, rows: IntArray) -> Any:
        model, features = self._scorer.model, self._rows.features.iloc[rows]
        columns, weights = model.columns.including(features), recipe.weights
        fit = model.adapter.refitter() or self._fit_clone
        try:
            with warnings.catch_warnings(action="ignore"), parallel_config(backend="sequential"):
                table = model.table(columns.matrix(features), columns)
                return fit(table, recipe.labels[rows], None if weights is None else weights[rows])
        except (OptionError, MemoryError):
            raise
        except Exception as error:
            raise ModelError(
                f"'trained_on' refits the model, which raised {type(error).__name__}. It may need more than "
                f"rows and outcomes, such as a validation set. {_INSTEAD}"
            ) from error

    def _fit_clone(self, table: Any, labels: Any, weights: FloatArray | None) -> Any:
        from sklearn.base import clone

        if not hasattr(self._model, "fit"):
            raise OptionError(f"'trained_on' refits the model, and this one has no `fit` to call. {_INSTEAD}")
        if not hasattr(self._model, "get_params"):
            raise OptionError(f"'trained_on' refits the model, and this one hides its settings. {_INSTEAD}")
        fresh = clone(self._model)
        settings = fresh.get_params()
        if any(type(part).__name__ == "FrozenEstimator" for part in (fresh, *settings.values())):
            raise OptionError(f"'trained_on' refits the model, and a part of it is frozen. {_INSTEAD}")
        unseeded = [key for key, value in settings.items() if key.endswith("random_state") and value is None]
        fresh.set_params(**dict.fromkeys(unseeded, self._options.seed % 2**31))
        return fresh.fit(table, labels, **({} if weights is None else {_weights_key(fresh): weights}))


def _weights_key(model: Any) -> str:
    """A Pipeline hands weights only to a step that is named, also from within a search."""
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weights_key(last)}"
    return _weights_key(model.estimator) if type(model).__name__.endswith("SearchCV") else "sample_weight"


def values_by_refit(
    scorers: Callable[[int], Scorer], background: pd.DataFrame, weights: FloatArray, options: Options
) -> ByPlayer:
    """How far the refits differ among themselves shows how far they may all differ from the model.

    They score the same rows with the same draws, and the model's predictions stand in for the outcomes.
    """
    if not options.trained_on:
        return np.empty((0, scorers(-1).players))
    rows = background.iloc[typical_rows(weights, options.seed, _COMMON_ROWS)]
    y, stream = scorers(-1).predict(rows), (options.seed, "values by refit")
    return np.array([scorers(fold).scores(rows, y, generator(*stream)).mean(axis=0) for fold in range(FOLDS)])


def with_refits(estimate: Mean, values: ByPlayer) -> Mean:
    """The estimate, with the refits' variance added to its own. Each counts as a cluster."""
    if not len(values):
        return estimate
    names = None if estimate.units().clusters is None else pd.Series([f"refit {k}" for k in range(FOLDS)])
    errors = Errors((values - values.mean(axis=0)) / np.sqrt(FOLDS - 1), names)
    return estimate + Mean(np.zeros(values.shape[1]), {"refits": errors})


def _class_of(y: FloatArray) -> IntArray:
    return np.asarray(y @ np.arange(1, y.shape[1] + 1)).astype(np.int64)

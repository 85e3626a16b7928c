"""Other readings of Algorithm 1. Each changes an open choice, or adds a source of error."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.ensemble import GradientBoostingClassifier

from benchmarks.paper.reference import Floats
from benchmarks.paper.shared_steps import Study, once
from fushap_lib.options import Options
from fushap_lib.pipeline import DENSITY_RATIO, PRELIMINARY, ROW_SCORES, Step
from fushap_lib.site import Site

_DRAWS, _BACKGROUND_ROWS = 300, 30
_SHIFTS = {"complete": (0.1, 1.05), "site1": (-0.15, 0.9), "site2": (0.2, 1.1), "site3": (-0.1, 0.95)}


def estimates(study: Study, seed: int, *, simulated: bool) -> Iterator[tuple[str, Floats]]:
    """Each variant's name, and its single_site, weighted and paper values as three rows."""
    options = Options(method="paper", seed=seed if simulated else 0)
    named = {site.name: site for site in study.sites}

    def fuse(changes: Mapping[Step, Callable[[Any], Any]], options: Options = options) -> Floats:
        fit = study.fit(options, changes)
        first, order = fit.of(PRELIMINARY), [list(study.schema.players).index(name) for name in fit.labels]
        return np.array([first.single_site.value[order], first.estimates.value[order], fit.values])

    def reweighted(ratio: Callable[[Site], Any]) -> Floats:
        return fuse(
            {DENSITY_RATIO: lambda old: replace(old, weights=(w := ratio(named[old.site])) / w.mean())}
        )

    def rescored(scores: Floats, *, unweighted: bool = False) -> Floats:
        """The control variates predict w·s − φ, or with `unweighted`, s − φ."""
        changes: dict[Step, Callable[[Any], Any]] = {ROW_SCORES: lambda old: replace(old, scores=scores)}
        if unweighted:
            changes[PRELIMINARY] = lambda old: replace(old, influence=scores - old.estimates.value)
        return fuse(changes)

    def naive(*, fresh: bool) -> Floats:
        table = _naive_scores(study, np.random.default_rng([seed, 1]), fresh=fresh)
        return np.asarray(table[list(study.schema.players)])

    yield "as built", fuse({})
    yield "GradientBoostingClassifier", reweighted(lambda site: _classic_ratio(study, site))
    smooth = study.fit(replace(options, method="orthogonal"))
    yield "smooth weights", reweighted(lambda site: smooth.of(DENSITY_RATIO, site.name).weights)
    yield ("exact weights", reweighted(_exact_ratio)) if simulated else ("no weights", reweighted(_ones))
    yield "no screen", fuse({}, replace(options, screen=False))
    yield "unweighted influence", rescored(study.fit(options).of(ROW_SCORES).scores, unweighted=True)
    yield "30 rows for each coalition", rescored(noisy := naive(fresh=True))
    yield "both of those", rescored(noisy, unweighted=True)
    yield "30 rows for all coalitions", rescored(naive(fresh=False))


def _classic_ratio(study: Study, site: Site) -> Floats:
    """The same 100 trees of depth 3, grown by exact splits with no least size for a leaf."""

    def fit() -> Floats:
        own, target = site.features, study.target.features[site.features.columns]
        labels = np.repeat([0, 1], [len(own), len(target)])
        classifier = GradientBoostingClassifier(random_state=0).fit(pd.concat([own, target]), labels)
        return np.clip(np.exp(classifier.decision_function(own)) * len(own) / len(target), 0.1, 10)

    return once(("classic ratio", study.weights_key(site.name)), fit)


def _exact_ratio(site: Site) -> Floats:
    logs = stats.norm.logpdf(site.features) - stats.norm.logpdf(site.features, *_SHIFTS[site.name])
    return np.asarray(np.exp(logs.sum(axis=1)))


def _ones(site: Site) -> Floats:
    return np.ones(site.rows)


def _naive_scores(study: Study, rng: np.random.Generator, *, fresh: bool) -> pd.DataFrame:
    """The WLS over sampled coalitions, with 30 background rows that all rows share and no correction.

    The background rows are `fresh` for each coalition, or the same throughout.
    """
    names, predict = list(study.schema.labels), getattr(study.model, "predict", study.model)
    x, y = study.complete.features.to_numpy(), np.asarray(study.complete.outcome)
    pool, players = study.target.features.to_numpy(), len(names)
    sizes = np.arange(1, players)
    mass = 1 / (sizes * (players - sizes))
    drawn = np.array([rng.permutation(players) < k for k in rng.choice(sizes, _DRAWS, p=mass / mass.sum())])
    z = np.vstack([np.zeros(players, bool), np.ones(players, bool), drawn, ~drawn])
    chosen = rng.integers(len(pool), size=(len(z) if fresh else 1, _BACKGROUND_ROWS))
    backgrounds = np.broadcast_to(pool[chosen], (len(z), _BACKGROUND_ROWS, players))
    means = []
    for part in np.array_split(np.arange(len(z)), 20):
        mixed = np.where(z[part, None, None], x[:, None], backgrounds[part, None]).reshape(-1, players)
        predictions = np.asarray(predict(pd.DataFrame(mixed, columns=names, copy=False)))
        means.append(predictions.reshape(len(part), len(x), -1).mean(axis=2))
    losses = np.square(np.vstack(means) - y)
    gains, inner, ones = losses[0] - losses, z[2:].astype(float), np.ones((players, 1))
    kkt = np.block([[inner.T @ inner, ones], [ones.T, 0]])
    return pd.DataFrame(
        np.linalg.solve(kkt, np.vstack([inner.T @ gains[2:], gains[1]]))[:-1].T, columns=names
    )

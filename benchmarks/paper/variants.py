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
from fushap_lib import steps
from fushap_lib.options import Options
from fushap_lib.site import Site

_DRAWS, _BACKGROUND_ROWS = 300, 30
_SHIFTS = {"complete": (0.1, 1.05), "site1": (-0.15, 0.9), "site2": (0.2, 1.1), "site3": (-0.1, 0.95)}


def estimates(study: Study, seed: int, *, simulated: bool) -> Iterator[tuple[str, Floats]]:
    """Each variant's name, and its single_site, weighted and paper values as three rows."""
    options = Options(method="paper", seed=seed if simulated else 0)
    labelled = [study.complete, *study.partial]
    weights = {site.name: study.weights(site, options) for site in labelled}
    scores = study.scores(options)

    def reweighted(ratio: Callable[[Site], Any]) -> Floats:
        found = {
            site.name: pd.DataFrame({"weight": (w := np.ravel(ratio(site))) / w.mean()}) for site in labelled
        }
        return _fuse(study, scores, {n: replace(weights[n], weights=found[n]) for n in found}, options)

    def rescored(fresh: bool) -> steps.RowScores:
        table = _naive_scores(study, np.random.default_rng([seed, 1]), fresh=fresh)
        return replace(scores, scores=table[list(study.schema.players)])

    yield "as built", _fuse(study, scores, weights, options)
    yield "GradientBoostingClassifier", reweighted(lambda site: _classic_ratio(study, site))
    smooth = replace(options, method="orthogonal")
    yield "smooth weights", reweighted(lambda site: study.weights(site, smooth).weights)
    yield ("exact weights", reweighted(_exact_ratio)) if simulated else ("no weights", reweighted(_ones))
    yield "no screen", _fuse(study, scores, weights, replace(options, screen=False))
    yield "unweighted influence", _fuse(study, scores, weights, options, unweighted=True)
    yield "30 rows for each coalition", _fuse(study, noisy := rescored(fresh=True), weights, options)
    yield "both of those", _fuse(study, noisy, weights, options, unweighted=True)
    yield "30 rows for all coalitions", _fuse(study, rescored(fresh=False), weights, options)


def _fuse(
    study: Study,
    scores: steps.RowScores,
    weights: Mapping[str, steps.Weights],
    options: Options,
    *,
    unweighted: bool = False,
) -> Floats:
    """The control variates predict w·s − φ, or with `unweighted`, s − φ."""
    first = steps.preliminary(study.sites, weights, scores, study.schema, options)
    if unweighted:
        first = replace(first, influence=scores.scores - first.estimates["value"].to_numpy())
    variates = [
        steps.control_variates(s, weights[s.name], first, study.schema, options) for s in study.partial
    ]
    fused = steps.calibrate(first, variates, [steps.screen(v, options) for v in variates], options)
    table = first.estimates.assign(paper=fused.estimates["value"]).set_index("feature")
    return np.asarray(table.loc[list(study.schema.labels), ["single_site", "value", "paper"]].T)


def _classic_ratio(study: Study, site: Site) -> Floats:
    """The same 100 trees of depth 3, grown by exact splits with no least size for a leaf."""

    def fit() -> Floats:
        own, target = site.features, steps.population(study.sites).features[site.features.columns]
        labels = np.repeat([0, 1], [len(own), len(target)])
        classifier = GradientBoostingClassifier(random_state=0).fit(pd.concat([own, target]), labels)
        return np.clip(np.exp(classifier.decision_function(own)) * len(own) / len(target), 0.1, 10)

    return once(("classic ratio", study.weights_key(site)), fit)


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
    pool, players = steps.population(study.sites).features.to_numpy(), len(names)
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

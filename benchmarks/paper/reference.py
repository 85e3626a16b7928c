"""Reference row scores under squared error, from closed forms and plain enumeration. No fushap_lib here."""

from collections.abc import Callable
from itertools import product
from math import comb

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Floats = NDArray[np.float64]
Coalition = NDArray[np.bool_]


def shapley(worth: Callable[[Coalition], Floats], players: int) -> Floats:
    """(rows, players): Shapley's formula over every coalition, for games with one worth per row."""
    # The weight of joining a coalition of each size. Nobody joins the full one, or leaves the empty one.
    joining = [1 / (players * comb(players - 1, size)) for size in range(players)] + [0.0]
    coalitions = map(np.array, product([False, True], repeat=players))
    return np.asarray(
        sum(np.outer(worth(z), np.where(z, joining[z.sum() - 1], -joining[z.sum()])) for z in coalitions)
    )


def additive_scores(effects: Floats, centred_outcome: Floats) -> Floats:
    """c_j·(2·(y − μ) − Σc), for a model μ + Σc_j whose effects c_j have mean zero on the background."""
    return effects * (2 * centred_outcome - effects.sum(axis=1))[:, None]


def enumerated_scores(
    predict: Callable[[Floats], Floats],
    rows: Floats,
    outcome: Floats,
    background: Floats,
    owners: NDArray[np.int64],
    rng: np.random.Generator,
) -> Floats:
    """Every coalition, each with fresh background rows for each row. `owners` gives each column's player.

    The squared mean of k draws is too large by their variance over k, which is taken off. The few coalitions
    that weigh most get the most draws.
    """
    players = int(owners.max()) + 1

    def worth(coalition: Coalition) -> Floats:
        if coalition.all() or not coalition.any():
            return -np.square((predict(rows) if coalition.all() else predict(background).mean()) - outcome)
        draws = 2 + 80 // comb(players, int(coalition.sum()))
        others = background[rng.integers(len(background), size=(draws, len(rows)))]
        mixed = np.where(coalition[owners], rows, others).reshape(-1, len(owners))
        errors = predict(mixed).reshape(draws, -1) - outcome
        return np.asarray(errors.var(axis=0, ddof=1) / draws - errors.mean(axis=0) ** 2)

    return shapley(worth, players)


def simulation_scores(design: str, x: Floats, y: Floats) -> Floats:
    """Exact scores for the paper's three models, with absent features integrated over N(0, 1)."""
    slopes = np.arange(x.shape[1], 0, -1) / x.shape[1]
    if design == "I":
        return additive_scores(slopes * x, y)
    players = 6 if design == "III" else x.shape[1]

    def worth(z: Coalition) -> Floats:
        known = x[:, :players] * z
        square = x[:, 4] ** 2 if z[4] else 1.0
        if design == "II":
            curved = 0.5 * known[:, 0] * known[:, 1] + 0.3 * known[:, 2] * known[:, 3] + 0.4 * square
            return -np.square(known @ slopes + curved - y)
        hinge = _mean_hinge(known[:, 2] + known[:, 3], np.sqrt(2 - z[2:4].sum()))
        return -np.square(
            np.sin(known[:, 0] * known[:, 1]) + 0.8 * hinge + 0.5 * square - 0.3 * known[:, 5] - y
        )

    return np.pad(shapley(worth, players), [(0, 0), (0, x.shape[1] - players)])


def _mean_hinge(mean: Floats, spread: float) -> Floats:
    """E max(X, 0) for a normal X."""
    if not spread:
        return np.maximum(mean, 0)
    return np.asarray(mean * stats.norm.cdf(mean / spread) + spread * stats.norm.pdf(mean / spread))

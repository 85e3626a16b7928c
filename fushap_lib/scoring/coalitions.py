"""Paths that evaluate one list of coalitions for every row: all of them, or the paper's sample."""

from math import comb

import numpy as np

from fushap_lib.arrays import BoolArray, FloatArray, IntArray
from fushap_lib.errors import OptionError
from fushap_lib.scoring.game import Game, Rows, draw_rows
from fushap_lib.scoring.losses import Loss
from fushap_lib.scoring.work import Request, each, spans

PAPER_DRAWS = 30


def shapley_values(worth: FloatArray) -> FloatArray:
    """(rows, 2^p, terms) to (rows, p, terms). Bit j of a coalition's position stands for player j."""
    rows, count, terms = worth.shape
    players = count.bit_length() - 1
    by_size = np.array([1 / (players * comb(players - 1, size)) for size in range(players)])
    weights = by_size[np.bitwise_count(np.arange(count // 2))]
    lines = np.ascontiguousarray(worth.swapaxes(1, 2))
    values = np.empty((rows, players, terms))
    for player in range(players):
        halves = lines.reshape(rows, terms, -1, 2, 1 << player)
        added = (halves[:, :, :, 1] - halves[:, :, :, 0]).reshape(rows, terms, -1)
        values[:, player] = np.einsum("rtc,c->rt", added, weights)
    return values


class Enumeration:
    """Every coalition, with every background row."""

    name = "enumeration"

    def __init__(self, game: Game, loss: Loss) -> None:
        self.background_rows = game.size
        self._game, self._loss = game, loss

    def shapley(self, request: Request) -> FloatArray:
        game, rows = self._game, self._game.rows(request.features)
        count, mean = 1 << game.players, game.mean
        unknown = np.arange(1, count - 1 if game.whole else count)

        def score(span: slice) -> FloatArray:
            chosen = np.arange(span.start, span.stop)
            means = np.empty((len(chosen), count, len(mean)))
            means[:, 0], means[:, -1] = mean, rows.own[span]
            for part in spans(len(unknown), game.batch // game.size):
                means[:, unknown[part]] = self._means(rows, chosen, unknown[part])
                request.advance(len(chosen) * len(unknown[part]) / len(unknown))
            return shapley_values(self._loss.terms(means, request.outcome_of(span)))

        parts = spans(len(rows.own), game.batch // max(len(unknown) * game.size, 1))
        return np.concatenate(list(each(score, parts, threads=game.threads)))

    def _means(self, rows: Rows, chosen: IntArray, coalitions: IntArray) -> FloatArray:
        game = self._game
        present = np.tile((coalitions[:, None] >> np.arange(game.players)) & 1 > 0, (len(chosen), 1, 1))
        draws = (np.arange(part.start, part.stop) for part in spans(game.size, game.batch))
        parts = (
            rows.predictions(chosen, present, np.tile(d, (len(chosen), 1))) * game.weights[d] for d in draws
        )
        return np.asarray(sum(part.sum(axis=-1) for part in parts) / game.weights.sum())


def kernel_coalitions(rng: np.random.Generator, players: int, draws: int) -> BoolArray:
    """Draws from the Shapley kernel, and their complements."""
    if players == 1:
        return np.empty((0, 1), dtype=bool)
    sizes = np.arange(1, players)
    mass = 1 / (sizes * (players - sizes))
    ranks = rng.permuted(np.tile(np.arange(players), (draws, 1)), axis=1)
    drawn = ranks < rng.choice(sizes, (draws, 1), p=mass / mass.sum())
    return np.concatenate([drawn, ~drawn])


def least_squares(coalitions: BoolArray, weights: FloatArray) -> FloatArray:
    """The constrained WLS solution, as a matrix on V(z) − V(0) for the coalitions and then the full one.

    φ = Σ⁻¹[b + 1·(c − 1ᵀΣ⁻¹b) / 1ᵀΣ⁻¹1], where Σ = E[zzᵀ], b = E[z·(V(z) − V(0))] and c = V(1) − V(0).
    """
    players = coalitions.shape[1]
    if players == 1:
        return np.ones((1, 1))
    weighted = coalitions.T * weights
    moment = weighted @ coalitions
    if np.linalg.matrix_rank(moment) < players:
        raise OptionError(
            f"{len(coalitions) // 2} coalitions and their complements do not determine the values of "
            f"{players} features. Set 'coalitions' to {max(10 * players, len(coalitions))} or more, or leave "
            "it out."
        )
    free, spread = np.linalg.solve(moment, weighted), np.linalg.solve(moment, np.ones(players))
    spread /= spread.sum()
    return np.column_stack([free - np.outer(spread, free.sum(axis=0)), spread])


class Coalitions:
    """The paper's estimator: the same sampled coalitions for all rows, and the constrained WLS for each."""

    name = "coalitions"

    def __init__(self, game: Game, loss: Loss, draws: int, rng: np.random.Generator) -> None:
        self.background_rows = game.size
        self._game, self._loss = game, loss
        drawn = kernel_coalitions(rng, game.players, draws)
        self._solution = least_squares(drawn, np.ones(len(drawn)))
        self._coalitions = drawn if game.whole else np.vstack([drawn, np.ones(game.players, dtype=bool)])

    def shapley(self, request: Request) -> FloatArray:
        game, rows, loss = self._game, self._game.rows(request.features), self._loss
        count, tickets, mean = len(self._coalitions), len(game.urn), game.mean
        size = min(PAPER_DRAWS, tickets)

        def score(job: tuple[slice, np.random.Generator]) -> FloatArray:
            span, rng = job
            own, outcome = rows.own[span], request.outcome_of(span)
            row_of = np.arange(span.start, span.stop).repeat(count)
            present = np.tile(self._coalitions, (len(own), 1))[:, None]
            draws = game.urn[draw_rows(rng, tickets, len(row_of), size)]
            predicted = np.empty((len(row_of), 1, len(mean), size))
            for part in spans(len(row_of), game.batch // size):
                predicted[part] = rows.predictions(row_of[part], present[part], draws[part])
            predicted = predicted.reshape(len(own), count, len(mean), size)
            worth = [loss.estimate(predicted, 1 - size / tickets, outcome, own)] if count else []
            if game.whole:
                worth.append(loss.terms(own[:, None], outcome))
            gains = np.concatenate(worth, axis=1) - loss.terms(np.tile(mean, (len(own), 1, 1)), outcome)
            request.advance(len(own))
            return np.asarray(np.einsum("pc,rct->rpt", self._solution, gains))

        parts = spans(len(rows.own), 8 * game.batch // max(count * size, 1))
        jobs = list(zip(parts, request.rng.spawn(len(parts)), strict=True))
        return np.concatenate(list(each(score, jobs, threads=game.threads)))

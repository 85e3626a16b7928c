"""The path for any model: each row gets its own pairs of opposite permutations and its own background draws.

Every row's scores are unbiased, so their errors average out, and the spread between rows includes them.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fushap_lib.arrays import BoolArray, FloatArray, IntArray, tied
from fushap_lib.scoring.game import Game, Marginal, Rows, draw_rows, more_rows
from fushap_lib.scoring.losses import LogLoss, Loss, SquaredError, observed_probability
from fushap_lib.scoring.work import Request, each, spans

DRAWS = 16
# The loss of a mean of few draws is biased. Squared error has an exact correction. For other losses a random
# few of the pairs climb to more draws, and what they gain there counts for all who did not (a randomised
# multilevel estimator). Each rung has its draws and the chance of reaching it.
_LADDER = ((DRAWS, 1.0), (64, 1 / 12), (256, 1 / 96), (1024, 1 / 768))
# With no bias to fear, two pairs of half the draws each have less variance for the same calls.
_SQUARED_PAIRS = 2
_LAPS = 4
_SURPRISE = 1e-3
_PILOT_ROWS = 128
_COMPILED_BATCH = 2**17  # predictions
_COMPILED_PAIRS = 16  # at least, on the first rung


class Mixtures(Protocol):
    """A quicker way to the game's predictions than calling the model. Safe on threads."""

    def prepare(self, table: pd.DataFrame) -> Any:
        """An array with a line for each row, or None if it cannot serve them."""

    def along(self, rows: Any, ranks: IntArray, draws: IntArray, ends: FloatArray) -> FloatArray | None:
        """What `Sampling._predict` gives, or None if that does not reproduce `ends`.

        Those are the model's (pairs, 2, k, m) predictions for the draws and for the rows themselves.
        """


@dataclass(frozen=True, eq=False)
class _Batch:
    """Pairs of permutations, each for one row, with the chances of the rungs that all of them reached."""

    rows: IntArray
    ranks: IntArray
    draws: IntArray
    chances: FloatArray


class Sampling:
    name = "sampling"

    def __init__(self, game: Game, loss: Loss, mixtures: Mixtures | None = None) -> None:
        self.background_rows = game.size
        self._game, self._loss, self._mixtures = game, loss, mixtures
        self._tickets = tickets = len(game.urn)
        self._pairs = _SQUARED_PAIRS if isinstance(loss, SquaredError) and tickets > DRAWS else 1
        ladder = ((DRAWS // self._pairs, 1.0),) if isinstance(loss, SquaredError) else _LADDER
        rungs = 1 + sum(draws < tickets for draws, _ in ladder[:-1])
        self._sizes = [min(draws, tickets) for draws, _ in ladder[:rungs]]
        self._chances = np.array([chance for _, chance in ladder[:rungs]])

    def shapley(self, request: Request) -> FloatArray:
        rows = self._game.rows(request.features)
        count, per_row = len(rows.own), self._pairs * request.effort
        prepared = None if self._mixtures is None else self._mixtures.prepare(request.features)
        walk, total = partial(self._walk, rows, self._shares, request), None
        # Bounds the memory that permutations and draws take, however great the effort.
        for pairs in spans(count * per_row, 2**21 // (self._game.players + DRAWS)):
            batches = self._plan(rows, np.arange(pairs.start, pairs.stop) // per_row, request)
            results = [] if prepared is None else list(each(partial(walk, prepared), batches, threads=True))
            if prepared is None or any(scores is None for scores in results):
                results = list(each(partial(walk, None), batches, threads=self._game.threads))
            for batch, scores in zip(batches, results, strict=True):
                assert scores is not None
                if total is None:
                    total = np.zeros((count, *scores.shape[1:]))
                scored, starts = np.unique(batch.rows, return_index=True)
                total[scored] += np.add.reduceat(scores, starts)
        assert total is not None
        return total / per_row

    def _plan(self, rows: Rows, row_of: IntArray, request: Request) -> list[_Batch]:
        """What is drawn for a pair depends on its position only, so that a row's twin can share it."""
        game, rng, top = self._game, request.rng, len(self._sizes)
        ranks = rng.permuted(np.tile(np.arange(game.players), (len(row_of), 1)), axis=1)
        reached = (rng.random(len(row_of))[:, None] < self._chances).sum(axis=1)
        surprised = self._surprised(rows, request)[row_of]
        most = game.batch
        if self._mixtures is not None:
            most = max(_COMPILED_BATCH // rows.own.shape[1], _COMPILED_PAIRS * 2 * game.players * DRAWS)

        def batched(pairs: IntArray, draws: IntArray, chances: FloatArray) -> list[_Batch]:
            parts = spans(len(pairs), most // (2 * game.players * draws.shape[1]))
            return [
                _Batch(row_of[pairs[part]], ranks[pairs[part]], game.urn[draws[part]], chances)
                for part in parts
            ]

        batches = []
        for rungs, size in enumerate(self._sizes, start=1):
            pairs = np.flatnonzero(reached == rungs)
            draws, climbs = draw_rows(rng, self._tickets, len(pairs), size), surprised[pairs]
            batches += batched(pairs[~climbs], draws[~climbs], self._chances[:rungs])
            batches += batched(
                pairs[climbs], more_rows(draws[climbs], self._tickets, self._sizes[-1]), np.ones(top)
            )
        return batches

    def _surprised(self, rows: Rows, request: Request) -> BoolArray:
        """Rows whose class the model all but rules out. Few draws say little there, so these always climb."""
        if request.outcome is None or not isinstance(self._loss, LogLoss):
            return np.zeros(len(rows.own), dtype=bool)
        return observed_probability(rows.own, request.outcome) < _SURPRISE

    def _predict(self, rows: Rows, batch: _Batch) -> FloatArray:
        """(pairs, coalitions, k, m): for no player, the first 1, 2, …, all but the first 1, 2, …, and all."""
        game, players = self._game, self._game.players
        first = batch.ranks[:, None, :] < np.arange(1, players)[:, None]
        everyone = np.ones((len(first), 0 if game.whole else 1, players), dtype=bool)
        inner = rows.predictions(batch.rows, np.concatenate([first, ~first, everyone], axis=1), batch.draws)
        # The ends go through the same arithmetic as the rest, so that an ignored player adds exactly nothing.
        ends = self._ends(rows, batch)
        return np.concatenate([ends[:, :1], inner, ends[:, 1 : 1 + game.whole]], axis=1)

    def _ends(self, rows: Rows, batch: _Batch) -> FloatArray:
        drawn = self._game.baseline[batch.draws].swapaxes(1, 2)
        return np.stack(np.broadcast_arrays(drawn, rows.own[batch.rows, :, None]), axis=1)

    def _walk(
        self, rows: Rows, shares: FloatArray, request: Request, prepared: Any, batch: _Batch
    ) -> FloatArray | None:
        """(pairs, players, terms): what each player adds on joining, averaged over both directions.

        With `prepared` rows it uses the mixtures, and gives None if they fail their check.
        """
        game, players = self._game, self._game.players
        if self._mixtures is None or prepared is None:
            predictions: FloatArray | None = self._predict(rows, batch)
        else:
            ends = self._ends(rows, batch)
            predictions = self._mixtures.along(prepared[batch.rows], batch.ranks, batch.draws, ends)
        if predictions is None:
            return None
        outcome, own = request.outcome_of(batch.rows), rows.own[batch.rows]
        worth = self._worth(predictions, batch.chances, outcome, own)
        empty, full = worth[:, :1], worth[:, -1:]
        forward = np.concatenate([empty, worth[:, 1:players], full], axis=1)
        backward = np.concatenate([full, worth[:, players : 2 * players - 1], empty], axis=1)
        added = (np.diff(forward, axis=1) - np.diff(backward, axis=1)) / 2
        scores = added[np.arange(len(added))[:, None], batch.ranks]
        if game.whole:
            # The empty coalition's worth is known, so its error is a control variate with mean zero.
            known = self._loss.terms(np.tile(game.mean, (len(scores), 1, 1)), outcome)
            scores += shares[:, None] * (empty - known)
            if prepared is not None:  # so is the full one's, which the mixtures round differently
                scores += shares[:, None] * (self._loss.terms(own[:, None], outcome) - full)
        request.advance(len(scores) / (self._pairs * request.effort))
        return np.asarray(scores)

    def _worth(
        self, draws: FloatArray, chances: FloatArray, outcome: FloatArray | None, own: FloatArray
    ) -> FloatArray:
        """The first rung's estimate, plus each further rung's change over the chance of reaching it."""
        pairs, coalitions, width, drawn = draws.shape
        estimates = []
        for size in self._sizes[: len(chances)]:
            # Each rung must use all draws about equally, or their plain noise would enter the changes.
            count = drawn // size if drawn % size == 0 else round(_LAPS * drawn / size)
            lapped = draws if drawn % size == 0 else draws.take(np.arange(count * size) % drawn, axis=-1)
            blocks = lapped.reshape(pairs, coalitions, width, count, size).swapaxes(2, 3)
            unseen = 1 - size / self._tickets
            terms = self._loss.estimate(blocks.reshape(pairs, -1, width, size), unseen, outcome, own)
            estimates.append(terms.reshape(pairs, coalitions, count, -1).mean(axis=2))
        worth = estimates[0]
        for rung in range(1, len(estimates)):
            worth = worth + (estimates[rung] - estimates[rung - 1]) / chances[rung]
        return np.asarray(worth)

    @cached_property
    def _shares(self) -> FloatArray:
        """Each player's share of the variation in predictions: zero for one that the model ignores."""
        game, baseline = self._game, self._game.baseline
        # Rows with low predictions take a player from rows with high ones, so that even a rare effect shows.
        order = np.argsort(tied(baseline[:, 0], baseline[:, 0].std()), kind="stable")
        chosen = order[np.linspace(0, game.size - 1, min(_PILOT_ROWS, game.size)).astype(np.int64)]
        givers, takers = np.concatenate([chosen[::-1], np.roll(chosen, len(chosen) // 2)]), np.tile(chosen, 2)
        alone = np.tile(np.eye(game.players, dtype=bool), (len(takers), 1, 1))
        change = np.zeros(game.players)
        for part in spans(len(takers), game.batch // game.players):
            own = np.ascontiguousarray(game.background[:, givers[part]])
            mixed = Marginal(game.background, game.owners).fill(own, alone[part], takers[part, None].copy())
            predicted = game.call(mixed, game.model.columns).reshape(own.shape[1], game.players, -1)
            change += np.square(predicted - baseline[takers[part], None]).sum(axis=(0, 2))
        return change / change.sum() if change.any() else change

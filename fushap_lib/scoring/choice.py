"""Choose how to score: exactly where that is quick, and by sampling otherwise."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import DataError, OptionError
from fushap_lib.options import Options
from fushap_lib.result import Scoring
from fushap_lib.schema import Schema
from fushap_lib.scoring import libraries, pipelines
from fushap_lib.scoring.checks import agree
from fushap_lib.scoring.coalitions import PAPER_DRAWS, Coalitions, Enumeration
from fushap_lib.scoring.game import Game, Marginal, Removal
from fushap_lib.scoring.linear import Linear, LinearModel
from fushap_lib.scoring.losses import SquaredError, make_loss
from fushap_lib.scoring.model import Model
from fushap_lib.scoring.sampling import DRAWS, Sampling
from fushap_lib.scoring.scorer import Price, Scorer
from fushap_lib.scoring.work import Path
from fushap_lib.seeds import generator

_POOL_ROWS = 32_768  # the background rows that sampled paths draw from
_POOL_ENTRIES = 2**25
_PROBE_ROWS = 256
_LEAST_PAIRS = 6000  # about what sampling spends on a small table
_CALL_SECONDS = 1e-6  # for a model whose cost is unknown
_MOST_ENUMERATED = 24  # players: each row holds the worth of all their coalitions


def make_scorer(
    model: Any,
    background: pd.DataFrame,
    schema: Schema,
    options: Options,
    *,
    absent: Sequence[str] = (),
    rows: int = 5000,
) -> Scorer:
    """The scorer for a model. The same arguments give the same scorer in any process.

    Args:
        background: the rows that stand in for absent features.
        absent: players that are removed from every coalition, the full one too, and score 0.
        rows: about how many rows will be scored in all, which decides the quickest path.
    """
    if not len(background):
        raise DataError("The background has no rows. Give at least one.")
    choice = _Choice(model, background, schema, options, absent, rows)
    path = choice.path()
    if path.background_rows < len(background):
        choice.notes.append(
            f"Absent features were filled in from {path.background_rows:,} of the {len(background):,} "
            "background rows, chosen at random."
        )
    if unused := [name for name in schema.features if name not in choice.model.inputs]:
        choice.notes.append(f"The model does not take {', '.join(map(repr, unused))}.")
    return Scorer(
        info=Scoring(path.name, choice.loss.name, options.removal, path.background_rows, len(background)),
        notes=tuple(choice.notes),
        model=choice.model,
        loss=choice.loss,
        path=path,
        players=len(schema.players),
        active=np.flatnonzero([name not in absent for name in schema.players]),
        stand_ins={c: choice.probe[c].iloc[0] for player in absent for c in schema.players[player]},
        price=choice.price,
    )


class _Choice:
    """What the paths are built from, and what was learned while choosing among them."""

    def __init__(
        self,
        model: Any,
        background: pd.DataFrame,
        schema: Schema,
        options: Options,
        absent: Sequence[str],
        rows: int,
    ) -> None:
        self.background, self.schema, self.options, self.rows = background, schema, options, rows
        self.notes: list[str] = []
        self.price: Price | None = None
        self.model = Model(model, background, schema, options)
        active = [columns for name, columns in schema.players.items() if name not in absent]
        owner_of = {column: place for place, columns in enumerate(active) for column in columns}
        self.owners = np.array([owner_of.get(name, -1) for name in self.model.columns.names], dtype=np.int64)
        self.players = len(active)
        self.probe = self._subsample(_PROBE_ROWS)
        self.expected = self.model.predict(self.probe)
        self.loss = make_loss(options.loss, self.model.classes is not None, self.expected.mean(axis=0))
        self.call_seconds = _CALL_SECONDS
        self.cut = self._checked_cut() if options.removal == "marginal" else None

    def path(self) -> Path:
        options = self.options
        if options.coalitions is not None and self.players:
            self.notes.append(
                f"Rows share {options.coalitions:,} sampled coalitions and their complements, with "
                f"{min(PAPER_DRAWS, len(self.background))} background rows for each prediction. The error of "
                "sampling those coalitions is not in the intervals."
            )
            rng = generator(options.seed, "row_scores", "coalitions")
            return Coalitions(self._game(_POOL_ROWS), self.loss, options.coalitions, rng)
        if (fast := self._linear()) is not None:
            return fast
        if options.exact:
            self.price = self._enumeration_price()
            self.price.check(1)
            return Enumeration(self._game(len(self.background)), self.loss)
        if self._enumeration_calls() * self.rows <= self._sampling_calls():
            return Enumeration(self._game(_POOL_ROWS), self.loss)
        return Sampling(self._game(_POOL_ROWS), self.loss)

    def _subsample(self, most: int) -> pd.DataFrame:
        if len(self.background) <= most:
            return self.background
        rng = generator(self.options.seed, "row_scores", "background")
        return self.background.iloc[np.sort(rng.choice(len(self.background), most, replace=False))]

    def _enumeration_calls(self) -> int:
        return int((2**self.players - 1 - int((self.owners >= 0).all())) * len(self.background))

    def _sampling_calls(self) -> int:
        return max(3 * self.rows // 2, _LEAST_PAIRS) * 2 * max(self.players - 1, 1) * DRAWS

    def _enumeration_price(self) -> Price:
        calls = self._enumeration_calls()

        def work(rows: int) -> str:
            return (
                f"{Decimal(calls * rows):.2g} model calls (2^{self.players} coalitions × "
                f"{len(self.background):,} background rows × {rows:,} to be scored)"
            )

        price = Price(work, min(calls, 10**200) * self.call_seconds)
        if self.players > _MOST_ENUMERATED:
            price.check(self.rows)
            raise OptionError(f"'exact' would cost {work(self.rows)}. Leave it out, or use 'groups'.")
        return price

    def _checked_cut(self) -> pipelines.Cut | None:
        """The model's cut, if mixing rows after its head predicts the same as mixing them before."""
        if not libraries.kind(self.model.source):
            return None
        try:
            cut = pipelines.cut(self.model, self.owners)
            if not cut.head:
                return cut
            if len(cut.owners) * min(len(self.background), 1024) > _POOL_ENTRIES // 8:
                return None
            columns, matrix = self.model.columns, self.model.columns.matrix(self.probe)
            before = self.model.predict_matrix(self._mixture(matrix, self.owners), columns)
            after = cut.predictor()(self._mixture(cut.matrix(self.probe), cut.owners), columns)
        except (AttributeError, IndexError, TypeError, ValueError):  # such as words among the head's outputs
            return None
        if agree(after, before):
            return cut
        self.notes.append(
            "The Pipeline's transforms do not act on each column alone, so it was called whole."
        )
        return None

    def _mixture(self, matrix: FloatArray, owners: IntArray) -> FloatArray:
        """The probe's rows, each with a random half of its players from the row before."""
        rng = generator(self.options.seed, "row_scores", "probe")
        kept = rng.random((self.players + 1, matrix.shape[1])) < 0.5
        return np.where(kept[owners], matrix, np.roll(matrix, 1, axis=1))

    def _linear(self) -> Path | None:
        if self.cut is None or not isinstance(self.loss, SquaredError) or not LinearModel.fits(self.cut):
            return None
        linear = LinearModel(self.cut)
        if agree(linear.predict(self.cut.matrix(self.probe)), self.expected):
            return Linear(linear, self.background, self.players, self.loss)
        self.notes.append("The model's coefficients do not reproduce its predictions, so they were not used.")
        return None

    def _game(self, most: int) -> Game:
        model, cut = self.model, self.cut
        use_cut = cut is not None and (bool(cut.head) or not model.columns.levels)
        owners = cut.owners if cut is not None and use_cut else self.owners
        if not self.options.exact:
            most = min(most, _POOL_ENTRIES // len(owners))
        if cut is not None and use_cut:
            matrix, call = cut.matrix(self._subsample(most)), cut.predictor()
            marginal = Marginal(matrix, owners)
            return Game(
                model, lambda t, _: cut.matrix(t), call, matrix, owners, self.players, marginal, False
            )
        matrix = model.columns.matrix(self._subsample(most))
        removal: Removal = Marginal(matrix, owners)
        return Game(
            model,
            lambda t, c: c.matrix(t),
            model.predict_matrix,
            matrix,
            owners,
            self.players,
            removal,
            False,
        )

"""Choose how to score: exactly where that is quick, and by sampling otherwise."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import OptionError
from fushap_lib.options import Options
from fushap_lib.result import Scoring
from fushap_lib.schema import Schema
from fushap_lib.scoring import pipelines
from fushap_lib.scoring.background import Background
from fushap_lib.scoring.checks import agree, check_row_by_row
from fushap_lib.scoring.coalitions import PAPER_DRAWS, Coalitions, Enumeration
from fushap_lib.scoring.columns import Columns
from fushap_lib.scoring.ensembles.forest import Forest
from fushap_lib.scoring.game import Game, Marginal, Removal
from fushap_lib.scoring.linear import Linear, linear_predictions
from fushap_lib.scoring.losses import SquaredError, make_loss
from fushap_lib.scoring.model import Model
from fushap_lib.scoring.sampling import DRAWS, Mixtures, Sampling
from fushap_lib.scoring.scorer import Price, Scorer
from fushap_lib.scoring.work import Path
from fushap_lib.seeds import generator

_POOL_ROWS = 32_768  # the background rows that sampled paths draw from
_POOL_ENTRIES = 2**25
_PROBE_ROWS = 256
_WIDEST_CUT = 4096  # columns
_WIDEST_MIXED = 256  # beyond this, encoding each mixture anew is quicker than copying its columns
_USUAL_ROWS = 5000
_INSTANT_SECONDS = 0.3  # exact scores are worth this much, however cheap sampling would be
_LEAST_PAIRS = 6000  # about what sampling spends on a small table
_CALL_SECONDS = 1e-6  # for a model whose cost is unknown
_MOST_ENUMERATED = 22  # players: each row holds the worth of all their coalitions


def make_scorer(
    model: Any,
    background: pd.DataFrame,
    schema: Schema,
    options: Options,
    *,
    absent: Sequence[str] = (),
    rows: int | None = None,
    outcome: pd.Series | None = None,
    weights: FloatArray | None = None,
) -> Scorer:
    """The scorer for a model. The same arguments give the same scorer in any process.

    Args:
        background: the rows that stand in for absent features.
        absent: players that are removed from every coalition, the full one too, and score 0.
        rows: about how many rows will be scored in all, which decides the quickest path.
        outcome: a complete site's, which helps to tell what the model's outputs mean.
        weights: what each background row counts for, on any scale.
    """
    weighted = Background.of(background, weights)
    choice = _Choice(
        Model(model, background, schema, options, outcome), weighted, schema, options, absent, rows
    )
    path = choice.path()
    if path.background_rows < len(background):
        choice.notes.append(
            f"Absent features were filled in from {path.background_rows:,} of the {len(background):,} "
            "background rows, chosen at random."
        )
    return Scorer(
        info=Scoring(
            path.name,
            choice.loss.name,
            options.removal,
            path.background_rows,
            len(background),
            callable(options.loss),
        ),
        notes=(*choice.notes, *choice.model.notes),
        model=choice.model,
        loss=choice.loss,
        path=path,
        players=len(schema.players),
        active=np.flatnonzero([name not in absent for name in schema.players]),
        stand_ins={c: choice.probe[c].iloc[0] for player in absent for c in schema.players[player]},
        price=choice.price,
        columns=len(choice.owners if choice.cut is None else choice.cut.owners),
    )


class _Choice:
    """What the paths are built from, and what was learned while choosing among them."""

    def __init__(
        self,
        model: Model,
        background: Background,
        schema: Schema,
        options: Options,
        absent: Sequence[str],
        rows: int | None,
    ) -> None:
        self.background, self.options = background, options
        self.announced, self.rows = rows, rows or _USUAL_ROWS
        self.notes: list[str] = []
        self.price: Price | None = None
        self.model = model
        active = [columns for name, columns in schema.players.items() if name not in absent]
        owner_of = {column: place for place, columns in enumerate(active) for column in columns}
        self.owners = np.array([owner_of.get(name, -1) for name in self.model.columns.names], dtype=np.int64)
        self.players = len(active)
        self.probe = Background.of(background.table).subsample(_PROBE_ROWS, self._rng("background")).table
        columns = self.model.columns
        self.mixtures = columns.table(self._mix(columns.matrix(self.probe), self.owners), columns.names)
        self.expected = self.model.predict(self.mixtures)
        self.loss = make_loss(options.loss, self.model.classes is not None, self.expected.mean(axis=0))
        self.call_seconds = _CALL_SECONDS
        if model.adapter.reads_types():  # and so may run code of the user's
            self.notes += check_row_by_row(self.model.predict, self.mixtures, self.expected)
        self.cut = self._checked_cut()

    def path(self) -> Path:
        options = self.options
        if not self.players:
            return Enumeration(self._game(), self.loss)
        if options.coalitions is not None:
            self.notes.append(
                f"Rows share {options.coalitions:,} sampled coalitions and their complements, with "
                f"{min(PAPER_DRAWS, len(self.background))} background rows for each prediction. The error of "
                "sampling those coalitions is not in the intervals."
            )
            return Coalitions(self._game(), self.loss, options.coalitions, self._rng("coalitions"))
        if (fast := self._linear() or self._trees()) is not None:
            return fast
        if options.exact:
            self._demand(self._enumeration_price(), self.players <= _MOST_ENUMERATED)
            return Enumeration(self._game(), self.loss)
        if self._enumeration_calls() * self.rows <= self._sampling_calls():
            return Enumeration(self._game(), self.loss)
        return Sampling(self._game(), self.loss, self._tree_mixtures())

    def _rng(self, purpose: str) -> np.random.Generator:
        return generator(self.options.seed, "row_scores", purpose)

    def _subsample(self, most: int) -> Background:
        return self.background.subsample(most, self._rng("background"))

    def _enumeration_calls(self) -> int:
        """For each row."""
        return int((2**self.players - 1 - int((self.owners >= 0).all())) * len(self.background))

    def _sampling_calls(self) -> int:
        """For all rows."""
        return max(3 * self.rows // 2, _LEAST_PAIRS) * 2 * max(self.players - 1, 1) * DRAWS

    def _enumeration_price(self) -> Price:
        calls, players, size = self._enumeration_calls(), self.players, len(self.background)
        return Price(
            lambda rows: (
                f"{Decimal(calls * rows):.2g} model calls (2^{players} coalitions × {size:,} background rows "
                f"× {rows:,} to be scored)"
            ),
            min(calls, 10**200) * self.call_seconds,
        )

    def _demand(self, price: Price, fits: bool) -> None:
        """Refuse before any set-up if exact scores are hopeless for the rows announced, or even for one."""
        self.price = price
        price.check(self.announced or 1)
        if not fits:
            raise OptionError(f"'exact' would cost {price.work(self.rows)}. Leave it out, or use 'groups'.")

    def _checked_cut(self) -> pipelines.Cut | None:
        """The model's cut, if mixing rows after its head predicts the same as mixing them before."""
        if self.options.removal != "marginal" or not self.model.adapter.kind:
            return None
        try:
            cut = pipelines.cut(self.model, self.owners)
            if not cut.head:
                return cut
            if len(cut.owners) > _WIDEST_CUT:
                return None
            after = cut.predictor()(self._mix(cut.matrix(self.probe), cut.owners), self.model.columns)
        except (AttributeError, IndexError, TypeError, ValueError):  # such as words among the head's outputs
            return None
        if agree(after, self.expected):
            return cut
        self.notes.append("The Pipeline's transforms do not act column by column, so it was called whole.")
        return None

    def _mix(self, matrix: FloatArray, owners: IntArray) -> FloatArray:
        """The probe's rows, each with a random half of its players from the row before."""
        kept = self._rng("probe").random((self.players + 1, matrix.shape[1])) < 0.5
        return np.where(kept[owners], matrix, np.roll(matrix, 1, axis=1))

    def _reproduces(self, predictions: FloatArray, magnitude: float, parts: str) -> bool:
        if not (same := agree(predictions, self.expected, magnitude)):
            self.notes.append(f"The model's {parts} do not add up to its predictions, so they were not used.")
        return same

    def _linear(self) -> Path | None:
        cut, loss = self.cut, self.loss
        if cut is None or not isinstance(loss, SquaredError) or self.model.classes is not None:
            return None
        if (line := cut.last.linear(self.model.inputs)) is None or len(line[0]) != len(cut.owners):
            return None
        same = self._reproduces(
            linear_predictions(*line, cut.matrix(self.mixtures)), abs(line[1]), "coefficients"
        )
        return Linear(cut, *line, self.background, self.players, loss) if same else None

    @cached_property
    def _forest(self) -> Forest | None:
        return None if self.cut is None else self._checked_forest(self.cut.forest())

    def _checked_forest(self, forest: Forest | None) -> Forest | None:
        """The model's trees, if they reproduce it."""
        if forest is None:
            return None
        from fushap_lib.scoring.trees import splits  # the kernels load numba

        predictions = splits.predict(forest, forest.encode(self.mixtures))
        return forest if self._reproduces(predictions, forest.magnitude, "trees") else None

    def _tree_mixtures(self) -> Mixtures | None:
        forest, background = self._forest, self._game_background.table
        if forest is None and self.cut is not None:
            forest = self._checked_forest(self.cut.forest(pd.concat([self.probe, background])))
        if forest is None:
            return None
        from fushap_lib.scoring.trees.mixtures import tree_mixtures

        return tree_mixtures(forest, self.players, background)

    def _trees(self) -> Path | None:
        if (forest := self._forest) is None or forest.link is not None:
            return None
        from fushap_lib.scoring.trees.path import TreePlan, Trees

        plan = TreePlan(forest, self.players, self.loss)
        self.call_seconds, size = plan.call_seconds, len(self.background)
        if not plan.feasible:
            return None
        calls = min(self._enumeration_calls(), 10**200) * self.rows
        if not self.options.exact:
            calls = min(calls, self._sampling_calls())
            affordable = int(calls * self.call_seconds / (3 * plan.background_seconds))
            size = min(size, max(affordable, _POOL_ROWS))
        seconds = plan.setup_seconds + size * plan.background_seconds + self.rows * plan.row_seconds
        if seconds > max(calls * self.call_seconds, _INSTANT_SECONDS):
            return None
        if self.options.exact:
            leaves = len(plan.leaves.node)
            self._demand(Price(lambda rows: f"{leaves:,} leaves × {rows:,} rows", plan.row_seconds), True)
        return Trees(plan, self.model, self._subsample(size))

    def _direct(self, cut: pipelines.Cut) -> Callable[[FloatArray, Columns], FloatArray] | None:
        if (call := cut.last.direct()) is None:
            return None

        def predict(matrix: FloatArray, columns: Columns) -> FloatArray:
            return self.model.checked(call(matrix.T), matrix.shape[1])

        trusted = self._reproduces(predict(cut.matrix(self.mixtures), self.model.columns), 0, "parts")
        return predict if trusted else None

    @property
    def _game_cut(self) -> pipelines.Cut | None:
        """The cut, if rows are best mixed after its head."""
        cut = self.cut
        if cut is None or (not cut.head and self.model.columns.levels):
            return None  # the model takes its categories as they are
        return None if len(cut.owners) > max(_WIDEST_MIXED, 4 * len(self.owners)) else cut

    @cached_property
    def _game_background(self) -> Background:
        if self.options.exact:
            return self.background
        columns = len(self.owners if self._game_cut is None else self._game_cut.owners)
        return self._subsample(min(_POOL_ROWS, _POOL_ENTRIES // columns))

    def _game(self) -> Game:
        model, cut, background = self.model, self._game_cut, self._game_background
        owners = self.owners if cut is None else cut.owners

        def encode(table: pd.DataFrame, columns: Columns) -> FloatArray:
            return columns.matrix(table) if cut is None else cut.matrix(table)

        matrix, urn = encode(background.table, model.columns), background.urn(self._rng("urn"))
        removal: Removal = Marginal(matrix, owners)
        if self.options.removal == "conditional":
            from fushap_lib.scoring.conditional import Conditional  # loads numba

            removal = Conditional(matrix, urn, owners, model.columns, self._rng("donors"))
            self.notes.append(
                "Absent features were drawn given the present ones, by a sampler fitted on the background. "
                "The error of that fit is not in the intervals."
            )
        direct = None if cut is None else self._direct(cut)
        call = direct or (model.predict_matrix if cut is None else cut.predictor())
        return Game(
            model,
            encode,
            call,
            matrix,
            background.weights,
            urn,
            owners,
            self.players,
            removal,
            threads=direct is not None,
        )

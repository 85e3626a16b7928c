"""The scorer that the steps call."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import OptionError
from fushap_lib.result import Scoring
from fushap_lib.scoring.labels import encode_outcome
from fushap_lib.scoring.losses import FLOOR, LogLoss, Loss, OtherLoss, observed_probability
from fushap_lib.scoring.model import Model
from fushap_lib.scoring.work import Path, Request, progress, spans

_CHUNK_ROWS = 20_000
_CHUNK_ENTRIES = 2**24
_ROUNDING = 1e-12
_HOPELESS_SECONDS = 3600


@dataclass(frozen=True)
class Price:
    """What exact scores cost for each row: the work in words and in rough seconds of one core."""

    work: Callable[[int], str]
    seconds: float

    def check(self, rows: int) -> None:
        if rows * self.seconds > _HOPELESS_SECONDS:
            raise OptionError(
                f"'exact' would cost {self.work(rows)}: roughly {Decimal(rows * self.seconds / 3600):.2g} "
                "hours of one core, or more. Leave it out to get unbiased scores by sampling, or use fewer "
                "rows, a smaller background or 'groups'."
            )


@dataclass(frozen=True, eq=False)
class Scorer:
    """Row scores for one model, background and loss. Safe to call from several threads.

    Players are in the order of `schema.players`. `effort` multiplies the pairs of permutations that the
    sampling path gives each row; the other paths ignore it.

    Attributes:
        active: the positions of the players who take part.
        stand_ins: a background row's values for the columns of the others, which the rows may lack.
        price: set if the scores must be exact.
        columns: how many a row has once it is encoded.
    """

    info: Scoring
    notes: tuple[str, ...]
    model: Model
    loss: Loss
    path: Path
    players: int
    active: IntArray
    stand_ins: dict[str, object]
    price: Price | None
    columns: int

    @property
    def classes(self) -> tuple[object, ...] | None:
        """The classes in the order of the probabilities, or None for a regression."""
        return self.model.classes

    @property
    def splits(self) -> bool:
        """Whether s(x, y) = a(x) + y·b(x)."""
        return not isinstance(self.loss, OtherLoss)

    def check_cost(self, rows: int) -> None:
        """Refuse to score this many rows exactly, if that is hopeless."""
        if self.price is not None:
            self.price.check(rows)

    def encode(self, outcome: pd.Series, site: str) -> FloatArray:
        """(n, k) outcomes, on the scale of `predict`."""
        return encode_outcome(outcome, self.classes, site)

    def predict(self, features: pd.DataFrame) -> FloatArray:
        """(n, k) predictions, on the scale of `encode`."""
        return self.model.predict(features)

    def doubts(self, features: pd.DataFrame, outcome: FloatArray, site: str) -> tuple[str, ...]:
        """Warnings about a site's scores."""
        doubts = self.model.doubts(features, outcome, site)
        if isinstance(self.loss, LogLoss):
            ruled_out = observed_probability(self.predict(features), outcome) <= FLOOR
            if ruled_out.any():
                doubts.append(
                    f"{site}: the model gives probability 0 to the observed class in {ruled_out.sum():,} of "
                    f"{len(outcome):,} rows. Log loss counts that as {FLOOR:g}, and the values depend on "
                    "this floor. Calibrate the model, or set 'loss' to squared_error."
                )
        return tuple(doubts)

    def split_scores(
        self, features: pd.DataFrame, rng: np.random.Generator, *, effort: int = 1
    ) -> tuple[FloatArray, FloatArray]:
        """a (n, p) and b (n, p, k), which need no outcome."""
        if isinstance(self.loss, OtherLoss):
            raise OptionError(f"Scores under the loss '{self.loss.name}' need the outcome.")
        terms = self._score(features, None, rng, effort)
        return terms[..., 0] - np.einsum("rpk,k->rp", terms[..., 1:], self.loss.origin), terms[..., 1:]

    def scores(
        self, features: pd.DataFrame, outcome: FloatArray, rng: np.random.Generator, *, effort: int = 1
    ) -> FloatArray:
        """(n, p) scores, for outcomes from `encode`."""
        return self._score(features, outcome, rng, effort)[..., 0]

    def _score(
        self, features: pd.DataFrame, outcome: FloatArray | None, rng: np.random.Generator, effort: int
    ) -> FloatArray:
        self.check_cost(len(features))
        width = max(len(self.classes or ()), 2)
        result = np.zeros((len(features), self.players, width if outcome is None else 1))
        if not len(self.active):
            return result
        chunk = min(_CHUNK_ROWS, _CHUNK_ENTRIES // max(self.players * width, self.columns))
        with progress(len(features)) as advance:
            for span in spans(len(features), chunk):
                known = None if outcome is None else outcome[span]
                table = features.iloc[span]
                for name, value in self.stand_ins.items():
                    table[name] = value
                terms = self.path.shapley(Request(table, known, rng, effort, advance))
                # A model's arithmetic can round the same row differently at another place in a batch.
                terms[np.abs(terms) < _ROUNDING * np.abs(terms).max(axis=1, keepdims=True)] = 0
                if known is not None and not isinstance(self.loss, OtherLoss):
                    slopes = np.einsum("rpk,rk->rp", terms[..., 1:], known - self.loss.origin)
                    terms = terms[..., :1] + slopes[..., None]
                result[span, self.active] = terms
        return result

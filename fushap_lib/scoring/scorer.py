"""The scorer that the steps call."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import DataError, OptionError
from fushap_lib.result import Scoring
from fushap_lib.scoring.labels import as_number, positions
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

    Players are in the order of `schema.players`. `effort` is the number of pairs of permutations that the
    sampling path gives each row; the other paths ignore it.

    Attributes:
        active: the positions of the players who take part.
        stand_ins: a background row's values for the columns of the others, which the rows may lack.
        price: set if the scores must be exact.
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
        """(n, k) outcomes: one number for a regression, and else the indicators of `classes[1:]`."""
        place = f"{site}: the outcome" + ("" if outcome.name is None else f" '{outcome.name}'")
        if self.classes is None:
            return _numbers(outcome, place)[:, None]
        codes, labels = pd.factorize(outcome)
        found = np.append(positions(labels, self.classes), -1)[codes]
        if unknown := int((found < 0).sum()):
            raise DataError(
                f"{place} is none of the model's {len(self.classes)} classes in {unknown:,} of "
                f"{len(found):,} rows. Recode it as in training, or if the model does not name its classes, "
                "list them in 'classes', in the order of its probabilities."
            )
        return np.eye(len(self.classes))[found, 1:]

    def predict(self, features: pd.DataFrame) -> FloatArray:
        """(n, k) predictions, on the scale of `encode`."""
        return self.model.predict(features)

    def doubts(self, features: pd.DataFrame, outcome: FloatArray, site: str) -> tuple[str, ...]:
        """Warnings about a site's scores."""
        if not isinstance(self.loss, LogLoss):
            return ()
        if not (count := int((observed_probability(self.predict(features), outcome) <= FLOOR).sum())):
            return ()
        return (
            f"{site}: the model gives probability 0 to the observed class in {count:,} of {len(outcome):,} "
            f"rows. Log loss counts that as {FLOOR:g}, and the values depend on this floor. Calibrate the "
            "model, or set 'loss' to squared_error.",
        )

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
        with progress(len(features)) as advance:
            for span in spans(len(features), min(_CHUNK_ROWS, _CHUNK_ENTRIES // (self.players * width))):
                known = None if outcome is None else outcome[span]
                table = features.iloc[span].assign(**self.stand_ins)
                terms = self.path.shapley(Request(table, known, rng, effort, advance))
                # A model's arithmetic can round the same row differently at another place in a batch.
                terms[np.abs(terms) < _ROUNDING * np.abs(terms).max(axis=1, keepdims=True)] = 0
                if known is not None and not isinstance(self.loss, OtherLoss):
                    slopes = np.einsum("rpk,rk->rp", terms[..., 1:], known - self.loss.origin)
                    terms = terms[..., :1] + slopes[..., None]
                result[span, self.active] = terms
        return result


def _numbers(outcome: pd.Series, place: str) -> FloatArray:
    if pd.api.types.is_numeric_dtype(outcome):
        numbers = outcome.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, labels = pd.factorize(outcome)
        numbers = np.array([*map(as_number, labels), None], dtype=np.float64)[codes]
    if wrong := int((~np.isfinite(numbers)).sum()):
        raise DataError(
            f"{place} is not a finite number in {wrong:,} of {len(numbers):,} rows, and the model is a "
            "regression. Mend those rows, or if the model returns probabilities, set 'classes'."
        )
    return np.asarray(numbers)

"""What scoring asks of a model. The answers here suit a function, or a model of an unknown library."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from fushap_lib.arrays import FloatArray, IntArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.ensembles.forest import Forest
from fushap_lib.scoring.outputs import Scale

Sample = Mapping[str, pd.Series]  # by feature, values that it has in the study


@dataclass(frozen=True, eq=False)
class Adapter:
    """A model, as one library's file reads it.

    Attributes:
        kind: the name of the library's own class, or "" for a user's, whose methods may do anything.
        horizon: the time at which a survival model is read.
    """

    model: Any
    kind: str
    horizon: float | None = None

    unstored: ClassVar[float] = 0.0  # what it takes the empty entries of a sparse matrix for

    @staticmethod
    def load(content: bytes, name: str, trusted: bool, warn: Callable[[str], None]) -> object:
        """The model in one of the library's files. Only if it is `trusted` may that run code."""
        raise NotImplementedError

    def steps(self) -> list["Adapter"]:
        """What a row passes through: any transformers, then the model that predicts."""
        return [self]

    def transform(self, data: Any) -> Any:
        """What it hands to the next step."""
        return self.model.transform(data)

    def gives_risk(self) -> bool:
        """Whether it is a survival model, which is read at the horizon."""
        return False

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...] | None:
        """The features in their training order, if it kept their names."""
        names = getattr(self.model, "feature_names_in_", getattr(self.model, "feature_names_", None))
        return None if names is None else tuple(map(str, names))

    def count(self) -> int | None:
        """How many columns it takes, if it says."""
        return getattr(self.model, "n_features_in_", None)

    def takes(self, count: int) -> bool:
        """Whether so many columns will do for a model without names."""
        return self.count() in (None, count)

    def unread(self) -> set[str]:
        """The training columns that it does not ask for again."""
        return set()

    def reads_words(self) -> bool:
        """If not, a category whose levels it does not tell is given to it as numbers."""
        return True

    def reads_types(self) -> bool:
        """Whether 2 and 2.0 may differ to it."""
        return True

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        """The levels that it learned for its columns, `names`. The `sample` settles doubts."""
        return {}

    def later_levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        """Those that a later step learned under the same names, which an earlier step may have changed."""
        return {}

    def unlisted_categories(self, names: Sequence[str]) -> list[str]:
        """The categories that it splits on by levels of which it kept no list."""
        return []

    def classes(self) -> tuple[Any, ...]:
        """The labels of its probabilities, if it kept them."""
        labels = getattr(self.model, "classes_", None)
        return () if labels is None else tuple(labels)

    def scale(self, outcome: str | None) -> Scale:
        """What its predictor returns. `outcome` is the name of the study's."""
        if any(hasattr(self.model, f"predict_{what}") for what in ("survival_function", "partial_hazard")):
            return Scale.hazards(f"class, {type(self.model).__name__},")
        return Scale("classes" if hasattr(self.model, "predict_proba") else "number")

    def predictor(self) -> Callable[[Any], Any]:
        model = self.model
        if hasattr(model, "predict_proba"):
            return model.predict_proba  # type: ignore[no-any-return]
        if self.classes():
            hard = getattr(model, "voting", None) == "hard"
            raise ModelError(
                f"The model, a {type(model).__name__}, gives classes but no probabilities, and classes "
                "cannot be averaged. "
                f"{'Let it vote softly' if hard else 'Wrap it in CalibratedClassifierCV'}, or pass a "
                "function that returns probabilities."
            )
        if not callable(call := getattr(model, "predict", model)):
            raise ModelError(
                f"The model is a {type(model).__name__}, which cannot predict. Pass a fitted estimator or "
                "Pipeline, or a function of a DataFrame."
            )
        return call  # type: ignore[no-any-return]

    def refitter(self) -> Callable[[Any, Any, FloatArray | None], Any] | None:
        """If scikit-learn cannot clone it: a function of rows, outcomes and weights that fits it anew."""
        return None

    def notes(self) -> list[str]:
        """What the user may not expect of the way that it is called."""
        return []

    def matrix(self, data: Any) -> FloatArray:
        """The (columns, rows) numbers that it reads in its input."""
        if sparse.issparse(data):
            stored, data = data.tocoo(), np.full(data.shape, self.unstored)
            data[stored.row, stored.col] = stored.data
        return np.ascontiguousarray(np.asarray(data, dtype=np.float64).T)

    # The fast paths. Each is checked against the predictor before it is used.

    def trace(self, owners: IntArray) -> IntArray | None:
        """The players of a transformer's outputs, given those of its inputs, if each output has only one."""
        return None

    def linear(self, names: Sequence[str]) -> tuple[FloatArray, float] | None:
        """The slopes and the intercept, if it is no more than those. `names` are the model's features."""
        return None

    def forest(self, owners: IntArray) -> Forest | None:
        """Its trees, if it is their sum or a link of that. `owners` are the players of its columns."""
        return None

    def diagrams(self, owners: IntArray, sample: Callable[[], Any]) -> Forest | None:
        """Its trees where some splits read several columns, for the levels in a sample of its input."""
        return None

    def direct(self) -> Callable[[FloatArray], FloatArray] | None:
        """A call on (rows, columns) arrays that is quicker than the predictor, and safe on threads."""
        return None


def chained(steps: Sequence[Adapter]) -> Callable[[Any], Any]:
    """The predictor of these steps, one after another."""
    finish = steps[-1].predictor()

    def call(data: Any) -> Any:
        for step in steps[:-1]:
            data = step.transform(data)
        return finish(data)

    return call


def placeholders(names: Sequence[str], prefix: str, columns: Iterable[Any]) -> bool:
    """Whether a library made the names up, as the prefix and a position, and the table has others."""
    return list(names) == [f"{prefix}{at}" for at in range(len(names))] and not {*names} <= {
        *map(str, columns)
    }


def single(matrix: FloatArray) -> FloatArray:
    """For trees that round their input to single precision before they compare."""
    return matrix.astype(np.float32).astype(np.float64)


def coded(data: Any) -> Any:
    """A table's categories as their codes, for trees that split on those."""
    names = data.select_dtypes("category") if hasattr(data, "select_dtypes") else ()
    codes = {name: data[name].cat.codes.replace(-1, np.nan) for name in names}
    return data.assign(**codes) if codes else data


def fitted(model: Any, part: Callable[[], Any]) -> Any:
    """A part that only a fitted model has."""
    try:
        return part()
    except (AttributeError, ValueError) as error:
        raise ModelError(f"The model, a {type(model).__name__}, is not fitted. Fit it first.") from error


ADAPTER = Adapter
